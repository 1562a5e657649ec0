"""Newton's method, with a long pseudo-time step in place of a singular Jacobian."""

import math
from dataclasses import dataclass

import numpy as np

from ..._support.types import Field, Float64
from ..method import Point
from ..stiff.diagnosis import Diagnosis
from ..system import NotFiniteError
from .equation import EXTINCT, SETTLED, Equation
from .freedom import Freedom
from .linearisation import Linearisation

MOST_STEPS = 200
# The method gives up after this many steps that fail to cut the residual to `PROGRESS` of itself.
MOST_STALLS = 5
PROGRESS = 0.7
CREEP = 0.9
# After a step that leaves over this share of the residual, the pseudo-time step is lengthened.
SLOW = 0.1
LENGTHENING = 10.0
# A linear solve leaves a share of its residual in this range, and for a source at least the last.
FORCING = (1e-4, 0.03)
SOURCE_FORCING = 1e-13
# It aims at this share of the goal.
MARGIN = 0.5


@dataclass
class Root:
    """`bend` is the distance that was left after the first step, over the length of that step."""

    point: Point
    bend: float


class Newton:
    """Iterates on the changes from `anchor` that `freedom` allows."""

    def __init__(
        self, equation: Equation, anchor: Point, freedom: Freedom, is_source: bool = False
    ) -> None:
        self._equation, self._anchor, self.freedom = equation, anchor, freedom
        self._is_source = is_source
        self._first_sizes = equation.sizes(anchor.u)
        system = equation.system
        self._non_negative = [
            index
            for index, species in enumerate(system.species)
            if (anchor.reaction is None or not is_source)
            and min([system.bounds(index, anchor.u[index])[0], *species.exterior]) >= 0
        ]

    def units(self, point: Point) -> Float64:
        """A typical value of each species."""
        sizes = np.maximum(self._first_sizes, self._equation.sizes(point.u))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def linearise(self, diagnosis: Diagnosis, point: Point, tau: float) -> Linearisation:
        return Linearisation(
            self._equation, diagnosis, point, tau, self.freedom, self.units(point), self._is_source
        )

    def solve(self, point: Point, tau: float, reach: Float64 | float = math.inf) -> Root | None:
        """A root within `reach` of the anchor in each species, or None."""
        try:
            return self._iterate(point, tau, reach)
        except NotFiniteError:
            return None

    def _iterate(self, point: Point, tau: float, reach: Float64 | float) -> Root | None:
        equation, start = self._equation, point
        residuals = least = equation.norms(point.rhs)
        moved: Float64 | None = None
        first_state, stalls = point.u, 0
        for step in range(MOST_STEPS):
            goals, units = equation.goals(point), self.units(point)
            is_met = residuals <= goals
            if moved is not None and not is_met.all():
                is_still = moved <= SETTLED * units
                if is_still.any():
                    is_met |= is_still & (residuals <= equation.floors(point))
                if stalls == MOST_STALLS:
                    is_met |= equation.is_at_rest(point, moved, units)
            if is_met.all():
                if moved is not None:
                    # A decay to a multiple root at zero ends in round-off, while still under way.
                    sizes = equation.sizes(point.u)
                    fading = (sizes <= SETTLED * units) & (moved >= SLOW * sizes)
                    point = equation.emptied(point.u, fading) or point
                length = (equation.sizes(first_state - start.u) / units).max()
                rest = (equation.sizes(point.u - first_state) / units).max()
                return Root(point, rest / length if length else 0.0)
            if stalls == MOST_STALLS:
                break
            merit = math.hypot(*residuals / units)
            needed = MARGIN * (goals / units)[~is_met].min() / merit
            forcing = min(
                max(needed, SOURCE_FORCING if self._is_source else FORCING[0]), FORCING[1]
            )
            matrix = self.linearise(equation.diagnose(point), point, tau)
            change = matrix.inverse(point.rhs, forcing)
            del matrix
            equation.iterations += 1
            change *= tau
            moved = equation.sizes(change)
            change += point.u
            change -= self._anchor.u
            if (equation.sizes(self.freedom.project(change)) > reach).any():
                break
            point = self._land(np.add(change, self._anchor.u, out=change), units)
            self.freedom.wake(point)
            first_state = first_state if step else point.u
            residuals = equation.norms(point.rhs)
            if math.hypot(*residuals / units) > SLOW * merit:
                tau *= LENGTHENING
            # A free boundary creeps by a cell in each step, with a residual that hardly falls.
            progress = CREEP if (moved > SETTLED * units).any() else PROGRESS
            is_better = (residuals < progress * least)[~is_met].any()
            stalls = 0 if is_better else stalls + 1
            least = np.minimum(least, residuals) if is_better else least
        return None

    def _land(self, state: Field, units: Float64) -> Point:
        """The point after a step. It keeps signs and ends a decay, where the equation agrees."""
        equation, system = self._equation, self._equation.system
        extinct = equation.sizes(state) <= EXTINCT * self._first_sizes
        if (emptied := equation.emptied(state, extinct)) is not None:
            state = emptied.u
        negative = [i for i in self._non_negative if system.bounds(i, state[i])[0] < 0]
        if not negative:
            return equation.point(state)
        clipped = state.copy()
        clipped[negative] = np.maximum(state[negative], 0)
        self.freedom.rescale(clipped, state)
        point = equation.point(clipped)
        try:
            free = equation.point(state)
        except NotFiniteError:
            return point
        if not system.team.any(((point.rhs < 0) & (state < 0) & (clipped == 0)).any()):
            return point
        merits = [math.hypot(*equation.norms(each.rhs) / units) for each in (point, free)]
        return point if merits[0] <= 2 * merits[1] else free
