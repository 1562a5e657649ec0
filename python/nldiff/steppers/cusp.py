"""Guards for p < 2, where A has a cusp at zero.

Such an exchange makes a field flat in finite time, and holds it flat against a weak forcing.
Explicit steps overshoot there: they chatter, by an amount that shrinks with the step.
"""

import math
from collections.abc import Mapping

import numpy as np

from .._support.types import Field
from .differences import own_derivatives, unevenness
from .method import Point
from .smoothing import width_share
from .species import exponent
from .system import System
from .tolerance import LARGEST, Tolerance, round_up

# The exchange governs a field if it acts on its structure this many times as fast as the reaction.
DOMINANCE = 3.0
# The next table is interpolated between these values of p.
AMPLIFIED_POWERS = (1.5, 1.8)
# Growth tightens the tolerance by no more than this factor. A weak cusp leaves less chatter.
MOST_AMPLIFICATIONS = (300.0, 30.0)
# Below this p a tail spreads so fast that it is nearly flat, and even the last chatter tilts it.
FLAT_TAIL_POWER = 1.3
# Its growth then counts as this factor at least, and as more under a narrow kernel.
FLAT_TAIL_FACTOR = 3.0
# The cells that may grow from a seed have at least this share of the largest ∂f/∂u.
SEED_RATE_SHARE = 0.5
# The time for which a reaction stays about the same is searched in steps of this factor.
SEARCH_FACTOR = 4.0


def exchange_governs(system: System, index: int, t: float, point: Point) -> bool:
    """Whether the terms with a cusp shape a species, rather than its reaction or other terms."""
    species = system.species[index]
    smooth = [term for term in species.terms if exponent(term.range_kernel) >= 2]
    if point.reaction is None and not smooth:
        return True
    others = system.sum_of(smooth, t, point.u[index])
    if point.reaction is not None:
        others += point.reaction[index]
    at_cusp = system.team.sum(np.abs(point.rhs[index] - others).sum(dtype=np.float64))
    return at_cusp > DOMINANCE * species.cells * unevenness(system, index, others)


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


def renew_scales(
    system: System, t: float, point: Point, tolerances: list[Tolerance], dt: float, t_end: float
) -> None:
    """Tell the tolerances what the forcing does to chatter."""
    means = {i: tolerances[i].mean for i, species in enumerate(system.species) if species.has_cusp}
    for index, reach in _reaches(system, t, point.u, means, dt, t_end).items():
        tolerances[index].history.reach = reach
    if system.reaction is not None:
        factors = _amplifications(system, t, point, t_end - t)
        for tolerance, factor in zip(tolerances, factors, strict=True):
            tolerance.history.amplification = factor


def _amplifications(system: System, t: float, point: Point, duration: float) -> list[float]:
    """How much the reaction may magnify an error of each species, beside the field as a whole.

    Chatter spreads like linear diffusion, so it misplaces the tail from which a population grows.
    """
    assert point.reaction is not None
    derivatives, found = own_derivatives(system, t, point), []
    for index, species in enumerate(system.species):
        low, high = system.bounds(index, derivatives[index])
        efolds = round(max(min(high, high - low), 0.0) * duration, 1)
        if not (species.has_cusp and efolds > 0):
            found.append(1.0)
            continue
        most = float(np.interp(species.p, AMPLIFIED_POWERS, MOST_AMPLIFICATIONS))
        # A seed lies about f / (∂f/∂u) from its unstable state, and can at most fill the range.
        seeds = (derivatives[index] >= SEED_RATE_SHARE * high) & species.inside
        slowest = np.abs(point.reaction[index]).min(where=seeds, initial=math.inf)
        seed = -system.team.max(-slowest) / high
        spread = species.spread(*system.bounds(index, point.u[index]))
        if seed * most > spread:
            most = max(spread / seed, 1.0)
        if species.p < FLAT_TAIL_POWER:
            efolds = max(efolds, math.log(FLAT_TAIL_FACTOR / width_share(species)))
        found.append(round_up(math.exp(min(efolds, math.log(most)))))
    return found


def _reaches(
    system: System, t: float, state: Field, means: Mapping[int, float], dt: float, t_end: float
) -> dict[int, float]:
    """How far the forcing would pull these species apart, if they were flat at their means.

    A field that is held flat has no size of its own, so this gives its chatter a scale. The
    reaction pulls for as long as it stays about the same, from `dt` up to `t_end`.
    """
    flat, found = state.copy(), dict.fromkeys(means, 0.0)
    for index, mean in means.items():
        np.copyto(flat[index], mean, where=system.species[index].inside)
    for index, mean in means.items():
        if exterior := system.species[index].exterior:
            system.evaluations += 1
            pull = unevenness(system, index, system.exchange_of(index, t, flat[index]))
            found[index] = min(pull * t_end, max(abs(value - mean) for value in exterior))
    if system.reaction is not None:
        pulls = system.stack(system.react(t, flat), flat)
        for index in means:
            duration, moved = t_end, flat.copy()
            pull = unevenness(system, index, pulls[index])
            while 0 < pull < math.inf and duration > dt:
                moved[index] = flat[index] + duration * pulls[index]
                change = system.stack(system.react(t, moved), flat)[index] - pulls[index]
                if unevenness(system, index, change) <= pull:
                    break
                duration /= SEARCH_FACTOR
            found[index] = max(found[index], pull * duration)
    return {index: round_up(reach) if reach < LARGEST else 0.0 for index, reach in found.items()}
