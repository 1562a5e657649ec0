"""Keeps a non-negative field non-negative under a reaction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.native import core
from .._support.types import Field
from .system import System

# At a cusp, values up to this many times the deepest undershoot count as the crests of the chatter.
HIGHEST_CREST = 4.0
# Values below this share of that undershoot do not, since they may be a seed or a far tail.
LOWEST_CREST = 0.03


class SignGuard:
    """Cuts off the negative values that one step makes and the equation would not.

    Runge-Kutta stages undershoot in a field's far tail. However small that is, u(1 − u) blows it
    up and √u makes it NaN. The equation itself takes a cell below zero only if du/dt is negative
    at zero. Where that is seen, the step must be taken again without guarding that species.
    """

    def __init__(self, system: System, guarded: Sequence[int]) -> None:
        self._system = system
        self.guarded = guarded
        self._crossed: set[int] = set()

    def crossed(self) -> set[int]:
        """The species that the equation takes below zero, on any process."""
        team = self._system.team
        if team.size == 1 or not self.guarded:
            return self._crossed
        return set().union(*team.share(self._crossed))

    def react(self, t: float, state: Field) -> Sequence[NDArray[Any]]:
        """The reaction at max(u, 0)."""
        negative = [index for index in self.guarded if core.lowest(state[index]) < 0]
        if not negative:
            return self._system.react(t, state)
        terms = self._system.react(t, _cut_off(state, negative))
        for index in negative:
            self._look_for_crossing(index, terms[index], state)
        return terms

    def undershoot(self, state: Field) -> Field | None:
        """What `react` has cut off a state; None if that is nothing on every process."""
        if not self._system.team.any(any(core.lowest(state[index]) < 0 for index in self.guarded)):
            return None
        return state - _cut_off(state, self.guarded)

    def clip(self, t: float, state: Field, negative: Sequence[int]) -> Field:
        """The state that ends the step, with these species cut off at zero and their mass kept."""
        system, clipped = self._system, _cut_off(state, negative)
        terms = system.react(t, clipped)
        for index in negative:
            self._look_for_crossing(index, terms[index], state)
        for index in negative:
            if not system.species[index].keeps_sign:
                system.evaluations += 1
                self._look_for_crossing(index, system.exchange_of(index, t, clipped[index]), state)
            before, after = system.sums((state[index], clipped[index]))
            if system.species[index].has_cusp:
                after -= self._take_from_crests(state[index], clipped[index], after - before)
            if after > 0:
                clipped[index] *= max(before, 0.0) / after
        return clipped

    def _take_from_crests(self, u: Field, clipped: Field, mass: float) -> float:
        """Take up to this mass from the crests of the chatter about zero, and tell how much.

        Chatter undershoots at every step. If the whole field paid for that, mass would stream from
        a population into the empty space around it, and grow there.
        """
        team = self._system.team
        depth = team.max(-core.lowest(u))
        crests = (clipped > LOWEST_CREST * depth) & (clipped <= HIGHEST_CREST * depth)
        held = team.sum(clipped.sum(where=crests, dtype=np.float64))
        if not (held > 0 and mass > 0):
            return 0.0
        taken = min(mass, held)
        np.multiply(clipped, 1 - taken / held, out=clipped, where=crests)
        return taken

    def _look_for_crossing(self, index: int, rate_at_zero: NDArray[Any], state: Field) -> None:
        if core.falls_below_zero(state[index], rate_at_zero):
            self._crossed.add(index)


def _cut_off(state: Field, species: Sequence[int]) -> Field:
    if len(species) == len(state):
        return np.maximum(state, 0)
    clipped = state.copy()
    clipped[species] = np.maximum(state[species], 0)
    return clipped
