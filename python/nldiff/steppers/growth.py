"""Limits the step where small values grow exponentially.

A norm of the whole field cannot see a front's leading edge, or a seed in another habitat, though
their errors grow with them and later decide the result. So the rate of such growth is measured,
and the step is kept short enough for the method to get that rate right.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.native import core
from .._support.types import Field
from .differences import own_derivatives
from .method import Method, Point
from .system import System
from .tolerance import round_up

# The error allowed in a rate of growth, in units of rtol. Growth in place compounds that error
# over all its e-folds. At a leading edge, it becomes only the relative error of the front's speed.
IN_PLACE_TOLERANCE = 0.2
LEADING_EDGE_TOLERANCE = 3.0


# The reaction's least, middle and greatest share of du/dt in growing cells, as in the core.
EDGE_SHARE, IN_PLACE_SHARE, MOST_SHARE = 0.45, 0.85, 10.0
# Growth in place is no faster than this many times the reaction's own ∂f/∂u.
OWN_RATE_MARGIN = 1.25
# Under a stiff exchange, a cell counts if it is within this share of the field's size of an
# unstable state, and its reaction follows ∂f/∂u to the second share. The third must be such cells.
HIDDEN_SHARE, RATE_AGREEMENT, REGION_SHARE = 0.2, 0.2, 0.005


class Stiff(NamedTuple):
    """After a stiff step: each species' size, and the reaction's coupling of cells."""

    sizes: list[float]
    coupling: float
    in_reaction: bool  # whether the reaction itself is stiff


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
        dt, derivatives = new.t - old.t, None
        if stiff is not None:
            derivatives = own_derivatives(system, t, new)
            derivatives[derivatives <= stiff.coupling] = 0  # Those may come from the coupling.
        for index, u in enumerate(old.u):
            others = old.rhs, old.reaction, new.u, new.rhs, new.reaction
            if stiff is None or not stiff.in_reaction:  # Its values would be mostly error.
                found = core.growth_in_step(u, [each[index] for each in others], dt)
                self._include(system.totals(found), dt)
            if derivatives is not None and stiff is not None:
                ends = u, old.reaction[index], new.u[index], new.reaction[index]
                sums = system.totals(
                    _hidden_growth(*ends, derivatives[index], stiff.sizes[index], dt)
                )
                if sums[1] + sums[3] > REGION_SHARE * system.species[index].cells:
                    self._include(sums, dt)
        if self.in_place > OWN_RATE_MARGIN * self.own_rate:
            self._discount_far_tails(system, own_derivatives(system, t, new))

    def _include(self, sums: list[float], dt: float) -> None:
        in_place, cells, edge, edge_cells = sums
        self.in_place = max(self.in_place, round_up(in_place / max(cells, 1)) / dt)
        self.leading_edge = max(self.leading_edge, round_up(edge / max(edge_cells, 1)) / dt)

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
        constant, order = method.growth_error
        rate = max(
            self.in_place / IN_PLACE_TOLERANCE ** (1 / order),
            self.leading_edge / LEADING_EDGE_TOLERANCE ** (1 / order),
        )
        return float((rtol / constant) ** (1 / order) / rate) if rate > 0 else math.inf


def _hidden_growth(
    u: Field,
    reaction: Field,
    u_new: Field,
    reaction_new: Field,
    slope: Field,
    size: float,
    dt: float,
) -> list[float]:
    """As the core's `growth_in_step`, but without du/dt, in which stiffness magnifies errors."""
    cells = np.abs(reaction_new) < HIDDEN_SHARE * size * slope
    if not cells.any():
        return [0.0] * 4
    before, after, change = reaction[cells], reaction_new[cells], u_new[cells] - u[cells]
    efolds, rate = np.log(after / before), (after - before) / change
    # The reaction's mean over the step, as a share of the mean du/dt.
    share = rate * dt / efolds
    grows = (efolds > 0) & (np.abs(rate / slope[cells] - 1) < RATE_AGREEMENT) & (share < MOST_SHARE)
    classes = (
        grows & (share > IN_PLACE_SHARE),
        grows & (share > EDGE_SHARE) & (share <= IN_PLACE_SHARE),
    )
    return [float(x) for each in classes for x in (efolds[each].sum(), np.count_nonzero(each))]
