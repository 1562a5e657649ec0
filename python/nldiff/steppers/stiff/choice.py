"""The kinds of method, and what the choice among them rests on."""

from dataclasses import dataclass
from enum import IntEnum

# The system is first probed after this many steps.
FIRST_REVIEW = 10


class Kind(IntEnum):
    EXPLICIT = 0
    EXPONENTIAL = 1
    STABILISED = 2
    ROSENBROCK = 3
    MULTISTEP = 4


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
    next_handover: float = 0  # the step at which multistep ones may next begin, or must end


@dataclass(slots=True)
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
