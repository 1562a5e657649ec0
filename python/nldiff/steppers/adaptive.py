"""Time steps chosen to meet a tolerance."""

import math
import time
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, fields

import numpy as np

from .._support import checks
from .._support.types import Field
from ._base import Run, StepError, Stepper
from ._cash_karp import ORDER, growth_error, trial_step
from ._positivity import SignGuard
from ._settling import Rest, can_rest, level
from ._tolerance import FLATTENING_P, Tolerance, coarse, largest
from .system import NotFiniteError, System

_MAX_GROWTH = 5.0
_MAX_REJECTIONS = 60
# A step may be stretched by this factor to save a short one before a target.
_STRETCH = 1.1
# A reaction can switch on at any time, so a driven run takes at least this many steps.
_MIN_DRIVEN_STEPS = 10

# A crawl is judged by the pace over this many steps, once a run has used up its patience.
_PACE_STEPS = 1000
_PATIENT_STEPS = 20_000
_PATIENT_SECONDS = 30.0
_SLOW_STEPS = 1e5
_HOPELESS_STEPS = 1e8


@dataclass(frozen=True)
class Adaptive(Stepper):
    """The Runge-Kutta 5(4) pair of Cash and Karp, with steps chosen to meet a tolerance.

    With `atol=None`, the root-mean-square error of a step is at most `rtol` times the field's
    range, whatever its units and offset. With a number, each cell's error is measured against
    `atol + rtol * |u|`. `max_dt` limits the step, so that no short event is stepped over.
    """

    rtol: float = 1e-4
    atol: float | None = None
    _: KW_ONLY
    max_dt: float | None = None

    def __post_init__(self) -> None:
        checks.settle(self, rtol=checks.positive)
        if self.rtol >= 1:
            raise ValueError(f"rtol must be less than 1, got {self.rtol:g}; the default is 1e-4")
        for name in ("atol", "max_dt"):
            if getattr(self, name) is not None:
                checks.settle(self, **{name: checks.positive})

    def _start(self, system: System, t: float, u: Field, t_end: float) -> Run:
        return _AdaptiveRun(self, system, t, u, t_end)

    def _fields(self) -> int:
        return 9

    def _longest_step(self) -> tuple[str, float]:
        return "max_dt", self.max_dt or math.inf


@dataclass
class _History:
    """What earlier steps have taught. Zero stands for "not known yet"."""

    dt: float = 0.0
    last_dt: float = 0.0
    last_error: float = 0.0
    peak: float = 0.0
    flattened: float = 0
    pace_time: float = 0.0


class _AdaptiveRun(Run):
    def __init__(self, method: Adaptive, system: System, t: float, u: Field, t_end: float) -> None:
        super().__init__(system, t, u, t_end)
        self._tolerance = Tolerance(system, method.rtol, method.atol)
        self._max_dt = method.max_dt or (t_end / _MIN_DRIVEN_STEPS if system.driven else math.inf)
        self._low, self._high = system.bounds(u)
        self._past = _History()
        self._rest = Rest()
        self._began = time.perf_counter()

    def memory(self) -> dict[str, float]:
        return {key: float(v) for key, v in (asdict(self._past) | asdict(self._rest)).items()}

    def recall(self, memory: Mapping[str, float]) -> None:
        self._past = _History(*(memory[field.name] for field in fields(_History)))
        self._rest = Rest(*(memory[field.name] for field in fields(Rest)))

    def step(self, target: float) -> None:
        system, past = self.system, self._past
        if self._rest.reached:
            self.t = self._landing(target, self._max_dt)
            return
        first = system.slope(self.t, self.u)
        speed = system.team.max(largest(first))
        if not math.isfinite(speed):
            raise StepError(
                "du/dt is NaN or infinite there; check that the reaction is finite for values "
                f"from {self._low:g} to {self._high:g}"
            )
        if past.dt == 0:
            self._begin(speed)
        if can_rest(system) and speed > 0:
            self._rest.watch(system, self.steps, self.u, first, past.peak)
        if not system.driven and speed == 0:
            self._rest.reached = True
            self.t = self._landing(target, self._max_dt)
            return
        if self.steps and self.steps % _PACE_STEPS == 0:
            self._check_pace()
        self._advance(target, first)
        self._flatten()

    def _begin(self, speed: float) -> None:
        """Choose the first step from the time that the field takes to change by its own size."""
        spread = self.system.spread(self._low, self._high)
        magnitude = max(-self._low, self._high)
        size = max(spread, magnitude) if self.system.driven else spread
        if speed > 0 and size > 0:
            dt = coarse(2.5 * self._tolerance.rtol ** (1 / ORDER) * size / speed)
        else:
            dt = 1e-3 * self.t_end
        self._past.dt = min(max(dt, math.ulp(0.0)), self.t_end)
        self._past.peak = min(spread or speed * self._past.dt, 1e300)
        self._past.flattened = spread == 0

    def _landing(self, target: float, dt: float) -> float:
        """Where a step of about `dt` ends. The last few before `target` share the way evenly."""
        left = target - self.t
        dt = min(dt, self._max_dt)
        if left >= 4 * dt:
            return self.t + dt
        count = math.ceil(left / min(_STRETCH * dt, self._max_dt * (1 + 1e-9)))
        return target if count <= 1 else self.t + left / count

    def _advance(self, target: float, first: Field) -> None:
        """Try ever shorter steps, and take the first that meets the tolerance."""
        past = self._past
        wish = past.dt
        error = 0.0
        for rejections in range(_MAX_REJECTIONS):
            if rejections == 0:
                wish = max(wish, 16 * math.ulp(self.t))
            elif wish < 16 * math.ulp(self.t):
                break
            t_new = self._landing(target, wish)
            dt = t_new - self.t
            u, low, high, size, error = self._try(t_new, first)
            factor = 0.9 * max(error, 1e-10) ** (-1 / ORDER) if error < math.inf else 0.0
            if not error <= 1:
                wish = dt * min(max(factor, 0.2), 0.85)
                del u
                continue
            if past.last_error > 1e-4 and error > 1e-4:
                # Diffusion slows as it smooths, and a blow-up speeds up: follow that trend.
                trend = dt / past.last_dt * (past.last_error / error) ** (1 / ORDER)
                factor *= math.sqrt(min(max(trend, 0.5), 2.0))
            limit = dt if rejections else max(_MAX_GROWTH * dt, wish)
            past.dt = min(dt * factor, limit, self.t_end)
            if dt < wish / 2:  # Cut short by a target, which says little about the next step.
                past.dt = max(past.dt, wish)
            past.last_dt, past.last_error, past.peak = dt, error, min(max(past.peak, size), 1e300)
            self.t, self.u, self._low, self._high = t_new, u, low, high
            return
        cause = "is too inaccurate" if math.isfinite(error) else "gives NaN or infinity"
        raise StepError(
            f"even a step of {wish:.2g} {cause}, with values from {self._low:.6g} to "
            f"{self._high:.6g}; the solution blows up, or the reaction is not finite just beyond"
        )

    def _try(self, t_new: float, first: Field) -> tuple[Field, float, float, float, float]:
        """The field at `t_new`, its bounds and size, and its error in units of the tolerance."""
        system, tolerance = self.system, self._tolerance
        try:
            u, estimate, low, high, clipped = self._trial(t_new, first)
        except NotFiniteError:
            return self.u, math.nan, math.nan, math.nan, math.inf
        magnitude = max(-low, high, -self._low, self._high)
        size = max(system.spread(low, high), system.spread(self._low, self._high))
        if system.driven:  # A flat field has no range, but it moves.
            size = max(size, abs(high - self._high), abs(low - self._low))
        scale = tolerance.scale(size, self._past.peak, magnitude, bool(self._past.flattened))
        allowed = tolerance.allowed(scale, magnitude, u) * self._rest.tightening
        error = tolerance.norm(estimate, allowed, self.u, u)
        if system.reaction is not None:
            change, speed = system.team.max(largest(u - self.u)), system.team.max(largest(first))
            relative = 0.0 if tolerance.atol is None else tolerance.rtol * magnitude
            unseen = growth_error(change, speed * (t_new - self.t))
            error = max(error, unseen / (allowed + relative))
        if clipped:
            error, low = max(error, -low / allowed), 0.0
        elif system.keeps_sign and not system.driven and self._low >= -allowed:
            # The maximum principle shows an error that the estimate can miss.
            error = max(error, (min(self._low, 0.0) - low) / allowed)
        if self._low == self._high == 0 and t_new - self.t <= 1e-9 * self.t_end and error > 1:
            error = 1.0  # No step that leaves a field of zeros has a small relative error.
        return u, low, high, size, coarse(error)

    def _trial(self, t_new: float, first: Field) -> tuple[Field, Field, float, float, bool]:
        """One trial step, its error estimate and bounds, and whether it was then cut off at 0."""
        system = self.system
        guarded = system.reaction is not None and min([self._low, *system.exterior]) >= 0
        while True:
            guard = SignGuard(system)
            slope = guard.slope if guarded else system.slope
            u, estimate = trial_step(slope, self.t, t_new, self.u, first)
            low, high = system.bounds(u)
            if math.isnan(low):
                raise NotFiniteError
            clipped = guarded and low < 0
            if clipped:
                u, high = guard.clip(t_new, u), max(high, 0.0)
            if not (guarded and guard.crossed):
                return u, estimate, low, high, clipped
            guarded = False

    def _flatten(self) -> None:
        """For small p, make a field that is flat within the tolerance exactly flat.

        The equation does so in finite time, but steps would chatter on.
        """
        system, past = self.system, self._past
        if system.p > FLATTENING_P or system.moving_exterior or len(system.exterior) > 1:
            return
        spread = system.spread(self._low, self._high)
        size = max(past.peak, -self._low, self._high) if system.driven else past.peak
        if past.flattened:
            # Only a field that has been rough again: else no structure could ever grow.
            past.flattened = spread < 0.05 * size
        elif spread <= self._tolerance.allowed(size, max(-self._low, self._high), self.u):
            flat = np.zeros_like(self.u)
            np.copyto(flat, level(system, self.u), where=system.inside)
            self.u, past.flattened = flat, True
            self._low, self._high = system.bounds(flat)

    def _check_pace(self) -> None:
        dt = (self.t - self._past.pace_time) / _PACE_STEPS
        self._past.pace_time = self.t
        left = (self.t_end - self.t) / dt
        if left < _SLOW_STEPS or dt > 0.9 * self._max_dt:
            return
        message = (
            f"after {self.steps} steps, dt is {dt:.2g} and t_end={self.t_end:g} is {left:.1g} "
            "steps away, as the problem is stiff or not smooth; use a shorter t_end, a looser "
            "rtol or, for a stiff reaction, an implicit method of scipy.integrate.solve_ivp"
        )
        may_end_early = self.may_stop or can_rest(self.system)
        if self.steps >= _PATIENT_STEPS * (50 if may_end_early else 1) and left > _HOPELESS_STEPS:
            raise StepError(message)
        if self.steps >= _PATIENT_STEPS or time.perf_counter() - self._began > _PATIENT_SECONDS:
            self.warn(f"the run is crawling: {message}")
