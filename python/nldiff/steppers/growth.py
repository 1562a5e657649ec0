"""Limits the step where small values grow exponentially.

A norm of the whole field cannot see a front's leading edge, or a seed in another habitat, though
their errors grow with them and later decide the result. So the rate of such growth is measured,
and the step is kept short enough for the method to get that rate right.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from .._support.types import Field
from .differences import own_derivatives
from .method import Method, Point
from .runge_kutta import DORMAND_PRINCE
from .species import Species
from .system import System
from .tolerance import round_up

# A rate of growth in place may err by this many rtol, since all its e-folds compound the error.
IN_PLACE_TOLERANCE = 0.2
# A rate at a leading edge may err by this many, which becomes only the error of the front's speed.
LEADING_EDGE_TOLERANCE = 3.0
# The measure overstates the rate that sets a front's speed by about a sixth. That matters most for
# Dormand and Prince's pair, whose error rises steeply with the step.
STEEP_EDGE_TOLERANCE = 8.0
# At the leading edge of a pulled front, the reaction makes at least half of du/dt. Further ahead it
# makes less, and those cells are overtaken before they matter.
EDGE_SHARE = 0.45
# A wind adds to du/dt everywhere, so there the reaction makes only this share.
EDGE_SHARE_IN_WIND = 0.2
# Growth in place is no faster than this many times the reaction's own ∂f/∂u.
OWN_RATE_MARGIN = 1.25
# Under a stiff exchange, growth counts if it is seen in this share of the cells.
REGION_SHARE = 0.005


class Stiff(NamedTuple):
    """After a stiff step: each species' size, and the reaction's coupling of cells."""

    sizes: list[float]
    coupling: float
    in_reaction: bool  # whether the reaction itself is stiff
    held: Collection[int] = ()  # the species that a source holds against a loss, and cannot grow


@dataclass
class Growth:
    """The rates that the last step has shown, or 0, and the largest ∂f/∂u when last taken."""

    in_place: float = 0.0
    leading_edge: float = 0.0
    own_rate: float = 0.0

    def measure(
        self, system: System, old: Point, new: Point, t: float, stiff: Stiff | None
    ) -> None:
        """`t` is the time of the new reaction. `stiff` is None after an explicit step."""
        self.in_place = self.leading_edge = 0.0
        if old.reaction is None or new.reaction is None:
            return
        dt, growth = new.t - old.t, system.passes.growth
        ends = old.u, old.rhs, old.reaction, new.u, new.rhs, new.reaction
        held = () if stiff is None else stiff.held
        free = [index for index in range(len(system.species)) if index not in held]
        if stiff is None or not stiff.in_reaction:  # Its values would be mostly error.
            for index in free:
                found = growth(index, ends, dt, _edge_share(system.species[index]), None, 0.0, 0.0)
                self._include(system.team.totals(found), dt)
        if stiff is not None:
            slopes = own_derivatives(system, t, new, only=free)
            for index in free:
                species, size = system.species[index], stiff.sizes[index]
                found = growth(index, ends, dt, _edge_share(species), slopes, stiff.coupling, size)
                sums = system.team.totals(found)
                if sums[1] + sums[3] > REGION_SHARE * species.cells:
                    self._include(sums, dt)
            del slopes  # The next probe is where the memory peaks.
        if self.in_place > OWN_RATE_MARGIN * self.own_rate:
            self._discount_far_tails(system, own_derivatives(system, t, new))

    def _include(self, sums: list[float], dt: float) -> None:
        in_place, cells, edge, edge_cells = sums
        if cells:
            self.in_place = max(self.in_place, round_up(in_place / cells) / dt)
        if edge_cells:
            self.leading_edge = max(self.leading_edge, round_up(edge / edge_cells) / dt)

    def _discount_far_tails(self, system: System, derivatives: Field) -> None:
        """Far ahead of a front, values rise fast because they arrive, and not because they grow.

        They look like growth in place if the reaction holds the dispersal, or follows another
        species that disperses.
        """
        self.own_rate = round_up(max(system.team.max(derivatives.max()), 0.0))
        if self.in_place <= OWN_RATE_MARGIN * self.own_rate:
            return
        if len(derivatives) == 1:
            arrival = min(self.in_place, self.own_rate / EDGE_SHARE)
            self.in_place, self.leading_edge = 0.0, max(self.leading_edge, arrival)
        elif self.leading_edge:
            self.in_place = min(self.own_rate, self.leading_edge * EDGE_SHARE)

    def longest_step(self, method: Method, rtol: float) -> float:
        """The longest step in which a method gets these rates right."""
        in_place = at_edge = math.inf
        if self.in_place > 0:
            in_place = method.growth_reach(IN_PLACE_TOLERANCE * rtol) / self.in_place
        if self.leading_edge > 0:
            share = STEEP_EDGE_TOLERANCE if method is DORMAND_PRINCE else LEADING_EDGE_TOLERANCE
            at_edge = method.growth_reach(share * rtol) / self.leading_edge
        return in_place if in_place < at_edge else at_edge


def _edge_share(species: Species) -> float:
    return EDGE_SHARE if species.is_even else EDGE_SHARE_IN_WIND
