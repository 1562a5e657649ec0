"""Explicit Runge-Kutta pairs."""

import math

from .._support.native import core
from .._support.types import Field
from ..operator.base import reaction_host
from .method import Method, Point, Stages
from .system import NotFiniteError

# The e-folds of growth that a step can follow are searched from this many on.
SEARCH_START = 0.3
# No pair follows this many.
SEARCH_END = 10.0
# The search goes on in steps of this factor.
SEARCH_FACTOR = 1.02


class RungeKutta(Method):
    """A Butcher tableau: the rows of its `matrix`, and the weights of its two results.

    With one more embedded weight than there are stages, the estimate also takes du/dt at the new
    state, which the next step starts from. It is `share` times the difference of the results.
    """

    def __init__(
        self,
        name: str,
        error_order: int,
        growth_error: tuple[float, int],
        matrix: tuple[tuple[float, ...], ...],
        weights: tuple[float, ...],
        embedded_weights: tuple[float, ...],
        share: float = 1.0,
    ) -> None:
        self.name, self.error_order, self.growth_error = name, error_order, growth_error
        self.matrix, self.weights = matrix, weights
        self._evaluates_end = len(embedded_weights) > len(weights)
        nodes = [sum(row) for row in matrix]
        pairs = zip((*weights, 0.0), embedded_weights, strict=False)
        differences = [share * (weight - embedded) for weight, embedded in pairs]
        if self._evaluates_end:
            nodes, matrix, weights = [*nodes, 1.0], (*matrix, weights), ()
        self._tableau, self._count = core.Tableau(nodes, matrix, weights, differences), len(nodes)
        self._reaches: dict[float, float] = {}

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        system, start = stages.system, stages.start
        react = None if system.reaction is None else system.react
        direct, token = system.direct_calls(), None
        if direct is not None:  # Then this does what `exchange` and `react` do around each call.
            system.evaluations += self._count
            token = reaction_host.set(system)
        try:
            u, estimate, t, rhs, reaction = self._tableau.step(
                system.passes,
                system.exchange,
                react,
                stages.guard.react,
                direct,
                start.t,
                start.u,
                start.rhs,
                dt,
                stages.earliest,
                stages.latest,
            )
        except (core.NonFiniteField, OverflowError, FloatingPointError):
            if direct is None:
                raise
            raise NotFiniteError from None
        finally:
            if token is not None:
                reaction_host.reset(token)
        if self._evaluates_end:
            stages.end = Point(t, u, rhs, reaction)
        return u, estimate

    def growth_reach(self, error: float) -> float:
        """From the method's own factor of growth, in which errors of two signs may cancel."""
        if error not in self._reaches:
            self._reaches[error] = self._search_reach(error)
        return self._reaches[error]

    def _search_reach(self, error: float) -> float:
        efolds = super().growth_reach(error)
        if efolds < SEARCH_START:  # The leading term holds, and round-off would spoil the search.
            return efolds
        efolds = SEARCH_START
        while (z := efolds * SEARCH_FACTOR) < SEARCH_END:
            if abs(math.log(self._factor(z)) / z - 1) > error:
                break
            efolds = z
        return efolds

    def _factor(self, z: float) -> float:
        """What a step makes of u = 1 under u' = λu, where z = λ dt."""
        values = [1.0]
        for row in (*self.matrix, self.weights):
            values.append(1 + z * sum(a * value for a, value in zip(row, values, strict=True)))
        return values[-1]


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

# Its errors in a rate of growth cancel near 1.2 e-folds a step, so it follows a front in fewer
# steps. The share brings its estimate to the size of Cash and Karp's, with which it takes turns.
DORMAND_PRINCE = RungeKutta(
    name="Dormand-Prince 5(4)",
    error_order=5,
    growth_error=(1 / 3600, 5),
    matrix=(
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    ),
    weights=(35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    embedded_weights=(
        *(5179 / 57600, 0.0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100),
        1 / 40,
    ),
    share=0.28,
)

# For steps that frames cut short. Such steps are many, so the shares make the estimates the error
# that adds up while the field changes by its own size. The estimates take du/dt at the new state,
# or they would miss a reaction that switches after the last stage.
RALSTON_SECOND_ORDER = RungeKutta(
    name="Ralston 2(1)",
    error_order=2,
    growth_error=(1 / 6, 2),
    matrix=((2 / 3,),),
    weights=(1 / 4, 3 / 4),
    embedded_weights=(5 / 4, -3 / 4, 1 / 2),
    share=1 / 3,
)
RALSTON_THIRD_ORDER = RungeKutta(
    name="Ralston 3(2)",
    error_order=3,
    growth_error=(1 / 24, 3),
    matrix=((1 / 2,), (0.0, 3 / 4)),
    weights=(2 / 9, 1 / 3, 4 / 9),
    embedded_weights=(1 / 4, 1 / 2, 0.0, 1 / 4),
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
