"""Kernels J(x, y) that are not convolutions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._support import checks
from .._support.types import Coords
from ..grid import Grid
from .base import REACH_SLACK, check_resolution


@dataclass(frozen=True)
class Pairwise:
    r"""A kernel that varies in space: any symmetric J(x, y) = func(x, y), up to a distance.

    The weight of two cells is hᵈ times `func` at their centres, and is not scaled. The weights are
    computed once and kept, at 8 bytes a pair. The schemes `Auto`, `Ptw` and `RR` can run it.

    Parameters
    ----------
    func : callable
        Takes two tuples of coordinate arrays, and gives J, which must be non-negative. Beyond a
        periodic or Dirichlet boundary the coordinates go on past the domain, so y − x is always the
        true displacement. On a periodic axis `func` must therefore be periodic.
    radius : float
        The kernel is 0 beyond this distance.

    Notes
    -----
    .. math:: w_{jk} = h^d \, \mathrm{func}(x_j, x_k) \quad \text{where } |x_j - x_k| \le
        \mathrm{radius}.

    Examples
    --------
    A barrier at x = 2, which nothing crosses:

    >>> same_side = nd.Pairwise(lambda x, y: (x[0] < 2) == (y[0] < 2), radius=1.5)
    >>> nd.Operator(nd.Grid(4, spacing=1), same_side)([0, 1, 0, 0])
    array([ 1., -1.,  0.,  0.])
    """

    func: Callable[[Coords, Coords], Any]
    radius: float

    def __post_init__(self) -> None:
        checks.function("func", self.func, "func(x, y)")
        checks.settle(self, radius=checks.length)

    def _check_against(self, grid: Grid) -> None:
        check_resolution(self, self.radius * REACH_SLACK, grid)
