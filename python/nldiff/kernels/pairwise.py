"""Kernels J(x, y) that are not convolutions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._support import checks
from .._support.types import Coords
from ..grid import Grid
from .base import check_resolution


@dataclass(frozen=True)
class Pairwise:
    """Any symmetric J(x, y) = `func(x, y)`, zero beyond `radius`, and not rescaled.

    `x` and `y` are tuples of coordinate arrays. Beyond a periodic or Dirichlet boundary the
    coordinates go on past the domain, so that y - x is always the true displacement.
    """

    func: Callable[[Coords, Coords], Any]
    radius: float

    def __post_init__(self) -> None:
        checks.function("func", self.func, "func(x, y)")
        checks.settle(self, radius=checks.length)

    def _check_against(self, grid: Grid) -> None:
        check_resolution(self, self.radius * (1 + 1e-9), grid)
