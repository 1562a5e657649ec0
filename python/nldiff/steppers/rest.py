"""Tell when a field has come to rest, though explicit steps would chatter about it for ever."""

from dataclasses import dataclass

import numpy as np

from .._support.types import Field
from .system import System
from .tolerance import FLATTENING_P, Tolerance

_WINDOW_STEPS = 40
_TIGHTENING = 0.01
# Windows at the tighter tolerance that may show progress before the usual one returns.
_CLOSER_LOOKS = 6


def can_rest(system: System) -> bool:
    """Whether the field is bound for a steady state that `Rest` can recognise."""
    return not system.driven and len(system.exterior) <= 1


def level(system: System, u: Field) -> float:
    """The value to which diffusion flattens the field: that outside the domain, or the mean."""
    if system.exterior:
        return system.exterior[0]
    return system.team.sum(u.sum(dtype=np.float64)) / max(system.cells, 1)


@dataclass
class Rest:
    """Watches Σ(u − level)², which diffusion lowers strictly until the field is steady.

    Once the sum stops falling, only chatter is left, or motion that the chatter hides. A second
    look at a tighter tolerance tells these apart, and takes the chatter out of the result.
    """

    reached: float = 0
    next_step: float = _WINDOW_STEPS
    looks_left: float = 0
    variation: float = -1.0

    @property
    def tightening(self) -> float:
        """The factor on the tolerance."""
        return _TIGHTENING if self.looks_left else 1.0

    def watch(self, system: System, steps: int, u: Field, slope: Field, scale: float) -> None:
        """Look at the field, if a window of steps has passed. `scale` is fixed over the run."""
        if steps < self.next_step:
            return
        offset = np.subtract(u, level(system, u), dtype=np.float64)
        offset /= scale
        # A range kernel that sharpens differences raises the sum: that is not rest.
        sharpens = system.team.sum((offset * slope).sum(where=system.inside)) > 0
        variation = system.team.sum(np.square(offset, out=offset).sum(where=system.inside))
        stalled = 0 <= self.variation <= variation and not sharpens
        if self.looks_left:
            self.reached = stalled
            self.looks_left -= 1
        elif stalled:
            self.looks_left = _CLOSER_LOOKS
        self.variation = min(variation, 1e300)
        self.next_step = steps + max(_WINDOW_STEPS, steps // 10)


def flatten(
    tolerance: Tolerance, u: Field, bounds: tuple[float, float], peak: float, flattened: float
) -> tuple[Field | None, float]:
    """For small p, the flat field to put in place of a nearly flat one, and the new `flattened`.

    The equation flattens a field in finite time, but steps would chatter on.
    """
    system, (low, high) = tolerance.system, bounds
    if system.p > FLATTENING_P or system.moving_exterior or len(system.exterior) > 1:
        return None, flattened
    spread = system.spread(low, high)
    size = max(peak, -low, high) if system.driven else peak
    if flattened:
        # A field must be rough again first, or no structure could ever grow.
        return None, spread < 0.05 * size
    if spread > tolerance.allowed(size, max(-low, high), u):
        return None, flattened
    flat = np.zeros_like(u)
    np.copyto(flat, level(system, u), where=system.inside)
    return flat, True
