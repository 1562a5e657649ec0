"""Multiplies the modes of fields by tables.

The core does that in single precision, for a mirrored symbol in 2-D and 3-D. SciPy does the rest.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from ..._support.native import core
from ..._support.types import Field, Mask
from .symbol import Basis, Transform

# A table, and the modes that it multiplies.
Term: TypeAlias = tuple[NDArray[Any], NDArray[Any]]

# Eigenvalues that agree to this many digits of the largest differ by round-off alone.
_DISTINCT_DIGITS = 15


class Modes:
    """Fields and tables must have the precision for which this was made."""

    def __init__(self, transform: Transform) -> None:
        self._transform = transform

    def arrange(self, table: NDArray[Any]) -> NDArray[Any]:
        """A table that is laid out as a symbol, in the order of these modes."""
        return table

    def forward(self, v: Field) -> NDArray[Any]:
        return self._transform.forward(v)

    def backward(self, terms: Sequence[Term]) -> Field:
        """The field whose modes are the sum of the terms."""
        total = terms[0][0] * terms[0][1]
        for table, modes in terms[1:]:
            total += table * modes
        return self._transform.backward(total)

    def filter(
        self, v: Field, table: NDArray[Any], scale: float = 1.0, mask: Mask | None = None
    ) -> Field:
        """`scale` times the field whose modes are v's times the table, and 0 outside `mask`."""
        modes = self.forward(v)
        modes *= table
        result = self._transform.backward(modes)
        core.mix(result, [scale], [result], mask)
        return result


class CoreModes(Modes):
    """With a `shape`, it takes smaller fields than the transform, and pads them with zeros."""

    def __init__(self, transform: Transform, shape: tuple[int, ...] | None = None) -> None:
        super().__init__(transform)
        self._shape, self._threads = shape or transform.shape, transform.threads
        absent = 3 - len(self._shape)
        kinds = [0] * absent + [get_args(Basis).index(basis) for basis in transform.bases]
        self._core = core.RealTransform(
            [1] * absent + list(self._shape), [1] * absent + transform.lengths, kinds
        )

    def arrange(self, table: NDArray[Any]) -> NDArray[Any]:
        transform, width = self._transform, core.RealTransform.width
        # A frequency's cosine and sine lie side by side.
        *others, last = (
            (np.arange(n) + 1) // 2 if basis == "fourier" else np.arange(n)
            for basis, n in zip(transform.bases, transform.lengths, strict=True)
        )
        columns = np.pad(last, (0, -len(last) % width)).reshape(-1, width)
        table = np.moveaxis(table.take(columns, -1), -2, 0)
        for axis, places in enumerate(others, start=1):
            table = table.take(places, axis)
        return table

    def forward(self, v: Field) -> NDArray[Any]:
        *others, last = self._transform.lengths
        width = core.RealTransform.width
        modes = np.empty((-(-last // width), *others, width), np.float32)
        self._core.forward(v, modes, self._threads)
        return modes

    def backward(self, terms: Sequence[Term]) -> Field:
        result = np.empty(self._shape, np.float32)
        tables, modes = map(list, zip(*terms, strict=True))
        self._core.backward(tables, modes, result, self._threads)
        return result

    def filter(
        self, v: Field, table: NDArray[Any], scale: float = 1.0, mask: Mask | None = None
    ) -> Field:
        result = np.empty(self._shape, np.float32)
        self._core.filter(v, table, scale, mask, result, self._threads)
        return result


def modes_of(transform: Transform, dtype: Any, is_mirrored: bool) -> Modes:
    """The fastest for a symbol that `is_mirrored`, or is not."""
    # The core transforms several rows at once, and a line has only one.
    in_core = is_mirrored and dtype == np.float32 and len(transform.shape) > 1
    for basis, n in zip(transform.bases, transform.lengths, strict=True):
        in_core &= has_small_factors(n + 1 if basis == "sine beyond" else n)
    return (CoreModes if in_core else Modes)(transform)


def has_small_factors(length: int) -> bool:
    """Whether the core has transforms of this length. For the others SciPy's are faster."""
    for factor in range(2, core.RealTransform.largest_factor + 1):
        while length % factor == 0:
            length //= factor
    return length == 1


class Diagonal:
    """A matrix that is diagonal in a transform."""

    def __init__(self, transform: Transform, symbol: NDArray[Any]) -> None:
        self.transform = transform
        # A stencil's symmetries repeat its eigenvalues, and functions of those are dear.
        unit = float(np.abs(symbol).max()) or 1.0
        _, first, places = np.unique(
            np.round(symbol / unit, _DISTINCT_DIGITS), return_index=True, return_inverse=True
        )
        self.eigenvalues = symbol.ravel()[first]
        self._places = places.reshape(symbol.shape)
        self._is_mirrored = transform.is_mirrored(symbol)
        self._layouts: dict[Any, tuple[Modes, NDArray[np.intp]]] = {}

    def layout(self, dtype: Any) -> tuple[Modes, NDArray[np.intp]]:
        """The modes in this precision, and for each the place of its eigenvalue."""
        if dtype not in self._layouts:
            modes = modes_of(self.transform, dtype, self._is_mirrored)
            self._layouts[dtype] = modes, modes.arrange(self._places)
        return self._layouts[dtype]
