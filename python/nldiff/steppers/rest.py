"""Ends the chatter of explicit steps about a field that has come to rest.

The guard moves the field by no more than the tolerance, to a state that the equation keeps.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._support.types import Field
from .method import Point
from .species import Species
from .system import System
from .tolerance import LARGEST, Tolerance

# Progress is judged over a window of at least this many steps.
WINDOW_STEPS = 40
# A long run is cut into about this many windows.
WINDOWS_IN_RUN = 10
# A run that makes no progress goes on with its tolerance tightened by this factor.
TIGHTENING = 0.01
# It does so for this many windows.
TIGHT_WINDOWS = 6
# Cells within this share of the tolerance of each other are taken to have one value.
BIN_SHARE = 0.25
# A field with more different values than this is not piecewise constant.
MOST_BINS = 100_000


def can_rest(system: System) -> bool:
    """Whether the fields are bound for piecewise constant states, and cannot part from them."""
    return not system.is_driven and all(species.levels_out for species in system.species)


@dataclass
class SteadyGuard:
    """Watches Σ(u − level)², which diffusion lowers strictly until the field is steady.

    Once the sum stops falling, only chatter is left, or motion that the chatter hides. A tighter
    tolerance shrinks the chatter until `_steady_state` can tell these apart.
    """

    reached: float = 0
    next_step: float = WINDOW_STEPS
    tight_windows: float = 0
    variation: float = -1.0
    hides_motion: float = 0

    @property
    def tightening(self) -> float:
        """The factor on the tolerance."""
        return TIGHTENING if self.tight_windows else 1.0

    def watch(
        self, system: System, steps: int, point: Point, tolerances: list[Tolerance], t_end: float
    ) -> Field | None:
        """The state that holds until `t_end`, once that is certain. Call it at `next_step`."""
        self.next_step = steps + max(WINDOW_STEPS, steps // WINDOWS_IN_RUN)
        variation = sharpening = 0.0
        for species, tolerance, u, rhs in zip(
            system.species, tolerances, point.u, point.rhs, strict=True
        ):
            offset = np.subtract(u, tolerance.level, dtype=np.float64)
            offset /= tolerance.history.peak or 1.0
            sharpening = max(sharpening, system.team.sum((offset * rhs).sum(where=species.inside)))
            variation += system.team.sum(np.square(offset, out=offset).sum(where=species.inside))
        # A range kernel that sharpens differences raises the sum, and that is not rest.
        stalled = 0 <= self.variation <= variation and not sharpening > 0
        self.variation = min(variation, LARGEST)
        if not self.tight_windows:
            self.tight_windows = TIGHT_WINDOWS if stalled else 0
            return None
        self.tight_windows -= 1
        if sharpening > 0:
            return None
        state = _steady_state(system, point, tolerances, t_end)
        self.reached = state is not None
        self.hides_motion = state is None and not self.tight_windows
        return state


def _steady_state(
    system: System, point: Point, tolerances: list[Tolerance], t_end: float
) -> Field | None:
    """A piecewise constant state within the tolerance, which moves by less until `t_end`.

    Diffusion brings two solutions no further apart, so the true one stays as near to this state.
    """
    state = np.empty_like(point.u)
    for index, (species, tolerance) in enumerate(zip(system.species, tolerances, strict=True)):
        field = tolerance.field
        allowed = max(tolerance.allowed_in_cell(field), tolerance.chatter())
        levels = _piecewise_constant(system, species, point.u[index], field.low, allowed)
        if levels is None:
            return None
        state[index] = levels
        system.evaluations += 1
        drift = np.abs(system.exchange_of(index, point.t, state[index])).max()
        if not system.team.max(drift) * (t_end - point.t) <= allowed:
            return None
    return state


def _piecewise_constant(
    system: System, species: Species, u: Field, low: float, allowed: float
) -> Field | None:
    """Each cluster of values replaced by its mean; None if that moves a cell by over `allowed`."""
    inside = np.broadcast_to(species.inside, u.shape)
    values = u[inside].astype(np.float64) - low
    bins, members = np.unique(np.floor(values / (BIN_SHARE * allowed)), return_inverse=True)
    if system.team.max(len(bins)) > MOST_BINS:
        return None
    shared = system.team.share((bins, np.bincount(members, values), np.bincount(members)))
    all_bins, sums, counts = (np.concatenate(column) for column in zip(*shared, strict=True))
    occupied = np.unique(all_bins)
    starts = occupied[np.diff(occupied, prepend=-math.inf) > 1]

    def cluster(of: Field) -> NDArray[np.intp]:
        return np.searchsorted(starts, of, side="right") - 1

    means = np.bincount(cluster(all_bins), sums) / np.bincount(cluster(all_bins), counts) + low
    for exterior in species.exterior:
        means[np.abs(means - exterior) <= allowed] = exterior
    levels = np.zeros_like(u)
    levels[inside] = means[cluster(bins)][members]
    return levels if system.team.max(np.abs(levels - u).max()) <= allowed else None
