"""Kernels of finite mass: boxes, Gaussians, balls, and weights given as they are."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.limits import require_memory
from .._support.native import core
from .._support.types import Float64
from ..boundary import Side
from ..grid import Grid
from .base import Kernel, check_resolution
from .quadrature import radial_weights

_NARROWER = "narrow the kernel, or check that its size is in the grid's units"


class _SeparableKernel(Kernel):
    @abstractmethod
    def _factors(self, grid: Grid) -> list[Float64]: ...

    def _sigmas(self, grid: Grid) -> list[float]:
        return []

    def _require_fit(self, reaches: Sequence[float]) -> None:
        # Each weight passes through a Python list and several copies.
        require_memory(200 * sum(reaches), f"the stencil of {self!r}", _NARROWER)

    def weights(self, grid: Grid) -> Float64:
        factors = self._factors(grid)
        require_memory(8 * math.prod(map(len, factors)), f"the stencil of {self!r}", _NARROWER)
        return functools.reduce(np.multiply.outer, factors)

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        return core.Stencil.separable(self._factors(grid), self._sigmas(grid))


@dataclass(frozen=True)
class Box(_SeparableKernel):
    """Constant on a cube of half-width `radius`; the weights are means over pairs of cells."""

    radius: float

    def __post_init__(self) -> None:
        checks.settle(self, radius=checks.length)

    def _factors(self, grid: Grid) -> list[Float64]:
        check_resolution(self, 2 * self.radius, grid)
        reaches = [self.radius / h for h in grid.spacing]
        self._require_fit(reaches)
        return [np.array(core.box_weights(reach)) for reach in reaches]


@dataclass(frozen=True)
class Gaussian(_SeparableKernel):
    """Sampled at cell offsets out to round(truncate·sigma/h) on each axis."""

    sigma: float
    truncate: float = 6.0

    def __post_init__(self) -> None:
        checks.settle(self, sigma=checks.length, truncate=checks.length)

    def _sigmas(self, grid: Grid) -> list[float]:
        return [self.sigma / h for h in grid.spacing]

    def _factors(self, grid: Grid) -> list[Float64]:
        check_resolution(self, min(2.5, 2 * self.truncate) * self.sigma, grid)
        reaches = [self.truncate * self.sigma / h for h in grid.spacing]
        self._require_fit(reaches)
        pairs = zip(self._sigmas(grid), reaches, strict=True)
        return [np.array(core.gaussian_weights(sigma, round(reach))) for sigma, reach in pairs]


@dataclass(frozen=True)
class Ball(Kernel):
    """Constant on a ball, averaged over cells."""

    radius: float

    def __post_init__(self) -> None:
        checks.settle(self, radius=checks.length)

    def weights(self, grid: Grid) -> Float64:
        check_resolution(self, 2 * self.radius, grid)
        return radial_weights(np.ones_like, self.radius, grid.spacing)


@dataclass(frozen=True)
class Radial(Kernel):
    """`func(distance)` on a ball, averaged over cells and scaled to sum to 1."""

    func: Callable[[Float64], ArrayLike]
    radius: float

    def __post_init__(self) -> None:
        checks.function("func", self.func, "func(distance)")
        checks.settle(self, radius=checks.length)

    def weights(self, grid: Grid) -> Float64:
        check_resolution(self, 2 * self.radius, grid)
        return radial_weights(self.func, self.radius, grid.spacing)


class Stencil(Kernel):
    """The weights hᵈJ themselves: odd sizes, non-negative, and even through the centre."""

    def __init__(self, weights: ArrayLike) -> None:
        array = checks.real_array("weights", weights).astype(np.float64, order="C")
        if not 1 <= array.ndim <= 3:
            raise ValueError(f"weights must have 1 to 3 axes, got shape {array.shape}")
        if any(n % 2 == 0 for n in array.shape):
            raise ValueError(
                f"weights of shape {array.shape} have no centre; use an odd size on each axis"
            )
        checks.non_negative("weights", array)
        mirror = np.flip(array)
        uneven = np.abs(array - mirror) > 1e-12 * array.max()
        if uneven.any():
            index = checks.first_index(uneven)
            raise ValueError(
                f"weights are not symmetric through the centre: {array[index]:g} at index {index} "
                f"faces {mirror[index]:g}; (w + np.flip(w)) / 2 is the nearest even stencil"
            )
        self._weights: Float64 = array / 2 + mirror / 2

    def weights(self, grid: Grid) -> Float64:
        check_resolution(self, math.inf, grid)
        if grid.ndim != self._weights.ndim:
            raise ValueError(
                f"the stencil has shape {self._weights.shape}, but the grid has {grid.ndim} axes; "
                "give the weights one axis for each, of size 1 where nothing spreads"
            )
        return self._weights.copy()

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        weights = self.weights(grid)
        centre = tuple(n // 2 for n in weights.shape)
        if weights[centre] > 0:
            # A product of its own middle lines can be applied one axis at a time.
            lines = [
                weights[(*centre[:a], slice(None), *centre[a + 1 :])] for a in range(grid.ndim)
            ]
            with np.errstate(all="ignore"):
                factors = [line / weights[centre] for line in lines[:-1]] + lines[-1:]
                if np.allclose(functools.reduce(np.multiply.outer, factors), weights, 2e-15, 0):
                    return core.Stencil.separable(factors, [])
        return core.Stencil(weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stencil) and np.array_equal(self._weights, other._weights)

    def __hash__(self) -> int:
        return hash(self._weights.shape)

    def __repr__(self) -> str:
        return f"Stencil({np.array2string(self._weights, separator=', ', threshold=25)})"
