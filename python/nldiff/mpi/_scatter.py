"""Gives each rank its slab of the initial data, and gathers the solution from the slabs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import checks
from .._support.limits import sharing_memory
from .._support.types import Initial
from ..solution import Solution, SpeciesSolution, join
from ..solve import require_frames
from ..steppers.species import by_species
from ._halo import Halo
from ._slab import SlabSystem
from ._team import MpiTeam


def require_gathered(system: SlabSystem, frames: int, itemsize: int) -> None:
    """Refuse a whole solution that does not fit on rank 0, beside the slabs on its machine."""
    grid = system.grid
    nearby = sum(system.team.on_this_machine(system.shape[0])) / grid.shape[0]
    if system.team.rank == 0:
        with sharing_memory({}):
            require_frames(system, frames, 2 + math.ceil(nearby * frames), grid.shape, itemsize)


def own_data(system: SlabSystem, u0: Any) -> Any:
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


def with_joint_cost(team: MpiTeam, slab: Solution | SpeciesSolution) -> Solution | SpeciesSolution:
    """A rank's solution with the CPU time of all ranks."""
    stats = replace(slab.stats, cpu_seconds=team.sum(slab.stats.cpu_seconds))
    return join({name: replace(field, stats=stats) for name, field in slab._by_species().items()})


def gathered(
    system: SlabSystem, slab: Solution | SpeciesSolution
) -> Solution | SpeciesSolution | None:
    """The whole solution on rank 0, which fetches all rows as if they were its halo."""
    grid, first = system.grid, system.team.rank == 0
    shape = (grid.shape[0] if first else 0, *grid.shape[1:])
    fields = slab._by_species()
    dtype = fields[system.species[0].name].u.dtype
    require_gathered(system, len(slab.times), dtype.itemsize)
    everything = Halo(system.team, grid.shape[0], np.arange(shape[0]))
    whole = {}
    for species in system.species:
        field, frames = fields[species.name], np.empty((len(slab.times), *shape), dtype)
        for index, frame in enumerate(field.frames):
            frames[index] = everything.extend(frame)
        u, mask = everything.extend(field.u), None if species.op is None else species.op.mask
        whole[species.name] = replace(field, grid=grid, u=u, frames=frames, mask=mask)
    return join(whole) if first else None
