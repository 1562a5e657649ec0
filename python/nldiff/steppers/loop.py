"""The one time loop, under `solve`, `nldiff run` and `nldiff.mpi.solve`."""

import bisect
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support import checks, host
from .._support.limits import require_memory
from .._support.progress import progress_bar
from .._support.types import Field, Float64
from ..solution import Stats
from .base import Span, StepError, Stepper
from .cells import read_only
from .species import Species, by_species
from .system import NotFiniteError, System

# Finite numbers only, so JSON keeps them exactly. It has the fields of `Stats` among its keys.
Checkpoint: TypeAlias = dict[str, Any]
Sink: TypeAlias = Callable[[float, Field, Checkpoint], object]
Callback: TypeAlias = Callable[[float, Any], object]
# Times that differ by this many units of their last place are not worth a step.
_SAME_TIME_ULPS = 4
# To check and sort a list of times takes about this many bytes for each.
_BYTES_OF_A_TIME = 48


@dataclass(frozen=True)
class Outcome:
    """Where a run ended, and its state `u`. `failure` says why it diverged, if it did."""

    t: float
    u: Field
    stats: Stats
    failure: str | None


def save_times(save_at: ArrayLike | None, t_end: float) -> Float64:
    """The times of the frames, increasing and without repeats."""
    if save_at is None:
        return np.array([0.0, t_end] if t_end else [0.0])
    times = _list_of_times("save_at", save_at)
    # A time computed as k * step can overshoot the end by round-off.
    eps = float(np.finfo(times.dtype if times.dtype.kind == "f" else float).eps)
    slack = _SAME_TIME_ULPS * eps * t_end
    times = times.astype(np.float64)
    outside = ~((times >= 0) & (times <= t_end + slack))
    if outside.any():
        raise ValueError(
            f"save_at holds {times[outside][0]}, but its times must lie from 0 to t_end={t_end}"
        )
    return np.unique(np.minimum(times, t_end))


def stop_times(stops: ArrayLike | None, t_end: float) -> Float64:
    """The stops within the run, increasing and without repeats. A calendar may go on beyond it."""
    if stops is None:
        return np.empty(0)
    times = _list_of_times("stops", stops).astype(np.float64)
    bad = ~((times >= 0) & np.isfinite(times))
    if bad.any():
        raise ValueError(f"stops holds {times[bad][0]}, but its times must be finite and from 0 on")
    return np.unique(times[times <= t_end])


def _list_of_times(name: str, value: ArrayLike) -> NDArray[Any]:
    if isinstance(value, range):
        require_memory(_BYTES_OF_A_TIME * len(value), f"{name}={value}", "list fewer times")
    times = np.atleast_1d(checks.real_array(name, value))
    if times.ndim != 1 or times.dtype.kind == "b":
        raise ValueError(f"{name} must be a list of times, got {value!r}")
    return times


def initial_state(system: System, u0: Any) -> Field:
    """`u0` as a state, which may be a view of it.

    A field is given as an array, a number or `func(x)`, and species as a dict of those. The state
    is float32 if all its arrays and functions are.
    """
    if not system.names:
        if isinstance(u0, Mapping):
            raise TypeError(
                f"u0 is a dict, but op is not; for the species {', '.join(map(str, u0))}, "
                "give op as a dict with an Operator or the Grid for each"
            )
        return _initial_field(system, system.species[0], "u0", u0)[None]
    given = by_species("u0", u0, system.names)
    fields = [
        _initial_field(system, species, f"u0[{species.name!r}]", values)
        for species, values in zip(system.species, given, strict=True)
    ]
    dtypes = [u.dtype for u, v in zip(fields, given, strict=True) if type(v) not in (int, float)]
    return np.stack(fields, dtype=np.result_type(*dtypes) if dtypes else np.float64)


def _initial_field(system: System, species: Species, name: str, u0: Any) -> Field:
    shape = system.shape
    require_memory(16 * math.prod(shape), f"a field of shape {shape}", "use fewer cells")
    values: Any = u0(system.x) if callable(u0) else checks.real_array(name, u0)
    if callable(u0) or values.ndim == 0:
        values = checks.broadcast(f"the result of {name}(x)", values, shape)
    u = checks.field(name, values, shape)
    try:
        checks.finite(name, u, species.mask)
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
    stops: Float64 | None = None,
    resume: tuple[float, Mapping[str, Any]] | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoints: bool = True,
) -> Outcome:
    """Step from `u0` to `t_end`, and call `sink(t, state, checkpoint)` at each of `times`.

    `u0` comes from `initial_state`, `times` from `save_times` and `stops` from `stop_times`. With
    `resume=(t, checkpoint)`, `u0` is the frame saved at `t`: the run goes on with the bits of an
    unbroken one, and the sink gets only the later frames. Arrays that are handed out are read-only
    and never change. Without `checkpoints` the sink gets empty ones, and the bits are the same.
    """
    frames: list[float] = times.tolist()
    stops_ahead: list[float] = []
    if stops is not None and stops.size:
        stops = _onto_frames(stops, np.append(times, t_end))
        stops_ahead = sorted(set(stops.tolist()), reverse=True)
    span = Span(t_end, frozenset(stops_ahead), may_stop=callback is not None)
    stepper._check_span(span)
    for name, landings in (("t_end", [t_end]), ("save_at", frames), ("stops", stops_ahead[::-1])):
        stepper._check_times(name, landings)
    require_memory(
        stepper._fields() * u0.nbytes,
        f"stepping a field of shape {system.shape} with {stepper}",
        "use fewer cells, float32 or Euler",
    )
    host.keep_freed_memory(stepper._fields() * u0.nbytes)
    start, before = (0.0, {}) if resume is None else resume
    cpu_zero = time.process_time() - before.get("cpu_seconds", 0.0)
    wall_zero = time.perf_counter() - before.get("wall_seconds", 0.0)
    run = stepper._start(system, float(start), inside_from(system, u0, 0), span)
    run.steps = int(before.get("steps", 0))
    system.evaluations = int(before.get("evaluations", 0))
    if resume is not None:
        run.recall(before)

    def state() -> Field:
        return inside_from(system, run.u, u0)

    def counts() -> dict[str, Any]:
        return {
            "steps": run.steps,
            "evaluations": system.evaluations,
            "cpu_seconds": round(time.process_time() - cpu_zero, 6),
            "wall_seconds": round(time.perf_counter() - wall_zero, 6),
        }

    def save_frame() -> None:
        # The run itself goes on from its checkpoint, as a resumed one will. Before the first step
        # and at the end that changes nothing.
        goes_on = run.steps > 0 and run.t < t_end
        memory = run.memory() if goes_on or checkpoints else {}
        sink(run.t, read_only(state()), counts() | memory if checkpoints else {})
        if goes_on:
            run.recall(memory)

    saved = 0 if resume is None else bisect.bisect_right(frames, start)
    failure = None
    stopped = False
    with progress_bar(progress and system.team.rank == 0, run.t, t_end) as report:
        while True:
            target = frame = frames[saved] if saved < len(frames) else t_end
            while stops_ahead and stops_ahead[-1] <= run.t:
                stops_ahead.pop()
            if stops_ahead:
                target = min(target, stops_ahead[-1])
            slack = _SAME_TIME_ULPS * math.ulp(target)
            if target - run.t <= slack:
                run.t = target
                if target < frame:
                    continue
                if saved == len(frames):
                    break
                save_frame()
                saved += 1
                continue
            if stopped:
                break
            try:
                # Trial steps may overflow. The steppers look for that themselves.
                with np.errstate(all="ignore"):
                    while target - run.t > slack:
                        run.step(target)
                        run.steps += 1
                        report(run.t, run.steps)
                        if callback is not None:
                            break
            except (StepError, NotFiniteError) as error:
                failure = f"the run stopped at t = {run.t:.6g}: {str(error) or 'it overflowed'}"
                break
            if callback is not None:
                stopped = system.team.any(_asks_to_stop(callback(run.t, system.fields(state()))))
    last = state()
    return Outcome(
        run.t, last.copy() if last is u0 else last, Stats(**counts(), method=run.method), failure
    )


def _onto_frames(stops: Float64, frames: Float64) -> Float64:
    """The stops, with those that miss a frame by round-off moved onto it."""
    after = np.minimum(np.searchsorted(frames, stops), len(frames) - 1)
    for near in (frames[after], frames[np.maximum(after - 1, 0)]):
        stops = np.where(np.abs(stops - near) <= _SAME_TIME_ULPS * np.spacing(near), near, stops)
    return stops


def inside_from(system: System, inside: Field, outside: Any) -> Field:
    """A state with the values of `inside` within the masks, and of `outside` elsewhere."""
    if all(species.mask is None for species in system.species):
        return inside
    state = np.empty_like(inside)
    state[...] = outside
    for species, row, values in zip(system.species, state, inside, strict=True):
        np.copyto(row, values, where=species.inside)
    return state


def _asks_to_stop(answer: object) -> bool:
    if isinstance(answer, np.ndarray) and answer.size != 1:
        raise TypeError(
            f"callback returned an array of shape {answer.shape}; return True to end the run, "
            "as in (u > 1).any(), and None or False to go on"
        )
    return bool(answer)
