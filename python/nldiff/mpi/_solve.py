"""`solve` on the ranks of a communicator."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field, Reaction, SpaceFunction
from ..errors import DivergenceError
from ..grid import Grid
from ..operator import Operator
from ..solution import Solution
from ..solve import DEFAULT_STEPPER, least_itemsize, record, require_frames
from ..steppers import Stepper
from ..steppers.loop import Callback, save_times, stop_times
from ._halo import Halo
from ._slab import SlabSystem
from ._team import MpiTeam, together


def solve(
    op: Operator | Grid,
    u0: ArrayLike | SpaceFunction,
    t_end: float,
    *,
    reaction: Reaction | None = None,
    stepper: Stepper = DEFAULT_STEPPER,
    save_at: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    comm: Any = None,
    gather: bool = True,
    stops: ArrayLike | None = None,
) -> Solution | None:
    """`nldiff.solve`, with each rank of `comm` (by default all) taking a slab of axis 0.

    Every rank calls it with the same arguments, and `op` is on the whole grid. `u0(x)`, `reaction`
    and `callback` see this rank's slab; an array `u0` may be the whole field or the slab. A true
    result from any rank's callback ends the run, and an error on any rank is raised on all.

    With `gather=True`, rank 0 returns the whole solution and the others None. With `gather=False`,
    each rank returns its slab, and none holds the whole field.
    """
    with together(comm) as team:
        gather = checks.flag("gather", gather)
        system = SlabSystem(team, op, reaction)
        times = save_times(save_at, checks.at_least("t_end", t_end, 0.0))
        _require_same(
            team,
            grid=system.grid,
            t_end=float(t_end),
            stepper=stepper,
            save_at=None if save_at is None else times.tolist(),
            stops=stop_times(stops, t_end).tolist(),
            gather=gather,
        )
        if team.any(callback is not None) and callback is None:
            callback = _go_on
        if gather and team.rank == 0:
            require_frames(len(times), 2, system.grid.shape, least_itemsize(u0))
        own = _own_data(system, u0)
        slab, failure = record(
            system, system.slab, own, t_end, stepper, save_at, callback, progress, stops
        )
        cpu_seconds = team.sum(slab.stats.cpu_seconds)
        slab = replace(slab, stats=replace(slab.stats, cpu_seconds=cpu_seconds))
        solution = _gather(system, slab) if gather else slab
    if failure is not None:
        raise DivergenceError(failure, solution or slab)
    return solution


def _go_on(t: float, u: Field) -> None:
    """The callback of a rank that has none while others do."""


def _require_same(team: MpiTeam, **arguments: object) -> None:
    first, *others = team.share(arguments)
    for rank, theirs in enumerate(others, start=1):
        for name, value in theirs.items():
            if value != first[name] and repr(value) != repr(first[name]):
                raise ValueError(
                    f"{name} is {first[name]!r} on rank 0, but {value!r} on rank {rank}; "
                    "give every rank the same"
                )


def _own_data(system: SlabSystem, u0: ArrayLike | SpaceFunction) -> ArrayLike | SpaceFunction:
    if callable(u0):
        return u0
    values = checks.real_array("u0", u0)
    if values.shape == system.grid.shape:
        return values[system.rows]
    if values.ndim and values.shape != system.shape:
        raise ValueError(
            f"u0 has shape {values.shape}, but the grid has shape {system.grid.shape}, "
            f"and the slab of rank {system.team.rank} has {system.shape}"
        )
    return values


def _gather(system: SlabSystem, slab: Solution) -> Solution | None:
    """The whole solution on rank 0, which fetches all rows as if they were its halo."""
    grid, first = system.grid, system.team.rank == 0
    count = grid.shape[0] if first else 0
    require_frames(len(slab.times), 2, (count, *grid.shape[1:]), slab.u.itemsize)
    everything = Halo(system.team, grid.shape[0], np.arange(count))
    frames = np.empty((len(slab.times), count, *grid.shape[1:]), slab.u.dtype)
    for index, frame in enumerate(slab.frames):
        frames[index] = everything.extend(frame)
    u = everything.extend(slab.u)
    op = system.species[0].op
    mask = None if op is None else op.mask
    return replace(slab, grid=grid, u=u, frames=frames, mask=mask) if first else None
