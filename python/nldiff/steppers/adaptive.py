"""Time steps chosen to meet a tolerance."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, asdict, dataclass, fields

from .._support import checks
from .._support.types import Field
from .base import Run, StepError, Stepper
from .cash_karp import ORDER, growth_error, trial_step
from .controller import Controller, landing
from .pace import Pace
from .positivity import SignGuard
from .rest import Rest, can_rest, flatten
from .system import NotFiniteError, System
from .tolerance import Tolerance, coarse, largest

_MAX_REJECTIONS = 60
# A reaction can switch on at any time, so a driven run takes at least this many steps.
_MIN_DRIVEN_STEPS = 10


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

    peak: float = 0.0
    flattened: float = 0


class _AdaptiveRun(Run):
    def __init__(self, method: Adaptive, system: System, t: float, u: Field, t_end: float) -> None:
        super().__init__(system, t, u, t_end)
        self._tolerance = Tolerance(system, method.rtol, method.atol)
        self._max_dt = method.max_dt or (t_end / _MIN_DRIVEN_STEPS if system.driven else math.inf)
        self._low, self._high = system.bounds(u)
        self._past = _History()
        self._rest = Rest()
        self._controller = Controller()
        self._pace = Pace()

    def memory(self) -> dict[str, float]:
        parts = (self._controller, self._past, self._pace, self._rest)
        return {key: float(v) for part in parts for key, v in asdict(part).items()}

    def recall(self, memory: Mapping[str, float]) -> None:
        self._past = _History(*(memory[field.name] for field in fields(_History)))
        self._controller = Controller(*(memory[field.name] for field in fields(Controller)))
        self._pace = Pace(memory["pace_time"])
        self._rest = Rest(*(memory[field.name] for field in fields(Rest)))

    def step(self, target: float) -> None:
        system, past = self.system, self._past
        if self._rest.reached:
            self.t = landing(self.t, target, self._max_dt, self._max_dt)
            return
        first = system.slope(self.t, self.u)
        speed = system.team.max(largest(first))
        if not math.isfinite(speed):
            raise StepError(
                "du/dt is NaN or infinite there; check that the reaction is finite for values "
                f"from {self._low:g} to {self._high:g}"
            )
        if self._controller.dt == 0:
            self._begin(speed)
        if can_rest(system) and speed > 0:
            self._rest.watch(system, self.steps, self.u, first, past.peak)
        if not system.driven and speed == 0:
            self._rest.reached = True
            self.t = landing(self.t, target, self._max_dt, self._max_dt)
            return
        self._pace.check(self, self._max_dt, self.may_stop or can_rest(system))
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
        self._controller.dt = min(max(dt, math.ulp(0.0)), self.t_end)
        self._past.peak = min(spread or speed * self._controller.dt, 1e300)
        self._past.flattened = spread == 0

    def _advance(self, target: float, first: Field) -> None:
        """Try ever shorter steps, and take the first that meets the tolerance."""
        controller, error = self._controller, 0.0
        controller.dt = max(controller.dt, 16 * math.ulp(self.t))
        for rejections in range(_MAX_REJECTIONS):
            if controller.dt < 16 * math.ulp(self.t):
                break
            t_new = landing(self.t, target, controller.dt, self._max_dt)
            u, low, high, size, error = self._try(t_new, first)
            if not error <= 1:
                controller.reject(t_new - self.t, error, ORDER)
                del u
                continue
            controller.accept(t_new - self.t, error, ORDER, rejections > 0)
            controller.dt = min(controller.dt, self.t_end)
            self._past.peak = min(max(self._past.peak, size), 1e300)
            self.t, self.u, self._low, self._high = t_new, u, low, high
            return
        cause = "is too inaccurate" if math.isfinite(error) else "gives NaN or infinity"
        raise StepError(
            f"even a step of {controller.dt:.2g} {cause}, with values from {self._low:.6g} to "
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
        past, bounds = self._past, (self._low, self._high)
        flat, past.flattened = flatten(self._tolerance, self.u, bounds, past.peak, past.flattened)
        if flat is not None:
            self.u = flat
            self._low, self._high = self.system.bounds(flat)
