"""Chooses the length of each step from the errors of those before.

This is the elementary controller of Hairer, Nørsett and Wanner (Solving Ordinary Differential
Equations I, section II.4), with half of Gustafsson's prediction of the trend.
"""

import math
from dataclasses import dataclass

# A step is this share of the one that would just meet the tolerance.
SAFETY = 0.9
# An explicit step is at most this many times as long as the one before.
MAX_FACTOR = 5.0
# After a fast transient, the steps of a stiff method have many decades to grow by.
MAX_STIFF_FACTOR = 20.0
# A step is at least this share of the one before.
MIN_FACTOR = 0.2
# A rejected step shrinks at least this much, so that the next try is not a near miss too.
MAX_FACTOR_AFTER_REJECTION = 0.85
# A step may be stretched by this factor to save a short one before a target.
STRETCH = 1.1
# When a target is nearer than this many steps, they share the way evenly.
SHARED_STEPS = 4
# Smaller errors, in units of the tolerance, are mostly round-off and show no trend.
LEAST_TELLING_ERROR = 1e-4
# An error counts as at least this, since one of 0 would ask for an endless step.
LEAST_ERROR = 1e-10
# The trend of the errors counts up to this factor, either way.
MAX_TREND = 2.0
# A multistep method aims at this share of the tolerance.
AIM = 0.4
# Its step makes up for this power of the distance from that aim.
INTEGRAL_GAIN = 0.65
# It also makes up for this power of the last change of the error.
PROPORTIONAL_GAIN = 0.2
# It grows by no more than this factor.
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
        longest = clamp(self.dt, most_factor * dt, math.inf) if most_factor > 1 else dt
        self._plan(dt * factor if dt * factor < longest else longest, dt, error)

    def follow(self, dt: float, error: float, order: int) -> None:
        """Plan the next step of a multistep method, whose errors follow the steps with a delay.

        This is Gustafsson's PI controller. Uneven steps would set the method ringing.
        """
        error = clamp(error, LEAST_TELLING_ERROR, 1.0)
        factor = (AIM / error) ** (INTEGRAL_GAIN / order)
        if self.last_error > 0:
            factor *= (self.last_error / error) ** (PROPORTIONAL_GAIN / order)
        self._plan(dt * clamp(factor, MIN_FACTOR, MAX_MULTISTEP_FACTOR), dt, error)

    def _plan(self, next_dt: float, dt: float, error: float) -> None:
        # A step that a target cut short says little about the next.
        if next_dt > self.dt or not dt < self.dt / 2:
            self.dt = next_dt
        self.last_dt, self.last_error = dt, error

    def reject(self, dt: float, error: float, order: int) -> None:
        """Plan another try after a step of length `dt` has failed."""
        self.dt = dt * clamp(_factor(error, order), MIN_FACTOR, MAX_FACTOR_AFTER_REJECTION)


def clamp(value: float, least: float, most: float) -> float:
    """As min(max(value, least), most), which is several times slower."""
    return least if value < least else most if value > most else value


def _factor(error: float, order: int) -> float:
    return (
        SAFETY * (error if error > LEAST_ERROR else LEAST_ERROR) ** (-1 / order)
        if error < math.inf
        else 0.0
    )


def landing(t: float, target: float, dt: float, max_dt: float) -> float:
    """Where a step of about `dt` from `t` ends, on the way to `target`."""
    left = target - t
    dt = dt if dt < max_dt else max_dt
    if left >= SHARED_STEPS * dt:
        return t + dt
    count = math.ceil(left / min(STRETCH * dt, max_dt * (1 + 1e-9)))
    return target if count <= 1 else t + left / count
