"""Chooses the method and the length of an adaptive run's next step."""

import math

from . import smoothing
from .base import Span
from .controller import Controller, landing
from .explicit import Explicit
from .growth import Growth
from .method import Method, Point
from .stiff.choice import Times
from .stiff.selector import Selector
from .system import System
from .tolerance import LARGEST, Tolerance, round_up

# The first step is this many times rtol to the power 1 / order, in units of the time in which a
# field changes by its own range.
FIRST_STEP = 2.5
# Adams' method starts at order 2, with this many times the root of rtol in the same units.
FIRST_ADAMS_STEP = 4.0
# At a cusp it stays at that order, so its first step may be as long as those that follow.
FIRST_ADAMS_STEP_AT_CUSP = 8.0
# If no field gives a scale, the first step is this share of the run.
BLIND_FIRST_STEP = 1e-3
# A forcing may soon outweigh the first du/dt, so its first step is at most this share of the run.
LONGEST_DRIVEN_FIRST_STEP = 1e-2
# The first step and the limits of growth follow rtol only up to this. Longer ones are unstable.
LOOSEST_PLANNED_RTOL = 1e-3
# The selector reasons about the usual pair, whose stable step is this many of Adams' method.
ADAMS_STEPS_IN_PAIR = 3.0
# The usual pair's stable step is this many of the pair at a front.
FRONT_STEPS_IN_PAIR = 1.13
# Probes for stiffness cost as much as several Adams steps, so they wait for this many steps.
LEAST_STEPS_TAKEN = 20
# Those probes are made only if this many steps are left.
LEAST_STEPS_LEFT = 60
# There are no probes while growth would allow steps of no more than this factor longer.
GROWTH_MARGIN = 1.5


class Planner:
    """`controller.dt` is the next step, once `choose` has given its method."""

    def __init__(
        self,
        system: System,
        span: Span,
        tolerances: list[Tolerance],
        rtol: float,
        atol: float | None,
        max_dt: float,
        mode: str,
    ) -> None:
        self._system, self._span, self._tolerances = system, span, tolerances
        self._max_dt, self._mode = max_dt, mode
        has_cusp = any(species.has_cusp for species in system.species)
        self._rtol = rtol if has_cusp else min(rtol, LOOSEST_PLANNED_RTOL)
        self.controller = Controller()
        self.growth = Growth()
        self.explicit = Explicit(system)
        self.selector = Selector(system, self.explicit.usual, mode, tolerances)
        self.is_stiff = False
        self._stable_step = 0.0  # of the usual pair, once known
        self._could_smooth = (
            atol is None and mode != "stiff" and smoothing.could_smooth(system, rtol)
        )
        self._looseness = smoothing.usual_looseness(system.species[0]) if self._could_smooth else 1

    def restart(self, t: float) -> None:
        """Go on from a frame at time `t`, with only what its checkpoint holds."""
        self._frame_time, self.is_stiff = t, self.selector.is_stiff
        self._smooths = self._could_smooth and smoothing.smooths(self._system, self._tolerances[0])
        self.explicit.adams.forget()

    @property
    def names(self) -> str:
        """Those of the methods that have taken steps."""
        usual = self.explicit.usual.name
        stiff = [name for name in self.selector.names.split(", ") if name not in ("", usual)]
        return ", ".join([*self.explicit.names, *stiff])

    def begin(self, speeds: list[float]) -> None:
        """Plan the first step, from the largest |du/dt| of each species."""
        share = FIRST_STEP * self._rtol ** (1 / self.explicit.usual.error_order)
        if self._smooths:
            is_smooth = self.explicit.adams.order == 3
            first = FIRST_ADAMS_STEP if is_smooth else FIRST_ADAMS_STEP_AT_CUSP
            share = first * math.sqrt(self._rtol)
        steps = []
        for species, tolerance, speed in zip(
            self._system.species, self._tolerances, speeds, strict=True
        ):
            field = tolerance.field
            tolerance.history.peak = min(field.deviation, LARGEST)
            spread = species.spread(field.low, field.high)
            if speed > 0 and spread > 0:
                steps.append(round_up(share * spread / speed))
        t_end = self._span.t_end
        longest = LONGEST_DRIVEN_FIRST_STEP * t_end if self._system.is_driven else LARGEST
        dt = min(*steps, longest) if steps else BLIND_FIRST_STEP * t_end
        self.controller.dt = max(dt, math.ulp(0.0))

    def choose(self, start: Point, steps: int, target: float, review: bool) -> Method:
        """The method for a step from `start`. `review` forces a new look at the system."""
        controller, explicit = self.controller, self.explicit
        method = explicit.at_front if self.growth.leading_edge else explicit.usual
        may_switch = self._mode != "explicit"
        if self._smooths:
            steps_left = (self._span.t_end - start.t) / controller.dt
            is_long = steps >= LEAST_STEPS_TAKEN and steps_left > LEAST_STEPS_LEFT
            method, may_switch = explicit.adams, self.is_stiff or (may_switch and is_long)
        elif self._mode == "auto" and not self.is_stiff and self._system.reaction is not None:
            by_growth, dt = self._limits(method)
            if by_growth <= GROWTH_MARGIN * dt:
                controller.dt = dt  # No other method gets a rate of growth right in longer steps.
                return method
        if may_switch:
            method = self._consult_selector(method, start, steps, target, review)
        if method is explicit.adams:
            self._loosen(start.t, steps, target)
        else:
            controller.dt = self._limits(method)[1]
        return method

    def _limits(self, method: Method) -> tuple[float, float]:
        """The longest step that growth allows, and the planned one within that and stability."""
        dt, by_growth = self.controller.dt, self.growth.longest_step(method, self._rtol)
        if self.is_stiff:
            stable = self.selector.stable_step(dt)
        else:
            self._stable_step = stable = self._stable_step or self.selector.stable_step(dt)
            if method is not self.explicit.usual:
                stable /= FRONT_STEPS_IN_PAIR
        dt = dt if dt < stable else stable
        return by_growth, dt if dt < by_growth else by_growth

    def _loosen(self, t: float, steps: int, target: float) -> None:
        """Tell Adams' method how little its errors will count at `target`."""
        adams, species = self.explicit.adams, self._system.species[0]
        left, adams.wanted_at = (target - t) / (target - self._frame_time), target
        if self._span.may_stop:  # A callback may make any state the result.
            left, adams.wanted_at = smoothing.STEADY_SHARE_LEFT, t
        usual = self._looseness * smoothing.share_of_looseness(species.p, steps, left)
        adams.looseness = smoothing.looseness(self._tolerances[0], usual)

    def _consult_selector(
        self, explicit: Method, start: Point, steps: int, target: float, review: bool
    ) -> Method:
        """The selector's method if that is a stiff one, or else this explicit one."""
        controller, selector, t = self.controller, self.selector, start.t
        was_stiff, before = self.is_stiff, selector.method
        ratio = ADAMS_STEPS_IN_PAIR if explicit is self.explicit.adams else 1.0
        stretch = 1.0 if was_stiff else ratio
        by_growth = self.growth.longest_step(before if was_stiff else explicit, self._rtol)
        planned, longest = min(stretch * controller.dt, by_growth), min(target - t, self._max_dt)
        times = Times(stretch * controller.last_dt, planned, longest, self._span.t_end - t)
        dt = selector.choose(self._span.after(t), start.as_evaluated(), steps, times, review)
        method, self.is_stiff = selector.method, selector.is_stiff
        if method.name != before.name:
            controller.last_error = 0.0  # Another method's error shows no trend of this one's.
            self.explicit.adams.forget()
        controller.dt = dt if self.is_stiff else dt / ratio
        return method if self.is_stiff else explicit

    def short_pairs(self, t: float, steps: int, target: float) -> list[Method]:
        """The cheap pairs to try first, if the step goes from a frame straight to `target`."""
        if t != self._frame_time or self.is_stiff or self._smooths or not steps:
            return []
        dt = target - t
        if landing(t, target, self.controller.dt, self._max_dt) != target:
            return []
        pairs = self.explicit.short_pairs(steps, dt / self.controller.dt)
        return [pair for pair in pairs if dt <= self.growth.longest_step(pair, self._rtol)]

    def record(self, method: Method, dt: float, evaluations: int) -> None:
        """Take note of a step, and of the evaluations that it took with its rejected tries."""
        self.selector.record(dt, evaluations)
        if not self.is_stiff:
            self.explicit.record(method)

    def measure_growth(self, old: Point, new: Point) -> None:
        """Find the rates of growth in a step under a reaction."""
        stiff = None
        if self.is_stiff:
            if not self.selector.method.watches_growth:
                return
            stiff = self.selector.describe([each.field.size for each in self._tolerances])
        self.growth.measure(self._system, old, new, self._span.after(new.t), stiff)
