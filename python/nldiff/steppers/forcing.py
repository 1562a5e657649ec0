"""Finds the switches and short pulses of a reaction or boundary, which steps would jump over.

The forcing is sampled ahead of the run at the present state. That costs no evaluation of the
operator, and nothing at all if no function reads its time.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.types import Field, Float64
from .system import System
from .tolerance import LARGEST, round_up

# A run is sampled at least this often. February is 1 / 261 of twenty years.
SAMPLES_IN_RUN = 320
# Each step is sampled at least this often.
SAMPLES_IN_STEP = 3
# A jump shows in differences of this order, where a smooth season has all but cancelled.
HIGHEST_DIFFERENCE = 5
# It is looked for where those exceed this share of the third differences.
SUSPICIOUS_SHARE = 0.5
# Short steps share one look ahead over this many intervals.
LOOK_AHEAD = 12
# A step may span this many of the forcing's own time scales, the ratios of its second to its
# third derivative. A jump makes that scale at most one interval.
TIME_SCALES_IN_STEP = 2.5
# Roughness is ignored if it changes a step by less than this share of the tolerance.
NEGLIGIBLE = 0.3
# As an interval halves twice, a parabola's misfit falls to 1/64 if the forcing is smooth, and to
# 1/4 at a kink. At a jump it keeps at least 3/5.
JUMP_PERSISTENCE = 0.4
# A jump must persist through this many halvings.
CONFIRMING_LEVELS = 4
# A jump is located until the rest of its interval is worth this share of the tolerance.
LOCATION_TOLERANCE = 1e-3


class Jump(NamedTuple):
    """The forcing has its old value up to `before`, and its new one from `after` on."""

    before: float
    after: float


@dataclass
class Seasons:
    """`shortest` is the least time between two jumps so far, or 0, and `last` that of the last."""

    shortest: float = 0.0
    last: float = 0.0


class ForcingGuard:
    """Steps may go as far as `horizon`, where there may be a `jump`."""

    def __init__(self, system: System, t_end: float) -> None:
        self._system, self._t_end = system, t_end
        self.seasons = Seasons()
        self.forget()

    def forget(self) -> None:
        self.horizon = 0.0
        self.jump: Jump | None = None
        self._is_rough = False

    def look(self, t: float, u: Field, dt: float, latest: float, allowed: list[float]) -> None:
        """Move the horizon on, if a step of `dt` from `t` needs that, but not beyond `latest`.

        `allowed` is the mean error that a step may make in each species.
        """
        if self.jump is not None and t >= self.jump.after:
            self._note_season(self.jump.after)
            self.forget()
        if self.horizon >= min(t + dt, latest) or (self._is_rough and self.horizon > t):
            return
        dt = min(dt, latest - t)
        gap = min(self._t_end / SAMPLES_IN_RUN, dt / SAMPLES_IN_STEP)
        if self.seasons.shortest:
            gap = min(gap, max(self.seasons.shortest / 2, gap / SAMPLES_IN_STEP))
        length = min(max(2 * dt, LOOK_AHEAD * gap), latest - t)
        count = max(math.ceil(length / gap), HIGHEST_DIFFERENCE)
        times = np.linspace(t, latest if length == latest - t else t + length, count + 1).tolist()
        self.forget()
        self._scan(_Sampler(self._system, u, dt, allowed), times)

    def _scan(self, sample: "_Sampler", times: list[float]) -> None:
        """Set the horizon at the first jump, or so that a step resolves the first pulse."""
        # The newest sample and its backward differences, and the largest of each order so far.
        differences = [sample(times[0])]
        largest = [0.0] * (HIGHEST_DIFFERENCE + 1)
        searched = 0
        for k, t in enumerate(times[1:], start=1):
            newest = sample(t)
            for order, older in enumerate(differences):
                differences[order], newest = newest, newest - older
            differences.append(newest)
            norms = [sample.norm(d) if order > 1 else 0.0 for order, d in enumerate(differences)]
            norms += [0.0] * (len(largest) - len(norms))
            del differences[HIGHEST_DIFFERENCE:]
            largest = list(map(max, largest, norms))
            is_rough = norms[3] > max(NEGLIGIBLE, TIME_SCALES_IN_STEP * largest[2] / k)
            if is_rough or norms[-1] > max(NEGLIGIBLE, SUSPICIOUS_SHARE * largest[3]):
                first, searched = max(searched, k - HIGHEST_DIFFERENCE), k
                for lo, hi in itertools.pairwise(times[first : k + 1]):
                    if jump := _locate(sample, lo, hi):
                        self.jump, self.horizon, self._is_rough = jump, jump.after, True
                        return
            if is_rough:
                self.horizon, self._is_rough = times[k - 1], True
                return
        self.horizon = times[-1]

    def _note_season(self, t: float) -> None:
        seasons = self.seasons
        if 0 < seasons.last < t:
            seasons.shortest = min(seasons.shortest or math.inf, t - seasons.last)
        seasons.last = t


class _Sampler:
    """The forcing at a fixed state, as what it would add in one step, in units of the tolerance."""

    def __init__(self, system: System, u: Field, dt: float, allowed: list[float]) -> None:
        self._system, self._u, self.dt, self._allowed = system, u, dt, allowed

    def __call__(self, t: float) -> Float64:
        system, parts = self._system, []
        if system.reaction_reads_time:
            terms = system.react(t, self._u)
            for species, term, allowed in zip(system.species, terms, self._allowed, strict=True):
                inside = term.ravel() if species.mask is None else term[species.mask]
                parts.append(inside * np.float64(self.dt / allowed / max(species.cells, 1)))
        for index, timed in system.timed_boundaries:
            # A step can bring at most the whole change of a boundary value into the domain.
            values = system.evaluator(timed).moving_exterior_values(t)
            parts.append(values / self._allowed[index] / max(system.species[index].cells, 1))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def norm(self, difference: Float64) -> float:
        """Infinite where the forcing stops being finite, which is a jump like any other."""
        total = self._system.team.sum(np.abs(difference).sum())
        return round_up(total) if total < LARGEST else LARGEST


def _locate(sample: _Sampler, lo: float, hi: float) -> Jump | None:
    """The jump between two times, by bisection. None if the forcing is continuous there."""
    left, centre, right = sample(lo), sample(lo / 2 + hi / 2), sample(hi)
    misfits = [0.0, 0.0]
    # A parabola follows a smooth trend, so its misfit at the quarters tells which half to keep.
    for _ in range(CONFIRMING_LEVELS):
        early, late = sample(0.75 * lo + 0.25 * hi), sample(0.25 * lo + 0.75 * hi)
        early_misfit = sample.norm(early - centre - (3 * (left - centre) - (right - centre)) / 8)
        late_misfit = sample.norm(late - centre - (3 * (right - centre) - (left - centre)) / 8)
        misfits.append(max(early_misfit, late_misfit))
        if misfits[-1] <= max(NEGLIGIBLE / 2, JUMP_PERSISTENCE * misfits[-3]):
            return None
        if early_misfit >= late_misfit:
            hi, centre, right = lo / 2 + hi / 2, early, centre
        else:
            lo, left, centre = lo / 2 + hi / 2, centre, late
    while misfits[-1] * (hi - lo) > LOCATION_TOLERANCE * sample.dt:
        middle = lo / 2 + hi / 2
        if not lo < middle < hi:
            break
        centre = sample(middle)
        if sample.norm(centre - left) >= sample.norm(right - centre):
            hi, right = middle, centre
        else:
            lo, left = middle, centre
    return Jump(lo, hi)
