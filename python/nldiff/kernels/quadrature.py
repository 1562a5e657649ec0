"""Cell averages of a radial function on a ball."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.limits import require_memory
from .._support.types import Float64

# Sub-cells per axis. Even, so that a function with a pole is never asked for distance 0.
_MOST_SUBCELLS = {1: 256, 2: 24, 3: 8}
_MOST_SAMPLES = 4e6
_SAMPLES_AT_ONCE = 2**15


def radial_weights(
    func: Callable[[Float64], ArrayLike], radius: float, spacing: tuple[float, ...]
) -> Float64:
    """The stencil of func(distance) within `radius`, scaled to sum to 1."""
    ndim = len(spacing)
    require_memory(
        40 * math.prod(2 * radius / h + 1 for h in spacing),
        f"the stencil of a ball of radius {radius:g}",
        "narrow the kernel, or check that its radius is in the grid's units",
    )
    shape = tuple(max(math.ceil(radius / h + 0.5 - 1e-9), 1) for h in spacing)
    count = 2 * int((_MOST_SAMPLES / math.prod(shape)) ** (1 / ndim) / 2)
    count = min(max(count, 2), _MOST_SUBCELLS[ndim])
    # Along an axis where the ball lies within one cell, only its own extent is sampled.
    sizes = [min(h, 2 * radius) for h in spacing]
    points = [
        ((np.arange(n * count) + 0.5) / count - 0.5) * h for n, h in zip(shape, sizes, strict=True)
    ]
    corner = np.zeros(shape)
    rows = max(_SAMPLES_AT_ONCE // math.prod(map(len, points[1:])), 1)
    for start in range(0, len(points[0]), rows):
        x = np.ix_(points[0][start : start + rows], *points[1:])
        distance = np.sqrt(sum(axis**2 for axis in x))
        # A sub-cell on the rim counts by the share of its depth that lies inside.
        depth = np.sqrt(sum((axis / distance * h) ** 2 for axis, h in zip(x, sizes, strict=True)))
        inside = np.clip(0.5 + (radius - distance) * count / depth, 0, 1)
        values = inside * _evaluate(func, np.minimum(distance, radius * (1 - 1e-12)))
        for axis in range(1, ndim):
            values = np.add.reduceat(values, np.arange(shape[axis]) * count, axis=axis)
        np.add.at(corner, (start + np.arange(len(values))) // count, values)
    weights = np.pad(corner, [(n - 1, 0) for n in shape], mode="reflect")
    total = weights.sum()
    if not 0 < total < math.inf:
        raise ValueError(
            f"func(distance) sums to {total:g} within radius {radius:g}, so it cannot be scaled "
            "to 1; check that distances are in the grid's units"
        )
    weights /= total
    return weights


def _evaluate(func: Callable[[Float64], ArrayLike], distance: Float64) -> Float64:
    values = checks.broadcast("the result of func(distance)", func(distance), distance.shape)
    bad = ~((values >= 0) & np.isfinite(values))
    if bad.any():
        index = checks.first_index(bad)
        raise ValueError(
            f"func(distance) is {values[index]:g} at distance {distance[index]:g}; "
            "a kernel must be finite and non-negative"
        )
    return values
