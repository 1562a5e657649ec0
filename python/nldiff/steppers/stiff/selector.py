"""Notices stiffness as it comes and goes, and chooses the method for each step.

A run starts with explicit steps. Once their length is near the limit of stability, it tries the
method that removes that limit, and keeps it if it covers time with less work. Work is counted and
never timed, so a run is repeatable.
"""

import math
from collections.abc import Sequence

from ..growth import Stiff
from ..method import Method, Point
from ..system import System
from ..tolerance import LARGEST, Tolerance, round_up
from . import exponential
from .choice import Choice, Kind, Times
from .diagnosis import Diagnosis
from .exponential import Exponential
from .handover import Handover
from .linear_part import LinearPart
from .multistep import SemiImplicitBdf
from .rosenbrock import Rosenbrock
from .series import ITERATION_WORK, SPARSE_PRODUCT_WORK
from .stabilised import Stabilised, stage_count

# Explicit steps are stable up to about this radius · dt.
STABILITY_LIMIT = 3.3
# They count as limited by that from this radius · dt on.
LIMITED = 2.2
# The radius · dt up to which each method is stable in the terms that it takes explicitly.
EXPLICIT_LIMITS = {
    Kind.EXPLICIT: 3.6,
    Kind.EXPONENTIAL: exponential.EXPLICIT_LIMIT,
    Kind.ROSENBROCK: 1.8,
}
# A linear system with no forcing is solved in one exponential step from this radius · time on.
AT_ONCE = 30
# A run that starts with an exponential step gives that this many e-folds of the reaction at most.
FIRST_EFOLDS = 0.2
# Probes of the system lie at least this many steps apart.
REVIEW_STEPS = 12
# They wait for this share of the steps so far, if that is longer.
REVIEW_SHARE = 0.6
# While the system is stiff, they wait no longer than this many steps.
LONGEST_STIFF_WAIT = 30
# Stabilised steps need the present radius, so they have a probe after every so many.
STABILISED_REVIEW_STEPS = 5
# A trial lasts until its step stops growing, but this many steps at least and at most.
TRIAL_STEPS = (6, 20)
# A step still grows if the next is this many times as long.
STILL_GROWING = 1.3
# A trial is made only if the rest of the run is worth this many of its steps.
TRIAL_WORTH = 12
# Steps with Krylov solves are so dear that they seldom beat another stiff method.
KRYLOV_TRIAL_WORTH = 50
# A method must be this much cheaper to displace another.
HYSTERESIS = 1.3
# A method is tried only if its limit of stability is this many times as long.
RELIEF = 4.0
# The work of a step beside its counted products, in evaluations: transforms, probes and passes.
EXPLICIT_STAGES = 6
EXPONENTIAL_WORK = 10
ROSENBROCK_WORK = 12
MULTISTEP_WORK = 5
# A Rosenbrock step makes this many evaluations beside those of its solves.
ROSENBROCK_EVALUATIONS = 5
# A step with Krylov solves takes about this many iterations.
ITERATIONS = 30
# Those solves pay only for a step that is this many times as long as one without them.
KRYLOV_GAIN = 4.5


class Selector:
    """`mode` is "auto", "explicit" or "stiff"."""

    def __init__(
        self, system: System, explicit: Method, mode: str, tolerances: Sequence[Tolerance]
    ) -> None:
        self._tolerances = tolerances
        self._system, self._explicit, self._mode = system, explicit, mode
        self._parts = [LinearPart(system, index) for index in range(len(system.species))]
        self._is_linear = not system.is_driven and all(each.is_linear for each in system.species)
        self.choice = Choice()
        self.forget()

    def forget(self) -> None:
        """Drop all that a checkpoint does not keep."""
        self.method = self._explicit
        self._diagnosis: Diagnosis | None = None
        self._handover = Handover(self._system, self._tolerances)
        self._cost = 0.0

    @property
    def is_stiff(self) -> bool:
        return bool(self.choice.kind)

    def describe(self, sizes: list[float]) -> Stiff | None:
        """What the measure of growth must know of the last step; None if that was explicit."""
        if not self.is_stiff or self._diagnosis is None:
            return None
        diagnosis, method = self._diagnosis, self.method
        held = method.losing if isinstance(method, Rosenbrock) else diagnosis.held
        is_rough = self.choice.kind == Kind.ROSENBROCK or (
            self.choice.kind == Kind.MULTISTEP and not diagnosis.has_any_tails
        )
        return Stiff(sizes, diagnosis.coupling, is_rough, held)

    @property
    def names(self) -> str:
        """Those of the methods that have taken steps."""
        stiff = Exponential, Stabilised, Rosenbrock, SemiImplicitBdf
        names = self._explicit.name, *(method.name for method in stiff)
        return ", ".join(
            name for kind, name in enumerate(names) if int(self.choice.used) >> kind & 1
        )

    def record(self, dt: float, evaluations: int) -> None:
        """Take note of a step, and of the evaluations that it took with its rejected tries."""
        choice = self.choice
        choice.used = int(choice.used) | 1 << int(choice.kind)
        choice.trial_steps += bool(choice.trial_steps)
        work = self._stiff_work(dt, evaluations) if choice.kind else evaluations
        self._cost = round_up(min(work / dt, LARGEST))

    def _stiff_work(self, dt: float, evaluations: int) -> float:
        work, sparse = float(evaluations), 0
        for part in self._parts:
            sparse, part.sparse_products = sparse + part.sparse_products, 0
        if isinstance(self.method, SemiImplicitBdf):
            work = MULTISTEP_WORK * self.method.tries + self.method.solve_work
            self._handover.record(work, dt)
        elif isinstance(self.method, Exponential):
            work = EXPONENTIAL_WORK + work * self.method.product_work
        elif self.choice.kind == Kind.ROSENBROCK:
            iterations = max(work - sparse - ROSENBROCK_EVALUATIONS, 0)
            work = ROSENBROCK_WORK + ITERATION_WORK * iterations + SPARSE_PRODUCT_WORK * sparse
        return work

    def choose(self, t: float, point: Point, steps: int, times: Times, review: bool) -> float:
        """Set `method` for the next step, and return the step to try. `review` forces a probe."""
        choice, dt = self.choice, times.planned
        if self._mode == "explicit":
            return dt
        is_due = review or steps >= choice.next_review
        if not self.is_stiff:
            return self._watch_explicit(t, point, steps, times, is_due)
        if choice.kind == Kind.MULTISTEP:
            return self._watch_multistep(t, point, steps, times, is_due and not review)
        if is_due or self._diagnosis is None:
            self._diagnose(t, point, steps)
        if self._cost and not review:
            (self._judge_trial if choice.trial_steps else self._watch_stiff)(steps, times)
        if not self.is_stiff:
            return min(dt, self._stable_step(Kind.EXPLICIT))
        if self.method is self._explicit:
            self.method = self._make(Kind(int(choice.kind)))
        if choice.kind != Kind.EXPONENTIAL or review:
            return dt
        assert self._diagnosis is not None
        if not self._handover.is_ready(self._diagnosis, choice, point, steps, times):
            return dt
        self._switch(Kind.MULTISTEP, steps, on_trial=False)
        return self._handover.first_step(choice, steps, times)

    def _watch_multistep(
        self, t: float, point: Point, steps: int, times: Times, is_due: bool
    ) -> float:
        method, choice = self.method, self.choice
        if isinstance(method, SemiImplicitBdf) and method.continues_at(point):
            if is_due or (method.watches_growth and method.diagnosis.is_outdated(t, point)):
                self._diagnosis = Diagnosis(self._system, self._parts, t, point, self._diagnosis)
                self._diagnosis.settle(with_radius=False)
                method.diagnosis = self._diagnosis
                self._plan_review(steps)
            dt = self._handover.step_of_return(method, choice, steps, times)
            if dt is None:
                return times.planned
        else:  # A frame, a stop or a guard has cut off the earlier steps.
            dt, choice.next_handover = times.planned, steps
        del method
        self._diagnose(t, point, steps)
        self._switch(Kind.EXPONENTIAL, steps, on_trial=False)
        return dt

    def _watch_explicit(
        self, t: float, point: Point, steps: int, times: Times, is_due: bool
    ) -> float:
        system, choice, dt = self._system, self.choice, times.planned
        must = self._mode == "stiff"
        is_linear, is_short = self._is_linear, times.to_end < TRIAL_WORTH * dt
        if not must and (steps < choice.next_trial or (is_short and not is_linear)):
            return dt
        linear = max(part.radius for part in self._parts)
        at_once = is_linear and all(part.has_real_spectrum for part in self._parts)
        at_once &= linear * times.longest > LIMITED and linear * times.to_end > AT_ONCE
        if is_short and not (must or at_once):
            return dt
        if not (must or at_once or is_due or linear * times.limiting > LIMITED):
            return dt
        choice.next_review = steps + _wait(steps)
        diagnosis = Diagnosis(system, self._parts, t, point)
        if not (must or at_once):
            radius = linear + diagnosis.reaction_radius
            # The bound from the range of the field spares most runs the dearer probe.
            for index, species in enumerate(system.species):
                if not (species.is_linear or species.has_cusp):
                    safe = system.stable_dt(index, t, point.u[index])
                    if 2 * times.limiting > safe * (STABILITY_LIMIT - radius * times.limiting):
                        radius += diagnosis.nonlinear_radii[index]
            if radius * times.limiting < LIMITED:
                return dt
        diagnosis.settle()
        self._diagnosis = diagnosis
        kind = self._relief(Kind.EXPLICIT)
        if kind is None and must:
            kind = Kind.ROSENBROCK
        if kind is None or not (must or at_once or self._is_worth(kind, times)):
            choice.next_trial = choice.next_review
            return dt
        self._switch(kind, steps, on_trial=not (must or at_once))
        if kind == Kind.EXPONENTIAL and steps == 0 and diagnosis.reaction_radius > 0:
            return min(dt, FIRST_EFOLDS / diagnosis.reaction_radius)
        return times.longest if is_linear and kind == Kind.EXPONENTIAL else dt

    def _judge_trial(self, steps: int, times: Times) -> None:
        choice = self.choice
        if choice.trial_steps <= TRIAL_STEPS[0]:
            return
        is_growing = times.limiting > STILL_GROWING * times.last
        if self._cost < choice.rival_cost:
            choice.trial_steps = 0
        elif choice.trial_steps > TRIAL_STEPS[1] or not is_growing:
            self._switch(Kind(int(choice.rival)), steps, on_trial=False)
            choice.next_trial = steps + max(int(REVIEW_SHARE * steps), TRIAL_STEPS[1])

    def _watch_stiff(self, steps: int, times: Times) -> None:
        kind, dt = Kind(int(self.choice.kind)), times.last
        if times.planned < STILL_GROWING * dt or times.planned > times.longest:
            # Explicit steps are of a higher order, so they may be twice as long.
            explicit_dt = min(2 * dt, times.longest, self._stable_step(Kind.EXPLICIT))
            if self._mode == "auto" and self._cost * explicit_dt > HYSTERESIS * EXPLICIT_STAGES:
                self._switch(Kind.EXPLICIT, steps, on_trial=False)
                self.choice.next_trial = steps + _wait(steps)
                return
        if steps < self.choice.next_trial:
            return
        other = None
        if kind == Kind.ROSENBROCK:
            cheaper = (Kind.EXPONENTIAL, Kind.STABILISED)
            other = next((k for k in cheaper if self._stable_step(k) > RELIEF * dt), None)
        elif self._stable_step(kind) * LIMITED < STABILITY_LIMIT * times.limiting:
            other = self._relief(kind)
        if other is not None and self._is_worth(other, times):
            self._switch(other, steps, on_trial=True)

    def _stable_step(self, kind: Kind) -> float:
        """The longest step that a method's explicit terms allow; 0 if it does not apply."""
        diagnosis = self._diagnosis
        assert diagnosis is not None
        every = range(len(self._parts))
        if kind == Kind.STABILISED:
            is_real = all(species.is_even for species in self._system.species)
            applies = is_real and max(diagnosis.nonlinear_radii) > diagnosis.reaction_radius
            return Stabilised(self._radius()).longest_step if applies else 0.0
        if kind == Kind.ROSENBROCK:
            radius = self._left_explicit() + diagnosis.coupling - diagnosis.implicit_coupling
        elif kind == Kind.EXPONENTIAL:
            if not any(map(diagnosis.exponential_part, every)):
                return 0.0
            radius = max(map(diagnosis.remainder_radius, every)) + diagnosis.reaction_radius
        else:
            radius = self._radius()
        return STABILITY_LIMIT / radius if radius > 0 else math.inf

    def _left_explicit(self) -> float:
        """The largest radius of an exchange that Rosenbrock's method cannot solve for."""
        diagnosis = self._diagnosis
        assert diagnosis is not None
        every = range(len(self._parts))
        return max(
            0.0 if diagnosis.implicit_radius(i) else diagnosis.exchange_radius(i) for i in every
        )

    def stable_step(self, planned: float) -> float:
        """The longest step that the present method may take, or had better take.

        Beyond its limit of stability an explicit exchange makes ripples, which the error's norm
        sees only once they are large. A reaction could grow a population from them.
        """
        kind, diagnosis = self.choice.kind, self._diagnosis
        if isinstance(self.method, SemiImplicitBdf):
            return self.method.stable_step(planned)
        if self._system.reaction is None or kind == Kind.STABILISED:
            return self.method.longest_step
        if kind == Kind.EXPLICIT or diagnosis is None:
            radius = max(part.likely_radius for part in self._parts)
        elif kind == Kind.EXPONENTIAL:
            radius = max(map(diagnosis.remainder_radius, range(len(self._parts))))
        else:
            radius = self._left_explicit()
            # Krylov solves pay only for a step that is several times as long as they would spare.
            mild = max(map(diagnosis.implicit_radius, range(len(self._parts))))
            if mild * planned < KRYLOV_GAIN * EXPLICIT_LIMITS[Kind.ROSENBROCK]:
                radius = max(radius, mild)
        return EXPLICIT_LIMITS[Kind(int(kind))] / radius if radius > 0 else math.inf

    def _radius(self) -> float:
        """That of the whole Jacobian."""
        assert self._diagnosis is not None
        exchange = max(map(self._diagnosis.exchange_radius, range(len(self._parts))))
        return exchange + self._diagnosis.reaction_radius

    def _relief(self, kind: Kind) -> Kind | None:
        """The simplest method that allows far longer steps than this one."""
        needed = RELIEF * self._stable_step(kind)
        return next(
            (k for k in Kind if kind < k < Kind.MULTISTEP and self._stable_step(k) >= needed), None
        )

    def _is_worth(self, kind: Kind, times: Times) -> bool:
        """Whether the rest of the run could repay a trial of this method."""
        assert self._diagnosis is not None
        work, steps = float(EXPLICIT_STAGES + EXPONENTIAL_WORK), TRIAL_WORTH
        if kind == Kind.STABILISED:
            work = stage_count(self._radius(), RELIEF * times.planned)
        elif kind == Kind.ROSENBROCK:
            rate = self._radius() - self._diagnosis.reaction_radius
            if max(rate, self._diagnosis.coupling) * times.planned > 1:
                work += ITERATION_WORK * ITERATIONS
                steps = KRYLOV_TRIAL_WORTH if self.is_stiff else TRIAL_WORTH
        cost = self._cost or EXPLICIT_STAGES / times.planned
        return cost * times.to_end > steps * work and cost * times.longest > work

    def _diagnose(self, t: float, point: Point, steps: int) -> None:
        self.method = self._explicit
        self._diagnosis = Diagnosis(self._system, self._parts, t, point, self._diagnosis)
        self._diagnosis.settle()
        self._plan_review(steps)

    def _plan_review(self, steps: int) -> None:
        wait = min(_wait(steps), LONGEST_STIFF_WAIT)
        if self.choice.kind == Kind.STABILISED:
            wait = STABILISED_REVIEW_STEPS
        self.choice.next_review = steps + wait

    def _switch(self, kind: Kind, steps: int, on_trial: bool) -> None:
        choice = self.choice
        choice.rival, choice.rival_cost = choice.kind, self._cost or LARGEST
        choice.kind, choice.trial_steps = kind, on_trial
        self.method, self._cost = self._make(kind), 0.0
        self._handover.forget()
        self._plan_review(steps)

    def _make(self, kind: Kind) -> Method:
        if kind == Kind.EXPLICIT:
            return self._explicit
        assert self._diagnosis is not None
        if kind == Kind.STABILISED:
            return Stabilised(self._radius())
        if kind == Kind.MULTISTEP:
            return self._handover.method(self._diagnosis)
        return (Exponential if kind == Kind.EXPONENTIAL else Rosenbrock)(self._diagnosis)


def _wait(steps: int) -> int:
    """The steps from one probe or trial to the next."""
    return max(REVIEW_STEPS, int(REVIEW_SHARE * steps))
