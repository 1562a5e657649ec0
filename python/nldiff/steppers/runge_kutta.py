"""Explicit Runge-Kutta pairs."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._support.types import Field
from .method import Method, Stages, combine


@dataclass(frozen=True)
class RungeKutta(Method):
    """A Butcher tableau: the rows of its `matrix`, and the weights of its two results."""

    name: str
    error_order: int
    growth_error: tuple[float, int]
    matrix: tuple[tuple[float, ...], ...]
    weights: tuple[float, ...]
    embedded_weights: tuple[float, ...]

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        t, u = stages.start.t, stages.start.u
        slopes = [stages.start.rhs]

        def advance(start: Field | None, weights: Sequence[float]) -> Field:
            factors = [dt * weight for weight in weights if weight]
            return combine(start, factors, [k for k, w in zip(slopes, weights, strict=True) if w])

        for row in self.matrix:
            slopes.append(stages.rhs(t + dt * sum(row), advance(u, row)))
        differences = [a - b for a, b in zip(self.weights, self.embedded_weights, strict=True)]
        return advance(u, self.weights), advance(None, differences)


# Of the common pairs, this needs the fewest evaluations for a given error on the p-Laplacian.
# Its weights are not negative, which suits range kernels with a jump.
CASH_KARP = RungeKutta(
    name="Cash-Karp 5(4)",
    error_order=5,
    growth_error=(1 / 7200, 5),
    matrix=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (3 / 10, -9 / 10, 6 / 5),
        (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
        (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
    ),
    weights=(37 / 378, 0.0, 250 / 621, 125 / 594, 0.0, 512 / 1771),
    embedded_weights=(2825 / 27648, 0.0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4),
)

# At a cusp a high order buys nothing. These two are means of short Euler steps (strong stability
# preserving), so they overshoot the least.
SSP_SECOND_ORDER = RungeKutta(
    name="SSP Runge-Kutta 2(1)",
    error_order=2,
    growth_error=(1 / 12, 2),
    matrix=((1 / 2,), (1 / 2, 1 / 2)),
    weights=(1 / 3, 1 / 3, 1 / 3),
    embedded_weights=(1 / 2, 1 / 2, 0.0),
)
SSP_THIRD_ORDER = RungeKutta(
    name="SSP Runge-Kutta 3(2)",
    error_order=3,
    growth_error=(1 / 48, 3),
    matrix=((1 / 2,), (1 / 2, 1 / 2), (1 / 6, 1 / 6, 1 / 6)),
    weights=(1 / 6, 1 / 6, 1 / 6, 1 / 2),
    embedded_weights=(1 / 3, 1 / 3, 1 / 3, 0.0),
)
