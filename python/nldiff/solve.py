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
from .steppers.loop import Callback, Checkpoint, initial_field, march, save_times
from .steppers.system import System

DEFAULT_STEPPER = Adaptive()


def solve(
    op: Operator,
    u0: ArrayLike | SpaceFunction,
    t_end: float,
    *,
    reaction: Reaction | None = None,
    stepper: Stepper = DEFAULT_STEPPER,
    save_at: ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """Solve du/dt = op(u, t) + reaction(t, x, u) from t = 0 to `t_end`.

    `u0` is an array, a number or `func(x)`; float32 stays float32. `save_at` lists the times of the
    frames, by default the start and the end. The run lands exactly on them and on `t_end`, and
    calls nothing past `t_end`. `callback(t, u)` runs after each step, and a true result ends the
    run there. `progress` shows a bar on standard error.

    A run that cannot go on raises `DivergenceError`, which holds the solution so far.
    """
    system = System(op, reaction)
    solution, failure = record(system, op.grid, u0, t_end, stepper, save_at, callback, progress)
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
) -> tuple[Solution, str | None]:
    """Check the arguments and march. Gives the solution on `grid`, and why it diverged if so."""
    t_end = checks.at_least("t_end", t_end, 0.0)
    if not isinstance(stepper, Stepper):
        raise TypeError(f"stepper must be Adaptive(...) or Euler(dt), got {stepper!r}")
    if callback is not None:
        checks.function("callback", callback, "callback(t, u)")
    progress = checks.flag("progress", progress)
    times = save_times(save_at, t_end)
    require_frames(len(times), stepper._fields(), system.shape, least_itemsize(u0))
    u = initial_field(system, u0)
    require_frames(len(times), stepper._fields(), u.shape, u.itemsize)
    frames = np.empty((len(times), *u.shape), u.dtype)
    count = 0

    def keep(t: float, frame: Field, checkpoint: Checkpoint) -> None:
        nonlocal count
        frames[count], times[count] = frame, t
        count += 1

    end = march(system, u, t_end, stepper, times, keep, callback=callback, progress=progress)
    if save_at is None and 0 < end.t < t_end:
        keep(end.t, end.u, {})
    solution = Solution(
        grid=grid,
        u=end.u,
        t=end.t,
        times=times[:count],
        frames=frames[:count],
        stats=end.stats,
        mask=system.mask,
    )
    return solution, end.failure
