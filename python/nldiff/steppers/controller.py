"""Chooses the length of each step from the errors of those before.

This is the elementary controller of Hairer, Nørsett and Wanner (Solving Ordinary Differential
Equations I, section II.4), with half of Gustafsson's prediction of the trend.
"""

import math
from dataclasses import dataclass

SAFETY = 0.9
MAX_FACTOR = 5.0
# After a fast transient, the steps of a stiff method have many decades to grow by.
MAX_STIFF_FACTOR = 20.0
MIN_FACTOR = 0.2
# A rejected step shrinks at least this much, so that the next try is not a near miss too.
MAX_FACTOR_AFTER_REJECTION = 0.85
# A step may be stretched by this factor to save a short one before a target.
STRETCH = 1.1
# When a target is nearer than this many steps, they share the way evenly.
SHARED_STEPS = 4
# Smaller errors, in units of the tolerance, are mostly round-off and show no trend.
LEAST_TELLING_ERROR = 1e-4
MAX_TREND = 2.0
# A multistep method aims at this share of the tolerance, and changes its step gently.
AIM = 0.4
INTEGRAL_GAIN, PROPORTIONAL_GAIN = 0.65, 0.2
MAX_MULTISTEP_FACTOR = 2.0


@dataclass
class Controller:
    """`dt` is the step to try next. Zero stands for "not known yet"."""

    dt: float = 0.0
    last_dt: float = 0.0
    last_error: float = 0.0

    def accept(self, dt: float, error: float, order: int, most_factor: float) -> None:
        """Plan the next step after one of length `dt`, whose error goes as dt**order."""
        factor = _factor(error, order)
        if self.last_error > LEAST_TELLING_ERROR and error > LEAST_TELLING_ERROR:
            # Diffusion slows as it smooths, and a blow-up speeds up, so follow the trend.
            trend = dt / self.last_dt * (self.last_error / error) ** (1 / order)
            factor *= math.sqrt(clamp(trend, 1 / MAX_TREND, MAX_TREND))
        planned = self.dt
        longest = clamp(planned, most_factor * dt, math.inf) if most_factor > 1 else dt
        self.dt = clamp(dt * factor, 0.0, longest)
        if dt < planned / 2:  # A step that a target cut short says little about the next.
            self.dt = max(self.dt, planned)
        self.last_dt, self.last_error = dt, error

    def follow(self, dt: float, error: float, order: int) -> None:
        """Plan the next step of a multistep method, whose errors follow the steps with a delay.

        This is Gustafsson's PI controller. Uneven steps would set the method ringing.
        """
        error = clamp(error, LEAST_TELLING_ERROR, 1.0)
        factor = (AIM / error) ** (INTEGRAL_GAIN / order)
        if self.last_error > 0:
            factor *= (self.last_error / error) ** (PROPORTIONAL_GAIN / order)
        planned = self.dt
        self.dt = dt * clamp(factor, MIN_FACTOR, MAX_MULTISTEP_FACTOR)
        if dt < planned / 2:
            self.dt = max(self.dt, planned)
        self.last_dt, self.last_error = dt, error

    def reject(self, dt: float, error: float, order: int) -> None:
        """Plan another try after a step of length `dt` has failed."""
        self.dt = dt * clamp(_factor(error, order), MIN_FACTOR, MAX_FACTOR_AFTER_REJECTION)


def clamp(value: float, least: float, most: float) -> float:
    """As min(max(value, least), most), which is several times slower."""
    return least if value < least else most if value > most else value


def _factor(error: float, order: int) -> float:
    return SAFETY * clamp(error, 1e-10, math.inf) ** (-1 / order) if error < math.inf else 0.0


def landing(t: float, target: float, dt: float, max_dt: float) -> float:
    """Where a step of about `dt` from `t` ends, on the way to `target`."""
    left = target - t
    dt = clamp(dt, 0.0, max_dt)
    if left >= SHARED_STEPS * dt:
        return t + dt
    count = math.ceil(left / min(STRETCH * dt, max_dt * (1 + 1e-9)))
    return target if count <= 1 else t + left / count
