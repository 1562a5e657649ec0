"""What an adaptive run asks of a one-step method, and what it gives the method to work with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._support.native import core
from .._support.types import Field
from .sign import SignGuard
from .system import System

React: TypeAlias = Callable[[float, Field], Sequence[NDArray[Any]]]


@dataclass(slots=True)
class Point:
    """A state `u` at time `t`, with du/dt there and the reaction's part of that, if any.

    After a step of Adams' method, du/dt is that of a `predicted` state near `u`.
    """

    t: float
    u: Field
    rhs: Field
    reaction: Field | None
    predicted: Field | None = None

    @classmethod
    def evaluate(
        cls, system: System, t: float, u: Field, react: React, keeps_reaction: bool = True
    ) -> "Point":
        """The point at a state, with the reaction that `react` gives."""
        rhs, reaction = system.exchange(t, u), None
        if system.reaction is not None:
            reaction = np.empty_like(rhs) if keeps_reaction else None
            system.passes.add(rhs, react(t, u), reaction)
        return cls(t, u, rhs, reaction)

    def as_evaluated(self) -> "Point":
        """The point whose du/dt this is."""
        return self if self.predicted is None else Point(self.t, self.predicted, self.rhs, None)


class Stages:
    """The equation within one trial step from `start`.

    It takes the forcing between `earliest` and `latest`, so that a step sees nothing of a jump at
    either of its ends.
    """

    def __init__(
        self,
        system: System,
        start: Point,
        earliest: float,
        latest: float,
        guard: SignGuard,
        allowed: Sequence[float] = (),
    ) -> None:
        self.system = system
        self.start = start
        self.guard = guard
        # About the mean error that the step may make in each species, for a method that iterates.
        self.allowed = allowed
        # A method notes here the mean error of its series, which its estimate does not see.
        self.truncation: dict[int, float] = {}
        # A method notes here how many times the tolerance its estimate may be.
        self.looseness = 1.0
        # A method that has evaluated du/dt at its result leaves that here, for the next step.
        self.end: Point | None = None
        self.earliest, self.latest = earliest, earliest if latest < earliest else latest

    def time(self, t: float) -> float:
        return self.earliest if t < self.earliest else self.latest if t > self.latest else t

    def react(self, t: float, u: Field) -> Sequence[NDArray[Any]]:
        return self.guard.react(self.time(t), u)

    def rhs(self, t: float, u: Field) -> Field:
        """du/dt, as a new state."""
        system = self.system
        rhs = system.exchange(self.time(t), u)
        if system.reaction is not None:
            system.add(rhs, self.react(t, u))
        return rhs


class Method(ABC):
    """A formula for one step, with an estimate of its error."""

    name: str
    # The estimate goes as dt to this power.
    error_order: int
    # For u' = λu, the growth rate is off by the share growth_error[0] (λ dt)^growth_error[1].
    growth_error: tuple[float, int]
    longest_step = math.inf
    # Whether its errors follow the steps with a delay, so that those must change gently.
    is_multistep = False
    # Whether growth is to be measured after its last step. Short steps need that only now and then.
    watches_growth = True

    @abstractmethod
    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        """The state after a step, and an estimate of its error."""

    def growth_reach(self, error: float) -> float:
        """The most e-folds of growth in a step that get its rate right to this share."""
        constant, order = self.growth_error
        return float((error / constant) ** (1 / order))


def combine(
    start: Field | None, factors: Sequence[float], terms: Sequence[Field], out: Field | None = None
) -> Field:
    """start + Σ factor · term. A flat field stays flat, and slabs get the bits of the whole."""
    result = np.empty_like(terms[0]) if out is None else out
    core.combine(result, start, factors, terms)
    return result
