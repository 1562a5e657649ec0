"""The Runge-Kutta-Chebyshev method of Sommeijer, Shampine and Verwer (J. Comput. Appl. Math. 88).

Its s explicit stages are stable on the negative axis out to 0.65 s². It needs only evaluations, so
it suits a nonlinear A, whose approximate sums are too rough to be differenced.
"""

import math

from ..._support.types import Field
from ..method import Method, Stages, combine

STABILITY_PER_SQUARE = 0.65
DAMPING = 2 / 13
# The radius is an estimate, and grows between two of those.
RADIUS_MARGIN = 1.3
LEAST_STAGES = 3
# Round-off and the noise of an approximate scheme grow with the square of the stages.
MOST_STAGES = 250
# The result is no better than its estimate, as it is in a pair, so the estimate counts double.
ESTIMATE_FACTOR = 2.0


def stage_count(radius: float, dt: float) -> int:
    needed = math.ceil(math.sqrt(1 + RADIUS_MARGIN * radius * dt / STABILITY_PER_SQUARE))
    return max(needed, LEAST_STAGES)


class Stabilised(Method):
    """`radius` is the spectral radius of the whole Jacobian."""

    name = "Runge-Kutta-Chebyshev 2"
    error_order = 3
    growth_error = (1 / 12, 2)

    def __init__(self, radius: float) -> None:
        self._radius = radius
        if radius > 0:
            self.longest_step = STABILITY_PER_SQUARE * MOST_STAGES**2 / RADIUS_MARGIN / radius

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        start, count = stages.start, stage_count(self._radius, dt)
        # The Chebyshev polynomials at w0, with their first and second derivatives.
        w0 = 1 + DAMPING / count**2
        values, slopes, curvatures = [1.0, w0], [0.0, 1.0], [0.0, 0.0]
        for _ in range(count - 1):
            curvatures.append(4 * slopes[-1] + 2 * w0 * curvatures[-1] - curvatures[-2])
            slopes.append(2 * values[-1] + 2 * w0 * slopes[-1] - slopes[-2])
            values.append(2 * w0 * values[-1] - values[-2])
        w1 = slopes[-1] / curvatures[-1]
        b = [curvatures[max(j, 2)] / slopes[max(j, 2)] ** 2 for j in range(count + 1)]

        # The recurrence runs on the changes from the start, so an offset adds no round-off.
        older, newer = None, combine(None, [b[1] * w1 * dt], [start.rhs])
        for j in range(2, count + 1):
            node = b[j - 1] * slopes[j - 1] * w1
            rhs = stages.rhs(start.t + node * dt, start.u + newer)
            weight = 2 * b[j] / b[j - 1] * w1 * dt
            factors = [weight, -weight * (1 - b[j - 1] * values[j - 1]), 2 * b[j] / b[j - 1] * w0]
            terms = [rhs, start.rhs, newer]
            if older is not None:
                factors, terms = [*factors, -b[j] / b[j - 2]], [*terms, older]
            older, newer = newer, combine(None, factors, terms, out=rhs)
        u = start.u + newer
        # The defect of the trapezoidal rule is a multiple of the error.
        factors = [ESTIMATE_FACTOR * factor for factor in (0.4 * dt, 0.4 * dt, -0.8)]
        return u, combine(None, factors, [start.rhs, stages.rhs(start.t + dt, u), newer])
