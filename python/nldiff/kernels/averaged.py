"""Functions on a ball, averaged over cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.native import core
from .._support.types import Coords, Float64
from ..grid import Grid
from .base import Kernel, grid_for_ball


def _sample(name: str, func: Callable[[Any], ArrayLike], points: Any, count: int) -> Float64:
    # The core looks close to poles on purpose, and judges the values itself.
    with np.errstate(all="ignore"):
        values = func(points)
    return checks.broadcast(f"the result of {name}", values, (count,))


@dataclass(frozen=True)
class Ball(Kernel):
    r"""A kernel that is constant on a ball.

    The weights are averages over cells, and sum to 1. That adds about h²/12 to the variance along
    each axis, which is about 5% at a radius of 3 cells; `Peridynamic` adds nothing.

    Parameters
    ----------
    radius : float
        The ball's radius, in the grid's units.

    Notes
    -----
    .. math:: J(z) \propto 1 \quad \text{where } |z| < \mathrm{radius}.

    Examples
    --------
    >>> nd.Ball(2).weights(nd.Grid(10, spacing=1))
    array([0.125, 0.25 , 0.25 , 0.25 , 0.125])
    """

    radius: float

    def __post_init__(self) -> None:
        checks.settle(self, radius=checks.length)

    def weights(self, grid: Grid) -> Float64:
        native = grid_for_ball(self, self.radius, 2 * self.radius, grid)
        return core.dense_weights(core.ball(native, self.radius))


@dataclass(frozen=True, repr=False)
class Radial(Kernel):
    r"""A kernel that is any function of the distance.

    The weights are its integrals over cells. It may have jumps, peaks and rings much narrower
    than a cell, and a pole of finite mass. A pole of infinite mass is an error: see `Fractional`
    and `Peridynamic`.

    Parameters
    ----------
    func : callable
        Takes an array of distances between 0 and `radius`, and gives J at each.
    radius : float
        The kernel is 0 beyond this distance.
    normalize : bool
        If true, J must be non-negative and is scaled to sum to 1. If false, it is taken as given,
        and may be negative.

    Notes
    -----
    .. math:: J(z) \propto \mathrm{func}(|z|) \quad \text{where } |z| < \mathrm{radius}.

    Examples
    --------
    Near excitation and far inhibition, as in a neural field:

    >>> hat = nd.Radial(lambda r: 2 * np.exp(-2 * r) - 0.5 * np.exp(-r), 30, normalize=False)
    >>> round(float(hat.weights(nd.Grid(200, spacing=0.1)).sum()), 4)
    1.0
    """

    func: Callable[[Float64], ArrayLike]
    radius: float
    # Pickles of 0.1.0 lack this attribute, and get the class's default.
    normalize: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        checks.function("func", self.func, "func(distance)")
        checks.settle(self, radius=checks.length, normalize=checks.flag)

    def weights(self, grid: Grid) -> Float64:
        def batch(distances: Float64) -> Float64:
            return _sample("func(distance)", self.func, distances, len(distances))

        native = grid_for_ball(self, self.radius, 2 * self.radius, grid)
        return core.dense_weights(core.radial(native, batch, self.radius, self.normalize))

    def __repr__(self) -> str:
        normalize = "" if self.normalize else ", normalize=False"
        return f"Radial(func={self.func!r}, radius={self.radius}{normalize})"


@dataclass(frozen=True)
class Displacement(Kernel):
    r"""A kernel that is any function of the jump, of any symmetry.

    The weights are its integrals over cells, refined where samples show a peak, a jump or a pole.
    An even function gives exactly even weights; with any other, an `Operator` needs a linear A.
    For a function of the distance alone, `Radial` is faster and finds thinner rings.

    Parameters
    ----------
    func : callable
        Takes the tuple of the jumps' components, an array for each axis, and gives J at each.
        A jump z takes mass from x to x + z.
    radius : float
        The kernel is 0 beyond this distance.
    normalize : bool
        If true, J must be non-negative and is scaled to sum to 1. If false, it is taken as given,
        and may be negative.

    Notes
    -----
    .. math:: J(z) \propto \mathrm{func}(z) \quad \text{where } |z| < \mathrm{radius}.

    Examples
    --------
    Larvae that only drift downstream:

    >>> drift = nd.Displacement(lambda z: (z[0] > 0) * 1.0, 2)
    >>> drift.weights(nd.Grid(10, spacing=1)).round(3)
    array([0.  , 0.  , 0.25, 0.5 , 0.25])
    """

    func: Callable[[Coords], ArrayLike]
    radius: float
    normalize: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        checks.function("func", self.func, "func(z)")
        checks.settle(self, radius=checks.length, normalize=checks.flag)

    def weights(self, grid: Grid) -> Float64:
        def batch(jumps: Float64) -> Float64:
            return _sample("func(z)", self.func, tuple(jumps), jumps.shape[1])

        native = grid_for_ball(self, self.radius, 2 * self.radius, grid)
        return core.dense_weights(core.displacement(native, batch, self.radius, self.normalize))
