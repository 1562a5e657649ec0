"""What all convolution kernels share."""

from abc import ABC, abstractmethod

from .._support import checks
from .._support.native import core
from .._support.types import Float64
from ..boundary import Side
from ..grid import Grid


class ResolutionWarning(UserWarning):
    """A kernel is too narrow for the grid's cells."""


def check_resolution(kernel: object, width: float, grid: Grid) -> None:
    """Warn if `width`, the largest spacing that resolves the kernel, is below the grid's."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, got {grid!r}")
    coarse = [h for n, h in zip(grid.shape, grid.spacing, strict=True) if n > 1 and h >= width]
    if coarse:
        checks.warn(
            f"the grid cannot resolve {kernel!r}: its spacing is {max(coarse):g}. Use a spacing "
            f"below {width:g}, or check that the kernel's size is in the grid's units",
            ResolutionWarning,
        )


class Kernel(ABC):
    """A convolution kernel: J(x, y) depends on y - x alone."""

    @abstractmethod
    def weights(self, grid: Grid) -> Float64:
        """The discrete stencil hᵈJ on this grid, with an odd size along each axis."""

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        """The stencil for the core. A kernel of infinite reach depends on the `sides`."""
        return core.Stencil(self.weights(grid))
