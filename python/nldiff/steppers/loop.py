"""The one time loop, under `solve`, `nldiff run` and `nldiff.mpi.solve`."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.limits import require_memory
from .._support.progress import progress_bar
from .._support.types import Field, Float64, SpaceFunction
from ..solution import Stats
from .base import StepError, Stepper
from .system import NotFiniteError, System, read_only

# Finite numbers only, so JSON keeps them exactly. It has the fields of `Stats` among its keys.
Checkpoint: TypeAlias = dict[str, float]
Sink: TypeAlias = Callable[[float, Field, Checkpoint], object]
Callback: TypeAlias = Callable[[float, Field], object]


@dataclass(frozen=True)
class Outcome:
    """Where a run ended. `failure` says why it diverged, and is None if it did not."""

    t: float
    u: Field
    stats: Stats
    failure: str | None


def save_times(save_at: ArrayLike | None, t_end: float) -> Float64:
    """The times of the frames, increasing and without repeats."""
    if save_at is None:
        return np.unique([0.0, t_end])
    if isinstance(save_at, range):
        require_memory(48 * len(save_at), f"save_at={save_at}", "save fewer frames")
    times = np.atleast_1d(checks.real_array("save_at", save_at))
    if times.ndim != 1 or times.dtype.kind == "b":
        raise ValueError(f"save_at must be a list of times, got {save_at!r}")
    # A time computed as k * step can overshoot the end by round-off.
    slack = 4 * float(np.finfo(times.dtype if times.dtype.kind == "f" else float).eps) * t_end
    times = times.astype(np.float64)
    outside = ~((times >= 0) & (times <= t_end + slack))
    if outside.any():
        raise ValueError(
            f"save_at holds {times[outside][0]}, but its times must lie from 0 to t_end={t_end}"
        )
    return np.unique(np.minimum(times, t_end))


def initial_field(system: System, u0: ArrayLike | SpaceFunction) -> Field:
    """`u0`, given as an array, a number or `func(x)`, on the system's cells. It may be `u0`."""
    shape = system.shape
    require_memory(16 * math.prod(shape), f"a field of shape {shape}", "use fewer cells")
    values: Any = u0(system.x) if callable(u0) else checks.real_array("u0", u0)
    if callable(u0) or values.ndim == 0:
        values = checks.broadcast("the result of u0(x)", values, shape)
    u = checks.field("u0", values, shape)
    try:
        checks.finite("u0", u, system.mask)
    except ValueError as error:
        if system.team.rank:
            raise ValueError(f"in the slab of rank {system.team.rank}, {error}") from None
        raise
    return u


def march(
    system: System,
    u0: Field,
    t_end: float,
    stepper: Stepper,
    times: Float64,
    sink: Sink,
    *,
    resume: tuple[float, Mapping[str, float]] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Outcome:
    """Step from `u0` to `t_end`, and call `sink(t, u, checkpoint)` at each of `times`.

    `u0` comes from `initial_field` and `times` from `save_times`. With `resume=(t, checkpoint)`,
    `u0` is the frame saved at `t`: the run goes on with the bits of an unbroken one, and the sink
    gets only the later frames. Arrays that are handed out are read-only and never change.
    """
    stepper._check_span(t_end, may_stop=callback is not None)
    require_memory(
        stepper._fields() * u0.nbytes,
        f"stepping a field of shape {u0.shape} with {stepper}",
        "use fewer cells, float32 or Euler",
    )
    start, before = (0.0, {}) if resume is None else resume
    cpu_zero = time.process_time() - before.get("cpu_seconds", 0.0)
    wall_zero = time.perf_counter() - before.get("wall_seconds", 0.0)
    mask = system.mask
    run = stepper._start(system, float(start), u0 if mask is None else np.where(mask, u0, 0), t_end)
    run.may_stop = callback is not None
    run.steps = int(before.get("steps", 0))
    system.evaluations = int(before.get("evaluations", 0))
    if resume is not None:
        run.recall(before)

    def field() -> Field:
        return run.u if mask is None else np.where(mask, run.u, u0)

    def counts() -> dict[str, Any]:
        return {
            "steps": run.steps,
            "evaluations": system.evaluations,
            "cpu_seconds": time.process_time() - cpu_zero,
            "wall_seconds": time.perf_counter() - wall_zero,
        }

    saved = 0 if resume is None else int(np.searchsorted(times, start, side="right"))
    failure = None
    stopped = False
    with progress_bar(progress and system.team.rank == 0, run.t, t_end) as report:
        while True:
            target = float(times[saved]) if saved < len(times) else t_end
            # Times that differ by round-off are not worth a step.
            if target - run.t <= 4 * math.ulp(target):
                run.t = target
                if saved == len(times):
                    break
                sink(target, read_only(field()), counts() | run.memory())
                saved += 1
                continue
            if stopped:
                break
            try:
                # Trial steps may overflow. The steppers look for that themselves.
                with np.errstate(all="ignore"):
                    run.step(target)
            except (StepError, NotFiniteError) as error:
                failure = f"the run stopped at t = {run.t:.6g}: {str(error) or 'it overflowed'}"
                break
            run.steps += 1
            report(run.t, run.steps)
            if callback is not None:
                stopped = system.team.any(_asks_to_stop(callback(run.t, read_only(field()))))
    last = field()
    return Outcome(run.t, last.copy() if last is u0 else last, Stats(**counts()), failure)


def _asks_to_stop(answer: object) -> bool:
    if isinstance(answer, np.ndarray) and answer.size != 1:
        raise TypeError(
            f"callback returned an array of shape {answer.shape}; return True to end the run, "
            "as in (u > 1).any(), and None or False to go on"
        )
    return bool(answer)
