"""The sum of several operators."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field, Mask
from ..grid import Grid
from .operator import Operator

_TERM_SETTINGS = ("spatial", "range_kernel", "scheme", "boundary", "rate", "threads", "shortcuts")


class OperatorSum(Operator):
    """What `op1 + op2` gives: plain operators on one grid and mask, whose results are added."""

    def __init__(self, terms: Sequence[Operator]) -> None:
        for term in terms[1:]:
            _require_same_domain(terms[0], term)
        self._summands = tuple(terms)

    def __reduce__(self) -> tuple[Any, ...]:
        return OperatorSum, (self._summands,)

    def __getattr__(self, name: str) -> NoReturn:
        if name in _TERM_SETTINGS:
            raise AttributeError(
                f"a sum of operators has no {name} of its own; each term has one, as in "
                f"op.terms[0].{name}"
            )
        raise AttributeError(f"a sum of operators has no attribute {name!r}")

    def _with(self, **changes: Any) -> Self:
        return type(self)([term._with(**changes) for term in self._summands])

    @property
    def _terms(self) -> tuple[Operator, ...]:
        return self._summands

    @property
    def grid(self) -> Grid:
        """The grid that the terms share."""
        return self._summands[0].grid

    @property
    def mask(self) -> Mask | None:
        """The mask that the terms share."""
        return self._summands[0].mask

    def __call__(self, u: ArrayLike, t: float = 0.0) -> Field:
        first, *others = self._summands
        total = first(u, t)
        for term in others:
            total += term(u, t)
        return total

    def explain(self, u: ArrayLike, t: float = 0.0) -> str:
        return "\n".join(
            f"Term {number}, {term.spatial!r} under {term.explain(u, t)}"
            for number, term in enumerate(self._summands, 1)
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._summands))


def _require_same_domain(first: Operator, second: Operator) -> None:
    if first.grid != second.grid:
        raise ValueError(
            f"cannot add operators on different grids, {first.grid!r} and {second.grid!r}; "
            "make both on one Grid"
        )
    if first.mask is second.mask:
        return
    if first.mask is None or second.mask is None:
        raise ValueError(
            "cannot add an operator with a mask to one without; give both the same mask"
        )
    if (differs := first.mask != second.mask).any():
        raise ValueError(
            f"cannot add operators whose masks differ, as these do in {np.count_nonzero(differs)} "
            f"cells, the first at index {checks.first_index(differs)}; give both the same mask"
        )
