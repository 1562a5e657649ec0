"""The operator of a case file: one table, or a list of tables for the terms of a sum."""

from typing import Any

import numpy as np

from .._support.types import Mask
from ..boundary import Side
from ..operator import Operator
from .fields import SOURCE_KEYS, Scope
from .kinds import RANGE, SCHEME, SPATIAL, build, build_boundary
from .table import CaseError, Table

_PLAIN_KEYS = ("rate", "threads", "shortcuts")
_KEYS = ("spatial", "range", "range_kernel", "scheme", "boundary", "mask", *_PLAIN_KEYS)


def term_tables(parent: Table, key: str = "operator") -> list[Table]:
    """The table of each term. Messages count the terms of a sum from 1."""
    entries = parent.get(key, None)
    if not isinstance(entries, list):
        return [parent.table(key, required=True).allow(_KEYS)]
    name = parent.path(key)
    if not entries:
        raise CaseError(f"{name} is an empty list; give a table [[{name}]] for each term")
    return [Table(f"{name}[{k}]", term).allow(_KEYS) for k, term in enumerate(entries, 1)]


def mask_table(terms: list[Table]) -> Table | None:
    """The field that is the mask of all the terms. One of them is enough to name it."""
    masks = [term.table("mask").allow(SOURCE_KEYS) for term in terms if "mask" in term]
    for other in masks[1:]:
        if other.entries != masks[0].entries:
            raise CaseError(
                f"{other.name} differs from {masks[0].name}, but the terms of a sum share one "
                "mask; give it in one term only"
            )
    return masks[0] if masks else None


class OperatorSection:
    """The checked arguments of each term of an operator, all but the grid and the mask."""

    def __init__(self, terms: list[Table], scope: Scope) -> None:
        self._grid = scope.grid
        self._terms = [(table, _arguments(table, scope)) for table in terms]

    @property
    def threads(self) -> Any:
        """The number of threads of the first term that names one, or None."""
        return next((table.get("threads") for table, _ in self._terms if "threads" in table), None)

    @property
    def closed_sides(self) -> tuple[Side, ...]:
        """The boundary for sums over the domain alone: it wraps where all the terms do."""
        wraps = np.ones(self._grid.ndim, bool)
        for _, arguments in self._terms:
            sides = arguments["boundary"]
            wraps &= [s == "periodic" for s in (sides if isinstance(sides, tuple) else [sides])]
        return tuple("periodic" if axis_wraps else "neumann" for axis_wraps in wraps)

    def operator(self, mask: Mask | None, threads: int | None = None) -> Operator:
        """The operator on the whole grid. `threads` overrides the terms' own numbers."""
        override: dict[str, Any] = {} if threads is None else {"threads": threads}
        terms = []
        for table, arguments in self._terms:
            with table.blame():
                if mask is not None and not mask.any():
                    raise ValueError(
                        "the mask is 0 in every cell; make it non-zero inside the domain"
                    )
                terms.append(Operator(self._grid, mask=mask, **arguments | override))
        return sum(terms[1:], terms[0])


def _arguments(table: Table, scope: Scope) -> dict[str, Any]:
    arguments = {key: table.get(key) for key in _PLAIN_KEYS if key in table}
    key = table.one_of("range", "range_kernel", required=False) or "range"
    return arguments | {
        "spatial": build(table.path("spatial"), table.get("spatial"), SPATIAL, scope),
        "range_kernel": build(table.path(key), table.get(key, "linear"), RANGE, scope),
        "scheme": build(table.path("scheme"), table.get("scheme", "auto"), SCHEME, scope),
        "boundary": build_boundary(table, "neumann", scope),
    }
