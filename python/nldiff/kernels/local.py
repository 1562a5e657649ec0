"""The Laplacian, and the kernels on a ball that tend to it."""

from __future__ import annotations

from dataclasses import dataclass

from .._support import checks
from .._support.native import core
from .._support.types import Float64
from ..grid import Grid
from .base import REACH_SLACK, Kernel, grid_for_ball, native_grid


@dataclass(frozen=True)
class Laplacian(Kernel):
    r"""The local limit: the weight 1/hₐ² on each nearest neighbour along axis a.

    With a linear A, the operator is the usual second difference Δₕu. Dirichlet values sit at the
    centres of the cells just outside the domain. The centre's own weight is 0, so a `Convolution`
    gives the sum over the neighbours, which is not Δₕu.

    Notes
    -----
    .. math:: \Delta_h u(x) = \sum_a \frac{u(x + h_a e_a) - 2 u(x) + u(x - h_a e_a)}{h_a^2}.

    Examples
    --------
    >>> nd.Laplacian().weights(nd.Grid(10, spacing=0.5))
    array([4., 0., 4.])
    """

    def weights(self, grid: Grid) -> Float64:
        return core.dense_weights(core.laplacian(native_grid(grid)))


@dataclass(frozen=True)
class Peridynamic(Kernel):
    r"""A power of the distance on a ball, scaled to tend to the Laplacian.

    The constant c makes ∫ zₐ² J dz = 2, so the operator tends to the Laplacian as the horizon
    shrinks. The weights have exactly those moments: the operator is exact on quadratics at any
    spacing, and so has the right local limit even with a horizon of a few cells. They are
    non-negative, and of second order at a fixed horizon. The centre's own weight is 0.

    Parameters
    ----------
    horizon : float
        The ball's radius δ, in the grid's units.
    exponent : float
        The strength of the pole, below d + 2. From d on, the kernel's mass is infinite, and
        d + 2s gives a fractional Laplacian cut off at the horizon.

    Notes
    -----
    .. math:: J(z) = c \, |z|^{-\mathrm{exponent}} \quad \text{where } |z| < \delta.

    Examples
    --------
    >>> grid = nd.Grid((20, 20))
    >>> op = nd.Operator(grid, nd.Peridynamic(0.15, 1))
    >>> round(float(op(grid.sample(lambda x: x[0] ** 2))[10, 10]), 9)
    2.0
    """

    horizon: float
    exponent: float = 0.0

    def __post_init__(self) -> None:
        checks.settle(self, horizon=checks.length, exponent=checks.number)

    def weights(self, grid: Grid) -> Float64:
        native = grid_for_ball(self, self.horizon, self.horizon * REACH_SLACK, grid)
        return core.dense_weights(core.peridynamic(native, self.horizon, self.exponent))
