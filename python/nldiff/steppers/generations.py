"""Whole generations, for integrodifference equations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support.types import Field
from ..kernels import Kernel
from .base import Run, Span, StepError, Stepper
from .system import System

# Weights that sum to 1 do so only up to round-off.
_SHARE_SLACK = 1e-9
# Where v + op(v) is below this share of v, it is mostly the error of a difference. In float64 that
# error comes from a convolution on a coarse grid, and in float32 from round-off.
_EMPTIED = {8: 1e-7, 4: 1e-5}


@dataclass(frozen=True)
class Generations(Stepper):
    r"""Each unit of time is one generation, which grows and then disperses.

    The reaction gives the next generation itself, not a rate, and the operator's ``rate`` is the
    share that disperses. ``t_end`` and the times of the frames must be whole numbers.

    Notes
    -----
    A step is

    .. math:: v = f(t, x, u^n), \qquad u^{n+1} = v + \operatorname{op}(v, t).

    With a linear A and a rate of 1, that is the integrodifference equation
    :math:`u^{n+1} = J * f(u^n)`. Without a reaction, v is u.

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
        return 4  # the state, the reaction and its copy, and the next state

    def _longest_step(self) -> tuple[str, float]:
        return "the length of a generation", 1.0

    def _check_times(self, name: str, times: Sequence[float]) -> None:
        if broken := [t for t in times if t % 1]:
            raise ValueError(
                f"{name} has the time {float(broken[0])}, but a generation is one unit of time; "
                "with Generations(), use whole numbers"
            )


class _GenerationsRun(Run):
    # For each species, whether dispersal only shares out what each cell holds.
    _shares_out: list[bool] | None = None

    @property
    def method(self) -> str:
        return "generations"

    def step(self, target: float) -> None:
        system, grown = self.system, self.u
        if system.reaction is not None:
            grown = system.stack(system.react(self.t, self.u), self.u)
        system.forgives_overflow = True
        lows = self._least_values(grown, "the reaction")
        if self._shares_out is None:
            self._shares_out = [self._check_shares(index, v) for index, v in enumerate(grown)]
        u = system.exchange(self.t, grown)
        u += grown
        for index, species in enumerate(system.species):
            if self._shares_out[index] and species.keeps_sign and lows[index] >= 0:
                self._refill(index, grown[index], u[index])
        self._least_values(u, "dispersal")
        self.t, self.u = self.t + 1, u

    def _least_values(self, state: Field, cause: str) -> list[float]:
        """Each species' least value. A species that is not finite ends the run."""
        lows = [self.system.bounds(index, u)[0] for index, u in enumerate(state)]
        for species, low in zip(self.system.species, lows, strict=True):
            if math.isnan(low):
                raise StepError(
                    f"{cause} made {species.label} NaN or infinite; check that the reaction gives "
                    "the next generation, and that it is bounded"
                )
        return lows

    def _check_shares(self, index: int, v: Field) -> bool:
        """Whether a species disperses linearly, and no cell gives away more than it holds."""
        species = self.system.species[index]
        if not (species.terms and species.is_linear and species.is_non_negative):
            return False
        safe = self.system.stable_dt(index, self.t, v)
        if safe * (1 + _SHARE_SLACK) >= 1:
            return True
        self.warn(
            f"{1 / safe:.3g} times a cell's {species.label} disperses in a generation, so it may "
            "turn negative; rate is the share that disperses, so use a kernel of unit mass and a "
            "rate of at most 1"
        )
        return False

    def _refill(self, index: int, v: Field, u: Field) -> None:
        """Give the cells that dispersal has emptied what has come in, and nothing else.

        Under a strong wind, the error of v − v stays behind. Growth would make a population of it,
        or a blow-up where it is negative.
        """
        system = self.system
        bound = _EMPTIED[v.itemsize] * v
        emptied = u < bound
        if not system.team.any(emptied.any()):
            return
        gains = np.zeros_like(v)
        for term in system.species[index].terms:
            if not (isinstance(term.spatial, Kernel) and term.spatial._convolves):
                gains = u
                break
            gains += term.rate * system.convolve(term, v, self.t)
        np.copyto(u, np.clip(gains, 0, bound), where=emptied)
