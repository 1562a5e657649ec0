"""The paper's data, problems and exact solutions, on the unit square up to time 1."""

from __future__ import annotations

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
    r"""The initial datum of Experiments 1 to 3: a broad bump with a sharp one beside it.

    Parameters
    ----------
    x : tuple of ndarray
        The two coordinates, as in `Grid.coords`.

    Returns
    -------
    ndarray
        The datum at those points.

    Notes
    -----
    With :math:`N_{m,\sigma}` the normal density,

    .. math:: u_0 = N_{0.55,0.05}(x) \, N_{0.5,0.1}(y) + N_{0.45,0.025}(x) \, N_{0.5,0.025}(y).

    Examples
    --------
    >>> from nldiff import paper
    >>> round(float(nd.Grid((100, 100)).sample(paper.two_bumps).mean()), 4)
    2.0
    """
    broad, sharp = (_density(x[0], *a) * _density(x[1], *b) for a, b in _TWO_BUMPS)
    return broad + sharp


def one_bump(x: Coords) -> Float64:
    r"""The initial datum of Experiments 4 and 5: one bump in the middle of the square.

    Parameters
    ----------
    x : tuple of ndarray
        The two coordinates, as in `Grid.coords`.

    Returns
    -------
    ndarray
        The datum at those points.

    Notes
    -----
    With :math:`N_{m,\sigma}` the normal density,

    .. math:: u_0 = N_{0.5,0.1}(x) \, N_{0.5,0.1}(y).

    Examples
    --------
    >>> from nldiff import paper
    >>> round(float(nd.Grid((100, 100)).sample(paper.one_bump).mean()), 4)
    1.0
    """
    return _density(x[0], 0.5, 0.1) * _density(x[1], 0.5, 0.1)


@dataclass(frozen=True)
class Problem:
    """The kernels and data of an experiment, for any grid of the unit square.

    Parameters
    ----------
    spatial : Kernel
        The kernel J.
    range_kernel : RangeKernel
        The odd function A.
    initial : callable
        The datum u₀, as a function of the coordinates.
    diffusion : callable, optional
        ``diffusion(grid)`` is the integral term of the datum. Where it is given, the reaction is
        the one that makes exp(−t/2) u₀ the solution for a linear A. Otherwise there is no reaction.

    Examples
    --------
    >>> from nldiff import paper
    >>> problem, grid = paper.gaussian_problem(0.05), nd.Grid((50, 50))
    >>> op = nd.Operator(grid, problem.spatial, problem.range_kernel)
    >>> sol = nd.solve(op, problem.initial, 1.0, reaction=problem.reaction(grid))
    >>> nd.relative_error(sol.u, problem.exact(grid)) < 1e-3
    True
    """

    spatial: Kernel
    range_kernel: RangeKernel
    initial: SpaceFunction
    diffusion: Callable[[Grid], Float64] | None = None

    def reaction(self, grid: Grid) -> Reaction | None:
        """The reaction on a grid: f = −exp(−t/2) (u₀/2 + diffusion).

        Parameters
        ----------
        grid : Grid
            A grid of the unit square.

        Returns
        -------
        callable or None
            ``f(t, x, u)`` for `nldiff.solve`; None where f = 0.
        """
        if self.diffusion is None:
            return None
        profile = -_DECAY * self._datum(grid) - self.diffusion(grid)
        return lambda t, x, u: math.exp(-_DECAY * t) * profile

    def exact(self, grid: Grid, t: float = T_END) -> Float64:
        """The exact solution exp(−t/2) u₀.

        Parameters
        ----------
        grid : Grid
            A grid of the unit square.
        t : float
            The time.

        Returns
        -------
        ndarray
            The solution at the cell centres.

        Raises
        ------
        ValueError
            If the problem has no known solution.
        """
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
    """Experiment 1 or 2: a box kernel, a linear A, and the solution exp(−t/2) `two_bumps`.

    The reaction is in closed form, so the error has a part from space as well as from time.

    Parameters
    ----------
    radius : float
        Half the box's width.
    power : bool
        Whether to write A(s) = s as a power with p = 2, as Experiment 2 does.

    Returns
    -------
    Problem
        The kernels and the data.

    Examples
    --------
    >>> from nldiff import paper
    >>> paper.box_problem(0.1, power=True).range_kernel
    PLaplacian(p=2.0)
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
    """Experiment 3: a Gaussian kernel, p = 3, no reaction and no known solution.

    Parameters
    ----------
    sigma : float
        The kernel's standard deviation.

    Returns
    -------
    Problem
        The kernels and the data.

    Examples
    --------
    >>> from nldiff import paper
    >>> problem = paper.p_laplacian_problem(0.05)
    >>> problem.range_kernel, problem.reaction(nd.Grid((100, 100)))
    (PLaplacian(p=3.0), None)
    """
    return Problem(Gaussian(sigma), PLaplacian(3), two_bumps)


def gaussian_problem(sigma: float) -> Problem:
    """Experiments 4 and 5: a Gaussian kernel, a linear A, and the solution exp(−t/2) `one_bump`.

    The reaction uses the discrete sum, so space adds no error.

    Parameters
    ----------
    sigma : float
        The kernel's standard deviation.

    Returns
    -------
    Problem
        The kernels and the data.

    Examples
    --------
    >>> from nldiff import paper
    >>> paper.gaussian_problem(0.05).spatial
    Gaussian(sigma=0.05, truncate=6.0)
    """
    kernel = Gaussian(sigma)

    def diffusion(grid: Grid) -> Float64:
        return np.asarray(Operator(grid, kernel, scheme=Ptw())(grid.sample(one_bump)))

    return Problem(kernel, Linear(), one_bump, diffusion)


def periodize(u: ArrayLike) -> Float64:
    """Make data periodic, as the paper does for its analysis of the FFT scheme.

    Parameters
    ----------
    u : array_like
        A field.

    Returns
    -------
    ndarray
        A copy in which opposite faces hold their mean, and so all corners hold theirs.

    Examples
    --------
    >>> from nldiff import paper
    >>> paper.periodize([0, 5, 7, 2])
    array([1., 5., 7., 1.])
    """
    result = np.array(checks.real_array("u", u), dtype=np.float64)
    if result.ndim == 0 or result.size == 0:
        raise ValueError(f"u has shape {result.shape}; give an array with at least one cell")
    for axis in range(result.ndim):
        faces = np.moveaxis(result, axis, 0)
        faces[0] = faces[-1] = faces[0] / 2 + faces[-1] / 2
    return result
