"""Solve an initial value problem, and keep its frames in memory."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._support import checks
from ._support.limits import require_memory
from ._support.types import Field, Reaction, SpaceFunction
from .errors import DivergenceError
from .grid import Grid
from .operator import Operator
from .solution import Solution
from .steppers import Adaptive, Stepper
from .steppers.loop import Callback, Checkpoint, initial_state, march, save_times, stop_times
from .steppers.system import System

DEFAULT_STEPPER = Adaptive()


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
    stops: ArrayLike | None = None,
) -> Solution:
    """Solve du/dt = op(u, t) + reaction(t, x, u) from t = 0 to `t_end`.

    Parameters
    ----------
    op : Operator or Grid
        The exchange between cells. A grid stands for none.
    u0 : array_like or callable
        An array, a number or ``func(x)``. float32 stays float32.
    t_end : float
        The run lands exactly on it, and calls nothing past it.
    reaction : callable, optional
        ``f(t, x, u)`` on whole arrays.
    stepper : Adaptive or Euler
        How to step in time.
    save_at : array_like, optional
        The times of the frames; by default the start and the end.
    callback : callable, optional
        ``callback(t, u)`` runs after each step, and a true result ends the run there.
    progress : bool
        Whether to show a bar on standard error.
    stops : array_like, optional
        Times at which the reaction or the boundary data jump. Steps land on them, and no frame is
        saved. `Adaptive` finds such times by itself, unless they are very close together.

    Returns
    -------
    Solution

    Raises
    ------
    DivergenceError
        If the run cannot go on. It holds the solution so far.

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(200, length=20.0), nd.Gaussian(0.5))
    >>> sol = nd.solve(op, lambda x: x[0] < 2, 5.0, reaction=lambda t, x, u: u * (1 - u))
    """
    system = System(op, reaction)
    solution, failure = record(
        system, system.grid, u0, t_end, stepper, save_at, callback, progress, stops
    )
    if failure is not None:
        raise DivergenceError(failure, solution)
    return solution


def least_itemsize(u0: ArrayLike | SpaceFunction) -> int:
    """The bytes of a value in a run from `u0`; those of float32 where only sampling can tell."""
    dtype = getattr(u0, "dtype", None)
    if isinstance(dtype, np.dtype):
        return checks.field_dtype(dtype).itemsize
    return 8 if isinstance(u0, int | float) else 4


def require_frames(count: int, working: int, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse `count` frames that do not fit beside the `working` fields."""
    require_memory(
        (count + working) * math.prod(shape) * itemsize,
        f"a run with {count} frames of shape {shape} in float{8 * itemsize}",
        "save fewer frames, use fewer cells, or let `nldiff run` write the frames to disk",
    )


def record(
    system: System,
    grid: Grid,
    u0: ArrayLike | SpaceFunction,
    t_end: float,
    stepper: Stepper,
    save_at: ArrayLike | None,
    callback: Callback | None,
    progress: bool,
    stops: ArrayLike | None,
) -> tuple[Solution, str | None]:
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
    require_frames(len(times), stepper._fields(), system.shape, least_itemsize(u0))
    u = initial_state(system, u0)
    require_frames(len(times), stepper._fields(), system.shape, u.itemsize)
    frames = np.empty((len(times), *u.shape), u.dtype)
    count = 0

    def keep(t: float, frame: Field, checkpoint: Checkpoint) -> None:
        nonlocal count
        frames[count], times[count] = frame, t
        count += 1

    end = march(
        system, u, t_end, stepper, times, keep, stops=stops, callback=callback, progress=progress
    )
    if save_at is None and 0 < end.t < t_end:
        keep(end.t, end.u, {})
    solution = Solution(
        grid=grid,
        u=end.u[0],
        t=end.t,
        times=times[:count],
        frames=frames[:count, 0],
        stats=end.stats,
        mask=system.species[0].mask,
    )
    return solution, end.failure
