"""The values of the Dirichlet data in the cells around a domain."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.native import core
from .._support.types import Float64, Mask
from ..boundary import Dirichlet, Side
from ..grid import Grid


class _Block(NamedTuple):
    """A box of cells, of which those that are `used` hold the `data`."""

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
        self._fixed: tuple[Float64, float, float] | None = None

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

    def exterior(self, t: float) -> tuple[Float64, float, float] | None:
        """The Dirichlet values at time t, with their least and greatest. Other cells are unset."""
        if not any(isinstance(side, Dirichlet) for side in self.sides):
            return None
        if self._fixed is not None:
            return self._fixed
        values = np.empty(self.shape)
        lo, hi = np.inf, -np.inf
        for block in self._blocks:
            values[block.cells] = self._evaluate(block, t)
            lo = values[block.cells].min(initial=lo, where=block.used)
            hi = values[block.cells].max(initial=hi, where=block.used)
        result = values, float(lo), float(hi)
        moves = any(callable(block.data.value) for block in self._blocks)
        self._fixed = None if moves else result
        return result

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
        if self._held:
            everything = (slice(None),) * self.grid.ndim
            blocks.append(_Block(self._held, everything, self._native.masked_out()))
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
