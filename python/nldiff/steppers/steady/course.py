"""Watches where a run is going: how far it has come, and whether it only goes round."""

import numpy as np

from ..._support.types import Field, Float64
from .equation import Equation

# A stretch of the run oscillates once the cells have crossed their own ranges this often.
FIRST_CROSSINGS = 8
# Each stretch is twice as long as the last. An oscillation is lasting if its mean speed has changed
# by less than this factor over this many.
STRETCHES = 3
SAME_SPEED = 1.1
# A decay to zero is measured by this share of the way that it has come.
DECAY_SHARE = 1e-3
# A species that has hardly moved is measured by these shares of its range, and of its values.
RANGE_SHARE = 1e-2
VALUE_SHARE = 1e-7


class Course:
    def __init__(self, equation: Equation, start: Field) -> None:
        self._equation, self._start, self._last = equation, start, start
        self._travel = np.zeros(len(start))
        self.restart(0.0)

    def restart(self, t: float) -> None:
        """Forget the oscillation so far."""
        self._speeds: list[float] = []
        self._crossings = FIRST_CROSSINGS
        self._steps = 0
        self._begin_stretch(t)

    def _begin_stretch(self, t: float) -> None:
        self._low, self._high = self._last.copy(), self._last.copy()
        self._path, self._began = np.zeros(len(self._last)), t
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

    def lasting_swings(self, t: float) -> Float64 | None:
        """The largest range of a cell of each species, once an oscillation has proved to last."""
        system, ranges = self._equation.system, self._high - self._low
        paths = np.array(system.totals(self._path.tolist()))
        widths = np.array(system.totals([row.sum() for row in ranges]))
        crossings = np.divide(paths, widths, out=np.zeros_like(paths), where=widths > 0)
        # The species that moves most, by its own scale, speaks for all.
        scales = self.scales()
        index = np.argmax(np.divide(paths, scales, out=np.zeros_like(paths), where=scales > 0))
        if crossings[index] < self._crossings:
            # The way to an oscillation would dilute it, so a stretch cannot last for ever.
            if self._steps > 3 * self._stretch_steps:
                self._begin_stretch(t)
            return None
        self._speeds = [*self._speeds, paths[index] / (t - self._began)][-STRETCHES:]
        self._crossings = min(2 * self._crossings, FIRST_CROSSINGS * 2**STRETCHES)
        self._begin_stretch(t)
        lasts = len(self._speeds) == STRETCHES and max(self._speeds) < SAME_SPEED * min(
            self._speeds
        )
        return self._equation.sizes(ranges) if lasts else None
