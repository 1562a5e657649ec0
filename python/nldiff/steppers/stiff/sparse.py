"""A linear part of few weights, laid out for the core's Chebyshev series."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._support.native import core
from ..._support.types import Field, Float64, Mask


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
        self._shape = cells.shape
        self._own = tuple(slice(r, r + n) for r, n in zip(reach, inside.shape, strict=True))
        places = np.arange(cells.size).reshape(cells.shape)
        is_ghost = cells >= 0
        is_ghost[self._own] = False
        self._ghosts = np.stack([places[is_ghost], places[self._own].ravel()[cells[is_ghost]]], 1)

        taps = [index for index in np.argwhere(weights) if list(index) != reach]
        strides = np.array(places.strides) // places.itemsize
        self._offsets = [int((index - reach) @ strides) for index in taps]
        self._weights = [2 / radius * float(weights[tuple(index)]) for index in taps]
        diagonal = 1 + 2 / radius * product(inside.astype(np.float64))
        for index, weight in zip(taps, self._weights, strict=True):
            window = tuple(slice(i, i + n) for i, n in zip(index, inside.shape, strict=True))
            diagonal -= weight * (cells[window] >= 0)
        self._diagonal = np.full(self._shape, np.nan)
        self._diagonal[self._own] = np.where(inside, diagonal, np.nan)

    def series(self, v: Field, coefficients: Float64, dtype: Any) -> list[Field]:
        """Σ c_k T_k(X) v for each row c of the coefficients, summed in `dtype`."""
        padded = np.zeros(self._shape, dtype)
        padded[self._own] = v
        sums = np.empty((len(coefficients), *self._shape), dtype)
        core.chebyshev_series(
            padded, self._diagonal, self._offsets, self._weights, self._ghosts, coefficients, sums
        )
        return [total[self._own] for total in sums]
