"""Kernels of unbounded reach. Their stencils end at the grid's extent, as the boundary allows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from .._support import checks
from .._support.native import core
from .._support.types import Float64
from ..boundary import Boundary, Dirichlet, Side, check_side, native_side
from ..grid import Grid
from .base import Kernel, check_resolution, native_grid, require_grid, require_stencil

_ZERO_OUTSIDE = Dirichlet(0.0)
# Averaging over cells this many scales wide changes an exponential's variance by 15%.
_WIDEST_CELL = 2.5


def _has_uniform_exterior(sides: tuple[Side, ...]) -> bool:
    return not any(isinstance(side, Dirichlet) and callable(side.value) for side in sides)


class _UnboundedKernel(Kernel):
    def weights(self, grid: Grid, *, boundary: Boundary = _ZERO_OUTSIDE) -> Float64:
        """The stencil hᵈJ that an operator with this boundary uses.

        Parameters
        ----------
        grid : Grid
            The grid. Let an axis have n cells.
        boundary : str, Dirichlet, or one of these for each axis
            This matters where the kernel reaches n cells or more, or n/2 on a periodic axis.
            With a Dirichlet number, the stencil's radius is n and its outermost layer holds all the
            weight from there on, so the stencil has the whole kernel's sum. With "neumann" that
            layer is left off. With "periodic" the radius is n // 2, and all images are summed.

        Returns
        -------
        ndarray
            A new array with an odd size along each axis.

        Examples
        --------
        >>> nd.Fractional(0.5).weights(nd.Grid(10), boundary="periodic").shape
        (11,)
        """
        require_grid(grid)
        sides = checks.per_axis("boundary", boundary, grid.ndim, check_side)
        return core.dense_weights(self._native(grid, sides))

    def _require_fit(self, grid: Grid, sides: tuple[Side, ...], reach: float) -> None:
        lumps = _has_uniform_exterior(sides)
        extents = [
            n / 2 if side == "periodic" else n if lumps or side == "neumann" else math.inf
            for n, side in zip(grid.shape, sides, strict=True)
        ]
        reaches = [min(reach / h, n) for h, n in zip(grid.spacing, extents, strict=True)]
        remedy = "use fewer cells" if lumps else "narrow it, or give Dirichlet a number"
        require_stencil(self, reaches, remedy)


@dataclass(frozen=True)
class Exponential(_UnboundedKernel):
    r"""The exponential kernel, of unit mass.

    In 1-D it is Laplace's distribution. The weights are its integrals over cells, out to 37 scales,
    where it falls to round-off. It may be wider than the grid, with any boundary.

    Parameters
    ----------
    scale : float
        The distance over which J falls by a factor of e. The mean jump is d times as long.

    Notes
    -----
    .. math:: J(z) \propto e^{-|z| / \mathrm{scale}}.

    Examples
    --------
    >>> weights = nd.Exponential(2).weights(nd.Grid(500, spacing=1))
    >>> len(weights), round(float(weights[80] / weights[78]), 6)
    (149, 0.367879)
    """

    scale: float

    def __post_init__(self) -> None:
        checks.settle(self, scale=checks.length)

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        check_resolution(self, _WIDEST_CELL * self.scale, grid)
        self._require_fit(grid, sides, core.exponential_reach * self.scale)
        codes = [native_side(side) for side in sides]
        return core.exponential(native_grid(grid), self.scale, codes, _has_uniform_exterior(sides))


@dataclass(frozen=True)
class Fractional(_UnboundedKernel):
    r"""The kernel of the fractional Laplacian.

    With a linear A the operator is −(−Δ)ˢ, and any other A may be used too. The weights are those
    of the s-th power of the discrete Laplacian on the infinite lattice. They are non-negative, and
    of second order on smooth fields.

    The reach is infinite: `Dirichlet(number)` fills all space outside the domain, "periodic" sums
    all images, and "neumann" integrates over the domain only. A Dirichlet function is refused, and
    so is a `Convolution`, since the kernel's mass is infinite.

    Parameters
    ----------
    s : float
        The order, strictly between 0 and 1.

    Notes
    -----
    .. math:: J(z) = \frac{4^s \, \Gamma(d/2 + s)}{\pi^{d/2} \, |\Gamma(-s)|} \, |z|^{-d - 2s}.

    Examples
    --------
    A wave of wavenumber 2 decays at the rate :math:`2^{2s}`:

    >>> grid = nd.Grid(1000, spacing=2 * np.pi / 1000)
    >>> op = nd.Operator(grid, nd.Fractional(0.5), boundary="periodic")
    >>> wave = grid.sample(lambda x: np.cos(2 * x[0]))
    >>> round(float(op(wave)[0] / wave[0]), 4)
    -2.0
    """

    s: float

    _convolves: ClassVar[bool] = False

    def __post_init__(self) -> None:
        checks.settle(self, s=checks.number)
        if not 0 < self.s < 1:
            raise ValueError(
                f"s must lie strictly between 0 and 1, got {self.s:g}; the operator is −(−Δ)^s, so "
                "s is half the stable index α, and s = 1 is Laplacian()"
            )

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        if not _has_uniform_exterior(sides):
            raise ValueError(
                f"{self!r} reaches all space, where a Dirichlet function cannot be summed; use "
                "Dirichlet(number), or Peridynamic(horizon, d + 2s), which ends at its horizon"
            )
        self._require_fit(grid, sides, math.inf)
        return core.fractional(native_grid(grid), self.s, [native_side(side) for side in sides])
