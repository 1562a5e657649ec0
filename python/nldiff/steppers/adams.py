"""Adams' methods at one evaluation a step, for nonlinear diffusion with no forcing.

A step predicts the new state from the last slopes, evaluates du/dt there, and corrects the state
with that slope. The difference of the two is the estimate. The predictor takes its highest
difference with a negative weight. That keeps the order, and doubles the longest stable step.

Nonlinear diffusion slows down about as 1 / (t + t0). So the slopes are interpolated after a
multiplication by t + t0, and against log(t + t0), where t0 follows from their last two sizes.
"""

import math
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from .._support.types import Field
from .method import Method, Point, Stages
from .system import System
from .tolerance import round_up

# For each order, the weight of the predictor's highest difference. Steps are then stable up to
# radius · dt = 2 and 1.2, where Adams and Bashforth's are up to 1 and 0.55.
DAMPING = {2: -0.5, 3: -0.4}
# The oldest slope lies no further back than this share of the way to t = −t0.
FARTHEST_SHARE = 0.8
# Below this share of t + t0, a step does not notice that the diffusion slows down.
LEAST_SLOWING = 1e-6
# An error fades with the speed. The estimate counts this power of the forecast fall in speed, down
# to one over the second number.
FADING = 0.7
MOST_FADING = 10.0


class Adams(Method):
    """Of order 2 or 3, once it has as many slopes. Each step must start where the last ended."""

    is_multistep = True

    def __init__(self, order: int) -> None:
        self.name = f"Adams {order}"
        self.order = order
        self.error_order = 2
        self.growth_error = (math.inf, order)  # It never runs under a reaction.
        # The estimate is divided by this, and faded up to the time at which the state is wanted.
        self.looseness = 1.0
        self.wanted_at = 0.0
        self.forget()

    def forget(self) -> None:
        """Start again from one slope."""
        # The newest come first.
        self._times: list[float] = []
        self._slopes: list[Field] = []
        # The sum of |du/dt|, and 1 / (t + t0), now and after the last trial.
        self._speed = self._slowing = 0.0
        self._ahead: tuple[float, float] | None = None

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        system, start = stages.system, stages.start
        advance, t_new = system.passes.advance, start.t + dt
        if not self._times or self._times[0] != start.t:
            self._times = [start.t, *self._times[: self.order - 1]]
            self._slopes = [start.rhs, *self._slopes[: self.order - 1]]
            self._speed, self._slowing = self._ahead or (self._speed_of(system, start.rhs), 0.0)
        offsets = [(t - start.t) / dt for t in self._times]
        self.error_order = min(len(offsets) + 1, self.order)

        *lower, predictor = _quadratures(offsets, self._slowing * dt)
        if len(offsets) == self.order:
            share, last = DAMPING[self.order], [*lower[-1], 0.0]
            predictor = [a + share * (b - a) for a, b in zip(last, predictor, strict=True)]
        predicted = advance(start.u, dt, predictor, self._slopes, None, None)[0]
        slopes = [stages.rhs(t_new, predicted), *self._slopes]

        nodes = [1.0, *offsets] if self.order == 3 else [1.0, 0.0]
        corrector = _quadratures(nodes, self._slowing * dt)[-1]
        u = advance(start.u, dt, corrector, slopes, None, None)[0]
        stages.end = Point(stages.time(t_new), u, slopes[0], None, predicted)

        speed, slowing = self._speed_of(system, slopes[0]), 0.0
        if speed < (1 - LEAST_SLOWING) * self._speed:
            oldest = self._times[: self.order - 1][-1]
            slowing = min(round_up(1 - speed / self._speed) / dt, FARTHEST_SHARE / (t_new - oldest))
        self._ahead = speed, slowing
        fading = min((1 + slowing * max(self.wanted_at - t_new, 0.0)) ** FADING, MOST_FADING)
        differences = [a - b for a, b in zip_longest(corrector, [0.0, *predictor], fillvalue=0.0)]
        return u, advance(None, dt / self.looseness / fading, differences, slopes, None, None)[0]

    def _speed_of(self, system: System, rhs: Field) -> float:
        """0 at a cusp, where the speed is mostly that of the chatter."""
        return system.team.sum(np.abs(rhs).sum(dtype=np.float64)) if self.order == 3 else 0.0


def _quadratures(offsets: Sequence[float], slowing: float) -> list[list[float]]:
    """The weights of the mean of f over [0, 1], from f at the first 1, 2, ... of these offsets.

    They are exact where (1 + slowing · t) f is a polynomial in log(1 + slowing · t).
    """
    nodes, factors = list(offsets), [1.0] * len(offsets)
    if slowing > LEAST_SLOWING:
        length = math.log1p(slowing)
        nodes = [math.log1p(slowing * offset) / length for offset in offsets]
        factors = [(1 + slowing * offset) * length / slowing for offset in offsets]
    # Newton's form: each node adds its divided difference, times the mean of a product.
    found: list[list[float]] = [[]]
    product = [1.0]
    divided: list[float] = []
    for k, node in enumerate(nodes):
        gaps = [other - node for other in nodes[:k]]
        divided = [weight / gap for weight, gap in zip(divided, gaps, strict=True)]
        divided.append(factors[k] * (-1) ** k / math.prod(gaps))
        mean = sum(coefficient / (power + 1) for power, coefficient in enumerate(product))
        found.append([a + mean * b for a, b in zip([*found[-1], 0.0], divided, strict=True)])
        product = [a - node * b for a, b in zip([0.0, *product], [*product, 0.0], strict=True)]
    return found[1:]
