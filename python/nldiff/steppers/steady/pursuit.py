"""Follows the run until a stable root is so near that the rest of the way cannot matter."""

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.types import Field, Float64
from ..adaptive import Adaptive
from ..loop import Checkpoint, march
from ..method import Point
from ..system import NotFiniteError, System
from .course import Course
from .descent import descend
from .equation import Equation
from .freedom import Freedom
from .newton import Newton
from .relaxation import relax
from .shortcuts import NoSteadyStateError
from .stability import Stability

# The run goes in legs, each of which ends this many times as late as the last.
LEG_GROWTH = 16.0
MOST_LEGS = 24
# After this many legs in a row without movement, the tolerance is tightened.
STILL_LEGS = 5
MOST_STEPS = 100_000
# A run crawls if this many steps hardly move it, and add less than this share to its time.
CRAWL_STEPS, CRAWL_SHARE = 1000, 1e-3
# A field blows up once it is this many times 1 and its start.
BLOW_UP = 1e40
# The run is reviewed after a step, or after this share of those so far.
REVIEW_SHARE = 0.1
# After a failure, the next attempt waits for this share more steps.
RETRY_SHARE = 0.3
# A root is near within this share of the course's scale. For one field with a pointwise reaction,
# it is so within the second share if Newton's first step comes as close as `STRAIGHT` says.
NEAR, NEAR_IF_STRAIGHT = 0.01, 0.1
STRAIGHT = 0.25
# A mass that has changed by more than this share of that scale was not conserved after all.
MOST_DRIFT = 1e-3
# Newton's pseudo-time step spans this many times the run so far, and the reaction's time.
RUN_TIMES = 30.0
REACTION_TIMES = 1e3
# A run that is still within this share of a saddle after this many e-folds will stay there.
STAYS, SADDLE_EFOLDS = 1e-3, 40.0
# A value below this share of the largest can grow for all those e-folds, and not be seen.
HIDDEN = 1e-6
# Swings below this many tolerances are the steps' own, and a tighter tolerance shrinks them.
CHATTER = 100.0
TIGHTENING = 0.01
TIGHTEST_RTOL = 1e-10


@dataclass
class Saddle:
    """A root with a mode of this `eigenvalue`, which the run is given `until` then to leave."""

    point: Point
    eigenvalue: complex
    until: float


class Pursuit:
    """`system` takes the steps, and has the schemes that the user chose."""

    def __init__(self, system: System, equation: Equation, start: Point) -> None:
        self._system, self._equation, self._start = system, equation, start
        self._course = Course(equation, start.u)
        self._rtol = Adaptive().rtol
        self._limits = BLOW_UP * np.maximum(equation.sizes(start.u), 1.0)
        self._reviewed, self._reviewed_residuals = start, equation.norms(start.rhs)
        self._next_review = self._next_attempt = 0
        self._mark = start.u, 0.0
        self._saddle: Saddle | None = None
        self._found: Point | None = None
        self._must_restart = False
        # `march` counts time from its last fresh start, which was at `_origin`.
        self._origin = 0.0
        self._resume: tuple[float, Checkpoint] | None = None
        self.steps = 0
        # The names of the methods that took the steps, and of the one that found the root.
        self.methods: dict[str, None] = {}
        self.finish = ""

    def settle(self) -> Field:
        """The steady state. Raises `NoSteadyStateError` if the run has none."""
        equation, state, t = self._equation, self._start.u, 0.0
        if (self._reviewed_residuals <= equation.goals(self._start)).all():
            self._attempt(self._start, 0.0)
        leg, legs, still_legs = self._first_leg(), 0, 0
        while self._found is None:
            if legs == MOST_LEGS:
                raise self._failure(f"the run is still on its way at t = {t:.3g}")
            before, (state, t) = state, self._march(state, t, leg)
            if self._found is None and not self._must_restart:
                legs, leg = legs + 1, (LEG_GROWTH - 1) * t
                moved = equation.sizes(state - before)
                is_still = (moved <= CHATTER * self._rtol * self._course.scales()).all()
                still_legs = still_legs + 1 if is_still else 0
                if is_still and self._saddle is None:
                    self._attempt(equation.point(state), t)
                if still_legs == STILL_LEGS and self._found is None:
                    # Very long steps can stand still where the equation does not.
                    t, still_legs = t / LEG_GROWTH**STILL_LEGS, 0
                    self._saddle = None
                    self._tighten()
            if self._must_restart:
                self._origin, self._resume, leg = t, None, t
                if self._saddle is not None:
                    leg = max(self._saddle.until - t, 1 / abs(self._saddle.eigenvalue))
        return self._found.u

    def _march(self, state: Field, t: float, leg: float) -> tuple[Field, float]:
        """One leg of the run, and the time at which it ended."""

        def keep(time: float, state: Field, checkpoint: Checkpoint) -> None:
            self._resume = time, checkpoint

        max_dt = None if self._saddle is None else 1 / abs(self._saddle.eigenvalue)
        stepper = Adaptive(self._rtol, max_dt=max_dt)
        end, self._must_restart = t - self._origin + leg, False
        outcome = march(
            self._system,
            state,
            end,
            stepper,
            np.array([end]),
            keep,
            resume=self._resume,
            callback=self._watch,
        )
        self.methods |= dict.fromkeys(filter(None, outcome.stats.method.split(", ")))
        if outcome.failure is not None:
            raise self._failure(outcome.failure, outcome.u)
        return outcome.u, self._origin + outcome.t

    def _tighten(self) -> None:
        if self._rtol <= TIGHTEST_RTOL:
            raise self._failure("the run comes to rest, but no root was found there")
        self._rtol *= TIGHTENING
        self._course.restart()
        self._must_restart = True

    def _first_leg(self) -> float:
        """Some times that in which the fastest species changes by its own size."""
        equation, start = self._equation, self._start
        sizes, speeds = equation.sizes(start.u), equation.sizes(start.rhs)
        rates = speeds[sizes > 0] / sizes[sizes > 0]
        rate = max([*rates, equation.diagnose(start).reaction_radius]) or speeds.max()
        return LEG_GROWTH / float(rate)

    def _failure(self, message: str, state: Field | None = None) -> NoSteadyStateError:
        point = self._reviewed
        if state is not None:
            with contextlib.suppress(NotFiniteError):
                point = self._equation.point(state)
        return NoSteadyStateError(message, point)

    def _watch(self, time: float, fields: Any) -> bool:
        """Look at the state after a step. True ends the leg."""
        equation, t = self._equation, self._origin + time
        state = np.stack(list(fields.values())) if self._system.names else fields[None]
        self.steps += 1
        self._course.record(state)
        if (equation.sizes(state) > self._limits).any():
            raise self._failure(f"the run grows without bound, as seen at t = {t:.3g}", state)
        if self.steps >= MOST_STEPS:
            raise self._failure(f"the run has not settled after {self.steps} steps", state)
        if self.steps % CRAWL_STEPS == 0:
            (before, then), self._mark = self._mark, (state, t)
            is_still = (equation.sizes(state - before) <= NEAR * self._course.scales()).all()
            if is_still and 0 < t - then < CRAWL_SHARE * t:
                raise self._failure(f"the run crawls at t = {t:.3g}, as if f jumped there", state)
        is_due = self._saddle is not None and t >= self._saddle.until
        if self.steps >= self._next_review or is_due:
            self._next_review = self.steps + int(REVIEW_SHARE * self.steps)
            self._review(equation.point(state), t)
        return self._found is not None or self._must_restart

    def _review(self, point: Point, t: float) -> None:
        equation, scales = self._equation, self._course.scales()
        moved, residuals = equation.sizes(point.u - self._reviewed.u), equation.norms(point.rhs)
        fall = self._reviewed_residuals - residuals
        earlier, self._reviewed, self._reviewed_residuals = self._reviewed, point, residuals
        if self._saddle is not None:
            self._watch_saddle(self._saddle, point, t, scales)
        elif self.steps >= self._next_attempt:
            # Near a root, the way that is left goes with the residual.
            reach = self._reach(point) * scales
            if ((moved * residuals <= reach * fall) | (moved <= reach / 10)).all():
                self._attempt(point, t, earlier)
                self._next_attempt = self.steps + 1 + int(RETRY_SHARE * self.steps)
        swings = self._course.lasting_swings()
        if swings is None or self._found is not None:
            return
        if (swings > CHATTER * self._rtol * np.maximum(scales, equation.sizes(point.u))).any():
            raise self._failure(f"the run keeps oscillating, as seen up to t = {t:.3g}")
        self._tighten()

    def _watch_saddle(self, saddle: Saddle, point: Point, t: float, scales: Float64) -> None:
        equation = self._equation
        distances = equation.sizes(point.u - saddle.point.u)
        if (distances <= 2 * self._reach(point) * scales).all():
            if t < saddle.until:
                return
            rate, sizes = saddle.eigenvalue.real, np.abs(point.u)
            is_hidden = sizes < HIDDEN * equation.sizes(point.u).reshape(
                -1, *[1] * (sizes.ndim - 1)
            )
            grows = point.rhs * np.sign(point.u) > rate / 10 * sizes
            if equation.team.any((is_hidden & grows).any()):
                saddle.until = t + SADDLE_EFOLDS / rate
                return
            if (distances <= STAYS * scales).all():
                self._found = saddle.point
        self._saddle, self._must_restart = None, True

    def _reach(self, point: Point) -> float:
        is_simple = len(point.u) == 1 and not self._equation.diagnose(point).coupling
        return NEAR_IF_STRAIGHT if is_simple and self._system.species[0].is_linear else NEAR

    @cached_property
    def _first_freedom(self) -> Freedom:
        return Freedom(self._equation, self._start, self._equation.diagnose(self._start))

    def _without_drift(self, point: Point, freedom: Freedom, scales: Float64) -> Point:
        """Stiff steps keep the mass of the whole domain, but that of an island only nearly."""
        drift = freedom.drift(point.u - self._start.u, self._first_freedom)
        if drift is None or (self._equation.sizes(drift) > MOST_DRIFT * scales.max()).any():
            return point
        state = point.u - drift
        np.maximum(state, 0, out=state, where=point.u >= 0)
        return self._equation.point(state)

    def _attempt(self, point: Point, t: float, earlier: Point | None = None) -> None:
        """Look for a root near this point, and take it if it is stable."""
        equation, scales = self._equation, self._course.scales()
        diagnosis, species = equation.diagnose(point), self._system.species[0]
        freedom = Freedom(equation, point, diagnosis)
        point = self._without_drift(point, freedom, scales)
        newton = Newton(equation, point, freedom)
        rate = diagnosis.reaction_radius
        tau = max(RUN_TIMES * t, REACTION_TIMES / rate if rate else 0.0)
        has_energy = len(point.u) == 1 and species.is_even and not diagnosis.coupling

        def is_near(root: Point) -> bool:
            return bool((equation.sizes(root.u - point.u) <= NEAR * scales).all())

        root, method = None, ""
        if not (has_energy and species.has_cusp):
            found = newton.solve(point, tau or 1.0, self._reach(point) * scales)
            if found is not None and (is_near(found.point) or found.bend <= STRAIGHT):
                root, method = found.point, "Newton"
        if root is None and has_energy and not species.is_linear:
            end, is_root = descend(equation, point, freedom, NEAR * scales)
            if is_root and is_near(end):
                root, method = end, "L-BFGS"
        if root is None and earlier is not None:
            relaxed = relax(equation, earlier, point)
            if relaxed is not None and is_near(relaxed):
                root, method = relaxed, "relaxation"
        if root is None:
            # A reaction such as −sign(u) ends a decay in a finite time, with no Jacobian there.
            emptied = equation.emptied(point.u, equation.sizes(point.u) <= NEAR * scales)
            if emptied is None or (equation.norms(emptied.rhs) > equation.goals(emptied)).any():
                return
            root = emptied
        self.finish = method
        mode = None
        if not (has_energy and species.has_cusp):
            stability = Stability(equation, newton, root, t)
            mode = None if stability.is_proved() else stability.growing_mode(point.u - root.u)
        if mode is None:
            self._found = root
        elif mode.real > 0 and math.isfinite(until := t + SADDLE_EFOLDS / mode.real):
            self._saddle, self._must_restart = Saddle(root, mode, until), True
