"""The range of values that a panel shows."""

from __future__ import annotations

import numpy as np

from .._support.types import Float64

# Frames share a scale unless one of them would fill less than this share of it.
_LEAST_SHARE = 0.2
# A range below this share of the values is round-off on a constant field, and no pattern.
_ROUND_OFF = 1e-12
# Limits are widened by this share around a profile, and around a constant field.
MARGIN = 0.05

Limits = tuple[float, float]
Cuts = list[Float64]


def limits_of(arrays: Cuts) -> Limits:
    known = np.concatenate([array[~np.isnan(array)] for array in arrays])
    return (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)


def widen(limits: Limits, margin: float) -> Limits:
    low, high = limits
    size = max(abs(low), abs(high))
    pad = margin * (high - low) if high - low > _ROUND_OFF * size else MARGIN * size or 1.0
    return low - pad, high + pad


def scales_for(own: list[Limits]) -> list[Limits]:
    """One scale for all frames where each stays readable on it, else a scale for each."""
    low, high = min(pair[0] for pair in own), max(pair[1] for pair in own)
    readable = all(b - a >= _LEAST_SHARE * (high - low) for a, b in own if b > a)
    return [(low, high)] * len(own) if readable else own
