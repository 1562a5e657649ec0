"""Functions of a linear part that has no exact symbol, applied by Chebyshev series."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.types import Field, Float64
from ..method import combine
from ..tolerance import round_up
from .krylov import norm
from .linear_part import LinearPart
from .propagators import (
    DOUBLE,
    EPSILON,
    SINGLE,
    TRANSFORM_ULPS,
    Functions,
    Propagator,
    Sum,
    fits_single,
)

# The series of exp(z) on [−r, 0] reaches round-off after about √(r · this) terms, and a few more.
ROUND_OFF_EFOLDS = 40
SPARE_TERMS = 24
# A series is kept to at least this share of its function's size.
LEAST_ACCURACY = 0.1
# Where tails matter, it is kept to this share.
TAIL_ACCURACY = 1e-7
# A polynomial is cheaper than solves up to this radius · dt. An iteration of those costs many
# terms of the core's sparse series, several evaluations of a plain sum, and two of a wide stencil.
POLYNOMIAL_LIMIT = {"sparse": 5e4, "plain": 4e3, "wide": 300.0}
# A stencil is wide if it has more weights than this.
WIDE_SIZE = 2000
# The pole of the resolvent, as a share of the step. Near this, its series converges the fastest.
POLE_SHARE = 0.15
RESOLVENT_NODES = 64
# The work of a term of the core's series, and of a preconditioned iteration, in evaluations.
SPARSE_PRODUCT_WORK = 0.04
ITERATION_WORK = 5.0
# Each solve may leave this multiple of the series' error before its last, free correction, within
# the limits below.
SOLVE_SHARE = 3.0
SOLVE_RTOLS = (1e-13, 0.1)
# The mean of a field over a few cells errs by this many units of its last place.
POCKET_ULPS = 16


class _Series(Propagator):
    """A Chebyshev series in a matrix X. Its eigenvalues lie in [−1, 1], with 1 for L's 0."""

    def __init__(self, part: LinearPart, functions: Functions, duration: float, nodes: int) -> None:
        import scipy.fft

        self._part, self._duration = part, duration
        x = np.cos((np.arange(nodes) + 0.5) * math.pi / nodes)
        series: Float64 = scipy.fft.dct(functions(self._eigenvalue(x)), axis=1) / nodes
        series[:, 0] /= 2
        self._coefficients = series
        # Entry n is the sum of the coefficients from n on, and the bound on what those terms add.
        self._rests = np.cumsum(series[:, ::-1], axis=1)[:, ::-1]
        self._tails = np.cumsum(np.abs(series[:, ::-1]), axis=1)[:, ::-1]
        self._sizes: list[float] = self._tails[:, 0].tolist()
        self.relative_accuracy = LEAST_ACCURACY

    @abstractmethod
    def _eigenvalue(self, x: Float64) -> Float64:
        """That of L, for one of X."""

    @abstractmethod
    def _sum(
        self, v: Field, unit: float, series: Sequence[Float64], sums: Sequence[Sum], rtol: float
    ) -> list[Sum]:
        """Each of `sums` plus its series, applied to a field v whose largest size is `unit`."""

    @cached_property
    def _single_noise(self) -> float:
        """The error that single precision makes in a sum, for each unit of the field."""
        part = self._part
        if self.relative_accuracy < LEAST_ACCURACY or part.circulant is None:
            return math.inf
        # The transforms' errors are random, so little of them lies in the modes that last.
        span = part.radius * self._duration
        ulps = TRANSFORM_ULPS + math.sqrt(span) + span / math.sqrt(part.species.cells)
        return ulps * EPSILON[SINGLE] * max(self._sizes)

    def _measure(self, v: Field) -> tuple[float, float]:
        """The largest size of a field, and its root mean square."""
        team = self._part.system.team
        unit = team.largest(v)
        if not 0 < unit < math.inf:
            return unit, unit
        # Squares of the values themselves might overflow.
        size = norm(team, v) if fits_single(unit) else unit * norm(team, v / unit)
        return unit, size / math.sqrt(self._part.species.cells)

    def choose_precision(self, v: Field, allowed: float) -> None:
        unit, size = self._measure(v)
        fits = fits_single(unit, max(self._sizes), self._part.radius)
        is_single = fits and self._single_noise * size < allowed
        self.precision = SINGLE if is_single else self._full_precision(v)

    def _full_precision(self, v: Field) -> Any:
        return v.dtype

    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        v = v.astype(
            self._full_precision(v) if self.precision is None else self.precision, copy=False
        )
        unit, size = self._measure(v)
        if not 0 < unit < math.inf:  # Zeros add nothing, and NaN must show in the sums.
            return [combine(total, [1.0], [v], out=total) for total in sums]
        scale, most = 1.0, max(self._sizes[row] for row in rows)
        if not fits_single(unit):
            v, scale, unit = v / unit, unit, 1.0
        round_off = self._coefficients.shape[1] * EPSILON[DOUBLE] * most
        noise = self._single_noise if v.dtype == SINGLE and self._single_noise < math.inf else 0.0
        if (error := max(round_off, noise) * size) > allowed:
            self.excess += error
        series = []
        for row in rows:
            limit = max(min(allowed / size, self.relative_accuracy * self._sizes[row]), round_off)
            terms = max(int(np.count_nonzero(self._tails[row] > limit)), 1)
            series.append(scale * self._coefficients[row, :terms])
            # With the dropped terms added to the last, constants and mass are kept exactly.
            series[-1][-1] = scale * self._rests[row, terms - 1]
        rtol = max(min(allowed / size / most, self.relative_accuracy), round_off / most)
        return self._sum(v, unit, series, sums, rtol)


def _three_term_sums(
    v: Field,
    series: Sequence[Float64],
    sums: Sequence[Sum],
    recur: Callable[[Field, Field | None], Field],
) -> list[Sum]:
    """The series, given recur(T_k, T_(k−1)) = 2 X T_k − T_(k−1) and recur(v, None) = X v."""
    totals, older, newer, count = list(sums), None, v, max(map(len, series))
    for k in range(0, count, 2):
        if k:
            older, newer = newer, recur(newer, older)
        terms = [newer]
        if k + 1 < count:  # Two terms are added in one pass over the sums.
            older, newer = newer, recur(newer, older)
            terms.append(newer)
        for i, coefficients in enumerate(series):
            if factors := coefficients[k : k + 2].tolist():
                totals[i] = combine(totals[i], factors, terms[: len(factors)], out=totals[i])
        del terms
    return totals


def polynomial_sums(
    part: LinearPart,
    v: Field,
    unit: float,
    series: Sequence[Float64],
    sums: Sequence[Sum],
    is_local: bool,
) -> list[Sum]:
    """Each of `sums` plus its series in X = 1 + 2 L / radius, applied to v, whose size is `unit`.

    With `is_local`, no transform spreads its round-off ahead of a front.
    """
    if part.sparse is not None:
        part.system.evaluations += (products := max(map(len, series)) - 1)
        part.sparse_products += products
        return part.sparse.add_series(v, unit, series, sums)
    product = part if is_local else part.rough_product

    def recur(newer: Field, older: Field | None) -> Field:
        image = product(newer)
        if older is None:
            return combine(newer, [2 / part.radius], [image], out=image)
        return combine(None, [4 / part.radius, 2.0, -1.0], [image, newer, older], out=image)

    return _three_term_sums(v, series, sums, recur)


def polynomial_limit(part: LinearPart) -> float:
    """The radius · dt up to which an exponential is cheaper by a polynomial than by solves."""
    stencils = (term._evaluator.stencil for term in part.terms)
    is_wide = any(stencil is not None and stencil.size > WIDE_SIZE for stencil in stencils)
    return POLYNOMIAL_LIMIT["wide" if is_wide else "plain" if part.sparse is None else "sparse"]


class Polynomial(_Series):
    """X = 1 + 2 L / radius, for functions that vary as exp(`duration` λ) does.

    It takes about √(radius · duration) evaluations and no solve. Each spreads a field only as far
    as the kernel reaches, so nothing appears ahead of a front.
    """

    def __init__(self, part: LinearPart, functions: Functions, duration: float) -> None:
        self._radius = part.radius
        if part.sparse is not None:
            self.product_work = SPARSE_PRODUCT_WORK
        terms = math.sqrt(ROUND_OFF_EFOLDS * part.radius * duration) + SPARE_TERMS
        super().__init__(part, functions, duration, 2 ** math.ceil(math.log2(terms)))

    def _eigenvalue(self, x: Float64) -> Float64:
        return (x - 1) * (self._radius / 2)

    @cached_property
    def _single_noise(self) -> float:
        if self._part.sparse is None or self.relative_accuracy < LEAST_ACCURACY:
            return super()._single_noise
        # Rounding X moves its eigenvalues by a unit of the last place, and T_k has a slope of k².
        slopes = np.abs(self._coefficients) @ (np.arange(self._coefficients.shape[1]) ** 2 + 2.0)
        return EPSILON[SINGLE] * round_up(float(slopes.max()))

    def _full_precision(self, v: Field) -> Any:
        return v.dtype if self._part.sparse is None else DOUBLE

    def _sum(
        self, v: Field, unit: float, series: Sequence[Float64], sums: Sequence[Sum], rtol: float
    ) -> list[Sum]:
        is_local = self.relative_accuracy < LEAST_ACCURACY
        return polynomial_sums(self._part, v, unit, series, sums, is_local)


class Rational(_Series):
    """X = 2 (1 − τ L)⁻¹ − 1. It takes about ten preconditioned solves, however stiff L is."""

    product_work = ITERATION_WORK

    def __init__(self, part: LinearPart, functions: Functions, duration: float) -> None:
        self._tau = POLE_SHARE * duration
        super().__init__(part, functions, duration, RESOLVENT_NODES)
        self._solve = part.resolvent(self._tau)

    def _eigenvalue(self, x: Float64) -> Float64:
        return (1 - 2 / (x + 1)) / self._tau

    def _sum(
        self, v: Field, unit: float, series: Sequence[Float64], sums: Sequence[Sum], rtol: float
    ) -> list[Sum]:
        # Later terms weigh less, so their solves may be rougher.
        weights = np.zeros(max(map(len, series)))
        for each in series:
            weights[: len(each)] = np.maximum(weights[: len(each)], np.abs(each))
        still_to_come = iter(np.cumsum(weights[::-1])[::-1][1:] / weights.sum())
        floor = _least_rtol(v)

        def recur(newer: Field, older: Field | None) -> Field:
            solve_rtol = SOLVE_SHARE * rtol / max(next(still_to_come), rtol)
            image = self._solve(newer, min(max(solve_rtol, floor), SOLVE_RTOLS[1]))
            if older is None:
                return combine(None, [2.0, -1.0], [image, newer], out=image)
            return combine(None, [4.0, -2.0, -1.0], [image, newer, older], out=image)

        return _three_term_sums(v, series, sums, recur)


class Damped(Rational):
    """For functions that fall as 1 / λ. One solve comes first, and a series does the rest.

    The errors of a plain series go with dt times the field, though the result is far smaller.
    """

    def __init__(self, part: LinearPart, functions: Functions, duration: float) -> None:
        super().__init__(part, lambda z: functions(z) * (1 - self._tau * z), duration)

    def choose_precision(self, v: Field, allowed: float) -> None:
        self.precision = v.dtype

    def add(self, v: Field, rows: Sequence[int], sums: Sequence[Sum], allowed: float) -> list[Sum]:
        # In a closed pocket, nothing damps the round-off of v's mean.
        drift = POCKET_ULPS * EPSILON[v.dtype] * self._duration * self._part.system.team.largest(v)
        if drift > allowed:
            self.excess += drift
        return super().add(self._solve(v, _least_rtol(v)), rows, sums, allowed)


def _least_rtol(v: Field) -> float:
    return max(SOLVE_RTOLS[0], 10 * EPSILON[v.dtype])
