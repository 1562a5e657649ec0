"""What the time loop asks of a stepper."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._support import checks
from .._support.types import Field
from ..errors import StabilityWarning
from .system import System

# More fixed steps than this are taken for a mistake, unless a callback may end the run.
_MAX_STEPS = 1e9
# Beyond this, a step is lost in the round-off of the time.
_MAX_COUNTABLE_STEPS = 1e14
# The user's test for a switch, such as t % 1 < 0.25, is blurred by about this share of t.
_SWITCH_BLUR = 1e-13


class StepError(Exception):
    """No step can be taken. All processes of a team raise this together."""


@dataclass(frozen=True)
class Span:
    """The times of a run. At `stops` the forcing jumps. `may_stop` tells of a callback."""

    t_end: float
    stops: frozenset[float] = frozenset()
    may_stop: bool = False

    def after(self, t: float) -> float:
        """The time at which a step that starts at `t` takes the forcing."""
        return min(t + self._blur(t), self.t_end) if t in self.stops else t

    def before(self, t: float) -> float:
        """The last time at which a step that ends at `t` takes the forcing."""
        return t - self._blur(t) if t in self.stops else t

    def _blur(self, t: float) -> float:
        return _SWITCH_BLUR * (t or min(self.t_end, 1.0)) + math.ulp(0.0)


class Run(ABC):
    """A stepper at work. Each step makes a new state `u`; a failed step changes nothing."""

    def __init__(self, system: System, t: float, u: Field, span: Span) -> None:
        self.system = system
        self.t = t
        self.u = u
        self.span = span
        self.steps = 0
        self._warned = False

    @abstractmethod
    def step(self, target: float) -> None:
        """Take one step towards `target`. The last of them sets `t` to exactly `target`."""

    def memory(self) -> dict[str, Any]:
        """The finite numbers that, with `t` and `u` at a frame, decide all later steps."""
        return {}

    def recall(self, memory: Mapping[str, Any]) -> None:  # noqa: B027
        """Go on from what `memory` returned, and from nothing else."""

    @property
    @abstractmethod
    def method(self) -> str:
        """The names of the methods that have taken steps."""

    def warn(self, message: str) -> None:
        """Give the run's one `StabilityWarning`."""
        if not self._warned and self.system.team.rank == 0:
            checks.warn(message, StabilityWarning)
        self._warned = True


class Stepper(ABC):
    """The base of `Adaptive`, `Euler` and `Generations`.

    A stepper holds only settings, so one serves any number of runs.

    Examples
    --------
    >>> isinstance(nd.Euler(0.1), nd.steppers.Stepper)
    True
    """

    @abstractmethod
    def _start(self, system: System, t: float, u: Field, span: Span) -> Run: ...

    @abstractmethod
    def _fields(self) -> int:
        """The number of arrays for each species that a run holds at once."""

    @abstractmethod
    def _longest_step(self) -> tuple[str, float]:
        """The name and the value of the setting that limits the step."""

    def _check_times(self, name: str, times: Sequence[float]) -> None:  # noqa: B027
        """Refuse times on which the stepper cannot land."""

    def _check_span(self, span: Span) -> None:
        """Refuse a run that could never end."""
        name, dt = self._longest_step()
        limit = _MAX_COUNTABLE_STEPS if span.may_stop else _MAX_STEPS
        if span.t_end / dt > limit:
            raise ValueError(
                f"t_end={span.t_end:g} with {name}={dt:g} takes {span.t_end / dt:.3g} steps, but "
                f"the limit is {limit:.0e}; use a larger {name}, or stepper=Adaptive()"
            )
