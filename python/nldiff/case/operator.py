"""The operator of a case file: one table, or a list of tables for the terms of a sum."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

from .._support.types import Mask
from ..boundary import Side
from ..operator import Convolution, Operator
from .fields import ALL_ROWS, SOURCE_KEYS, Domain, Scope
from .kinds import RANGE, SCHEME, SPATIAL, build, build_boundary
from .table import CaseError, Table

_PLAIN_KEYS = ("rate", "threads", "shortcuts")
_KEYS = ("spatial", "range", "range_kernel", "scheme", "boundary", "mask", *_PLAIN_KEYS)


Placed = TypeVar("Placed", Operator, Convolution)


class Placement(Protocol):
    """Gives `make(mask)` with as much of a domain's mask as this process reads."""

    def __call__(self, make: Callable[[Mask | None], Placed], domain: Domain | None) -> Placed: ...


def on_whole_grid(make: Callable[[Mask | None], Placed], domain: Domain | None) -> Placed:
    return make(None if domain is None else domain(ALL_ROWS))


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
    """The checked arguments of each term of an operator, and the mask that they share."""

    def __init__(self, terms: list[Table], scope: Scope, boundary: Any = "neumann") -> None:
        self._grid = scope.grid
        self._terms = [(table, _arguments(table, scope, boundary)) for table in terms]
        self.mask = scope.domain(mask_table(terms))

    @property
    def threads(self) -> Any:
        """The number of threads of the first term that names one, or None."""
        return next((table.get("threads") for table, _ in self._terms if "threads" in table), None)

    @property
    def boundaries(self) -> list[tuple[Side, ...]]:
        """The side of each axis, for each term."""
        return [per_axis(arguments["boundary"], self._grid.ndim) for _, arguments in self._terms]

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


def per_axis(boundary: Any, ndim: int) -> tuple[Side, ...]:
    return boundary if isinstance(boundary, tuple) else (boundary,) * ndim


def closed_sides(sections: Iterable[OperatorSection], ndim: int) -> tuple[Side, ...]:
    """The boundary for sums over the domain alone: it wraps where all the terms do."""
    terms = [sides for section in sections for sides in section.boundaries]
    return tuple(
        "periodic" if terms and all(sides[axis] == "periodic" for sides in terms) else "neumann"
        for axis in range(ndim)
    )


def _arguments(table: Table, scope: Scope, boundary: Any) -> dict[str, Any]:
    arguments = {key: table.get(key) for key in _PLAIN_KEYS if key in table}
    key = table.one_of("range", "range_kernel", required=False) or "range"
    return arguments | {
        "spatial": build(table.path("spatial"), table.get("spatial"), SPATIAL, scope),
        "range_kernel": build(table.path(key), table.get(key, "linear"), RANGE, scope),
        "scheme": build(table.path("scheme"), table.get("scheme", "auto"), SCHEME, scope),
        "boundary": build_boundary(table, boundary, scope),
    }
