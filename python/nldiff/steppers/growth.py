"""Limits the step where small values grow exponentially.

A norm of the whole field cannot see a front's leading edge, or a seed in another habitat, though
their errors grow with them and later decide the result. So the rate of such growth is measured,
and the step is kept short enough for the method to get that rate right.
"""

import math
from dataclasses import dataclass

from .._support.native import core
from .method import Method, Point
from .system import System
from .tolerance import round_up

# The error allowed in a rate of growth, in units of rtol. Growth in place compounds that error
# over all its e-folds. At a leading edge, it becomes only the relative error of the front's speed.
IN_PLACE_TOLERANCE = 0.2
LEADING_EDGE_TOLERANCE = 3.0


@dataclass
class Growth:
    """The rates that the last step has shown, or 0."""

    in_place: float = 0.0
    leading_edge: float = 0.0

    def measure(self, system: System, old: Point, new: Point) -> None:
        self.in_place = self.leading_edge = 0.0
        if old.reaction is None or new.reaction is None:
            return
        dt = new.t - old.t
        for u, *others in zip(
            old.u, old.rhs, old.reaction, new.u, new.rhs, new.reaction, strict=True
        ):
            in_place, cells, edge, edge_cells = system.totals(core.growth_in_step(u, others, dt))
            self.in_place = max(self.in_place, round_up(in_place / max(cells, 1)) / dt)
            self.leading_edge = max(self.leading_edge, round_up(edge / max(edge_cells, 1)) / dt)

    def longest_step(self, method: Method, rtol: float) -> float:
        constant, order = method.growth_error
        rate = max(
            self.in_place / IN_PLACE_TOLERANCE ** (1 / order),
            self.leading_edge / LEADING_EDGE_TOLERANCE ** (1 / order),
        )
        return float((rtol / constant) ** (1 / order) / rate) if rate > 0 else math.inf
