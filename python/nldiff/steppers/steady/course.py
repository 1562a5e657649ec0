"""Watches where a run is going: how far it has come, and whether it only goes round."""

import numpy as np

from ..._support.types import Field, Float64
from .equation import Equation

# A stretch of the run oscillates once the cells have crossed their own ranges this often.
FIRST_CROSSINGS = 4
# Each stretch is twice as long as the last. An oscillation is lasting if, over this many, its
# amplitude has changed by less than this share in each crossing.
STRETCHES = 3
LEAST_CHANGE = 2e-3
# A decay to zero is measured by this share of the way that it has come.
DECAY_SHARE = 1e-3
# A species that has hardly moved is measured by these shares of its range, and of its values.
RANGE_SHARE = 1e-2
VALUE_SHARE = 1e-7


class Course:
    def __init__(self, equation: Equation, start: Field) -> None:
        self._equation, self._start, self._last = equation, start, start
        self._travel = np.zeros(len(start))
        self.restart()

    def restart(self) -> None:
        """Forget the oscillation so far."""
        self._widths: list[Float64] = []
        self._crossings = FIRST_CROSSINGS
        self._steps = 0
        self._begin_stretch()

    def _begin_stretch(self) -> None:
        self._low, self._high = self._last.copy(), self._last.copy()
        self._path = np.zeros(len(self._last))
        self._stretch_steps = self._steps

    def record(self, state: Field) -> None:
        """Take note of a step."""
        self._path += np.abs(state - self._last).reshape(len(state), -1).sum(axis=1)
        np.minimum(self._low, state, out=self._low)
        np.maximum(self._high, state, out=self._high)
        self._last = state
        self._steps += 1
        self._travel = np.maximum(self._travel, self._equation.sizes(state - self._start))

    def scales(self) -> Float64:
        """For each species, a distance beside which a root is near or far."""
        system, values = self._equation.system, self._equation.sizes(self._last)
        ranges = np.array([np.ptp(system.bounds(i, u)) for i, u in enumerate(self._last)])
        travel = np.minimum(self._travel, np.maximum(values, DECAY_SHARE * self._travel))
        scales: Float64 = np.max([travel, RANGE_SHARE * ranges, VALUE_SHARE * values], axis=0)
        return scales

    def lasting_swings(self) -> Float64 | None:
        """The largest range of a cell of each species, once an oscillation has proved to last."""
        system, ranges = self._equation.system, self._high - self._low
        paths = np.array(system.team.totals(self._path.tolist()))
        widths = np.array(system.team.totals([row.sum() for row in ranges]))
        crossings = np.divide(paths, widths, out=np.zeros_like(paths), where=widths > 0)
        # The species that moves most, by its own scale, speaks for all.
        scales = self.scales()
        index = np.argmax(np.divide(paths, scales, out=np.zeros_like(paths), where=scales > 0))
        if crossings[index] < self._crossings:
            # The way to an oscillation would dilute it, so a stretch cannot last for ever.
            if self._steps > 3 * self._stretch_steps:
                self._begin_stretch()
            return None
        self._widths = [*self._widths, widths][-STRETCHES:]
        amplitudes = [each[index] for each in self._widths]
        # The first and the last of these stretches begin about this many crossings apart.
        between = self._crossings * (1 - 2.0 ** (1 - STRETCHES))
        self._crossings *= 2
        self._begin_stretch()
        is_even = np.log(max(amplitudes) / min(amplitudes)) < LEAST_CHANGE * between
        return self._equation.sizes(ranges) if len(amplitudes) == STRETCHES and is_even else None
