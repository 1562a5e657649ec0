"""An adaptive run: it joins the methods, the controller and the guards."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from .._support.native import core
from .._support.types import Field
from . import pace
from .base import Run, Span, StepError
from .controller import MAX_FACTOR, MAX_STIFF_FACTOR, Controller, landing
from .cusp import exchange_governs, flatten, renew_scales
from .explicit import PairChoice
from .forcing import SAMPLES_IN_RUN, ForcingGuard, Seasons
from .growth import Growth
from .method import Method, Point
from .planner import Planner
from .rest import SteadyGuard, can_rest
from .stiff.choice import Choice
from .system import System
from .tolerance import Tolerance, round_up
from .trial import Trial, Trials

# After this many rejections in a row, a step has shrunk by so many decades that none will do.
MAX_REJECTIONS = 60
# A step must be this many units of the time's last place, or its stages would coincide.
LEAST_STEP_ULPS = 16
# At a cusp, the forcing is looked at anew after this many steps.
RENEWAL_STEPS = 100
# It is also looked at after this many rejections in a row.
RENEWAL_REJECTIONS = 4
# A stiff method that fails this often in a row gets a new look at the system.
REVIEW_REJECTIONS = 1
# A checkpoint has little room, so it keeps this many digits of each number.
CHECKPOINT_DIGITS = 8


class AdaptiveRun(Run):
    """The run of `Adaptive`. A step is guarded, planned, and tried until it is accurate."""

    def __init__(
        self,
        system: System,
        t: float,
        u: Field,
        span: Span,
        rtol: float,
        atol: float | None,
        max_dt: float,
        mode: str,
    ) -> None:
        super().__init__(system, t, u, span)
        self._max_dt = max_dt
        self._tolerances = [Tolerance(system, index, u, rtol, atol) for index in range(len(u))]
        self._cusps = [i for i, species in enumerate(system.species) if species.has_cusp]
        self._trials = Trials(system, span, self._tolerances, atol is not None)
        self._planner = Planner(system, span, self._tolerances, rtol, atol, max_dt, mode)
        self._forcing = ForcingGuard(system, span.t_end)
        self._pace = pace.Pace()
        self._rest = SteadyGuard()
        self._can_rest = can_rest(system)
        # The present state with its du/dt, once that has been evaluated.
        self._point: Point | None = None
        # A du/dt of 0 is looked for only after a step without error, as one from there would be.
        self._may_be_still = True
        self._planner.restart(t)

    @property
    def method(self) -> str:
        return self._planner.names

    def memory(self) -> dict[str, Any]:
        planner = self._planner
        parts = (
            planner.controller,
            planner.growth,
            planner.selector.choice,
            planner.explicit.pair_choice,
            self._forcing.seasons,
            self._pace,
            self._rest,
        )
        return {
            "run": [_rounded(getattr(part, each.name) for each in fields(part)) for part in parts],
            "species": [_rounded(tolerance.history.numbers()) for tolerance in self._tolerances],
            "evaluated": int(self._is_evaluated() and not self._rest.reached),
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        planner, self._may_be_still = self._planner, True
        if "run" not in memory:  # nldiff 0.1.0 wrote this, and only its step still applies.
            planner.controller, self._pace = Controller(memory["dt"]), pace.Pace(self.t)
            for tolerance in self._tolerances:
                tolerance.history.peak = tolerance.field.deviation
            return
        controller, growth, choice, pair_choice, seasons, last_pace, rest = memory["run"]
        planner.controller, planner.growth = Controller(*controller), Growth(*growth)
        planner.selector.choice = Choice(*choice)
        planner.explicit.pair_choice = PairChoice(*pair_choice)
        self._forcing.seasons, self._rest = Seasons(*seasons), SteadyGuard(*rest)
        (self._pace.pace_time,) = last_pace
        planner.selector.forget()
        self._forcing.forget()
        for tolerance, history in zip(self._tolerances, memory["species"], strict=True):
            tolerance.history = core.History(history)
            tolerance.describe(self.u)
        planner.restart(self.t)
        if not self._is_evaluated():
            self._point = None
            if memory["evaluated"]:
                self.system.evaluations -= 1  # The count has the evaluation that is made again.
                self.system.forgives_overflow = True

    def step(self, target: float) -> None:
        if not self._rest.reached:
            self._prepare()
        if self._rest.reached:
            self.t = landing(self.t, target, self._max_dt, self._max_dt)
            return
        if self.steps and not self.steps % pace.PACE_STEPS:
            may_end_early = self.span.may_stop or (self._can_rest and not self._rest.hides_motion)
            self._pace.check(self, self._max_dt, may_end_early)
        start = self._present()
        self._advance(start, target)
        if start.reaction is not None and self.t < self.span.t_end:
            self._planner.measure_growth(start, self._present())

    def _is_evaluated(self) -> bool:
        """Whether du/dt is at hand, with the bits that a resumed run would get."""
        point = self._point
        return point is not None and point.t == self.t and point.predicted is None

    def _present(self) -> Point:
        if self._point is None or self._point.t != self.t:
            system, t = self.system, self.span.after(self.t)
            self._point = Point.evaluate(system, t, self.u, system.react)
            self._point.t, system.forgives_overflow = self.t, True
        return self._point

    def _replace(self, state: Field) -> None:
        """Go on from the state that a guard has made."""
        self.u, self._point, self._may_be_still = state, None, True
        self._planner.explicit.adams.forget()
        for tolerance in self._tolerances:
            tolerance.describe(state)

    def _prepare(self) -> None:
        """Evaluate the present state, and let the guards look at it."""
        system, planner = self.system, self._planner
        if planner.controller.dt == 0:
            planner.begin(self._speeds(self._present()))
        for index in self._cusps:
            tolerance = self._tolerances[index]
            tolerance.chatters = exchange_governs(
                system, index, self.span.after(self.t), self._present().as_evaluated()
            )
            if not tolerance.chatters:
                tolerance.history.goes_flat = False
            if (flat := flatten(system, index, self._present(), tolerance)) is not None:
                self._replace(flat)
        if self._cusps and self.steps % RENEWAL_STEPS == 0:
            self._renew_cusp_scales()
        if system.is_driven:
            return
        if self._may_be_still and system.team.largest(self._present().rhs) == 0:
            if self._is_evaluated():
                self._rest.reached = True
            else:  # Only the predicted state is known to be at rest.
                self._replace(self.u)
        elif self._can_rest and self.steps >= self._rest.next_step:
            point, t_end = self._present().as_evaluated(), self.span.t_end
            steady = self._rest.watch(system, self.steps, point, self._tolerances, t_end)
            if steady is not None:
                self._replace(steady)
        if self._rest.tight_windows:
            for tolerance in self._tolerances:
                tolerance.history.goes_flat = False

    def _speeds(self, point: Point) -> list[float]:
        """The largest |du/dt| of each species."""
        speeds = list(map(self.system.team.largest, point.rhs))
        for species, tolerance, speed in zip(
            self.system.species, self._tolerances, speeds, strict=True
        ):
            if not math.isfinite(speed):
                raise StepError(
                    f"d{species.label}/dt is NaN or infinite there; check that the reaction is "
                    f"finite for values from {tolerance.field.low:g} to {tolerance.field.high:g}"
                )
        return speeds

    def _renew_cusp_scales(self) -> None:
        t, t_end = self.span.after(self.t), self.span.t_end
        dt = self._planner.controller.dt
        renew_scales(self.system, t, self._present(), self._tolerances, dt, t_end)

    def _advance(self, start: Point, target: float) -> None:
        """Try ever shorter steps, and take the first that meets the tolerance."""
        planner, error = self._planner, 0.0
        controller, least = planner.controller, LEAST_STEP_ULPS * math.ulp(self.t)
        method = planner.choose(start, self.steps, target, review=False)
        if start.predicted is not None and method is not planner.explicit.adams:
            self._point = None
            start = self._present()
        evaluations = self.system.evaluations
        goal, latest = self._goal(target)
        for pair in planner.short_pairs(self.t, self.steps, target) if goal == target else ():
            trial = self._trials.make(pair, start, target, latest, False)
            if round_up(trial.error / self._rest.tightening) <= 1:
                self._accept(pair, trial, goal, target, evaluations)
                return
            planner.explicit.postpone(pair, self.steps)
        if controller.dt < least:
            controller.dt = least
        for rejections in range(MAX_REJECTIONS):
            if controller.dt < least:
                break
            t_new = landing(self.t, goal, controller.dt, self._max_dt)
            trial = self._trials.make(method, start, t_new, latest, planner.is_stiff)
            dt, error = t_new - self.t, round_up(trial.error / self._rest.tightening)
            if error <= 1:
                if method.is_multistep:
                    controller.follow(dt, error, method.error_order)
                else:
                    most = MAX_STIFF_FACTOR if planner.is_stiff else MAX_FACTOR
                    controller.accept(dt, error, method.error_order, 1.0 if rejections else most)
                if controller.dt > self.span.t_end:
                    controller.dt = self.span.t_end
                self._accept(method, trial, goal, target, evaluations)
                return
            del trial
            controller.reject(dt, error, method.error_order)
            if rejections == 0 and not math.isfinite(error):
                self._speeds(start)
            if rejections == RENEWAL_REJECTIONS and self._cusps:
                self._renew_cusp_scales()
            if rejections == REVIEW_REJECTIONS and planner.is_stiff:
                method = planner.choose(start, self.steps, target, review=True)
        cause = "is too inaccurate" if math.isfinite(error) else "gives NaN or infinity"
        low = min(tolerance.field.low for tolerance in self._tolerances)
        high = max(tolerance.field.high for tolerance in self._tolerances)
        raise StepError(
            f"even a step of {controller.dt:.2g} {cause}, with values from {low:.6g} to "
            f"{high:.6g}; the solution blows up, or the reaction is not finite just beyond"
        )

    def _accept(
        self, method: Method, trial: Trial, goal: float, target: float, evaluations: int
    ) -> None:
        """Take a step, which began when the count stood at `evaluations`."""
        t, dt, quiet = trial.t, trial.t - self.t, math.inf
        self._planner.record(method, dt, self.system.evaluations - evaluations)
        if self.system.depends_on_time:
            # For so long the forcing is known not to change much.
            quiet = min(goal - t, self.span.t_end / SAMPLES_IN_RUN)
        for index, tolerance in enumerate(self._tolerances):
            tolerance.accept(trial.fields[index], index in trial.clipped, t, dt, target, quiet)
        self._may_be_still = trial.error == 0
        # The next step starts on the other side of a stop.
        self.t, self.u, self._point = t, trial.u, None if t in self.span.stops else trial.end

    def _goal(self, target: float) -> tuple[float, float]:
        """How far the next step may go, and the last time at which it may take the forcing."""
        latest, forcing = self.span.before(target), self._forcing
        if not self.system.depends_on_time or latest <= (earliest := self.span.after(self.t)):
            return target, latest
        allowed = [tolerance.allowed(tolerance.field) for tolerance in self._tolerances]
        dt = min(self._planner.controller.dt, self._max_dt)
        forcing.look(earliest, self.u, dt, latest, allowed)
        if forcing.jump is not None:
            latest = forcing.jump.before
        return target if forcing.horizon >= self.span.before(target) else forcing.horizon, latest


def _rounded(numbers: Iterable[float]) -> list[float]:
    """As a checkpoint keeps them. Small whole numbers need no point, and counts lose no digit."""
    return [
        int(x) if x % 1 == 0 and abs(x) < 1e12 else float(f"{x:.{CHECKPOINT_DIGITS}g}")
        for x in numbers
    ]
