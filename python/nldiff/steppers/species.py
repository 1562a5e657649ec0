"""One unknown field of a system, and what the steppers need to know of its exchange."""

import math
from typing import Any

import numpy as np

from .._support.types import Mask
from ..boundary import Dirichlet
from ..grid import Grid
from ..operator import Operator
from ..ranges import Linear, PLaplacian, RangeFunction, RangeKernel


def exponent(kernel: RangeKernel) -> float:
    """The p for which A(s) goes as |s|^(p−1) near zero."""
    if isinstance(kernel, PLaplacian):
        return kernel.p
    if isinstance(kernel, RangeFunction):
        small, large = map(float, kernel([1e-9, 1e-8]))
        if 0 < small < math.inf and 0 < large < math.inf:
            return max(round(1 + math.log10(large) - math.log10(small), 2), 1.0)
    return 2.0


def is_linear(term: Operator) -> bool:
    return term.range_kernel in (Linear(), PLaplacian(2))


class Species:
    """`op` is None for a species that exchanges nothing. `mask` covers this process's cells."""

    def __init__(self, name: str | None, model: Operator | Grid) -> None:
        self.name = name
        self.op = None if isinstance(model, Grid) else model
        self.grid = model if isinstance(model, Grid) else model.grid
        self.mask: Mask | None = None if self.op is None else self.op.mask
        # The number of cells in the domain, over all processes. The system counts them.
        self.cells = 0
        self.terms = () if self.op is None else tuple(t for t in self.op._terms if t.rate > 0)

        sides = [side for term in self.terms for side in term.boundary]
        data = [side.value for side in sides if isinstance(side, Dirichlet)]
        # Whether the exchange conserves mass.
        self.is_closed = not data
        self.exterior = sorted({float(value) for value in data if not callable(value)})
        self.has_moving_exterior = any(map(callable, data))

        self.p = min((exponent(term.range_kernel) for term in self.terms), default=2.0)
        self.is_linear = all(map(is_linear, self.terms))
        self.is_even = all(term._evaluator.is_even for term in self.terms)
        self.is_non_negative = all(term._evaluator.is_non_negative for term in self.terms)
        # Whether the exchange is known to keep a non-negative field non-negative.
        self.keeps_sign = self.is_non_negative and not (
            self.has_moving_exterior
            or min(self.exterior, default=0.0) < 0
            or any(isinstance(term.range_kernel, RangeFunction) for term in self.terms)
        )

    @property
    def label(self) -> str:
        """What messages call the field."""
        return "u" if self.name is None else self.name

    @property
    def inside(self) -> Any:
        """The cells that count, for the `where` of a NumPy reduction."""
        return True if self.mask is None else self.mask

    @property
    def has_cusp(self) -> bool:
        """Whether A is infinitely steep at zero, so that the field goes flat in finite time."""
        return self.p < 2

    @property
    def levels_out(self) -> bool:
        """Whether the exchange leaves a flat field at rest, and brings others nearer to one."""
        fixed = len(self.exterior) <= 1 and not self.has_moving_exterior
        return fixed and self.is_even and self.is_non_negative

    def spread(self, low: float, high: float) -> float:
        """The range of a field with these bounds, with the fixed values outside the domain."""
        return max([high, *self.exterior]) - min([low, *self.exterior])

    def zero_outside(self, values: Any) -> None:
        if self.mask is not None:
            np.copyto(values, 0, where=~self.mask)
