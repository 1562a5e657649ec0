"""Hands a run from exponential steps to multistep ones, and back.

An exponential step costs twice as much or more, and is mostly about as long. It is far longer where
the linear part decides, as after a rough start, and at a tight tolerance.
"""

from collections.abc import Sequence

from ..method import Point
from ..system import System
from ..tolerance import Tolerance, round_up
from .choice import Choice, Times
from .diagnosis import Diagnosis
from .multistep import EXPLICIT_LIMIT, ORDER, Past, SemiImplicitBdf

# The first multistep step is this share of the last exponential one, as its past lies further back.
FIRST_SHARE = 0.4
# Such steps begin only if this many exponential ones are left until the end.
LEAST_STEPS_LEFT = 12
# This many must also fit before the next frame.
LEAST_STEPS_TO_FRAME = 5
# Once all fields have changed by this many times their size, a higher order is the cheaper.
MOST_TURNOVER = 3.0
# While exponential steps grow by this factor, the linear part still decides.
MOST_GROWTH = 1.2
# The cost of multistep steps is judged after every so many steps.
JUDGED_STEPS = 3
# In the first so many, they may be the dearer while they still grow by the factor below.
SETTLING_STEPS = 6
STILL_GROWING = 1.1
# The cost of exponential steps is measured anew after this many, or once the count has tripled.
LONGEST_SPELL = 70
# After a spell, the next waits for this share of the steps so far.
WAIT_SHARE = 0.4


class Handover:
    """It keeps nothing across a frame, after which a run goes on with exponential steps."""

    def __init__(self, system: System, tolerances: Sequence[Tolerance]) -> None:
        self._tolerances = tolerances
        # Slopes from before a switch in time would spoil the first substeps, which are not judged.
        is_smooth = not (system.depends_on_time or any(each.has_cusp for each in system.species))
        self._applies = system.is_driven and is_smooth
        self._exponential_step = 0.0
        self.forget()

    def forget(self) -> None:
        """Take note of a change of method."""
        self._past: list[Past] = []
        self._work = self._time = 0.0

    def is_ready(
        self, diagnosis: Diagnosis, choice: Choice, point: Point, steps: int, times: Times
    ) -> bool:
        """Whether to go on from `point` by multistep steps. If not, it may keep it for them."""
        dt = times.planned
        # Ahead of a front, only a series of an exponential is local enough.
        if not (
            self._applies
            and steps >= choice.next_handover
            and min(each.history.turnover for each in self._tolerances) < MOST_TURNOVER
            and times.to_end > LEAST_STEPS_LEFT * dt
            and times.longest > LEAST_STEPS_TO_FRAME * dt
            and not any(
                diagnosis.has_tails(index) and part.likely_radius * dt > EXPLICIT_LIMIT
                for index, part in enumerate(diagnosis.parts)
            )
        ):
            self._past = []
            return False
        if (
            len(self._past) == ORDER - 1
            and dt < MOST_GROWTH * times.last
            and not choice.trial_steps
        ):
            return True
        self._past = [Past.of(point, diagnosis), *self._past[: ORDER - 2]]
        return False

    def method(self, diagnosis: Diagnosis) -> SemiImplicitBdf:
        return SemiImplicitBdf(diagnosis, self._tolerances, self._past)

    def first_step(self, choice: Choice, steps: int, times: Times) -> float:
        """Begin a spell of multistep steps."""
        self._exponential_step = times.planned
        choice.next_handover = steps + max(LONGEST_SPELL, 2 * steps)
        return FIRST_SHARE * min(times.planned, times.last)

    def record(self, work: float, dt: float) -> None:
        """Take note of a multistep step."""
        self._work, self._time = self._work + work, self._time + dt

    def step_of_return(
        self, method: SemiImplicitBdf, choice: Choice, steps: int, times: Times
    ) -> float | None:
        """The length of the exponential step that is to end the spell; None if that goes on."""
        is_dearer, is_settling = False, method.steps <= SETTLING_STEPS
        if self._time and method.steps % JUDGED_STEPS == 0:
            # Short first steps say nothing of those to come.
            time = JUDGED_STEPS * times.planned if is_settling else self._time
            is_growing = is_settling and times.planned > STILL_GROWING * times.last
            is_dearer = round_up(self._work / time) > choice.rival_cost and not is_growing
            self._work = self._time = 0.0
        if not is_dearer and steps < choice.next_handover:
            return None
        choice.next_handover = steps + (max(ORDER, int(WAIT_SHARE * steps)) if is_dearer else 0)
        return self._exponential_step if is_settling else times.planned
