"""Finds whether a species forgets its errors, so that they do not add up over the steps.

A mean loss does not show that. It may lie in one part of the domain, or be another species' gain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support.types import Field
from ..method import Point
from ..tolerance import round_up
from .linear_part import LinearPart
from .resolvent import Resolvent

# No cell may have less than this share of the mean loss, once diffusion has evened that out.
LEAST_LOSS_SHARE = 0.3
# The accuracy of the solve that evens it out.
SMOOTHING_RTOL = 0.02


@dataclass(frozen=True)
class Fading:
    """An error fades at this `rate`, and each of the other species gets a share of it meanwhile."""

    rate: float
    shares: list[float]

    def passed(self, error: float, allowed: Sequence[float]) -> float:
        """What the other species get of an error, in units of what they are `allowed`."""
        return sum(
            share * error / a for share, a in zip(self.shares, allowed, strict=True) if share
        )


def find_fading(
    part: LinearPart, index: int, t: float, point: Point, slopes: Field, loss: float, probe: float
) -> Fading | None:
    """For a species whose ∂f/∂u is `slopes`, with the mean −`loss`. `probe` is its perturbation."""
    system, inside = part.system, part.species.inside
    slopes = np.where(inside, slopes / loss, 0)
    if (least := -system.bounds(index, slopes)[1]) < LEAST_LOSS_SHARE and part.radius > 0:
        resolvent = Resolvent(part)
        slopes = slopes.astype(resolvent.precision(1 / loss))
        smoothed = resolvent.solve(1 / loss, slopes, SMOOTHING_RTOL)
        least = -system.bounds(index, smoothed)[1]
    if not round_up(least) >= LEAST_LOSS_SHARE:
        return None
    rate, gains = round_up(min(least, 1.0) * loss), [0.0] * len(point.u)
    if len(point.u) > 1:
        assert point.reaction is not None
        moved = point.u.copy()
        np.add(moved[index], probe, out=moved[index], where=inside)
        change = system.stack(system.react(t, moved), moved)
        change -= point.reaction
        change[index] = 0
        gains = system.sums(np.abs(change, out=change))
    cells = (max(species.cells, 1) for species in system.species)
    shares = [round_up(gain / n / probe / loss) for gain, n in zip(gains, cells, strict=True)]
    return Fading(rate, shares) if np.isfinite(shares).all() else None
