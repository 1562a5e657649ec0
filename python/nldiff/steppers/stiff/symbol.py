"""The symbol of a stencil: its eigenvalues in the basis of a fast transform.

Fourier modes serve a periodic axis, cosines a closed one and sines one with Dirichlet values. The
symbol is exact on a periodic box, and for the Laplacian on any box. Elsewhere it preconditions.
"""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Field, Float64

# "sine" vanishes at the domain's edge, and "sine beyond" at the centres of the cells outside it.
Basis: TypeAlias = Literal["fourier", "cosine", "sine", "sine beyond"]
# A symbol's values at k and −k count as equal if they differ by this share of the largest.
_MIRROR_SHARE = 1e-14
_REAL_TRANSFORMS = {"cosine": ("dct", 2), "sine": ("dst", 2), "sine beyond": ("dst", 1)}


class Transform:
    """The transform of fields of `shape`. With `padded`, they are extended to fast lengths."""

    def __init__(
        self, shape: tuple[int, ...], bases: Sequence[Basis], padded: bool, threads: int = 1
    ) -> None:
        import scipy.fft

        self._fft = scipy.fft
        self.shape, self.bases, self.threads = shape, tuple(bases), threads
        self.lengths = [
            scipy.fft.next_fast_len(n, real=True) if padded and basis != "fourier" else n
            for n, basis in zip(shape, bases, strict=True)
        ]
        self._periodic = [axis for axis, basis in enumerate(bases) if basis == "fourier"]
        self._real = [
            (axis, *_REAL_TRANSFORMS[basis])
            for axis, basis in enumerate(bases)
            if basis != "fourier"
        ]

    def forward(self, u: Field) -> NDArray[Any]:
        for axis, name, kind in self._real:
            u = getattr(self._fft, name)(u, kind, self.lengths[axis], axis)
        return self._fft.rfftn(u, axes=self._periodic) if self._periodic else u

    def backward(self, u: NDArray[Any]) -> Field:
        if self._periodic:
            u = self._fft.irfftn(u, [self.shape[axis] for axis in self._periodic], self._periodic)
        for axis, name, kind in self._real:
            u = getattr(self._fft, "i" + name)(u, kind, axis=axis)
        return np.ascontiguousarray(u[tuple(map(slice, self.shape))])

    def is_mirrored(self, symbol: NDArray[Any]) -> bool:
        """Whether a symbol is real, and the same for k and −k along each axis by itself."""
        if np.iscomplexobj(symbol) or symbol.ndim < len(self.shape):
            return False
        rests = (np.moveaxis(symbol, axis, 0)[1:] for axis in self._periodic[:-1])
        return all(
            np.abs(rest - rest[::-1]).max(initial=0) <= _MIRROR_SHARE * np.abs(symbol).max()
            for rest in rests
        )

    def symbol(self, weights: Float64) -> NDArray[Any]:
        """The eigenvalues of u ↦ Σ w(x − y) (u(y) − u(x)), laid out as `forward` gives modes.

        Along an axis that is not periodic, only the even part of the weights counts.
        """
        # Jumps that leave a closed domain do not happen, and those that leave an open one are lost.
        for axis, basis in enumerate(self.bases):
            if basis == "cosine":
                weights = _central(weights, axis, self.lengths[axis] - 1)
        total, values = weights.sum(), weights
        for axis, _, _ in self._real:
            values = _central(np.moveaxis(values, axis, 0), 0, self.lengths[axis] - 1)
            half = values[len(values) // 2 :] + values[len(values) // 2 :: -1]
            values = np.moveaxis(np.multiply(half, 0.5, out=half), 0, axis)
        for axis, name, kind in self._real:
            n, first = self.lengths[axis], 0 if name == "dct" else 1
            cosine_sums = self._fft.dct(values, 1, n + (2 if kind == 1 else 1), axis=axis)
            values = cosine_sums[(slice(None),) * axis + (slice(first, first + n),)]
        for axis in self._periodic:
            values = np.moveaxis(values, axis, 0)
            values = np.moveaxis(folded(values, self.shape[axis]), 0, axis)
        if self._periodic:
            values = self._fft.rfftn(values, axes=self._periodic)
            if np.array_equal(weights, np.flip(weights)):
                values = values.real
        symbol: NDArray[Any] = np.ascontiguousarray(values - total)
        if not any(name == "dst" for _, name, _ in self._real):
            symbol[(0,) * symbol.ndim] = 0  # A constant is kept exactly, and not up to round-off.
        return symbol


def folded(weights: Float64, period: int) -> Float64:
    """Centred weights along axis 0, at their offsets modulo the period."""
    cycle = np.zeros((period, *weights.shape[1:]))
    place = -(len(weights) // 2) % period
    while len(weights):
        piece, weights = weights[: period - place], weights[period - place :]
        cycle[place : place + len(piece)] += piece
        place = 0
    return cycle


def _central(weights: Float64, axis: int, radius: int) -> Float64:
    excess = max(weights.shape[axis] // 2 - radius, 0)
    return weights[(slice(None),) * axis + (slice(excess, weights.shape[axis] - excess),)]
