"""An adaptive run: it joins a method, the controller and the guards."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any, NamedTuple

from .._support.native import core
from .._support.types import Field
from .base import Run, Span, StepError
from .controller import Controller, landing
from .cusp import amplifications, exchange_governs, flatten, reaches
from .forcing import SAMPLES_IN_RUN, Lookout, Seasons
from .growth import Growth
from .method import Point, Stages
from .pace import Pace
from .rest import Rest, can_rest
from .runge_kutta import CASH_KARP, SSP_SECOND_ORDER, SSP_THIRD_ORDER
from .sign import SignGuard
from .stiff.selector import Choice, Selector, Times
from .system import NotFiniteError, System
from .tolerance import LARGEST, History, Survey, Tolerance, round_up

MAX_REJECTIONS = 60
# A step must be this many units of the time's last place, or its stages would coincide.
LEAST_STEP_ULPS = 16
# The first step is this share of the run if the field gives no scale.
BLIND_FIRST_STEP = 1e-3
# No step that leaves a field of zeros has a small relative error, so one this short is taken.
STEP_FROM_NOTHING = 1e-9
# At a cusp, the forcing is looked at anew after this many steps, or rejections in a row.
RENEWAL_STEPS = 100
RENEWAL_REJECTIONS = 4
# A stiff method that fails this often in a row gets a new look at the system.
REVIEW_REJECTIONS = 1
# A checkpoint has little room, so it keeps this many digits of each number.
CHECKPOINT_DIGITS = 8


class Trial(NamedTuple):
    """The outcome of a trial step. `error` is in units of the tolerance."""

    u: Field
    fields: list[Survey]
    error: float


class AdaptiveRun(Run):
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
        self._rtol, self._max_dt = rtol, max_dt
        self._tolerances = [Tolerance(system, i, field, rtol, atol) for i, field in enumerate(u)]
        self._cusps = [i for i, species in enumerate(system.species) if species.has_cusp]
        explicit = CASH_KARP
        if self._cusps:
            explicit = SSP_SECOND_ORDER if system.reaction is None else SSP_THIRD_ORDER
        self._selector = Selector(system, explicit, mode)
        self._controller = Controller()
        self._growth = Growth()
        self._lookout = Lookout(system, span.t_end)
        self._pace = Pace()
        self._rest = Rest()
        self._can_rest = can_rest(system)
        # The present state with its du/dt, once that has been evaluated.
        self._point: Point | None = None

    @property
    def method(self) -> str:
        return self._selector.names

    def memory(self) -> dict[str, Any]:
        def numbers(part: Any) -> list[float]:
            return [float(f"{value:.{CHECKPOINT_DIGITS}g}") for value in astuple(part)]

        parts = (
            self._controller,
            self._growth,
            self._lookout.seasons,
            self._pace,
            self._rest,
            self._selector.choice,
        )
        return {
            "run": [numbers(part) for part in parts],
            "species": [numbers(tolerance.history) for tolerance in self._tolerances],
            "evaluated": int(self._point is not None and not self._rest.reached),
        }

    def recall(self, memory: Mapping[str, Any]) -> None:
        if "run" not in memory:  # nldiff 0.1.0 wrote this, and only its step still applies.
            self._controller, self._pace = Controller(memory["dt"]), Pace(self.t)
            for tolerance in self._tolerances:
                tolerance.history.peak = tolerance.field.deviation
            return
        controller, growth, seasons, pace, rest, choice = memory["run"]
        self._controller, self._growth = Controller(*controller), Growth(*growth)
        self._lookout.seasons, self._rest = Seasons(*seasons), Rest(*rest)
        (self._pace.pace_time,) = pace
        self._selector.choice = Choice(*choice)
        self._selector.forget()
        self._lookout.forget()
        for tolerance, history, u in zip(self._tolerances, memory["species"], self.u, strict=True):
            tolerance.history = History(*history)
            tolerance.describe(u)
        if memory["evaluated"] and self._point is None:
            self.system.evaluations -= 1  # The count has the evaluation that is made again.
            self.system.forgives_overflow = True

    def step(self, target: float) -> None:
        if not self._rest.reached:
            self._prepare()
        if self._rest.reached:
            self.t = landing(self.t, target, self._max_dt, self._max_dt)
            return
        may_end_early = self.span.may_stop or (self._can_rest and not self._rest.hides_motion)
        self._pace.check(self, self._max_dt, may_end_early)
        start = self._present()
        self._advance(start, target)
        if start.reaction is not None and self.t < self.span.t_end:
            self._point = self._evaluate()
            stiff = self._selector.describe([each.field.size for each in self._tolerances])
            self._growth.measure(self.system, start, self._point, self.span.after(self.t), stiff)

    def _evaluate(self) -> Point:
        system, t = self.system, self.span.after(self.t)
        rhs, reaction = system.exchange(t, self.u), None
        if system.reaction is not None:
            reaction = system.stack(system.react(t, self.u), self.u)
            rhs += reaction
        system.forgives_overflow = True
        return Point(self.t, self.u, rhs, reaction)

    def _present(self) -> Point:
        if self._point is None:
            self._point = self._evaluate()
        return self._point

    def _replace(self, state: Field) -> None:
        """Go on from the state that a guard has made."""
        self.u, self._point = state, None
        for tolerance, u in zip(self._tolerances, state, strict=True):
            tolerance.describe(u)

    def _prepare(self) -> None:
        """Evaluate the present state, and let the guards look at it."""
        system = self.system
        if self._controller.dt == 0:
            self._controller.dt = self._first_step(self._present())
        for index in self._cusps:
            tolerance = self._tolerances[index]
            tolerance.chatters = exchange_governs(
                system, index, self.span.after(self.t), self._present()
            )
            tolerance.history.goes_flat *= tolerance.chatters
            if (flat := flatten(system, index, self._present(), tolerance)) is not None:
                self._replace(flat)
        if self.steps % RENEWAL_STEPS == 0:
            self._renew_cusp_scales()
        if not system.is_driven and system.team.max(core.largest(self._present().rhs)) == 0:
            self._rest.reached = True
        elif self._can_rest:
            point, t_end = self._present(), self.span.t_end
            steady = self._rest.watch(system, self.steps, point, self._tolerances, t_end)
            if steady is not None:
                self._replace(steady)
            for tolerance in self._tolerances if self._rest.tight_windows else ():
                tolerance.history.goes_flat = False

    def _speeds(self, point: Point) -> list[float]:
        """The largest |du/dt| of each species."""
        speeds = [self.system.team.max(core.largest(rhs)) for rhs in point.rhs]
        for species, tolerance, speed in zip(
            self.system.species, self._tolerances, speeds, strict=True
        ):
            if not math.isfinite(speed):
                raise StepError(
                    f"d{species.label}/dt is NaN or infinite there; check that the reaction is "
                    f"finite for values from {tolerance.field.low:g} to {tolerance.field.high:g}"
                )
        return speeds

    def _first_step(self, point: Point) -> float:
        """A share of the time in which a field changes by its own range."""
        share = 2.5 * self._rtol ** (1 / self._selector.method.error_order)
        steps = []
        for species, tolerance, speed in zip(
            self.system.species, self._tolerances, self._speeds(point), strict=True
        ):
            field = tolerance.field
            tolerance.history.peak = min(field.deviation, LARGEST)
            spread = species.spread(field.low, field.high)
            if speed > 0 and spread > 0:
                steps.append(round_up(share * spread / speed))
        t_end = self.span.t_end
        blind = BLIND_FIRST_STEP * t_end if self.system.is_driven or not steps else t_end
        return max(min([*steps, 10 * blind if steps else blind]), math.ulp(0.0))

    def _renew_cusp_scales(self) -> None:
        if not self._cusps:
            return
        system, t, t_end = self.system, self.span.after(self.t), self.span.t_end
        means = {index: self._tolerances[index].field.mean for index in self._cusps}
        for index, reach in reaches(system, t, self.u, means, (self._controller.dt, t_end)).items():
            self._tolerances[index].history.reach = reach
        if system.reaction is not None:
            factors = amplifications(system, t, self._present(), t_end - t)
            for tolerance, factor in zip(self._tolerances, factors, strict=True):
                tolerance.history.amplification = factor

    def _advance(self, start: Point, target: float) -> None:
        """Try ever shorter steps, and take the first that meets the tolerance."""
        controller, error = self._controller, 0.0
        least = LEAST_STEP_ULPS * math.ulp(self.t)
        self._choose_method(start, target, review=False)
        evaluations = self.system.evaluations
        goal, latest = self._goal(target)
        for rejections in range(MAX_REJECTIONS):
            if rejections == 0:
                controller.dt = max(controller.dt, least)
            elif controller.dt < least:
                break
            t_new = landing(self.t, goal, controller.dt, self._max_dt)
            dt, order = t_new - self.t, self._selector.method.error_order
            trial = self._try(start, t_new, min(t_new, latest))
            error = trial.error
            if error <= 1:
                controller.accept(dt, error, order, rejections > 0)
                controller.dt = min(controller.dt, self.span.t_end)
                self._selector.record(dt, self.system.evaluations - evaluations)
                for tolerance, field in zip(self._tolerances, trial.fields, strict=True):
                    tolerance.accept(field, t_new, dt, target, self._quiet_time(goal, t_new))
                self.t, self.u, self._point = t_new, trial.u, None
                return
            del trial
            controller.reject(dt, error, order)
            if rejections == 0 and not math.isfinite(error):
                self._speeds(start)
            if rejections == RENEWAL_REJECTIONS:
                self._renew_cusp_scales()
            if rejections == REVIEW_REJECTIONS and self._selector.is_stiff:
                self._choose_method(start, target, review=True)
        cause = "is too inaccurate" if math.isfinite(error) else "gives NaN or infinity"
        low = min(tolerance.field.low for tolerance in self._tolerances)
        high = max(tolerance.field.high for tolerance in self._tolerances)
        raise StepError(
            f"even a step of {controller.dt:.2g} {cause}, with values from {low:.6g} to "
            f"{high:.6g}; the solution blows up, or the reaction is not finite just beyond"
        )

    def _choose_method(self, start: Point, target: float, review: bool) -> None:
        """Let the selector choose, and keep the next step within what its method can follow."""
        controller, selector = self._controller, self._selector
        longest = min(target - self.t, self._max_dt)
        planned = min(controller.dt, self._growth.longest_step(selector.method, self._rtol))
        times = Times(controller.last_dt, planned, longest, self.span.t_end - self.t)
        name = selector.method.name
        dt = selector.choose(self.span.after(self.t), start, self.steps, times, review)
        if selector.method.name != name:
            controller.last_error = 0.0  # Another method's error shows no trend of this one's.
        method = selector.method
        if controller.last_dt < dt < method.steadiness * controller.last_dt:
            dt = controller.last_dt
        controller.dt = min(
            dt, selector.stable_step(dt), self._growth.longest_step(method, self._rtol)
        )

    def _quiet_time(self, goal: float, t: float) -> float:
        """For how long from `t` the forcing is known not to change much."""
        if not self.system.depends_on_time:
            return math.inf
        return min(goal - t, self.span.t_end / SAMPLES_IN_RUN)

    def _goal(self, target: float) -> tuple[float, float]:
        """How far the next step may go, and the last time at which it may take the forcing."""
        latest, lookout = self.span.before(target), self._lookout
        earliest = self.span.after(self.t)
        if not self.system.depends_on_time or latest <= earliest:
            return target, latest
        allowed = [tolerance.allowed(tolerance.field) for tolerance in self._tolerances]
        lookout.look(earliest, self.u, min(self._controller.dt, self._max_dt), latest, allowed)
        if lookout.jump is not None:
            latest = lookout.jump.before
        return target if lookout.horizon >= self.span.before(target) else lookout.horizon, latest

    def _try(self, start: Point, t_new: float, latest: float) -> Trial:
        system, tolerances = self.system, self._tolerances
        guarded = [
            index
            for index, (species, tolerance) in enumerate(
                zip(system.species, tolerances, strict=True)
            )
            if system.reaction is not None and min([tolerance.field.low, *species.exterior]) >= 0
        ]
        allowed = [each.forecast() for each in tolerances] if self._selector.is_stiff else []
        while True:
            guard = SignGuard(system, guarded)
            stages = Stages(system, start, self.span.after(self.t), latest, guard, allowed)
            try:
                u, estimate = self._selector.method.trial(stages, t_new - self.t)
                fields = [
                    tolerance.survey(*arrays)
                    for tolerance, *arrays in zip(tolerances, start.u, u, estimate, strict=True)
                ]
                if negative := [index for index in guarded if fields[index].low < 0]:
                    u = guard.clip(stages.time(t_new), u, negative)
            except NotFiniteError:
                return Trial(start.u, [], math.inf)
            if not (crossed := guard.crossed()):
                break
            guarded = [index for index in guarded if index not in crossed]
        errors = [
            self._error(index, fields[index], t_new, u[index], estimate[index], index in negative)
            for index in range(len(u))
        ]
        errors += [
            tolerances[i].truncation_error(fields[i], e, self._selector.method.error_order)
            for i, e in stages.truncation.items()
        ]
        for index in negative:
            fields[index] = fields[index]._replace(low=0.0, high=max(fields[index].high, 0.0))
        error = math.nan if math.isnan(sum(errors)) else max(errors)
        return Trial(u, fields, round_up(error / self._rest.tightening))

    def _error(
        self, index: int, field: Survey, t_new: float, u: Field, estimate: Field, clipped: bool
    ) -> float:
        """The error of one species in a trial step, in units of its tolerance."""
        system, tolerance = self.system, self._tolerances[index]
        error, old = tolerance.error(field, self.u[index], u, estimate), tolerance.field
        allowed = tolerance.allowed_in_cell(field)
        if clipped:
            error = max(error, -field.low / allowed)
        elif system.species[index].keeps_sign and not system.is_driven and old.low >= -allowed:
            # The maximum principle shows an error that the estimate can miss.
            error = max(error, (min(old.low, 0.0) - field.low) / allowed)
        if old.low == old.high == 0 and t_new - self.t <= STEP_FROM_NOTHING * self.span.t_end:
            return min(error, 1.0)
        return error
