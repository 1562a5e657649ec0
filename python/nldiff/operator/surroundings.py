"""The values of the Dirichlet data in the cells around a domain."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.native import core
from .._support.types import Float64, Mask
from ..boundary import Dirichlet, Side
from ..grid import Grid


def constant_values(sides: tuple[Side, ...]) -> list[float]:
    """A number for each axis if all Dirichlet data are numbers, and otherwise an empty list.

    The core keeps such numbers, so that no array of exterior values is needed.
    """
    data = [side.value for side in sides if isinstance(side, Dirichlet)]
    numbers = [value for value in data if not callable(value)]
    if not data or len(numbers) < len(data):
        return []
    return [numbers.pop(0) if isinstance(side, Dirichlet) else 0.0 for side in sides]


class _Block(NamedTuple):
    """A box of cells, of which those that are `used` hold the `data`.

    Where the core omits a constant exterior, its boxes lie beyond the cells that sums run over.
    """

    data: Dirichlet
    cells: tuple[slice, ...]
    used: Mask | bool


class Surroundings:
    """The cells that sums run over: the grid, or a slab of it, and what the kernel reaches.

    The core's operator says where those cells lie and whose data each holds. `held` is the data of
    the cells outside its mask, if they hold any.
    """

    def __init__(
        self, grid: Grid, sides: tuple[Side, ...], held: Dirichlet | None, native: core.Operator
    ) -> None:
        self.grid = grid
        self.sides = sides
        self.shape = tuple(native.extended_shape)
        self._held = held
        self._native = native
        self._has_function = any(isinstance(s, Dirichlet) and callable(s.value) for s in sides)

    @cached_property
    def indices(self) -> list[NDArray[Any]]:
        """The cells' indices along each axis. They go on beyond the grid."""
        starts = self._native.extended_start
        return [np.arange(a, a + n) for a, n in zip(starts, self.shape, strict=True)]

    @cached_property
    def wrapped_indices(self) -> list[NDArray[Any]]:
        """The same, with each periodic copy under the index of the cell that it copies."""
        return self._native.wrapped_indices()

    def present(self) -> Mask:
        """Which cells take part in the sums."""
        return np.ones(self.shape, bool) if self._held else ~self._native.masked_out()

    def exterior(self, t: float) -> Float64 | None:
        """The Dirichlet values at time t, unless all are numbers. Other cells are unset."""
        if not self._has_function:
            return None
        values = np.empty(self.shape)
        for block in self._blocks:
            values[block.cells] = self._evaluate(block, t)
        return values

    def bounds(self, t: float) -> tuple[float, float]:
        """The least and greatest Dirichlet value within reach; (inf, -inf) if there is none."""
        lo, hi = math.inf, -math.inf
        for block in self._blocks:
            values = np.asarray(self._evaluate(block, t), np.float64)
            used = block.used if values.ndim else True
            lo, hi = values.min(initial=lo, where=used), values.max(initial=hi, where=used)
        return float(lo), float(hi)

    def moving_values(self, t: float) -> Float64:
        """The values at time t of the cells whose Dirichlet data are a function."""
        parts = [
            np.asarray(self._evaluate(block, t))[block.used].ravel()
            for block in self._blocks
            if callable(block.data.value)
        ]
        return np.concatenate([np.empty(0), *parts])

    @cached_property
    def _blocks(self) -> list[_Block]:
        blocks = []
        if self._held and (outside := self._native.masked_out()).any():
            blocks.append(_Block(self._held, (slice(None),) * self.grid.ndim, outside))
        origin = self._native.extended_start
        for axis, start, stop in self._native.exterior_blocks():
            data = self.sides[axis]
            assert isinstance(data, Dirichlet)
            cells = (slice(a - o, b - o) for a, b, o in zip(start, stop, origin, strict=True))
            blocks.append(_Block(data, tuple(cells), True))
        return blocks

    def _evaluate(self, block: _Block, t: float) -> float | NDArray[Any]:
        function = block.data.value
        if not callable(function):
            return function
        indices = [i[cells] for i, cells in zip(self.wrapped_indices, block.cells, strict=True)]
        x = self.grid._centres(indices)
        with np.errstate(all="ignore"):
            values = function(t, x)
        values = checks.broadcast("the result of g(t, x)", values, tuple(map(len, indices)))
        bad = ~np.isfinite(values) & block.used
        if bad.any():
            index = checks.first_index(bad)
            where = tuple(float(axis.flat[i]) for axis, i in zip(x, index, strict=True))
            raise ValueError(
                f"the Dirichlet data g(t, x) is {values[index]} at t = {t:g}, x = {where}; it must "
                "be finite wherever the kernel reaches outside the domain"
            )
        return values
