"""Boxes, Gaussians, and weights given as they are: the kernels that may factor along the axes."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.native import core
from .._support.types import Float64
from ..boundary import Side
from ..grid import Grid
from .base import Kernel, check_resolution, native_grid, require_grid, require_stencil

# On cells this many sigmas wide, a sampled Gaussian has only half its variance.
_WIDEST_CELL = 2.5
# Weights that differ from their mirror image by this share of the largest count as even.
_ROUND_OFF = 1e-12
# Weights count as separable if a product of factors gives each to this share.
_SEPARABLE_RTOL = 2e-15


class _SeparableKernel(Kernel):
    @abstractmethod
    def _reaches(self, grid: Grid) -> list[float]:
        """How many cells the kernel reaches along each axis."""

    @abstractmethod
    def _factors(self, grid: Grid) -> core.Stencil: ...

    def weights(self, grid: Grid) -> Float64:
        stencil = self._native(grid, ())
        require_stencil(self, self._reaches(grid))
        return core.dense_weights(stencil)

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        require_grid(grid)
        require_stencil(self, [sum(self._reaches(grid))])
        return self._factors(grid)


@dataclass(frozen=True)
class Box(_SeparableKernel):
    r"""A kernel that is constant on a cube.

    The weights are exact means over pairs of cells, and sum to 1. That adds about h²/6 to the
    variance along each axis, which is 5.6% at a radius of 3 cells; `Peridynamic` adds nothing.

    Parameters
    ----------
    radius : float
        Half the cube's width, in the grid's units.

    Notes
    -----
    .. math:: J(z) = (2\,\mathrm{radius})^{-d} \quad \text{where } \max_a |z_a| < \mathrm{radius}.

    Examples
    --------
    >>> nd.Box(2).weights(nd.Grid(10, spacing=1))
    array([0.125, 0.25 , 0.25 , 0.25 , 0.125])
    """

    radius: float

    def __post_init__(self) -> None:
        checks.settle(self, radius=checks.length)

    def _reaches(self, grid: Grid) -> list[float]:
        return [self.radius / h for h in grid.spacing]

    def _factors(self, grid: Grid) -> core.Stencil:
        check_resolution(self, 2 * self.radius, grid)
        return core.box(native_grid(grid), self.radius)


@dataclass(frozen=True, repr=False)
class Gaussian(_SeparableKernel):
    r"""The normal density, with a width and a mean jump along each axis.

    It is sampled at whole-cell offsets, and scaled to sum to 1.

    Parameters
    ----------
    sigma : float or sequence of float
        The standard deviation of a jump, for all axes or one for each.
    truncate : float
        The samples go round(truncate · sigma / h) cells from the peak along each axis.
    shift : float or sequence of float
        The mean jump, such as wind or a current, for all axes or one for each. A shifted kernel is
        uneven, so an `Operator` with it needs a linear A.

    Notes
    -----
    .. math:: J(z) \propto \exp\Big(-\sum_a \frac{(z_a - \mathrm{shift}_a)^2}{2 \sigma_a^2}\Big).

    Examples
    --------
    Seeds that the wind carries 0.5 along the first axis:

    >>> seeds = nd.Gaussian((1.0, 0.4), shift=(0.5, 0))
    >>> weights = seeds.weights(nd.Grid((100, 100), spacing=0.25))
    >>> weights.shape, int(weights.sum(axis=1).argmax())
    ((53, 21), 28)
    """

    sigma: float | Sequence[float]
    truncate: float = 6.0
    # Pickles of 0.1.0 lack this attribute, and get the class's default.
    shift: float | Sequence[float] = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        checks.settle(self, truncate=checks.length)
        for name, check in (("sigma", checks.length), ("shift", checks.number)):
            value = getattr(self, name)
            if not checks.is_sequence(value):
                value = check(name, value)
            elif 1 <= len(value) <= 3:
                value = tuple(check(name, entry) for entry in value)
            else:
                raise ValueError(
                    f"{name} has {len(value)} entries; give one value, or one for each of the "
                    "grid's 1 to 3 axes"
                )
            object.__setattr__(self, name, value)

    def _per_axis(self, grid: Grid) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return (
            checks.per_axis("sigma", self.sigma, grid.ndim, checks.length),
            checks.per_axis("shift", self.shift, grid.ndim, checks.number),
        )

    def _reaches(self, grid: Grid) -> list[float]:
        axes = zip(*self._per_axis(grid), grid.spacing, strict=True)
        return [(self.truncate * sigma + abs(shift)) / h for sigma, shift, h in axes]

    def _factors(self, grid: Grid) -> core.Stencil:
        sigmas, shifts = self._per_axis(grid)
        widest = min(_WIDEST_CELL, 2 * self.truncate)
        check_resolution(self, tuple(widest * sigma for sigma in sigmas), grid)
        return core.gaussian(native_grid(grid), sigmas, self.truncate, shifts)

    def __repr__(self) -> str:
        shift = f", shift={self.shift}" if self.shift else ""
        return f"Gaussian(sigma={self.sigma}, truncate={self.truncate}{shift})"


class Stencil(Kernel):
    """The weights w = hᵈJ themselves, of any sign and symmetry. They are not scaled.

    Parameters
    ----------
    weights : array_like
        Finite numbers, with an axis of odd size for each of the grid's. The weight k places after
        the centre is the rate of jumps by +k cells. Weights that are even to within 1e-12 of the
        largest are made exactly even. With uneven ones an `Operator` needs a linear A.

    Examples
    --------
    Upwind transport, in which everything jumps one cell to the right:

    >>> op = nd.Operator(nd.Grid(4), nd.Stencil([0, 0, 1]), boundary="periodic")
    >>> op([0, 1, 0, 0])
    array([ 0., -1.,  1.,  0.])
    """

    def __init__(self, weights: ArrayLike) -> None:
        array = checks.real_array("weights", weights).astype(np.float64, order="C")
        if not 1 <= array.ndim <= 3:
            raise ValueError(f"weights must have 1 to 3 axes, got shape {array.shape}")
        if any(n % 2 == 0 for n in array.shape):
            raise ValueError(
                f"weights of shape {array.shape} have no centre; use an odd size on each axis"
            )
        if (bad := ~np.isfinite(array)).any():
            index = checks.first_index(bad)
            raise ValueError(f"weights must be finite, got {array[index]:g} at index {index}")
        even = array / 2 + np.flip(array) / 2
        is_even = np.abs(array - even).max() <= _ROUND_OFF / 2 * np.abs(array).max()
        self._weights: Float64 = even if is_even else array

    def weights(self, grid: Grid) -> Float64:
        require_grid(grid)
        if grid.ndim != self._weights.ndim:
            raise ValueError(
                f"the stencil has shape {self._weights.shape}, but the grid has {grid.ndim} axes; "
                "give the weights one axis for each, of size 1 where nothing spreads"
            )
        return self._weights.copy()

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        weights = self.weights(grid)
        # A product of its own lines through one point can be applied one axis at a time. An even
        # stencil must get even factors, which only the centre gives.
        if np.array_equal(weights, np.flip(weights)):
            point = tuple(n // 2 for n in weights.shape)
        else:
            point = checks.first_index(np.abs(weights) == np.abs(weights).max())
        if weights[point] != 0:
            lines = [weights[(*point[:a], slice(None), *point[a + 1 :])] for a in range(grid.ndim)]
            with np.errstate(all="ignore"):
                factors = [line / weights[point] for line in lines[:-1]] + lines[-1:]
                product = functools.reduce(np.multiply.outer, factors)
                if np.allclose(product, weights, rtol=_SEPARABLE_RTOL, atol=0):
                    return core.Stencil.separable(factors, [])
        return core.Stencil(weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stencil) and np.array_equal(self._weights, other._weights)

    def __hash__(self) -> int:
        return hash(self._weights.shape)

    def __repr__(self) -> str:
        return f"Stencil({np.array2string(self._weights, separator=', ', threshold=25)})"
