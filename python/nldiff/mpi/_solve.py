"""`solve` on the ranks of a communicator."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.limits import sharing_memory
from .._support.types import Field, Initial, Reaction, SpeciesReaction
from ..errors import DivergenceError
from ..grid import Grid
from ..operator import Operator
from ..solution import Solution, SpeciesSolution, join
from ..solve import DEFAULT_STEPPER, least_itemsize, record, require_frames
from ..steppers import Stepper
from ..steppers.loop import Callback, save_times, stop_times
from ..steppers.species import Model, by_species
from ._halo import Halo
from ._launch import require_same, warn_if_unjoined
from ._slab import SlabSystem
from ._team import MpiTeam, together


@overload
def solve(
    op: Operator | Grid,
    u0: Initial,
    t_end: float,
    *,
    reaction: Reaction | None = ...,
    stepper: Stepper = ...,
    save_at: ArrayLike | None = ...,
    callback: Callback | None = ...,
    progress: bool = ...,
    comm: Any = ...,
    gather: bool = ...,
    stops: ArrayLike | None = ...,
) -> Solution | None: ...


@overload
def solve(
    op: Mapping[str, Operator | Grid],
    u0: Mapping[str, Initial],
    t_end: float,
    *,
    reaction: SpeciesReaction | None = ...,
    stepper: Stepper = ...,
    save_at: ArrayLike | None = ...,
    callback: Callback | None = ...,
    progress: bool = ...,
    comm: Any = ...,
    gather: bool = ...,
    stops: ArrayLike | None = ...,
) -> SpeciesSolution | None: ...


def solve(
    op: Model,
    u0: Initial | Mapping[str, Initial],
    t_end: float,
    *,
    reaction: Reaction | SpeciesReaction | None = None,
    stepper: Stepper = DEFAULT_STEPPER,
    save_at: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    comm: Any = None,
    gather: bool = True,
    stops: ArrayLike | None = None,
) -> Solution | SpeciesSolution | None:
    """`nldiff.solve`, with each rank of `comm` taking a slab of axis 0.

    Every rank calls it with the same arguments. An error on any rank is raised on all.

    Parameters
    ----------
    op : Operator, Grid or dict
        Made on the whole grid. A dict has its species in the same order on every rank.
    u0 : array_like, callable or dict
        A number; ``func(x)``, which gets the slab's coordinates; or an array of the whole grid or
        of the slab. With species, a dict of these.
    t_end : float
        The time at which the run ends.
    reaction : callable, optional
        ``f(t, x, u)`` gets the slab's `x` and `u`, so make other arrays from `x`. A `Convolution`
        made on the whole grid takes and gives the slab; call it on every rank.
    stepper : Adaptive, Euler or Generations
        How to step in time.
    save_at : array_like, optional
        The times of the frames; by default the start and the end.
    callback : callable, optional
        ``callback(t, u)`` gets the slab. A true result on any rank ends the run on all.
    progress : bool
        Whether rank 0 shows a bar on standard error.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work; by default all.
    gather : bool
        If true, rank 0 gets the whole solution. If false, each rank gets its slab, on a grid with
        the slab's coordinates, and none holds the whole field.
    stops : array_like, optional
        Times at which the reaction or the boundary data jump.

    Returns
    -------
    Solution, SpeciesSolution or None
        None on the ranks other than 0, if `gather` is true. ``stats.cpu_seconds`` is the sum over
        the ranks.

    Examples
    --------
    Start this with ``mpiexec -n 4 python script.py``, or with no launcher for one rank:

    >>> import nldiff.mpi
    >>> op = nd.Operator(nd.Grid((40, 40)), nd.Gaussian(0.05))
    >>> sol = nldiff.mpi.solve(op, lambda x: x[0] < 0.5, t_end=1.0)
    >>> if sol is not None:
    ...     print(round(sol.u.mean(), 6))
    0.5
    """
    with together(comm) as team:
        if comm is None:
            warn_if_unjoined(team)
        gather = checks.flag("gather", gather)
        # Making the system takes an exchange for each species, so the ranks must agree first.
        require_same(team, species=list(op) if isinstance(op, Mapping) else None)
        system = SlabSystem(team, op, reaction)
        times = save_times(save_at, checks.at_least("t_end", t_end, 0.0))
        require_same(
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
        if gather:
            _require_gathered(system, len(times), least_itemsize(u0))
        own = _own_data(system, u0)
        slab, failure = record(
            system, system.slab, own, t_end, stepper, save_at, callback, progress, stops
        )
        slab = _with_joint_cost(team, slab)
        solution = _gather(system, slab) if gather else slab
    if failure is not None:
        raise DivergenceError(failure, solution or slab)
    return solution


def _go_on(t: float, u: Field) -> None:
    """The callback of a rank that has none while others do."""


def _require_gathered(system: SlabSystem, frames: int, itemsize: int) -> None:
    """Refuse a whole solution that does not fit on rank 0, beside the slabs on its machine."""
    grid = system.grid
    nearby = sum(system.team.on_this_machine(system.shape[0])) / grid.shape[0]
    if system.team.rank == 0:
        with sharing_memory({}):
            require_frames(system, frames, 2 + math.ceil(nearby * frames), grid.shape, itemsize)


def _own_data(system: SlabSystem, u0: Any) -> Any:
    """`u0` with each array of the whole grid cut down to this rank's slab."""
    if not system.names:
        return u0 if isinstance(u0, Mapping) else _own_field(system, "u0", u0)
    given = zip(system.names, by_species("u0", u0, system.names), strict=True)
    return {name: _own_field(system, f"u0[{name!r}]", values) for name, values in given}


def _own_field(system: SlabSystem, name: str, u0: Initial) -> Initial:
    if callable(u0) or isinstance(u0, int | float):
        return u0
    values = checks.real_array(name, u0)
    if values.shape == system.grid.shape:
        return values[system.rows]
    if values.ndim and values.shape != system.shape:
        raise ValueError(
            f"{name} has shape {values.shape}, but the grid has shape {system.grid.shape}, "
            f"and the slab of rank {system.team.rank} has {system.shape}"
        )
    return values


def _with_joint_cost(team: MpiTeam, slab: Solution | SpeciesSolution) -> Solution | SpeciesSolution:
    stats = replace(slab.stats, cpu_seconds=team.sum(slab.stats.cpu_seconds))
    return join({name: replace(field, stats=stats) for name, field in slab._by_species().items()})


def _gather(
    system: SlabSystem, slab: Solution | SpeciesSolution
) -> Solution | SpeciesSolution | None:
    """The whole solution on rank 0, which fetches all rows as if they were its halo."""
    grid, first = system.grid, system.team.rank == 0
    shape = (grid.shape[0] if first else 0, *grid.shape[1:])
    fields = slab._by_species()
    dtype = fields[system.species[0].name].u.dtype
    _require_gathered(system, len(slab.times), dtype.itemsize)
    everything = Halo(system.team, grid.shape[0], np.arange(shape[0]))
    whole = {}
    for species in system.species:
        field, frames = fields[species.name], np.empty((len(slab.times), *shape), dtype)
        for index, frame in enumerate(field.frames):
            frames[index] = everything.extend(frame)
        u, mask = everything.extend(field.u), None if species.op is None else species.op.mask
        whole[species.name] = replace(field, grid=grid, u=u, frames=frames, mask=mask)
    return join(whole) if first else None
