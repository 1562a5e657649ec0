"""Guards for p < 2, where A has a cusp at zero.

Such an exchange makes a field flat in finite time, and holds it flat against a weak forcing.
Explicit steps overshoot there: they chatter, by an amount that shrinks with the step.
"""

import math
from collections.abc import Mapping

import numpy as np

from .._support.types import Field
from .differences import local_derivatives
from .method import Point
from .system import System
from .tolerance import LARGEST, Tolerance, round_up

# The exchange governs a field if it acts on its structure this many times as fast as the reaction.
DOMINANCE = 3.0
# Growth tightens the tolerance by no more than this factor, at no more than this factor in steps.
MOST_AMPLIFICATION = 30.0
MOST_EXTRA_STEPS = 5.0


def _unevenness(system: System, index: int, values: Field) -> float:
    """The mean deviation of a field from its mean."""
    species = system.species[index]
    cells, inside = max(species.cells, 1), species.inside
    low, high = system.bounds(index, values)
    if low == high:  # The mean of equal values may differ from them by round-off.
        return 0.0
    mean = system.team.sum(values.sum(where=inside, dtype=np.float64)) / cells
    return system.team.sum(np.abs(values - np.float64(mean)).sum(where=inside)) / cells


def exchange_governs(system: System, index: int, point: Point) -> bool:
    """Whether the exchange, rather than the reaction, shapes a species."""
    if point.reaction is None:
        return True
    reaction = point.reaction[index]
    exchange = system.team.sum(np.abs(point.rhs[index] - reaction).sum(dtype=np.float64))
    cells = system.species[index].cells
    return exchange > DOMINANCE * cells * _unevenness(system, index, reaction)


def flatten(system: System, index: int, point: Point, tolerance: Tolerance) -> Field | None:
    """At a cusp, the state with a species made flat, if only chatter keeps it from that."""
    species, field = system.species[index], tolerance.field
    if not (tolerance.chatters and species.levels_out):
        return None
    if not 0 < species.spread(field.low, field.high) <= tolerance.chatter():
        return None
    # With atol or round-off, the field may be this small without ever having been larger.
    if field.deviation > tolerance.history.peak / 2 and tolerance.history.turnover < 1:
        return None
    state = point.u.copy()
    np.copyto(state[index], tolerance.level, where=species.inside)
    if system.reaction is not None:
        # A reaction that pulls a flat field apart would have its work undone at every step.
        low, high = system.bounds(index, system.stack(system.react(point.t, state), state)[index])
        if not (low == high and (species.is_closed or high == 0)):
            return None
    return state


def amplifications(system: System, t: float, point: Point, duration: float) -> list[float]:
    """How much the reaction may magnify an error of each species, beside the field as a whole.

    Chatter spreads like linear diffusion, so it misplaces the tail from which a population grows.
    """
    derivatives, found = local_derivatives(system, t, point, uniform=True), []
    for index, species in enumerate(system.species):
        low, high = system.bounds(index, derivatives[index, index])
        efolds = round(max(min(high, high - low), 0.0) * duration, 1)
        # The number of steps goes as the tolerance to the power p − 2.
        limit = math.log(MOST_EXTRA_STEPS) / (2 - species.p) if species.has_cusp else 0.0
        found.append(round_up(math.exp(min(efolds, limit, math.log(MOST_AMPLIFICATION)))))
    return found


def reaches(
    system: System,
    t: float,
    state: Field,
    means: Mapping[int, float],
    durations: tuple[float, float],
) -> dict[int, float]:
    """How far the forcing would pull these species apart, if they were flat at their means.

    A field that is held flat has no size of its own, so this gives its chatter a scale. The
    reaction pulls for as long as it stays about the same, within the two `durations`.
    """
    flat, found = state.copy(), dict.fromkeys(means, 0.0)
    for index, mean in means.items():
        np.copyto(flat[index], mean, where=system.species[index].inside)
    for index, mean in means.items():
        if exterior := system.species[index].exterior:
            system.evaluations += 1
            pull = _unevenness(system, index, system.exchange_of(index, t, flat[index]))
            found[index] = min(pull * durations[1], max(abs(value - mean) for value in exterior))
    if system.reaction is not None:
        pulls = system.stack(system.react(t, flat), flat)
        for index in means:
            duration, moved = durations[1], flat.copy()
            pull = _unevenness(system, index, pulls[index])
            while 0 < pull < math.inf and duration > durations[0]:
                moved[index] = flat[index] + duration * pulls[index]
                change = system.stack(system.react(t, moved), flat)[index] - pulls[index]
                if _unevenness(system, index, change) <= pull:
                    break
                duration /= 4
            found[index] = max(found[index], pull * duration)
    return {index: round_up(reach) if reach < LARGEST else 0.0 for index, reach in found.items()}
