"""Chooses the formula for each explicit step."""

from dataclasses import dataclass

from .adams import Adams
from .method import Method
from .runge_kutta import (
    CASH_KARP,
    DORMAND_PRINCE,
    RALSTON_SECOND_ORDER,
    RALSTON_THIRD_ORDER,
    SSP_SECOND_ORDER,
    SSP_THIRD_ORDER,
)
from .system import System

# The pairs for steps that frames cut short, the cheapest first.
SHORT_PAIRS = (RALSTON_SECOND_ORDER, RALSTON_THIRD_ORDER)
# They are tried on a step that is at most this share of the one that the usual pair could take.
SHORT_SHARE = 0.4
# After a failure, a pair waits for this share of the steps so far.
WAIT_SHARE = 0.25
# It waits for this many steps on top of those.
LEAST_WAIT = 2


@dataclass
class PairChoice:
    """What a checkpoint keeps of the explicit steps."""

    used: float = 0  # a bit for each formula that has taken a step
    second_order_from: float = 0  # the step before which each short pair is not tried
    third_order_from: float = 0


class Explicit:
    """The explicit formulas of a run: the `usual` pair, the one `at_front`, and `adams`."""

    def __init__(self, system: System) -> None:
        self._has_cusp = any(species.has_cusp for species in system.species)
        self.usual: Method = CASH_KARP
        if self._has_cusp:
            self.usual = SSP_SECOND_ORDER if system.reaction is None else SSP_THIRD_ORDER
        self.at_front = self.usual if self._has_cusp else DORMAND_PRINCE
        self.adams = Adams(2 if self._has_cusp else 3)
        self._formulas = (self.adams, self.usual, self.at_front, *SHORT_PAIRS)
        self.pair_choice = PairChoice()

    @property
    def names(self) -> list[str]:
        """Those of the formulas that have taken steps."""
        used = int(self.pair_choice.used)
        return [each.name for k, each in enumerate(self._formulas) if used >> k & 1]

    def record(self, formula: Method) -> None:
        """Take note of a step."""
        self.pair_choice.used = int(self.pair_choice.used) | 1 << self._formulas.index(formula)

    def short_pairs(self, steps: int, share: float) -> list[Method]:
        """Those worth a try on a step from frame to frame, which is this share of the planned."""
        if share > SHORT_SHARE or self._has_cusp:
            return []
        waits = self.pair_choice.second_order_from, self.pair_choice.third_order_from
        return [pair for pair, wait in zip(SHORT_PAIRS, waits, strict=True) if steps >= wait]

    def postpone(self, pair: Method, steps: int) -> None:
        """Take note that a short pair has failed."""
        later = steps + LEAST_WAIT + int(WAIT_SHARE * steps)
        self.pair_choice.second_order_from = later
        if pair is RALSTON_THIRD_ORDER:
            self.pair_choice.third_order_from = later
