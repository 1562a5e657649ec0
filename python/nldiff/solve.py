"""Solve an initial value problem, and keep its frames in memory."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from ._support import checks
from ._support.limits import require_memory
from ._support.types import Field, Float64, Initial, Reaction, SpeciesReaction
from .errors import DivergenceError
from .grid import Grid
from .operator import Operator
from .solution import Solution, SpeciesSolution, Stats, join
from .steppers import Adaptive, Stepper
from .steppers.loop import Callback, Checkpoint, initial_state, march, save_times, stop_times
from .steppers.species import Model
from .steppers.system import System

DEFAULT_STEPPER = Adaptive()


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
    stops: ArrayLike | None = ...,
) -> Solution: ...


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
    stops: ArrayLike | None = ...,
) -> SpeciesSolution: ...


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
    stops: ArrayLike | None = None,
) -> Solution | SpeciesSolution:
    r"""Solve du/dt = op(u, t) + reaction(t, x, u) from t = 0 to `t_end`.

    Parameters
    ----------
    op : Operator, Grid or dict
        The exchange between cells. A grid stands for none. A dict has one for each species.
    u0 : array_like, callable or dict
        An array, a number or ``func(x)``, or a dict with one for each species. float32 stays
        float32, and any other type becomes float64.
    t_end : float
        The run lands exactly on it, and calls nothing past it.
    reaction : callable, optional
        ``f(t, x, u)`` on whole arrays, where ``x`` is ``grid.coords`` and ``u`` is read-only.
        With species, ``u`` and the result are dicts by name.
    stepper : Adaptive, Euler or Generations, default Adaptive()
        How to step in time. The default aims at a relative L¹ error of 1e-3 for the whole run.
    save_at : array_like, optional
        The times of the frames, from 0 to `t_end`; by default the start and the end. They are
        sorted and lose repeats. Steps land on them.
    callback : callable, optional
        ``callback(t, u)`` runs after each step, and a true result ends the run there. ``u`` is
        read-only and safe to keep.
    progress : bool, default False
        Whether to show a bar on standard error.
    stops : array_like, optional
        Times at which the reaction or the boundary data jump. Steps land on them, and no frame is
        saved. `Adaptive` finds such times by itself, unless they are very close together. Times
        beyond `t_end` are ignored.

    Returns
    -------
    Solution or SpeciesSolution
        The last field ``u``, the ``frames`` at their ``times``, and the cost in ``stats``. With
        species, ``sol[name]`` is the `Solution` of each.

    Raises
    ------
    DivergenceError
        If the run cannot go on. It holds the solution so far.

    Warns
    -----
    StabilityWarning
        If an Euler step is too long to be stable, or an adaptive run crawls.

    See Also
    --------
    steady : The state in which a run ends, without the run.

    Notes
    -----
    With the operator's spatial kernel J and range kernel A, the equation is

    .. math:: \partial_t u(x) = \int J(x, y) A(u(y) - u(x)) \, dy + f(t, x, u).

    Cells outside the operator's mask come back as they went in.

    Examples
    --------
    A population invades from the left:

    >>> op = nd.Operator(nd.Grid(200, length=20.0), nd.Gaussian(0.5))
    >>> sol = nd.solve(op, lambda x: x[0] < 2, 5.0, reaction=lambda t, x, u: u * (1 - u))
    >>> print(sol.t, sol.u[0].round(2), sol.u[-1].round(2))
    5.0 1.0 0.0

    A peak spreads under the p-Laplacian, and keeps its mass in each frame:

    >>> op = nd.Operator(nd.Grid(100), nd.Gaussian(0.05), nd.PLaplacian(3))
    >>> sol = nd.solve(op, lambda x: abs(x[0] - 0.5) < 0.1, 2.0, save_at=[0, 1, 2])
    >>> sol.frames.mean(axis=1).round(12)
    array([0.2, 0.2, 0.2])
    """
    system = System(op, reaction)
    solution, failure = record(
        system, system.grid, u0, t_end, stepper, save_at, callback, progress, stops
    )
    if failure is not None:
        raise DivergenceError(failure, solution)
    return solution


def least_itemsize(u0: object) -> int:
    """The bytes of a value in a run from `u0`; those of float32 where only sampling can tell."""
    if isinstance(u0, Mapping):
        fields = [values for values in u0.values() if not isinstance(values, int | float)]
        return max(map(least_itemsize, fields), default=8)
    dtype = getattr(u0, "dtype", None)
    if isinstance(dtype, np.dtype):
        return checks.field_dtype(dtype).itemsize
    return 8 if isinstance(u0, int | float) else 4


def require_frames(
    system: System, count: int, working: int, shape: tuple[int, ...], itemsize: int
) -> None:
    """Refuse `count` frames of each species that do not fit beside its `working` fields."""
    species = f" for {len(system.names)} species" if system.names else ""
    require_memory(
        (count + working) * len(system.species) * math.prod(shape) * itemsize,
        f"a run with {count} frames of shape {shape} in float{8 * itemsize}{species}",
        "save fewer frames, use fewer cells, or let `nldiff run` write the frames to disk",
    )


def make_solution(
    system: System, grid: Grid, t: float, state: Field, times: Float64, frames: Field, stats: Stats
) -> Solution | SpeciesSolution:
    """The result on `grid`, which has this process's cells. `frames[i]` are those of species i."""
    return join(
        {
            species.name: Solution(
                grid=grid, u=u, t=t, times=times, frames=own, stats=stats, mask=species.mask
            )
            for species, u, own in zip(system.species, state, frames, strict=True)
        }
    )


def record(
    system: System,
    grid: Grid,
    u0: Initial | Mapping[str, Initial],
    t_end: float,
    stepper: Stepper,
    save_at: ArrayLike | None,
    callback: Callback | None,
    progress: bool,
    stops: ArrayLike | None,
) -> tuple[Solution | SpeciesSolution, str | None]:
    """Check the arguments and march. Gives the solution on `grid`, and why it diverged if so."""
    t_end = checks.at_least("t_end", t_end, 0.0)
    if not isinstance(stepper, Stepper):
        raise TypeError(
            f"stepper must be Adaptive(...), Euler(dt) or Generations(), got {stepper!r}"
        )
    if callback is not None:
        checks.function("callback", callback, "callback(t, u)")
    progress = checks.flag("progress", progress)
    times, stops = save_times(save_at, t_end), stop_times(stops, t_end)
    require_frames(system, len(times), stepper._fields(), system.shape, least_itemsize(u0))
    u = initial_state(system, u0)
    require_frames(system, len(times), stepper._fields(), system.shape, u.itemsize)
    frames = np.empty((len(u), len(times), *system.shape), u.dtype)
    count = 0

    def keep(t: float, frame: Field, checkpoint: Checkpoint) -> None:
        nonlocal count
        frames[:, count], times[count] = frame, t
        count += 1

    end = march(
        system,
        u,
        t_end,
        stepper,
        times,
        keep,
        stops=stops,
        callback=callback,
        progress=progress,
        checkpoints=False,
    )
    if save_at is None and 0 < end.t < t_end:
        keep(end.t, end.u, {})
    kept = times[:count], frames[:, :count]
    return make_solution(system, grid, end.t, end.u, *kept, end.stats), end.failure
