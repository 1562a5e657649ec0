"""Whole generations, for integrodifference equations."""

import math
from dataclasses import dataclass

from .._support.types import Field, Float64
from .base import Run, Span, StepError, Stepper
from .system import System

# Weights that sum to 1 do so only up to round-off.
_SHARE_SLACK = 1e-9


@dataclass(frozen=True)
class Generations(Stepper):
    """Each unit of time is one generation, which grows and then disperses.

    A step does v = reaction(t, x, u), and then u = v + op(v, t). So the reaction gives the next
    generation itself, not a rate, and the operator's `rate` is the share that disperses. With a
    linear A and a rate of 1 that is u ← J∗reaction(u). Without a reaction, v is u. `t_end` and the
    times of the frames must be whole numbers.

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(400, length=100.0), nd.Gaussian(1.0))
    >>> def beverton_holt(t, x, u):
    ...     return 2 * u / (1 + u)
    >>> sol = nd.solve(op, lambda x: x[0] < 2, 30, reaction=beverton_holt, stepper=nd.Generations())
    >>> sol.stats.steps
    30
    """

    def _start(self, system: System, t: float, u: Field, span: Span) -> Run:
        return _GenerationsRun(system, t, u, span)

    def _fields(self) -> int:
        return 4

    def _longest_step(self) -> tuple[str, float]:
        return "the length of a generation", 1.0

    def _check_times(self, name: str, times: Float64) -> None:
        if (broken := times[times % 1 != 0]).size:
            raise ValueError(
                f"{name} has the time {float(broken[0])}, but a generation is one unit of time; "
                "with Generations(), use whole numbers"
            )


class _GenerationsRun(Run):
    @property
    def method(self) -> str:
        return "generations"

    def step(self, target: float) -> None:
        system, grown = self.system, self.u
        if system.reaction is not None:
            grown = system.stack(system.react(self.t, self.u), self.u)
        system.forgives_overflow = True
        self._require_finite(grown, "the reaction")
        if self.steps == 0:
            self._check_shares(grown)
        u = system.exchange(self.t, grown)
        u += grown
        self._require_finite(u, "dispersal")
        self.t, self.u = self.t + 1, u

    def _require_finite(self, state: Field, cause: str) -> None:
        for index, species in enumerate(self.system.species):
            if math.isnan(self.system.bounds(index, state[index])[0]):
                raise StepError(
                    f"{cause} made {species.label} NaN or infinite; check that the reaction gives "
                    "the next generation, and that it is bounded"
                )

    def _check_shares(self, state: Field) -> None:
        for index, species in enumerate(self.system.species):
            safe = self.system.stable_dt(index, self.t, state[index])
            if species.is_linear and species.is_non_negative and safe * (1 + _SHARE_SLACK) < 1:
                self.warn(
                    f"{1 / safe:.3g} times a cell's {species.label} disperses in a generation, so "
                    "it may turn negative; rate is the share that disperses, so use a kernel of "
                    "unit mass and a rate of at most 1"
                )
