"""Functions of a linear part, applied to fields: by its symbol, or by a Chebyshev series.

A propagator is made for a list of functions g(λ) of the eigenvalue. `add` puts g(L) v onto sums,
which it keeps in a form of its own, and `write` turns such a sum into a field.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._support.native import core
from ..._support.types import Field, Float64
from ..method import combine
from .krylov import largest, norm
from .linear_part import LinearPart
from .sparse import SparseMatrix
from .symbol import Diagonal

# The values of each function at an array of eigenvalues.
Functions: TypeAlias = Callable[[NDArray[Any]], Sequence[NDArray[Any]]]
# A sum that nothing has been added to is None.
Sum: TypeAlias = Any

# The series of exp(z) on [−r, 0] reaches round-off after about √(r · this) terms, and a few more.
ROUND_OFF_EFOLDS = 40
SPARE_TERMS = 24
# Transforms err by at most this many units of the last place of the largest value. Single
# precision serves where that is enough, and the sizes leave it room.
TRANSFORM_ULPS = 2.5
SINGLE_PRECISION_RANGE = (1e-12, 1e12)
# A series is kept to this share of its function's size, and to the second where tails matter.
LEAST_ACCURACY = 0.1
TAIL_ACCURACY = 1e-7
# The pole of the resolvent, as a share of the step. Near this, its series converges the fastest.
POLE_SHARE = 0.15
RESOLVENT_NODES = 64
# The work of a term of the core's series, and of a preconditioned iteration, in evaluations.
SPARSE_PRODUCT_WORK = 0.04
ITERATION_WORK = 5.0
# Each solve may err by this share of the series' error, within the limits below.
SOLVE_SHARE = 1.0
SOLVE_RTOLS = (1e-13, 0.1)


class Propagator(ABC):
    # The work of one counted product with L, in evaluations of the whole right-hand side.
    product_work = 0.5
    # What round-off has added to the sums beyond the errors allowed. It grows with the step.
    excess = 0.0

    @abstractmethod
    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        """Each of `sums` plus its row's function of L times v, to a mean error of `allowed`.

        It may overwrite the sums.
        """

    def write(self, total: Sum, base: Field | None, out: Field) -> None:
        """Put a sum, plus `base` if there is one, into a field."""
        combine(base, [1.0], [total], out=out)


class Scalar(Propagator):
    """For L = 0. A sum is the list of its factors and fields, so those must not change."""

    def __init__(self, functions: Functions) -> None:
        self._values = [float(values[0]) for values in functions(np.zeros(1))]

    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        pairs = zip(rows, sums, strict=True)
        return [[*(total or []), (self._values[row], v)] for row, total in pairs]

    def write(self, total: Sum, base: Field | None, out: Field) -> None:
        combine(base, [factor for factor, _ in total], [v for _, v in total], out=out)


class Spectral(Propagator):
    """For an exact symbol. The sums are modes."""

    def __init__(self, functions: Functions, matrix: Diagonal, dtype: Any) -> None:
        self._matrix, self._dtype = matrix, dtype
        self._values = functions(matrix.eigenvalues)
        self._largest = max(float(np.abs(values).max()) for values in self._values)
        # That of the sums, which the first field that is added to them decides.
        self._precision: Any = dtype
        self._tables: dict[tuple[int, Any], NDArray[Any]] = {}

    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        if all(total is None for total in sums):
            self._choose_precision(core.largest(v), allowed)
        modes, results = self._matrix.transform.forward(v.astype(self._precision, copy=False)), []
        for row, total in zip(rows, sums, strict=True):
            term = modes * self._table(row)
            results.append(term if total is None else np.add(total, term, out=total))
        return results

    def _choose_precision(self, size: float, allowed: float) -> None:
        low, high = SINGLE_PRECISION_RANGE
        unit = TRANSFORM_ULPS * size * self._largest
        is_single = unit * float(np.finfo(np.float32).eps) < allowed
        is_single &= low < size < high and low < self._largest < high
        self._precision = np.float32 if is_single else self._dtype
        noise = unit * float(np.finfo(self._precision).eps)
        self.excess += noise if noise > allowed else 0.0

    def _table(self, row: int) -> NDArray[Any]:
        if (key := (row, self._precision)) not in self._tables:
            values = self._values[row]
            kind = np.result_type(
                self._precision, np.complex64 if np.iscomplexobj(values) else "f4"
            )
            self._tables[key] = self._matrix.on_modes(values.astype(kind))
        return self._tables[key]

    def write(self, total: Sum, base: Field | None, out: Field) -> None:
        out[...] = self._matrix.transform.backward(total)
        if base is not None:
            out += base


class _Series(Propagator):
    """A Chebyshev series in a matrix X. Its eigenvalues lie in [−1, 1], with 1 for L's 0."""

    def __init__(self, part: LinearPart, functions: Functions, nodes: int) -> None:
        import scipy.fft

        self._part = part
        x = np.cos((np.arange(nodes) + 0.5) * math.pi / nodes)
        self._coefficients: Float64 = scipy.fft.dct(functions(self._eigenvalue(x)), axis=1) / nodes
        self._coefficients[:, 0] /= 2
        # Entry n bounds the error of the first n terms.
        self._tails = np.cumsum(np.abs(self._coefficients[:, ::-1]), axis=1)[:, ::-1]
        self.relative_accuracy = LEAST_ACCURACY

    @abstractmethod
    def _eigenvalue(self, x: Float64) -> Float64:
        """That of L, for one of X."""

    @abstractmethod
    def _sum(self, v: Field, coefficients: Float64, sums: Sequence[Sum], rtol: float) -> list[Sum]:
        """Each of `sums` plus the series with its row of coefficients, applied to v."""

    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        team, tails = self._part.system.team, self._tails[list(rows)].max(axis=0)
        unit = largest(team, v)
        if not 0 < unit < math.inf:  # Zeros add nothing, and NaN must show in the sums.
            return [combine(total, [1.0], [v], out=total) for total in sums]
        v = v / unit  # Its squares cannot overflow, and it fits single precision.
        size = unit * norm(team, v) / math.sqrt(self._part.species.cells) * tails[0]
        rtol = max(
            min(allowed / size, self.relative_accuracy), len(tails) * float(np.finfo(float).eps)
        )
        if rtol * size > allowed:
            self.excess += rtol * size
        terms = max(int(np.count_nonzero(tails > rtol * tails[0])), 1)
        coefficients = self._coefficients[list(rows), :terms]
        # With the dropped terms added to the last, constants and mass are kept exactly.
        coefficients[:, -1] += self._coefficients[list(rows), terms:].sum(axis=1)
        return self._sum(v, unit * coefficients, sums, rtol)


def _three_term_sums(
    v: Field,
    coefficients: Float64,
    sums: Sequence[Sum],
    recur: Callable[[Field, Field | None], Field],
) -> list[Sum]:
    """The series, given recur(T_k, T_(k−1)) = 2 X T_k − T_(k−1) and recur(v, None) = X v."""
    totals, older, newer = list(sums), None, v
    for k in range(0, coefficients.shape[1], 2):
        if k:
            older, newer = newer, recur(newer, older)
        terms = [newer]
        if k + 1 < coefficients.shape[1]:  # Two terms are added in one pass over the sums.
            older, newer = newer, recur(newer, older)
            terms.append(newer)
        factors = coefficients[:, k : k + 2].tolist()
        totals = [combine(t, row, terms, out=t) for t, row in zip(totals, factors, strict=True)]
        del terms
    return totals


class Polynomial(_Series):
    """X = 1 + 2 L / radius, for functions that vary as exp(`duration` λ) does.

    It takes about √(radius · duration) evaluations and no solve. Each spreads a field only as far
    as the kernel reaches, so nothing appears ahead of a front.
    """

    def __init__(self, part: LinearPart, functions: Functions, duration: float) -> None:
        self._radius, self._duration = part.radius, duration
        if part.sparse is not None:
            self.product_work = SPARSE_PRODUCT_WORK
        terms = math.sqrt(ROUND_OFF_EFOLDS * part.radius * duration) + SPARE_TERMS
        super().__init__(part, functions, 2 ** math.ceil(math.log2(terms)))

    def _eigenvalue(self, x: Float64) -> Float64:
        return (x - 1) * (self._radius / 2)

    def _sum(self, v: Field, coefficients: Float64, sums: Sequence[Sum], rtol: float) -> list[Sum]:
        if (sparse := self._part.sparse) is not None:
            return self._sparse_sum(sparse, v, coefficients, sums, rtol)

        def recur(newer: Field, older: Field | None) -> Field:
            image = self._part(newer)
            if older is None:
                return combine(newer, [2 / self._radius], [image], out=image)
            return combine(None, [4 / self._radius, 2.0, -1.0], [image, newer, older], out=image)

        return _three_term_sums(v, coefficients, sums, recur)

    def _sparse_sum(
        self,
        sparse: SparseMatrix,
        v: Field,
        coefficients: Float64,
        sums: Sequence[Sum],
        rtol: float,
    ) -> list[Sum]:
        self._part.system.evaluations += coefficients.shape[1] - 1
        # Rounding X moves each eigenvalue of L by up to this share of the radius.
        is_single = float(np.finfo(np.float32).eps) * self._radius * self._duration < rtol
        is_single &= self.relative_accuracy == LEAST_ACCURACY
        weight = float(np.abs(coefficients).max()) or 1.0  # Single precision has little range.
        terms = sparse.series(v, coefficients / weight, np.float32 if is_single else np.float64)
        results = []
        for total, term in zip(sums, terms, strict=True):
            scaled = np.multiply(term, weight, dtype=v.dtype)
            results.append(scaled if total is None else np.add(total, scaled, out=total))
        return results


class Rational(_Series):
    """X = 2 (1 − τ L)⁻¹ − 1. It takes about ten preconditioned solves, however stiff L is."""

    product_work = ITERATION_WORK

    def __init__(self, part: LinearPart, functions: Functions, duration: float) -> None:
        self._tau = POLE_SHARE * duration
        super().__init__(part, functions, RESOLVENT_NODES)
        self._solve = part.resolvent(self._tau)

    def _eigenvalue(self, x: Float64) -> Float64:
        return (1 - 2 / (x + 1)) / self._tau

    def _sum(self, v: Field, coefficients: Float64, sums: Sequence[Sum], rtol: float) -> list[Sum]:
        # Later terms weigh less, so their solves may be rougher.
        weights = np.abs(coefficients).max(axis=0)
        still_to_come = iter(np.cumsum(weights[::-1])[::-1][1:] / weights.sum())
        floor = max(SOLVE_RTOLS[0], 10 * float(np.finfo(v.dtype).eps))

        def recur(newer: Field, older: Field | None) -> Field:
            solve_rtol = SOLVE_SHARE * rtol / max(next(still_to_come), rtol)
            image = self._solve(newer, min(max(solve_rtol, floor), SOLVE_RTOLS[1]))
            if older is None:
                return combine(None, [2.0, -1.0], [image, newer], out=image)
            return combine(None, [4.0, -2.0, -1.0], [image, newer, older], out=image)

        return _three_term_sums(v, coefficients, sums, recur)
