"""The reaction of one species in a case file, with the kernels and operators that it calls."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._support.blocks import row_blocks
from .._support.types import Field, Float64, Mask
from ..boundary import Dirichlet
from ..operator import Convolution, Operator
from .fields import Domain, Scope
from .kinds import SPATIAL, build, build_boundary
from .operator import OperatorSection, Placement, closed_sides, per_axis, term_tables
from .species import SpeciesSection
from .table import CaseError, Table

_KEYS = ("expression", "kernels", "operators", "boundary")
# A local reaction is evaluated in blocks of this many cells. Its partial results then stay in the
# cache, and take no memory to speak of.
_BLOCK_CELLS = 2**15


class ReactionSection:
    """The checked reaction of `owner`, which may read all of `species`."""

    def __init__(
        self, table: Table, scope: Scope, owner: SpeciesSection, species: Sequence[SpeciesSection]
    ) -> None:
        table.allow(_KEYS)
        self._scope, self._owner, self._species = scope, owner, species
        ndim = scope.grid.ndim
        # A species that stays put has no boundary of its own, so it goes by the others'.
        guides = species if owner.operator is None else [owner]
        closed = closed_sides([s.operator for s in guides if s.operator is not None], ndim)
        self._sides = per_axis(build_boundary(table, closed, scope), ndim)

        kernels, operators = table.table("kernels"), table.table("operators")
        self._kernels = Table(kernels.name, {})
        for name, value in kernels.entries.items():
            scope.check_new_name(kernels, name)
            self._kernels.entries[name] = build(kernels.path(name), value, SPATIAL, scope)
        self._operators = {}
        for name in operators.entries:
            scope.check_new_name(operators, name)
            if name in kernels:
                raise CaseError(f"{operators.path(name)}: a kernel has this name; choose another")
            terms = term_tables(operators, name)
            self._operators[name] = OperatorSection(terms, scope, self._sides)

        variables = [*scope.unknowns, "t", *scope.spatial_names]
        functions = [*kernels.entries, *operators.entries]
        self._expression = scope.expression(table, "expression", variables, functions)

    @property
    def reads_time(self) -> bool:
        terms = [self._sides, *(s for op in self._operators.values() for s in op.boundaries)]
        return "t" in self._expression.names or any(
            isinstance(side, Dirichlet) and callable(side.value) for s in terms for side in s
        )

    def function(
        self, rows: slice, threads: int | None, place: Placement
    ) -> Callable[[float, Mapping[str, Field]], Float64]:
        """The reaction on these rows, as a function of the time and of the fields by name."""
        expression, label = self._expression, self._owner.label
        values = self._scope.values(expression.names, rows)
        called = {name: self._make(name, threads, place) for name in sorted(expression.operands)}

        def reaction(t: float, fields: Mapping[str, Field]) -> Float64:
            shape = fields[label].shape
            functions = {name: functools.partial(_call, f, shape, t) for name, f in called.items()}
            known = {**values, **functions, **fields, "t": t}
            blocks = list(row_blocks(shape, _BLOCK_CELLS))
            if called or len(blocks) == 1:
                return expression(known)
            result = np.empty(shape)
            for block in blocks:
                result[block] = expression(
                    {name: _rows_of(known[name], block) for name in expression.names}
                )
            return result

        return reaction

    def find_gap(self) -> str | None:
        """What to say of a field that the reaction reads, if it is NaN within the domain."""
        scope, mask = self._scope, self._owner.mask
        names = [name for name in scope.spatial_names if name in self._expression.names]
        for rows in row_blocks(scope.grid.shape):
            values, inside = scope.values(names, rows), True if mask is None else mask(rows)
            for name in names:
                if (np.isnan(values[name]) & inside).any():
                    return (
                        f"the field {name} has gaps within the domain, so leave them out with "
                        f'{self._owner.operator_path}.mask = {{ expression = "isfinite({name})" }}'
                    )
        return None

    def _make(self, name: str, threads: int | None, place: Placement) -> Operator | Convolution:
        if (section := self._operators.get(name)) is not None:
            make = functools.partial(section.operator, threads=threads)
            return place(make, section.mask or self._owner.mask)

        if threads is None and self._owner.operator is not None:
            threads = self._owner.operator.threads

        def convolution(mask: Mask | None) -> Convolution:
            grid, spatial = self._scope.grid, self._kernels.get(name)
            return Convolution(grid, spatial, boundary=self._sides, mask=mask, threads=threads)

        with self._kernels.blame(name):
            return place(convolution, self._reach(name))

    def _reach(self, kernel: str) -> Domain | None:
        """The owner's domain with those of the species that a kernel is applied to.

        On its own domain alone, a predator on the shore would see none of the fish.
        """
        read = {self._owner.label, *self._expression.operands[kernel]}
        domains = [species.mask for species in self._species if species.label in read]
        masks = [domain for domain in domains if domain is not None]
        if len(masks) < len(domains):
            return None
        return lambda rows: functools.reduce(np.logical_or, (mask(rows) for mask in masks))


def _rows_of(value: Any, rows: slice) -> Any:
    """Some rows of a field. A number, or a coordinate along another axis, is the same for all."""
    return value[rows] if np.ndim(value) and len(value) > 1 else value


def _call(called: Operator | Convolution, shape: tuple[int, ...], t: float, values: Field) -> Field:
    return called(np.broadcast_to(values, shape), t)
