"""`solve` on the ranks of a communicator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, overload

from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field, Initial, Reaction, SpeciesReaction
from ..errors import DivergenceError
from ..grid import Grid
from ..operator import Operator
from ..solution import Solution, SpeciesSolution
from ..solve import DEFAULT_STEPPER, least_itemsize, record
from ..steppers import Stepper
from ..steppers.loop import Callback, save_times, stop_times
from ..steppers.species import Model
from ._launch import require_same, warn_if_unjoined
from ._scatter import gathered, own_data, require_gathered, with_joint_cost
from ._slab import SlabSystem
from ._team import together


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
            require_gathered(system, len(times), least_itemsize(u0))
        own = own_data(system, u0)
        slab, failure = record(
            system, system.slab, own, t_end, stepper, save_at, callback, progress, stops
        )
        slab = with_joint_cost(team, slab)
        solution = gathered(system, slab) if gather else slab
    if failure is not None:
        raise DivergenceError(failure, solution or slab)
    return solution


def _go_on(t: float, u: Field) -> None:
    """The callback of a rank that has none while others do."""
