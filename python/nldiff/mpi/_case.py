"""A case file's equation on one rank, which makes only the rows that it reads."""

from typing import Any, TypeVar

import numpy as np

from ..case.case import Case
from ..case.table import CaseError
from ..operator import Convolution, Operator
from ..operator.evaluator import Evaluator
from ._slab import SlabSystem, own_rows
from ._team import MpiTeam

_OnGrid = TypeVar("_OnGrid", Operator, Convolution)


def case_system(case: Case, team: MpiTeam, threads: int | None) -> SlabSystem:
    """`threads` overrides the case's own number."""
    rows, count = own_rows(team, case.grid), case.grid.shape[0]

    def masked(bare: _OnGrid) -> _OnGrid:
        if not case.has_mask:
            return bare
        # Zeros that are never touched take no memory.
        mask = np.zeros(case.grid.shape, bool)
        terms = bare._terms if isinstance(bare, Operator) else (bare,)
        read = [Evaluator(term._settings, (rows.start, rows.stop)).input_rows for term in terms]
        start, stop = min(first for first, _ in read), max(last for _, last in read)
        for shift in (-count, 0, count):  # On a periodic axis the rows wrap around.
            part = slice(max(start + shift, 0), min(stop + shift, count))
            if part.start < part.stop:
                mask[part] = case.mask(part)
        return bare._with(mask=mask)

    def convolution(spatial: Any, boundary: Any) -> Convolution:
        most = threads or case.operator_section.threads
        return masked(Convolution(case.grid, spatial, boundary=boundary, threads=most))

    bare = case.operator_section.operator(None, threads)
    system = SlabSystem(team, masked(bare), case.reaction(rows, convolution=convolution))
    if system.species[0].cells == 0:
        raise CaseError("operator: the mask is 0 in every cell; make it non-zero inside the domain")
    return system
