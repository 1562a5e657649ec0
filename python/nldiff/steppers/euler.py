"""The explicit Euler method with a fixed step."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from .._support import checks
from .._support.types import Field
from .base import Run, Span, StepError, Stepper
from .system import System

_REACTION_TIMES = {"start": 0.0, "middle": 0.5, "end": 1.0}
# A remainder below this share of a step joins the step before it.
_SLIVER = 1e-6
# For p < 2: the share of the field's range at which chatter is worth a warning.
_VISIBLE_CHATTER = 0.02
# The stability limit moves with the field's range, so it is checked after this much widening.
_RECHECK_WIDENING = 1.02
# With moving Dirichlet values it is also checked after this many steps.
_RECHECK_STEPS = 8


@dataclass(frozen=True)
class Euler(Stepper):
    r"""Explicit Euler steps of a fixed length, the paper's method.

    Parameters
    ----------
    dt : float
        The step. The last one before a frame, a stop or the end is shortened to land on it.
    reaction_time : {"start", "middle", "end"}, default "start"
        The time within a step at which f is taken, always with the field at its start.

    See Also
    --------
    Adaptive : Steps that meet a tolerance.
    Operator.stable_dt : The longest safe step. A longer one gives a `StabilityWarning`.

    Notes
    -----
    The error of a run is proportional to the step:

    .. math:: u^{n+1} = u^n + \Delta t \, (\operatorname{op}(u^n) + f(t, x, u^n)).

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.05))
    >>> nd.solve(op, lambda x: x[0] < 0.5, 1.0, stepper=nd.Euler(0.1)).stats.steps
    10
    """

    dt: float
    _: KW_ONLY
    reaction_time: str = "start"

    def __post_init__(self) -> None:
        checks.settle(self, dt=checks.positive)
        checks.choice("reaction_time", self.reaction_time, tuple(_REACTION_TIMES))

    def _start(self, system: System, t: float, u: Field, span: Span) -> Run:
        return _EulerRun(self, system, t, u, span)

    def _fields(self) -> int:
        return 3  # the state, du/dt and the reaction

    def _longest_step(self) -> tuple[str, float]:
        return "dt", self.dt


def _round_down(value: float) -> float:
    """To three digits, so that the printed step is itself safe."""
    nearest = float(f"{value:.3g}")
    return nearest if nearest <= value * (1 + 1e-12) else float(f"{value * 0.995:.3g}")


class _EulerRun(Run):
    def __init__(self, method: Euler, system: System, t: float, u: Field, span: Span) -> None:
        super().__init__(system, t, u, span)
        self._dt = method.dt
        self._share = _REACTION_TIMES[method.reaction_time]
        # Times count from the last target, as a running sum would drift.
        self._target = self._origin = t
        self._count = 0
        # Each species' range: now, at its widest, and when its stability was last checked.
        self._spreads = self._widest = self._measure(u)
        self._checked = [-1.0] * len(u)
        self._began_flat = [spread == 0 for spread in self._spreads]

    @property
    def method(self) -> str:
        return "Euler"

    def step(self, target: float) -> None:
        if target != self._target:
            self._target, self._origin, self._count = target, self.t, 0
        dt = self._dt
        t_new = self._origin + (self._count + 1) * dt
        noise = 4 * math.ulp(target)
        if t_new >= target - max(_SLIVER * dt, noise):
            if abs(t_new - target) > noise:
                dt = target - self.t
            t_new = target
        for index in range(0 if self._warned else len(self.u)):
            self._check_step(index, dt, t_new)

        start = self.span.after(self.t)
        when = (
            self.span.before(t_new) if self._share == 1 else self.t + self._share * (t_new - self.t)
        )
        u = self.system.rhs(start, self.u, max(when, start))
        self.system.forgives_overflow = True
        u *= dt
        u += self.u
        spreads = self._measure(u)
        if math.isnan(sum(spreads)):
            raise StepError(
                f"the Euler step of {dt:g} gave NaN or infinity; use a smaller dt or "
                "stepper=Adaptive(), and check that the reaction stays finite"
            )
        self._spreads, self._widest = spreads, list(map(max, self._widest, spreads))
        self.t, self.u = t_new, u
        self._count += 1

    def _measure(self, state: Field) -> list[float]:
        """Each species' range, or NaN if it is not finite."""
        system = self.system
        return [s.spread(*system.bounds(i, state[i])) for i, s in enumerate(system.species)]

    def _check_step(self, index: int, dt: float, t_new: float) -> None:
        species = self.system.species[index]
        if species.has_cusp:
            # A field that starts flat has shown its range only by the end.
            if t_new == self.span.t_end if self._began_flat[index] else self.steps == 0:
                self._check_chatter(index, min(self._dt, self.span.t_end))
        elif self._spreads[index] > _RECHECK_WIDENING * self._checked[index] or (
            species.has_moving_exterior and self.steps % _RECHECK_STEPS == 0
        ):
            safe = self.system.stable_dt(index, self.t, self.u[index])
            if dt > safe * (1 + 2 * _SLIVER):
                self.warn(
                    f"Euler(dt={self._dt:g}) is above the stability limit at t = {self.t:g}, so "
                    f"the field may oscillate or diverge; use dt <= {_round_down(safe):g}, "
                    "or stepper=Adaptive()"
                )
            if dt >= self._dt:
                self._checked[index] = self._spreads[index]

    def _check_chatter(self, index: int, dt: float) -> None:
        """Near-equal cells overshoot each other by the gap s with s = dt · exchange · A(s)."""
        system, species = self.system, self.system.species[index]
        gaps = [_VISIBLE_CHATTER * self._widest[index], _VISIBLE_CHATTER / 10 * self._widest[index]]
        fluxes = np.sum([system.exchange_rate(t) * t.range_kernel(gaps) for t in species.terms], 0)
        if dt * fluxes[0] > gaps[0] * (1 + 2 * _SLIVER):
            self.warn(
                f"with p = {species.p:g}, Euler(dt={self._dt:g}) makes flat parts of the field "
                f"chatter by over {_VISIBLE_CHATTER:.0%} of its range; use dt <= "
                f"{_round_down(gaps[1] / fluxes[1]):g} for a tenth of that, or stepper=Adaptive()"
            )
