"""A linear part of few weights, laid out for the core's Chebyshev series."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._support.native import core
from ..._support.types import Field, Float64, Mask

# The values in a cache line, in single precision.
ROW_MULTIPLE = 16


class SparseMatrix:
    """X = 1 + 2 L / radius, on arrays that are padded as far as the weights reach.

    `product` is L itself, which tells how much each cell loses over the boundary.
    """

    def __init__(
        self,
        weights: Float64,
        periodic: Sequence[bool],
        inside: Mask,
        product: Callable[[Field], Field],
        radius: float,
    ) -> None:
        reach = [n // 2 for n in weights.shape]
        cells = np.where(inside, np.arange(inside.size).reshape(inside.shape), -1)
        for axis, (r, wraps) in enumerate(zip(reach, periodic, strict=True)):
            widths = [(r, r) if a == axis else (0, 0) for a in range(inside.ndim)]
            cells = (
                np.pad(cells, widths, "wrap")
                if wraps
                else np.pad(cells, widths, constant_values=-1)
            )
        # With rows of whole cache lines, the neighbours in other rows are aligned.
        spare = [(0, 0)] * (inside.ndim - 1) + [(0, -cells.shape[-1] % ROW_MULTIPLE)]
        cells = np.pad(cells, spare, constant_values=-1)
        own = tuple(slice(r, r + n) for r, n in zip(reach, inside.shape, strict=True))
        places = np.arange(cells.size).reshape(cells.shape)
        is_ghost = cells >= 0
        is_ghost[own] = False
        self._ghosts = np.stack([places[is_ghost], places[own].ravel()[cells[is_ghost]]], 1).ravel()
        self._rows, self._length = places[own][..., 0].ravel().tolist(), inside.shape[-1]

        taps = [index for index in np.argwhere(weights) if list(index) != reach]
        strides = np.array(places.strides) // places.itemsize
        self._offsets = [int((index - reach) @ strides) for index in taps]
        self._weights = [2 / radius * float(weights[tuple(index)]) for index in taps]
        diagonal = 1 + 2 / radius * product(inside.astype(np.float64))
        for index, weight in zip(taps, self._weights, strict=True):
            window = tuple(slice(i, i + n) for i, n in zip(index, inside.shape, strict=True))
            diagonal -= weight * (cells[window] >= 0)
        self._diagonal = np.full(cells.shape, np.nan)
        self._diagonal[own] = np.where(inside, diagonal, np.nan)
        self._series: dict[Any, core.SparseSeries] = {}

    def add_series(
        self, v: Field, unit: float, coefficients: Sequence[Float64], sums: Sequence[Field | None]
    ) -> list[Field]:
        """Add Σ c_k T_k(X) v onto each sum, in the precision of v, whose size is `unit`."""
        if v.dtype not in self._series:
            self._series.clear()  # Each holds several arrays.
            layout = self._rows, self._length, self._ghosts.tolist(), self._offsets
            is_single = v.dtype == np.float32
            self._series[v.dtype] = core.SparseSeries(
                is_single, self._diagonal, *layout, self._weights
            )
        totals = [np.empty_like(v) if total is None else total for total in sums]
        adds = [total is not None for total in sums]
        self._series[v.dtype].apply(v, unit, list(zip(coefficients, totals, adds, strict=True)))
        return totals
