"""Functions of a linear part, applied to fields: here by its symbol, or else by `series`.

A propagator is made for a list of functions g(λ) of the eigenvalue. `add` puts g(L) v onto sums,
which it keeps in a form of its own, and `write` turns such a sum into a field.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._support.native import core
from ..._support.types import Field, Mask
from .modes import Diagonal

# At an array of eigenvalues, a row of values for each function.
Functions: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]
# A sum that nothing has been added to is None.
Sum: TypeAlias = Any
# Fields, each after its factor.
Terms: TypeAlias = list[tuple[float, Field]]

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
EPSILON = {dtype: float(np.finfo(dtype).eps) for dtype in (SINGLE, DOUBLE)}
# Transforms err by at most this many units of the last place of the largest value. Single
# precision serves where that is enough, and the sizes leave it room.
TRANSFORM_ULPS = 2.5
SINGLE_PRECISION_RANGE = (1e-12, 1e12)


class Propagator(ABC):
    # The work of one counted product with L, in evaluations of the whole right-hand side.
    product_work = 0.5
    # What round-off has added to the sums beyond the errors allowed. It grows with the step.
    excess = 0.0
    # The precision of the sums. None stands for that of the fields that are added.
    precision: Any = None

    def choose_precision(self, v: Field, allowed: float) -> None:
        """Set `precision` for sums of fields like v, which may have a mean error of `allowed`."""
        self.precision = v.dtype

    @abstractmethod
    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        """Each of `sums` plus its row's function of L times v, to a mean error of `allowed`.

        It may overwrite the sums, and v must not change while they are in use.
        """

    def terms(self, total: Sum) -> Terms:
        """The factors and the fields that make up a sum."""
        return [(1.0, total)]

    def write(self, total: Sum, base: Field | None, out: Field, mask: Mask | None) -> None:
        """Put a sum, plus `base` if there is one, into a field."""
        terms = self.terms(total) + ([] if base is None else [(1.0, base)])
        core.mix(out, [factor for factor, _ in terms], [v for _, v in terms], mask)


def fits_single(*sizes: float) -> bool:
    """Whether products of numbers of these sizes stay within single precision's range."""
    low, high = SINGLE_PRECISION_RANGE
    return all(low < size < high for size in sizes)


class Scalar(Propagator):
    """For L = 0. A sum is the list of its factors and fields."""

    def __init__(self, functions: Functions) -> None:
        self._values = functions(np.zeros(1))[:, 0].tolist()

    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        pairs = zip(rows, sums, strict=True)
        return [[*(total or []), (self._values[row], v)] for row, total in pairs]

    def terms(self, total: Sum) -> Terms:
        return list(total)


class Spectral(Propagator):
    """For an exact symbol. A sum is the list of its tables and modes."""

    def __init__(self, functions: Functions, matrix: Diagonal) -> None:
        self._matrix = matrix
        self._values = functions(matrix.eigenvalues)
        self._largest = float(np.abs(self._values).max())
        self._tables: dict[Any, NDArray[Any]] = {}

    def choose_precision(self, v: Field, allowed: float) -> None:
        size = core.largest(v)
        is_single = self._noise(size, SINGLE) < allowed and fits_single(size, self._largest)
        self.precision = SINGLE if is_single else v.dtype
        self._modes, places = self._matrix.layout(self.precision)
        if self.precision not in self._tables:
            kind = np.complex64 if np.iscomplexobj(self._values) else SINGLE
            values = self._values.astype(np.result_type(self.precision, kind))
            self._tables = {self.precision: values.take(places, axis=1, mode="clip")}

    def _noise(self, size: float, dtype: Any) -> float:
        return TRANSFORM_ULPS * size * self._largest * EPSILON[dtype]

    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        v, tables = v.astype(self.precision, copy=False), self._tables[self.precision]
        if (noise := self._noise(core.largest(v), v.dtype)) > allowed:
            self.excess = max(self.excess, noise)
        modes = self._modes.forward(v)
        pairs = zip(rows, sums, strict=True)
        return [[*(total or []), (tables[row], modes)] for row, total in pairs]

    def terms(self, total: Sum) -> Terms:
        return [(1.0, self._modes.backward(total))]
