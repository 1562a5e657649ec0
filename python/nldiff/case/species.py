"""The unknown fields of a case: the tables [species.NAME], or the one that the whole file gives."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._support import checks
from .._support.types import Field
from .fields import SOURCE_KEYS, Scope
from .operator import OperatorSection, mask_table, term_tables
from .table import CaseError, Table

SPECIES_KEYS = ("operator", "initial", "reaction")


def species_tables(root: Table) -> dict[str | None, Table]:
    """The table with the sections of each species. That of a single field is the whole file."""
    if "species" not in root:
        if "operator" not in root and "reaction" not in root:
            raise CaseError(
                "[operator] is missing, and so is [reaction]; `nldiff example` has complete cases"
            )
        return {None: root}
    species = root.table("species")
    if not species.entries:
        raise CaseError("[species] is empty; give a table [species.NAME] for each")
    for key in SPECIES_KEYS:
        if key in root:
            raise CaseError(
                f"[{key}] is for a single field, but this case has species; "
                f"give each its own, as in [species.{next(iter(species.entries))}.{key}]"
            )
        if key in species:
            raise CaseError(f"species.{key} lacks a name; write [species.NAME.{key}]")
    return {name: species.table(name).allow(SPECIES_KEYS) for name in species.entries}


def _initial_table(species: Table) -> Table:
    return species.table("initial", required=True).allow((*SOURCE_KEYS, "dtype"))


def field_tables(species: Table) -> list[Table]:
    """The tables of a species' initial field and of its mask, if it has one."""
    mask = mask_table(term_tables(species)) if "operator" in species else None
    return [_initial_table(species), *([mask] if mask else [])]


def common_dtype(species: Iterable[Table]) -> np.dtype[Any]:
    """The type of the run. One species is enough to name it."""
    named = [table for table in map(_initial_table, species) if "dtype" in table]
    for table in named:
        with table.blame():
            checks.choice("dtype", table.get("dtype"), ("float64", "float32"))
        if table.get("dtype") != named[0].get("dtype"):
            raise CaseError(
                f"{table.path('dtype')} differs from {named[0].path('dtype')}, but the species "
                "share one type; give it in one species only"
            )
    return np.dtype(named[0].get("dtype") if named else "float64")


class SpeciesSection:
    """The initial field, the operator and the mask of a species. A single field has no name."""

    def __init__(self, name: str | None, table: Table, scope: Scope) -> None:
        self.name, self.label = name, name or "u"
        self.operator_path = table.path("operator")
        self._scope = scope
        self._initial = scope.source(_initial_table(table))
        self.operator = OperatorSection(term_tables(table), scope) if "operator" in table else None
        self.mask = None if self.operator is None else self.operator.mask

    def initial(self, rows: slice, dtype: np.dtype[Any]) -> Field:
        u = self._scope.sample(self._initial, rows, dtype)
        bad = ~np.isfinite(u)
        if bad.any() and self.mask is not None:
            bad &= self.mask(rows)
        if bad.any():
            local = checks.first_index(bad)
            index = (local[0] + rows.indices(self._scope.grid.shape[0])[0], *local[1:])
            whose = "" if self.name is None else f" of {self.name}"
            raise CaseError(
                f"the initial field{whose} is {u[local]} at index {index}; "
                f"make it finite, or leave such cells out with {self.operator_path}.mask"
            )
        return u
