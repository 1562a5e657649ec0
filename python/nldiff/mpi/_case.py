"""A case file's equation on one rank, which makes only the rows that it reads."""

from collections.abc import Callable

import numpy as np

from .._support.types import Field, Mask
from ..case.case import Case
from ..case.fields import Domain
from ..case.operator import Placed
from ..case.table import CaseError
from ..operator import Operator
from ..operator.evaluator import Evaluator
from ._halo import messages
from ._slab import SlabSystem, own_rows
from ._team import MpiTeam


def case_system(case: Case, team: MpiTeam, threads: int | None) -> SlabSystem:
    """A case's equation on this rank's slab. `threads` overrides the case's own numbers."""
    rows, count = own_rows(team, case.grid), case.grid.shape[0]

    def on_slab(make: Callable[[Mask | None], Placed], domain: Domain | None) -> Placed:
        bare = make(None)
        if domain is None:
            return bare
        # Zeros that are never touched take no memory.
        mask = np.zeros(case.grid.shape, bool)
        terms = bare._terms if isinstance(bare, Operator) else (bare,)
        read = [Evaluator(term._settings, (rows.start, rows.stop)).input_rows for term in terms]
        start, stop = min(first for first, _ in read), max(last for _, last in read)
        for shift in (-count, 0, count):  # On a periodic axis the rows wrap around.
            part = slice(max(start + shift, 0), min(stop + shift, count))
            if part.start < part.stop:
                mask[part] = domain(part)
        return bare._with(mask=mask)

    op = case.operator(threads, on_slab)
    system = SlabSystem(team, op, case.reaction(rows, threads=threads, place=on_slab))
    for species, section in zip(system.species, case.species, strict=True):
        if species.cells == 0:
            raise CaseError(
                f"{section.operator_path}: the mask is 0 in every cell; "
                "make it non-zero inside the domain"
            )
    return system


def whole_rows(team: MpiTeam, strips: list[Field]) -> tuple[int, list[Field]]:
    """Trade each rank's columns of all rows for all columns of some rows, and give their start.

    A map is stored by rows along y, and a slab is a range of x. Ranks that wrote their strips
    would all share every page of the file, which network file systems do not keep apart.
    """
    shares = [team.rows(len(strips[0]), rank) for rank in range(team.size)]
    fields = []
    for strip in strips:
        parts = [np.ascontiguousarray(strip[rows.start : rows.stop]) for rows in shares]
        widths = team.share(strip.shape[1])
        received = [np.empty((len(shares[team.rank]), width), strip.dtype) for width in widths]
        with team.exchange("rows"):
            requests = [
                post(message, rank)
                for post, arrays in ((team.comm.Irecv, received), (team.comm.Isend, parts))
                for rank, array in enumerate(arrays)
                for message in messages(array)
            ]
            for request in requests:
                request.Wait()
        fields.append(np.hstack(received))
    return shares[team.rank].start, fields
