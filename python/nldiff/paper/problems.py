"""The paper's data, problems and exact solutions, on the unit square up to time 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Coords, Float64, Reaction, SpaceFunction
from ..grid import Grid
from ..kernels import Box, Gaussian, Kernel
from ..operator import Operator
from ..ranges import Linear, PLaplacian, RangeKernel
from ..schemes import Ptw

T_END = 1.0
_DECAY = 0.5
# Each bump is a product of normal densities, given as (mean, deviation) along x and along y.
_TWO_BUMPS = (((0.55, 0.05), (0.5, 0.1)), ((0.45, 0.025), (0.5, 0.025)))


def _density(x: Float64, mean: float, deviation: float) -> Float64:
    scaled = (x - mean) / deviation
    return np.asarray(np.exp(-(scaled**2) / 2) / (deviation * math.sqrt(2 * math.pi)))


def _probability(low: Float64, high: Float64, mean: float, deviation: float) -> Float64:
    erf, scale = np.vectorize(math.erf), deviation * math.sqrt(2)
    return np.asarray((erf((high - mean) / scale) - erf((low - mean) / scale)) / 2)


def two_bumps(x: Coords) -> Float64:
    """The initial datum of Experiments 1 to 3: a broad bump with a sharp one beside it."""
    broad, sharp = (_density(x[0], *a) * _density(x[1], *b) for a, b in _TWO_BUMPS)
    return broad + sharp


def one_bump(x: Coords) -> Float64:
    """The initial datum of Experiments 4 and 5."""
    return _density(x[0], 0.5, 0.1) * _density(x[1], 0.5, 0.1)


@dataclass(frozen=True)
class Problem:
    """The kernels and data of an experiment, for any grid of the unit square.

    `diffusion(grid)` is the integral term of the initial datum. Where it is given, the reaction
    is the one that makes exp(−t/2) times the datum the solution.
    """

    spatial: Kernel
    range_kernel: RangeKernel
    initial: SpaceFunction
    diffusion: Callable[[Grid], Float64] | None = None

    def reaction(self, grid: Grid) -> Reaction | None:
        """f(t, x, u) on this grid, for `solve`; None where f = 0."""
        if self.diffusion is None:
            return None
        profile = -_DECAY * self._datum(grid) - self.diffusion(grid)
        return lambda t, x, u: math.exp(-_DECAY * t) * profile

    def exact(self, grid: Grid, t: float = T_END) -> Float64:
        """The exact solution at the cell centres."""
        if self.diffusion is None:
            raise ValueError("this problem has no known solution; compare with a finer run")
        return math.exp(-_DECAY * checks.number("t", t)) * self._datum(grid)

    def _datum(self, grid: Grid) -> Float64:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be a Grid, as in Grid((100, 100)), got {grid!r}")
        if grid.origin != (0, 0) or not np.allclose(grid.length, 1):
            raise ValueError(f"{grid} is not the unit square; use Grid((n, n))")
        return grid.sample(self.initial)


def box_problem(radius: float, *, power: bool = False) -> Problem:
    """Experiment 1, or with `power` Experiment 2, which writes A(s) = s as a power with p = 2.

    The reaction is in closed form, so the error has a part from space as well as from time.
    """
    box = Box(radius)

    def diffusion(grid: Grid) -> Float64:
        x = grid.coords
        across, along = ((np.maximum(c - radius, 0), np.minimum(c + radius, 1)) for c in x)
        area = (across[1] - across[0]) * (along[1] - along[0])
        mass = sum(_probability(*across, *a) * _probability(*along, *b) for a, b in _TWO_BUMPS)
        return np.asarray((mass - area * two_bumps(x)) / (2 * radius) ** 2)

    range_kernel = PLaplacian(2) if checks.flag("power", power) else Linear()
    return Problem(box, range_kernel, two_bumps, diffusion)


def p_laplacian_problem(sigma: float) -> Problem:
    """Experiment 3: a Gaussian kernel, A(s) = |s| s, no reaction and no known solution."""
    return Problem(Gaussian(sigma), PLaplacian(3), two_bumps)


def gaussian_problem(sigma: float) -> Problem:
    """Experiments 4 and 5. The reaction uses the discrete sum, so space adds no error."""
    kernel = Gaussian(sigma)

    def diffusion(grid: Grid) -> Float64:
        return np.asarray(Operator(grid, kernel, scheme=Ptw())(grid.sample(one_bump)))

    return Problem(kernel, Linear(), one_bump, diffusion)


def periodize(u: ArrayLike) -> Float64:
    """A copy of `u` in which opposite faces hold their mean, and so all corners hold theirs.

    This is how the paper makes data periodic for its analysis of the FFT scheme.
    """
    result = np.array(checks.real_array("u", u), dtype=np.float64)
    if result.ndim == 0 or result.size == 0:
        raise ValueError(f"u has shape {result.shape}; give an array with at least one cell")
    for axis in range(result.ndim):
        faces = np.moveaxis(result, axis, 0)
        faces[0] = faces[-1] = faces[0] / 2 + faces[-1] / 2
    return result
