"""Keeps the masses that the equation keeps, which inexact solves would let drift."""

from collections.abc import Sequence

import numpy as np

from ..._support.types import Field, Float64
from ..differences import magnitudes, pattern
from ..method import Point
from ..system import System

# The reaction is tried on states that differ from the present one by this share of its size.
PROBE_SHARE = 1e-3
# A sum counts as zero if it is this many units of the last place of its terms' total.
ZERO_ULPS = 1000


class Invariants:
    """The combinations of the species' masses that the exchange keeps, and the reaction too."""

    def __init__(self, system: System, t: float, point: Point) -> None:
        self._system = system
        self._closed = [index for index, species in enumerate(system.species) if species.is_closed]
        self._combinations = np.eye(len(self._closed))
        if system.reaction is not None and self._closed:
            self._combinations = self._kept_by_reaction(t, point.u)

    def _kept_by_reaction(self, t: float, state: Field) -> Float64:
        system, sums, totals = self._system, [], []
        sizes = magnitudes(system, state)
        patterns = [pattern(system, index) for index in range(len(state))]
        for probe in range(len(state) + 1):
            moved = state.copy()
            for index, size in enumerate(sizes):
                if probe in (index, len(state)):
                    moved[index] += PROBE_SHARE * size * patterns[index]
            reaction = system.stack(system.react(t, moved), state)
            sums.append(self.masses(reaction))
            totals.append(self.masses(np.abs(reaction)))
        units = np.max(totals, axis=0)
        if not np.isfinite(units).all():
            return np.empty((0, len(self._closed)))
        units[units == 0] = 1
        _, singular_values, directions = np.linalg.svd(np.array(sums) / units)
        kept: Float64 = directions[singular_values < ZERO_ULPS * np.finfo(state.dtype).eps] / units
        kept /= np.abs(kept).max(axis=1, keepdims=True, initial=0)
        return kept

    def __bool__(self) -> bool:
        return bool(self._combinations.size)

    @property
    def combinations(self) -> Float64:
        """A row for each, with the weights of all species."""
        rows = np.zeros((len(self._combinations), len(self._system.species)))
        rows[:, self._closed] = self._combinations
        return rows

    def masses(self, state: Field | Sequence[Field]) -> Float64:
        """The sum over the cells of each species whose exchange keeps that."""
        return np.array(self._system.sums(state[i] for i in self._closed))

    def restore(self, change: Field, gains: Float64 | float) -> None:
        """Make the combinations of a step's `change` equal those of the reaction's `gains`.

        Those are zero unless the reaction has begun to make mass within the step. The correction
        goes with the size of the change, so cells at rest stay so.
        """
        sizes = np.abs(change)
        weights, kept = self.masses(sizes), self._combinations
        excess = kept @ (self.masses(change) - gains)
        if not np.isfinite(excess).all() or not weights.any():
            return
        unit = weights.max()
        shares = kept.T @ np.linalg.lstsq(kept * (weights / unit) @ kept.T, excess / unit)[0]
        for index, share in zip(self._closed, shares, strict=True):
            change[index] -= float(share) * sizes[index]
