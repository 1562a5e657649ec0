"""An embedded Runge-Kutta pair with control of the error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._system import System
from .._types import Field
from ._base import Run, StepError, Stepper


@dataclass(frozen=True)
class Adaptive(Stepper):
    """Steps chosen to meet a tolerance."""

    rtol: float = 1e-4
    atol: float | None = None

    def _start(self, system: System, t: float, u: Field, t_end: float) -> Run:
        return _AdaptiveRun(self, system, t, u, t_end)

    def _fields(self) -> int:
        return 10


class _AdaptiveRun(Run):
    def __init__(self, method: Adaptive, system: System, t: float, u: Field, t_end: float) -> None:
        super().__init__(system, t, u, t_end)
        self._method = method
        self._dt = 1e-4 * t_end

    def memory(self) -> dict[str, float]:
        return {"dt": self._dt}

    def recall(self, memory: Mapping[str, float]) -> None:
        self._dt = memory["dt"]

    def step(self, target: float) -> None:
        slope, t, u = self.system.slope, self.t, self.u
        k1 = slope(t, u)
        while self._dt > 1e-14 * self.t_end:
            t_new = min(t + self._dt, target)
            dt = t_new - t
            k2 = slope(t + dt / 2, u + dt / 2 * k1)
            k3 = slope(t + 0.75 * dt, u + 0.75 * dt * k2)
            new = u + dt / 9 * (2 * k1 + 3 * k2 + 4 * k3)
            miss = dt / 72 * (-5 * k1 + 6 * k2 + 8 * k3 - 9 * slope(t_new, new))
            allowed = (self._method.atol or 1e-300) + self._method.rtol * float(np.abs(new).max())
            error = float(np.abs(miss).max()) / allowed
            self._dt = dt * min(5.0, 0.9 / max(error, 1e-9) ** (1 / 3)) if error < 1e9 else dt / 5
            if error <= 1:
                self.t, self.u = t_new, new
                return
        raise StepError("the step shrank to nothing: the solution blows up")
