"""Fetch the rows that a slab needs from the ranks that own them."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.types import Field
from ._team import OUT_OF_STEP, MpiTeam

# MPI counts elements in 32 bits.
_MESSAGE_CELLS = 2**30


def _runs(needed: NDArray[np.intp], owned: range) -> Iterator[tuple[slice, slice]]:
    """Each stretch of consecutive `owned` rows in `needed`: its place there, and in the slab."""
    places = np.flatnonzero((needed >= owned.start) & (needed < owned.stop))
    breaks = np.flatnonzero((np.diff(places) != 1) | (np.diff(needed[places]) != 1)) + 1
    for run in np.split(places, breaks) if places.size else []:
        place, row = int(run[0]), int(needed[run[0]]) - owned.start
        yield slice(place, place + run.size), slice(row, row + run.size)


def messages(rows: Field) -> list[Field]:
    """Views of a contiguous array that are each small enough to send."""
    cells = rows.reshape(-1)
    return [cells[i : i + _MESSAGE_CELLS] for i in range(0, cells.size, _MESSAGE_CELLS)]


class Halo:
    """Who sends which rows to whom. Rows may come from any rank, so a kernel can be of any width.

    All ranks make their `Halo` together. `needed` lists global rows, in the order wanted.
    """

    def __init__(self, team: MpiTeam, count: int, needed: Sequence[int] | NDArray[Any]) -> None:
        self._team = team
        mine = np.asarray(needed, dtype=np.intp)
        self._count = len(mine)
        owned = team.rows(count)
        self._own = list(_runs(mine, owned))
        self._sends: list[tuple[int, slice]] = []
        self._receives: list[tuple[int, slice]] = []
        wanted = team.share(mine)
        # The same on all ranks, and tells this exchange from others.
        self._name = zlib.crc32(np.concatenate(wanted).tobytes())
        for rank, theirs in enumerate(wanted):
            if rank != team.rank:
                self._sends += [(rank, rows) for _, rows in _runs(theirs, owned)]
                self._receives += [(rank, at) for at, _ in _runs(mine, team.rows(count, rank))]

    def extend(self, slab: Field) -> Field:
        """The needed rows, given this rank's own as a contiguous array."""
        extended = np.empty((self._count, *slab.shape[1:]), slab.dtype)
        for place, rows in self._own:
            extended[place] = slab[rows]
        with self._team.exchange([self._name, slab.dtype.name]) as calls:
            if any(name != self._name for name, _ in calls):
                raise RuntimeError(OUT_OF_STEP)
            if any(dtype != slab.dtype.name for _, dtype in calls):
                raise TypeError("the field is float32 on some ranks only; use one dtype on all")
            comm, requests = self._team.comm, []
            for rank, place in self._receives:
                requests += [comm.Irecv(part, rank) for part in messages(extended[place])]
            for rank, rows in self._sends:
                requests += [comm.Isend(part, rank) for part in messages(slab[rows])]
            for request in requests:
                request.Wait()
        return extended
