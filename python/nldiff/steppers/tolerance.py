"""The size of error that a step may make."""

import math
from dataclasses import dataclass

import numpy as np

from .._support.types import Field
from .system import System

# Up to this p, diffusion is so much faster at small differences that it wipes them out.
FLATTENING_P = 1.75
# One cell's error may exceed the tolerance by this factor, as empty space dilutes the mean. A
# reaction gets less: the error in the few cells of its front sets the front's speed.
_CELL_FACTOR = 20.0
_FRONT_CELL_FACTOR = 3.0
# The tolerance follows a decaying field down to this share of its largest size.
_DEPTH = 1e-6


def coarse(value: float) -> float:
    """Rounded up to 5 bits, so that round-off in a sum over processes does not steer a run."""
    if not math.isfinite(value):
        return value
    fraction, exponent = math.frexp(value)
    return math.ceil(fraction * 32) / 32 * 2.0 ** min(exponent, 1023)


def largest(values: Field) -> float:
    """max |values| on this process, or NaN, without a temporary array."""
    return max(float(values.max()), -float(values.min()))


@dataclass(frozen=True)
class Tolerance:
    """`rtol` and `atol`, as they apply to one system."""

    system: System
    rtol: float
    atol: float | None

    def allowed(self, size: float, magnitude: float, u: Field) -> float:
        """The error allowed where the field is near zero; never less than its round-off."""
        limits = np.finfo(u.dtype)
        if self.atol is not None:
            return max(self.atol, float(limits.tiny))
        return max(self.rtol * size, 2 * float(limits.eps) * magnitude, float(limits.tiny))

    def scale(self, size: float, peak: float, magnitude: float, flattened: bool) -> float:
        """What `rtol` is relative to, for a field of this size that has been as large as `peak`."""
        system = self.system
        if system.p <= FLATTENING_P:
            # Here the step shrinks with the tolerance, so follow the field down only as far as
            # is needed to keep the chatter below it.
            size = max(size, min(peak, 30 * size))
            # Across the jump of A at p = 1 the estimate falls short of the error.
            size *= min(0.4 + 2 * (system.p - 1), 1.0)
        if not system.driven:
            return max(size, _DEPTH * peak)
        share = _DEPTH if system.p >= 2 else 1.0 if flattened else 1e-2
        return max(size, share * max(peak, magnitude))

    def norm(self, error: Field, allowed: float, u: Field, u_new: Field) -> float:
        """The error in units of the tolerance, or NaN. It overwrites `error`."""
        if self.atol is not None:
            rtol = max(self.rtol, 2 * float(np.finfo(u.dtype).eps))
            error /= allowed + rtol * np.maximum(np.abs(u), np.abs(u_new))
            allowed = 1.0
        team = self.system.team
        worst = team.max(largest(error))
        if not 0 < worst < math.inf:
            return worst
        error /= worst
        squares = team.sum(np.square(error, out=error).sum())
        fronts = self.system.reaction is not None and self.system.p > FLATTENING_P
        factor = _FRONT_CELL_FACTOR if fronts else _CELL_FACTOR
        return worst / allowed * max(math.sqrt(squares / self.system.cells), 1 / factor)
