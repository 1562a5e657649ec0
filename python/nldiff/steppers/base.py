"""What the time loop asks of a stepper."""

import os
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import FrameType

from .._support.types import Field
from ..errors import StabilityWarning
from .system import System

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_MAX_STEPS = 1e9
# Beyond this, a step is lost in the round-off of the time.
_MAX_COUNTABLE_STEPS = 1e14


class StepError(Exception):
    """No step can be taken. All processes of a team raise this together."""


class Run(ABC):
    """A stepper at work. Each step makes a new array `u`; a failed step changes nothing."""

    def __init__(self, system: System, t: float, u: Field, t_end: float) -> None:
        self.system = system
        self.t = t
        self.u = u
        self.t_end = t_end
        self.steps = 0
        self.may_stop = False
        self._warned = False

    @abstractmethod
    def step(self, target: float) -> None:
        """Take one step towards `target`. The last of them sets `t` to exactly `target`."""

    def memory(self) -> dict[str, float]:
        """The finite numbers that, with `t` and `u` at a target, decide all later steps."""
        return {}

    def recall(self, memory: Mapping[str, float]) -> None:  # noqa: B027
        """Go on from what `memory` returned."""

    def warn(self, message: str) -> None:
        """Give the run's one `StabilityWarning`, at the line that called into the package."""
        if not self._warned and self.system.team.rank == 0:
            frame: FrameType | None = sys._getframe()
            level = 1
            while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
                frame, level = frame.f_back, level + 1
            warnings.warn(message, StabilityWarning, stacklevel=level)
        self._warned = True


class Stepper(ABC):
    """The settings of a method. They hold no state, so one serves any number of runs."""

    @abstractmethod
    def _start(self, system: System, t: float, u: Field, t_end: float) -> Run: ...

    @abstractmethod
    def _fields(self) -> int:
        """The number of field-sized arrays that a run holds at once."""

    @abstractmethod
    def _longest_step(self) -> tuple[str, float]:
        """The name and the value of the setting that limits the step."""

    def _check_span(self, t_end: float, may_stop: bool) -> None:
        """Refuse a run that could never end. `may_stop` tells that a callback can end it early."""
        name, dt = self._longest_step()
        limit = _MAX_COUNTABLE_STEPS if may_stop else _MAX_STEPS
        if t_end / dt > limit:
            raise ValueError(
                f"t_end={t_end:g} with {name}={dt:g} takes {t_end / dt:.3g} steps, but the limit "
                f"is {limit:.0e}; use a larger {name}, or stepper=Adaptive()"
            )
