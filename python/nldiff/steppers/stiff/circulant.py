"""A linear part of many weights, applied by padded transforms in single precision."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._support.native import core
from ..._support.types import Field, Float64, Mask
from .krylov import mix
from .modes import CoreModes
from .symbol import Transform, folded


class Circulant:
    """L as a periodic exchange on a larger box, and a diagonal for the jumps that do not happen.

    `half_symbol` gives the box and its symbol. `product` is L itself, or None if all jumps happen.
    """

    def __init__(
        self,
        lengths: tuple[int, ...],
        symbol: Float64,
        inside: Mask,
        product: Callable[[Field], Field] | None,
        threads: int,
    ) -> None:
        box = Transform(lengths, ["fourier"] * len(lengths), False, threads)
        self._modes = CoreModes(box, inside.shape)
        # Single precision has little range, so the table holds numbers near 1.
        self._unit = core.largest(symbol) or 1.0
        self._table = self._modes.arrange(mix(np.float32, [1 / self._unit], [symbol]))
        self._mask = None if inside.all() else inside
        self._diagonal = None
        if product is not None:
            self._diagonal = (product(inside.astype(np.float64)) / self._unit).astype(np.float32)
            self._diagonal -= self._modes.filter(inside.astype(np.float32), self._table)

    def __call__(self, v: Field) -> Field:
        """L v, for a field in single precision."""
        image = self._modes.filter(v, self._table, self._unit, self._mask)
        if self._diagonal is not None:
            core.combine(image, image, [self._unit], [self._diagonal * v])
        return image


def half_symbol(
    weights: Float64, periodic: Sequence[bool], shape: tuple[int, ...]
) -> tuple[tuple[int, ...], Float64]:
    """A box on which no jump wraps unless it should, and the symbol at its frequencies k ≥ 0.

    The weights must be even along each axis.
    """
    import scipy.fft

    total, lengths = weights.sum(), list(shape)
    bounded = [axis for axis, wraps in enumerate(periodic) if not wraps]
    for axis in bounded:
        centre = weights.shape[axis] // 2
        weights = weights[(slice(None),) * axis + (slice(centre, centre + shape[axis]),)]
    for axis, n in enumerate(shape):
        if axis in bounded:
            half = scipy.fft.next_fast_len((n + weights.shape[axis]) // 2, real=True)
            weights, lengths[axis] = scipy.fft.dct(weights, 1, half + 1, axis), 2 * half
        else:
            lines = folded(np.moveaxis(weights, axis, 0), n)
            weights = np.moveaxis(scipy.fft.rfft(lines, axis=0).real, 0, axis)
    weights -= total
    return tuple(lengths), np.ascontiguousarray(weights)
