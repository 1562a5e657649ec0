"""The uniform grid of cells on which fields live."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._support import checks
from ._support.limits import require_memory
from ._support.types import Coords, Float64, SpaceFunction

# Sub-cells per axis in `average`, by dimension. Even, so that a jump at a centre splits a cell.
_SUBCELLS = {1: 128, 2: 16, 3: 6}


class Grid:
    """Cell centres on 1 to 3 axes, in NumPy's axis order.

    `length`, `spacing` and `origin` take one number or one per axis. Give `length` or `spacing`;
    with neither, every axis has length 1. `origin` is the low corner of the first cell.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        length: float | Sequence[float] | None = None,
        *,
        spacing: float | Sequence[float] | None = None,
        origin: float | Sequence[float] = 0.0,
    ) -> None:
        counts: Any = shape if checks.is_sequence(shape) else (shape,)
        if not 1 <= len(counts) <= 3:
            raise ValueError(f"shape must have 1 to 3 axes, got {shape!r}")
        self._shape = tuple(checks.integer("each entry of shape", n, 1, 2**62) for n in counts)
        if length is not None and spacing is not None:
            raise ValueError(f"got length={length!r} and spacing={spacing!r}; give one of them")
        if spacing is not None:
            self._spacing = checks.per_axis("spacing", spacing, self.ndim, checks.positive)
        else:
            given = 1.0 if length is None else length
            lengths = checks.per_axis("length", given, self.ndim, checks.positive)
            self._spacing = tuple(side / n for side, n in zip(lengths, self._shape, strict=True))
        if not all(1e-90 < h < 1e90 for h in self._spacing):
            raise ValueError(
                f"the spacing {self._spacing} is outside 1e-90 to 1e90; choose other units"
            )
        self._origin = checks.per_axis("origin", origin, self.ndim, checks.number)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return self._shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """The size of a cell along each axis."""
        return self._spacing

    @property
    def origin(self) -> tuple[float, ...]:
        """The low corner of the first cell."""
        return self._origin

    @property
    def length(self) -> tuple[float, ...]:
        """The extent of the domain along each axis."""
        return tuple(n * h for n, h in zip(self._shape, self._spacing, strict=True))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self._shape)

    @property
    def cell_volume(self) -> float:
        """The measure of one cell: `u.sum() * grid.cell_volume` is the mass of `u`."""
        return math.prod(self._spacing)

    @property
    def coords(self) -> Coords:
        """The cell centres, as one array per axis; together they broadcast to `shape`."""
        require_memory(16 * sum(self._shape), f"the coordinates of {self}", "use fewer cells")
        return self._centres([np.arange(n) for n in self._shape])

    def _centres(self, indices: Sequence[Any]) -> Coords:
        """The open mesh of the centres at these indices, which may lie beyond the grid."""
        axes = zip(indices, self._origin, self._spacing, strict=True)
        return np.ix_(*(start + (index + 0.5) * h for index, start, h in axes))

    def sample(self, func: SpaceFunction) -> Float64:
        """`func(x)` at the cell centres, where `x` is `coords`."""
        self._check_sampling(func, copies=2)
        return np.array(self._evaluate(func, self.coords), dtype=np.float64, order="C")

    def average(self, func: SpaceFunction) -> Float64:
        """The mean of `func(x)` over each cell, by the midpoint rule on sub-cells."""
        self._check_sampling(func, copies=3)
        count = _SUBCELLS[self.ndim]
        shifts = (np.arange(count) + 0.5) / count - 0.5
        total = np.zeros(self._shape)
        for shift in itertools.product(shifts, repeat=self.ndim):
            indices = [np.arange(n) + s for n, s in zip(self._shape, shift, strict=True)]
            total += self._evaluate(func, self._centres(indices))
        total /= count**self.ndim
        return total

    def _check_sampling(self, func: SpaceFunction, copies: int) -> None:
        checks.function("func", func, "func(x)")
        require_memory(8 * copies * self.size, f"a field of shape {self._shape}", "use fewer cells")

    def _evaluate(self, func: SpaceFunction, x: Coords) -> Any:
        return checks.broadcast("the result of func(x)", func(x), self._shape)

    def _key(self) -> tuple[object, ...]:
        return self._shape, self._spacing, self._origin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"Grid({self._shape}, spacing={self._spacing}, origin={self._origin})"
