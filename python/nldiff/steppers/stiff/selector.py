"""Notices stiffness as it comes and goes, and chooses the method for each step.

A run starts with explicit steps. Once their length is near the limit of stability, it tries the
method that removes that limit, and keeps it if it covers time with less work. Work is counted and
never timed, so a run is repeatable.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from ..growth import Stiff
from ..method import Method, Point
from ..system import System
from ..tolerance import LARGEST, Tolerance, round_up
from .diagnosis import Diagnosis
from .exponential import Exponential
from .linear_part import LinearPart
from .rosenbrock import Rosenbrock
from .series import ITERATION_WORK
from .stabilised import Stabilised, stage_count

# Explicit steps are stable up to about this radius · dt, and count as limited from the second.
STABILITY_LIMIT = 3.3
LIMITED = 2.2
# A linear system with no forcing is solved in one exponential step from this radius · time on.
AT_ONCE = 30
# A run that starts with an exponential step gives that this many e-folds of the reaction at most.
FIRST_EFOLDS = 0.2
# The system is probed after this many steps, and then ever less often, but regularly while stiff.
FIRST_REVIEW = 10
REVIEW_STEPS = 12
REVIEW_SHARE = 0.6
LONGEST_STIFF_WAIT = 30
STABILISED_REVIEW_STEPS = 5
# A trial lasts until its step stops growing, but this many steps at least and at most.
TRIAL_STEPS = (6, 20)
STILL_GROWING = 1.3
# A trial is made only if the rest of the run is worth this many of its steps. Steps with Krylov
# solves are so dear that they seldom beat another stiff method, so there it takes more.
TRIAL_WORTH = 12
KRYLOV_TRIAL_WORTH = 50
# A method must be this much cheaper to displace another, and must remove this much of the limit.
HYSTERESIS = 1.3
RELIEF = 4.0
# The work of a step beside its counted evaluations, in evaluations: transforms, probes and passes.
EXPLICIT_STAGES = 6
EXPONENTIAL_WORK = 10
ROSENBROCK_WORK = 8
# A step with Krylov solves takes about this many iterations.
ITERATIONS = 30
KRYLOV_GAIN = 4.5


class Kind(IntEnum):
    EXPLICIT = 0
    EXPONENTIAL = 1
    STABILISED = 2
    ROSENBROCK = 3


# The radius · dt up to which each method is stable in the terms that it takes explicitly.
EXPLICIT_LIMITS = {Kind.EXPLICIT: 3.6, Kind.EXPONENTIAL: 2.7, Kind.ROSENBROCK: 1.8}


@dataclass
class Choice:
    """What a checkpoint keeps of the selector."""

    kind: float = Kind.EXPLICIT
    used: float = 0  # a bit for each kind that has taken a step
    next_review: float = FIRST_REVIEW
    next_trial: float = 0  # the step before which no method is tried
    trial_steps: float = 0  # of the method on trial, counted from 1; else 0
    rival: float = Kind.EXPLICIT  # the method before the trial
    rival_cost: float = 0.0  # its work per unit of time


@dataclass(frozen=True)
class Times:
    """The `last` step and the `planned` one, the `longest` that frames allow, and the time left."""

    last: float
    planned: float
    longest: float
    to_end: float

    @property
    def limiting(self) -> float:
        """The planned step, or 0 if it is not the error that sets the step."""
        return self.planned if self.planned < self.longest else 0.0


class Selector:
    """`mode` is "auto", "explicit" or "stiff"."""

    def __init__(
        self, system: System, explicit: Method, mode: str, tolerances: Sequence[Tolerance] = ()
    ) -> None:
        self._tolerances = tolerances
        self._system, self._explicit, self._mode = system, explicit, mode
        self._parts = [LinearPart(system, index) for index in range(len(system.species))]
        self.choice = Choice()
        self.forget()

    def forget(self) -> None:
        """Drop all that a checkpoint does not keep."""
        self.method = self._explicit
        self._diagnosis: Diagnosis | None = None
        self._cost = 0.0

    @property
    def is_stiff(self) -> bool:
        return self.choice.kind != Kind.EXPLICIT

    def describe(self, sizes: list[float]) -> Stiff | None:
        """What the measure of growth must know of the last step; None if that was explicit."""
        if not self.is_stiff or self._diagnosis is None:
            return None
        diagnosis, method = self._diagnosis, self.method
        held = method.losing if isinstance(method, Rosenbrock) else diagnosis.held
        return Stiff(sizes, diagnosis.coupling, self.choice.kind == Kind.ROSENBROCK, held)

    @property
    def names(self) -> str:
        """Those of the methods that have taken steps."""
        names = self._explicit.name, Exponential.name, Stabilised.name, Rosenbrock.name
        return ", ".join(
            name for kind, name in enumerate(names) if int(self.choice.used) >> kind & 1
        )

    def record(self, dt: float, evaluations: int) -> None:
        """Take note of a step, and of the evaluations that it took with its rejected tries."""
        choice = self.choice
        choice.used = int(choice.used) | 1 << int(choice.kind)
        choice.trial_steps += bool(choice.trial_steps)
        work = float(evaluations)
        if isinstance(self.method, Exponential):
            work = EXPONENTIAL_WORK + work * self.method.product_work
        elif choice.kind == Kind.ROSENBROCK:
            work = ROSENBROCK_WORK + 4 + ITERATION_WORK * max(work - 5, 0)
        self._cost = round_up(min(work / dt, LARGEST))

    def choose(self, t: float, point: Point, steps: int, times: Times, review: bool) -> float:
        """Set `method` for the next step, and return the step to try. `review` forces a probe."""
        choice, dt = self.choice, times.planned
        if self._mode == "explicit":
            return dt
        is_due = review or steps >= choice.next_review
        if not self.is_stiff:
            return self._watch_explicit(t, point, steps, times, is_due)
        if is_due or self._diagnosis is None:
            self._diagnose(t, point, steps)
        if self._cost and not review:
            (self._judge_trial if choice.trial_steps else self._watch_stiff)(steps, times)
        if not self.is_stiff:
            return min(dt, self._stable_step(Kind.EXPLICIT))
        if self.method is self._explicit:
            self.method = self._make(Kind(int(choice.kind)))
        return dt

    def _watch_explicit(
        self, t: float, point: Point, steps: int, times: Times, is_due: bool
    ) -> float:
        system, choice, dt = self._system, self.choice, times.planned
        must = self._mode == "stiff"
        if not must and (steps < choice.next_trial or times.to_end < TRIAL_WORTH * dt):
            return dt
        linear = max(part.radius for part in self._parts)
        is_linear = not system.is_driven and all(species.is_linear for species in system.species)
        at_once = is_linear and all(part.has_real_spectrum for part in self._parts)
        at_once &= linear * times.longest > LIMITED and linear * times.to_end > AT_ONCE
        if not (must or at_once or is_due or linear * times.limiting > LIMITED):
            return dt
        choice.next_review = steps + max(REVIEW_STEPS, int(REVIEW_SHARE * steps))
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
                self.choice.next_trial = steps + max(REVIEW_STEPS, int(REVIEW_SHARE * steps))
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
        return next((k for k in Kind if k > kind and self._stable_step(k) >= needed), None)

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
        wait = min(max(REVIEW_STEPS, int(REVIEW_SHARE * steps)), LONGEST_STIFF_WAIT)
        often = self.choice.kind == Kind.STABILISED
        self.choice.next_review = steps + (STABILISED_REVIEW_STEPS if often else wait)

    def _switch(self, kind: Kind, steps: int, on_trial: bool) -> None:
        choice = self.choice
        choice.rival, choice.rival_cost = choice.kind, self._cost or LARGEST
        choice.kind, choice.trial_steps = kind, on_trial
        self.method, self._cost = self._make(kind), 0.0
        self._plan_review(steps)

    def _make(self, kind: Kind) -> Method:
        if kind == Kind.EXPLICIT:
            return self._explicit
        assert self._diagnosis is not None
        if kind == Kind.STABILISED:
            return Stabilised(self._radius())
        return (Exponential if kind == Kind.EXPONENTIAL else Rosenbrock)(self._diagnosis)
