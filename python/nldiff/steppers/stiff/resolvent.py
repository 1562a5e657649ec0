"""Rough solves with 1 − τL, by the symbol, by a Chebyshev series or by conjugate gradients."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._support.types import Field, Float64
from .linear_part import LinearPart
from .propagators import DOUBLE, SINGLE, Propagator, fits_single
from .series import ITERATION_WORK, SPARSE_PRODUCT_WORK, polynomial_limit, polynomial_sums

# One solve by conjugate gradients is the cheaper from this share of the span at which the ten
# solves of an exponential are.
POLYNOMIAL_SHARE = 1 / 16
# Single precision resolves the slowest modes of 1 − τL up to this τ times radius.
SINGLE_PRECISION_SPAN = 1e5


class Resolvent:
    """For a linear part whose eigenvalues are real and not positive."""

    def __init__(self, part: LinearPart) -> None:
        self._part = part
        self._polynomial_span = POLYNOMIAL_SHARE * polynomial_limit(part)
        self._eigenvalues: dict[Any, Field] = {}
        # The work of a counted product in the last solve, in evaluations.
        self.product_work = Propagator.product_work

    def precision(self, tau: float) -> Any:
        """The type that `solve` is to be given."""
        radius = self._part.radius
        return SINGLE if tau * radius < SINGLE_PRECISION_SPAN and fits_single(radius) else DOUBLE

    def solve(self, tau: float, b: Field, rtol: float) -> Field:
        """x with x − tau L x = b, to about `rtol`. The values of b must not be far from 1."""
        part, span = self._part, tau * self._part.radius
        if (matrix := part.exact_symbol) is not None:
            modes, places = matrix.layout(b.dtype)
            if b.dtype not in self._eigenvalues:
                self._eigenvalues = {b.dtype: matrix.eigenvalues.real.astype(b.dtype)[places]}
            gains = np.subtract(1 / tau, self._eigenvalues[b.dtype])
            return modes.filter(b, np.divide(1 / tau, gains, out=gains))
        if span > self._polynomial_span:
            self.product_work = ITERATION_WORK
            return part.resolvent(tau)(b, rtol)
        self.product_work = Propagator.product_work if part.sparse is None else SPARSE_PRODUCT_WORK
        # Steps that differ by the round-off of the time share their series.
        series = chebyshev_iteration(float(np.float32(span)), rtol)
        x: Field = polynomial_sums(part, b, 1.0, [series], [None], is_local=False)[0]
        return x


@lru_cache(maxsize=8)
def chebyshev_iteration(span: float, rtol: float) -> Float64:
    """The series in X = 1 + 2 L / radius whose product with 1 − τL is within `rtol` of 1.

    `span` is τ times the radius. With a = 1 + 2 / span, that product is 1 − T_n(X) / T_n(a).
    """
    angle = 2 * math.asinh(1 / math.sqrt(span))  # Its hyperbolic cosine is a.
    count = max(math.ceil(math.acosh(1 / rtol) / angle), 1)
    scale = 4 / (span * math.sinh(angle) * math.cosh(count * angle))
    series = [scale * math.sinh(k * angle) for k in range(count, 0, -1)]
    series[0] /= 2
    return np.array(series)
