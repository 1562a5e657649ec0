"""What all convolution kernels share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar

from .._support import checks
from .._support.limits import require_memory
from .._support.native import core
from .._support.types import Float64
from ..boundary import Side
from ..grid import Grid

# A weight takes 8 bytes, and is held at most this often while a stencil is made and handed over.
_BYTES_PER_WEIGHT = 8 * 3
# With this factor, a reach of exactly one cell counts as resolved whatever its round-off.
REACH_SLACK = 1 + 1e-9


class ResolutionWarning(UserWarning):
    """A kernel is too narrow for the grid's cells, so its weights misstate how far things jump.

    That is a radius of up to half a cell (below one cell for `Pairwise` and `Peridynamic`), or a
    `sigma` or `scale` of up to 0.4 cells. The usual cause is a size in other units than the grid's.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     weights = nd.Gaussian(2).weights(nd.Grid(100, spacing=30))
    >>> caught[0].category.__name__
    'ResolutionWarning'
    """


def require_grid(grid: object) -> None:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, got {grid!r}")


def native_grid(grid: Grid) -> core.Grid:
    require_grid(grid)
    return core.Grid(grid.shape, grid.spacing)


def check_resolution(kernel: object, width: float | tuple[float, ...], grid: Grid) -> None:
    """Warn if `width`, the largest spacing that resolves the kernel, is below the grid's."""
    widths = width if isinstance(width, tuple) else (width,) * grid.ndim
    axes = zip(grid.shape, grid.spacing, widths, strict=True)
    if coarse := [(h, needed) for n, h, needed in axes if n > 1 and h >= needed]:
        h, needed = max(coarse)
        checks.warn(
            f"the grid cannot resolve {kernel!r}: its spacing is {h:g}. Use a spacing "
            f"below {needed:g}, or check that the kernel's size is in the grid's units",
            ResolutionWarning,
        )


def require_stencil(
    kernel: object,
    reaches: Iterable[float],
    remedy: str = "narrow the kernel, or check that its size is in the grid's units",
) -> None:
    """Refuse a stencil that reaches this many cells along each axis, if it exceeds the memory."""
    count = math.prod(2 * reach + 1 for reach in reaches)
    require_memory(_BYTES_PER_WEIGHT * count, f"the stencil of {kernel!r}", remedy)


def grid_for_ball(kernel: object, radius: float, width: float, grid: Grid) -> core.Grid:
    """The grid for the core, checked for a kernel on a ball that spacings below `width` resolve."""
    native = native_grid(grid)
    check_resolution(kernel, width, grid)
    require_stencil(kernel, (radius / h for h in grid.spacing))
    return native


class Kernel(ABC):
    """The base of the convolution kernels: the rate of jumps from y to x is J(x − y)."""

    # Whether J∗u has a meaning.
    _convolves: ClassVar[bool] = True

    @abstractmethod
    def weights(self, grid: Grid) -> Float64:
        """The discrete stencil hᵈJ on a grid.

        Parameters
        ----------
        grid : Grid
            The grid, whose spacing sets the offsets.

        Returns
        -------
        ndarray
            A new array with an odd size along each axis. The weight k places after the centre is
            the rate of jumps by +k cells.

        Examples
        --------
        >>> nd.Box(1).weights(nd.Grid(10, spacing=1))
        array([0.25, 0.5 , 0.25])
        """

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        """The stencil for the core. A kernel of infinite reach depends on the `sides`."""
        return core.Stencil(self.weights(grid))
