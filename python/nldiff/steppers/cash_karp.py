"""One trial step of the Runge-Kutta 5(4) pair of Cash and Karp.

Of the common pairs it needs the fewest evaluations for a given error on the p-Laplacian. Its
weights are not negative, which suits range kernels with a jump, and it carries nothing from one
step to the next, so a run can restart from a frame.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._support.native import core
from .._support.types import Field

ORDER = 5
_NODES = (1 / 5, 3 / 10, 3 / 5, 1.0, 7 / 8)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH = (37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771)
_FOURTH = (2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4)
_ERROR = tuple(a - b for a, b in zip(_FIFTH, _FOURTH, strict=True))


def trial_step(
    slope: Callable[[float, Field], Field], t: float, t_new: float, u: Field, first: Field
) -> tuple[Field, Field]:
    """The field at `t_new` and an estimate of its error, given the slope `first` at `t`."""
    dt = t_new - t
    slopes = [first]
    for node, weights in zip(_NODES, _STAGES, strict=True):
        when = t_new if node == 1 else min(t + node * dt, t_new)
        slopes.append(slope(when, _combine(dt, weights, slopes, u)))
    # The second slope has no weight in either result, so its array can hold one.
    return _combine(dt, _FIFTH, slopes, u), _combine(dt, _ERROR, slopes, None, out=slopes[1])


def growth_error(change: float, linear_change: float) -> float:
    """The error of a step if its growth is exponential; 0 where the estimate needs no such help.

    For u' = λu the two results agree at λ·dt = 4/3, where both are off by 7e-4, so steps would
    settle on that length. The ratio of the step's change to Euler's, `linear_change`, tells λ·dt.
    """
    if not 1.3 * linear_change < change < 3.2 * linear_change:
        return 0.0
    z = math.sqrt(36 + 24 * math.log(change / linear_change)) - 6  # the ratio is expm1(z) / z
    return linear_change * z**5 * (1 / 7200 + z / 5040 + z**2 / 40320)


def _combine(
    dt: float,
    weights: Sequence[float],
    slopes: Sequence[Field],
    start: Field | None,
    out: Field | None = None,
) -> Field:
    """start + dt Σ weight · slope. A flat field stays flat, and slabs get the bits of the whole."""
    result = np.empty_like(slopes[0]) if out is None else out
    used = [i for i, weight in enumerate(weights) if weight]
    core.combine(result, start, [dt * weights[i] for i in used], [slopes[i] for i in used])
    return result
