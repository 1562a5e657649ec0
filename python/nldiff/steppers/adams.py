"""Adams' methods at one evaluation a step, for nonlinear diffusion with no forcing.

A step predicts the new state from the last slopes, evaluates du/dt there, and corrects the state
with that slope. The difference of the two is the estimate. The predictor takes more slopes than
its order needs, and spends the freedom on stability. It takes yet more once the steps ring, which
is when their estimates alternate in sign.

Nonlinear diffusion slows down about as 1 / (t + t0). So the slopes are interpolated after a
multiplication by t + t0, and against log(t + t0), where t0 follows from their last two sizes.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from .._support.native import core
from .._support.team import Team
from .._support.types import Field
from .method import Method, Point, Stages
from .tolerance import round_up

# The predictor's weights on even steps, by the order and the number of slopes, the newest first.
# They give the longest stable step at which the boundary locus keeps clear of the real axis, which
# is a linear programme. Adams and Bashforth's steps are stable up to radius · dt = 1 and 0.55.
PREDICTORS = {
    (2, 2): (0.75, 0.25),  # stable up to radius · dt = 2
    (2, 3): (0.545, 0.317, 0.138),  # 2.7
    (2, 4): (0.389, 0.264, 0.257, 0.09),  # 3.4
    (3, 3): (1.295, -0.09, -0.205),  # 1.18
    (3, 4): (1.068, 0.205, -0.114, -0.159),  # 1.74
}
MOST_SLOPES = 4
# The steps ring if the cosine between two estimates in a row is below this.
RINGING_COSINE = -0.5
# The oldest slope lies no further back than this share of the way to t = −t0.
FARTHEST_SHARE = 0.8
# Below this share of t + t0, a step does not notice that the diffusion slows down.
LEAST_SLOWING = 1e-6
# An error fades with the speed, so the estimate counts this power of the forecast fall in speed.
FADING = 0.7
# No error is taken to fade by more than this factor.
MOST_FADING = 10.0
# Once stability sets the steps, looseness buys no longer ones, and the ringing that it lets through
# biases a nonlinear flux. So a smooth A then keeps this share of it.
RINGING_SHARE = 0.7


class Adams(Method):
    """Of order 2 or 3, once it has as many slopes. Each step must start where the last ended."""

    is_multistep = True

    def __init__(self, order: int) -> None:
        self.name = f"Adams {order}"
        self.order = order
        self.error_order = 2
        self.growth_error = (math.inf, order)  # It never runs under a reaction.
        # The estimate may be this many times the tolerance, and more if it fades by `wanted_at`.
        self.looseness = 1.0
        self.wanted_at = 0.0
        self.forget()

    def forget(self) -> None:
        """Start again from one slope."""
        # The newest come first.
        self._times: list[float] = []
        self._slopes: list[Field] = []
        # The number of slopes that the predictor is to take.
        self._depth = self.order
        # The sum of |du/dt|, and 1 / (t + t0), now and after the last trial.
        self._speed = self._slowing = 0.0
        self._ahead: tuple[float, float] | None = None
        # The estimates of the last step and of the last trial, while the depth may still rise.
        self._last_estimate: Field | None = None
        self._estimate: Field | None = None

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        system, start = stages.system, stages.start
        passes, t_new = system.passes, start.t + dt
        if not self._times or self._times[0] != start.t:
            self._times = [start.t, *self._times[: self._depth - 1]]
            self._slopes = [start.rhs, *self._slopes[: self._depth - 1]]
            if self._ahead is None:
                own_speed = float(np.abs(start.rhs).sum(dtype=np.float64))
                self._ahead = self._speed_of(system.team, own_speed), 0.0
            self._speed, self._slowing = self._ahead
            self._last_estimate = self._estimate
        self._estimate = None
        offsets = [(t - start.t) / dt for t in self._times]
        self.error_order = min(len(offsets) + 1, self.order)
        nodes, factors = _in_log_time([1.0, *offsets], self._slowing * dt)

        predictor = _predictor(self.order, nodes[1:], factors[1:])
        predicted = passes.advance(start.u, dt, predictor, self._slopes, None, None)[0]
        slopes = [stages.rhs(t_new, predicted), *self._slopes]
        corrector = _quadrature(nodes[:4], factors) if self.order == 3 else [0.5, 0.5]
        differences = [a - b for a, b in zip_longest(corrector, [0.0, *predictor], fillvalue=0.0)]
        estimate, u, own_speed = passes.correct(predicted, dt, differences, slopes)
        stages.end = Point(stages.time(t_new), u, slopes[0], None, predicted)

        if self._depth < MOST_SLOPES:
            self._estimate, before = estimate, self._last_estimate
            if len(offsets) == self._depth and before is not None:
                self._depth += _cosine(system.team, estimate, before) < RINGING_COSINE
        speed, slowing = self._speed_of(system.team, own_speed), 0.0
        if speed < (1 - LEAST_SLOWING) * self._speed:
            oldest = self._times[: self._depth - 1][-1]
            slowing = min(round_up(1 - speed / self._speed) / dt, FARTHEST_SHARE / (t_new - oldest))
        self._ahead = speed, slowing
        fading = min((1 + slowing * max(self.wanted_at - t_new, 0.0)) ** FADING, MOST_FADING)
        stages.looseness = self.looseness * fading
        if self._depth > self.order == 3:
            stages.looseness *= RINGING_SHARE
        return u, estimate

    def _speed_of(self, team: Team, own: float) -> float:
        """The team's sum of |du/dt|; but 0 at a cusp, where that is mostly chatter."""
        return team.sum(own) if self.order == 3 else 0.0


def _cosine(team: Team, a: Field, b: Field) -> float:
    """Of the angle between two fields, rounded; 0 if their squares leave the range of numbers."""
    product, first, second = team.totals([core.inner(a, b), core.inner(a, a), core.inner(b, b)])
    norms = math.sqrt(first) * math.sqrt(second)
    return round_up(product / norms) if 0 < norms < math.inf else 0.0


def _in_log_time(offsets: list[float], slowing: float) -> tuple[list[float], list[float]]:
    """Offsets t as nodes in log(1 + slowing · t), with the factors on the slopes there.

    The step spans [0, 1] in both, and the mean of the slopes over it stays the same.
    """
    if slowing <= LEAST_SLOWING:
        return offsets, [1.0] * len(offsets)
    length = math.log1p(slowing)
    nodes = [math.log1p(slowing * offset) / length for offset in offsets]
    return nodes, [(1 + slowing * offset) * length / slowing for offset in offsets]


def _predictor(order: int, nodes: list[float], factors: list[float]) -> Sequence[float]:
    """The weights for even steps, with the least relative change that keeps their order here."""
    if len(nodes) < order:
        return _quadrature(nodes, factors)
    weights = PREDICTORS[order, len(nodes)]
    if order == 2:
        return weights
    pairs = list(zip(weights, nodes, strict=True))
    centre = sum(abs(w) * x for w, x in pairs) / sum(map(abs, weights))
    # A tilt about the centre leaves the sum of the weights at 1, and brings their moment to 1/2.
    tilt = (0.5 - sum(w * x for w, x in pairs)) / sum(abs(w) * (x - centre) ** 2 for w, x in pairs)
    return [
        (w + tilt * abs(w) * (x - centre)) * f for (w, x), f in zip(pairs, factors, strict=True)
    ]


def _quadrature(nodes: list[float], factors: list[float]) -> list[float]:
    """The weights of the mean over [0, 1] of the polynomial through factor · slope at the nodes."""
    # Newton's form: each node adds its divided difference, times the mean of a product.
    found: list[float] = []
    product = [1.0]
    divided: list[float] = []
    for k, node in enumerate(nodes):
        gaps = [other - node for other in nodes[:k]]
        divided = [weight / gap for weight, gap in zip(divided, gaps, strict=True)]
        divided.append(factors[k] * (-1) ** k / math.prod(gaps))
        mean = sum(coefficient / (power + 1) for power, coefficient in enumerate(product))
        found = [a + mean * b for a, b in zip([*found, 0.0], divided, strict=True)]
        product = [a - node * b for a, b in zip([0.0, *product], [*product, 0.0], strict=True)]
    return found
