"""The explicit Euler method with a fixed step."""

import math
from dataclasses import KW_ONLY, dataclass

from .._support import checks
from .._support.types import Field
from .base import Run, StepError, Stepper
from .system import System

_REACTION_TIMES = {"start": 0.0, "middle": 0.5, "end": 1.0}
# A remainder below this share of a step joins the step before it.
_SLIVER = 1e-6
# For p < 2: the share of the field's range at which chatter is worth a warning.
_VISIBLE_CHATTER = 0.02


@dataclass(frozen=True)
class Euler(Stepper):
    """uⁿ⁺¹ = uⁿ + dt (op(uⁿ) + f), the paper's method.

    `reaction_time` is the time at which f is taken: the step's "start", "middle" or "end". The
    last step before a saved time or the end is shortened to land on it.
    """

    dt: float
    _: KW_ONLY
    reaction_time: str = "start"

    def __post_init__(self) -> None:
        checks.settle(self, dt=checks.positive)
        checks.choice("reaction_time", self.reaction_time, tuple(_REACTION_TIMES))

    def _start(self, system: System, t: float, u: Field, t_end: float) -> Run:
        return _EulerRun(self, system, t, u, t_end)

    def _fields(self) -> int:
        return 3

    def _longest_step(self) -> tuple[str, float]:
        return "dt", self.dt


def _round_down(value: float) -> float:
    """To three digits, so that the printed step is itself safe."""
    nearest = float(f"{value:.3g}")
    return nearest if nearest <= value * (1 + 1e-12) else float(f"{value * 0.995:.3g}")


class _EulerRun(Run):
    def __init__(self, method: Euler, system: System, t: float, u: Field, t_end: float) -> None:
        super().__init__(system, t, u, t_end)
        self._dt = method.dt
        self._share = _REACTION_TIMES[method.reaction_time]
        # Times count from the last target, as a running sum would drift.
        self._target = self._origin = t
        self._count = 0
        self._spread = self._widest = system.spread(*system.bounds(u))
        self._began_flat = self._spread == 0
        self._checked_spread = -1.0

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
        if not self._warned:
            self._check_step(dt, t_new)

        when = t_new if self._share == 1 else self.t + self._share * (t_new - self.t)
        u = self.system.slope(self.t, self.u, when)
        u *= dt
        u += self.u
        low, high = self.system.bounds(u)
        if math.isnan(low):
            raise StepError(
                f"the Euler step of {dt:g} gave NaN or infinity; use a smaller dt or "
                "stepper=Adaptive(), and check that the reaction stays finite"
            )
        self._spread = self.system.spread(low, high)
        self._widest = max(self._widest, self._spread)
        self.t, self.u = t_new, u
        self._count += 1

    def _check_step(self, dt: float, t_new: float) -> None:
        if self.system.p < 2:
            # A field that starts flat has shown its range only by the end.
            if t_new == self.t_end if self._began_flat else self.steps == 0:
                self._check_chatter(min(self._dt, self.t_end))
        # The bound moves with the range of the field and of what lies outside it.
        elif self._spread > 1.02 * self._checked_spread or (
            self.system.moving_exterior and self.steps % 8 == 0
        ):
            safe = self.system.stable_dt(self.t, self.u)
            if dt > safe * (1 + 2 * _SLIVER):
                self.warn(
                    f"Euler(dt={self._dt:g}) is above the stability limit at t = {self.t:g}, so "
                    f"the field may oscillate or diverge; use dt <= {_round_down(safe):g}, "
                    "or stepper=Adaptive()"
                )
            if dt >= self._dt:
                self._checked_spread = self._spread

    def _check_chatter(self, dt: float) -> None:
        """Near-equal cells overshoot each other by the gap s with s = dt · exchange · A(s)."""
        gaps = [_VISIBLE_CHATTER * self._widest, _VISIBLE_CHATTER / 10 * self._widest]
        fluxes = self.system.exchange_rate() * self.system.op.range_kernel(gaps)
        if dt * fluxes[0] > gaps[0] * (1 + 2 * _SLIVER):
            self.warn(
                f"with p = {self.system.p:g}, Euler(dt={self._dt:g}) makes flat parts of the field "
                f"chatter by over {_VISIBLE_CHATTER:.0%} of its range; use dt <= "
                f"{_round_down(gaps[1] / fluxes[1]):g} for a tenth of that, or stepper=Adaptive()"
            )
