"""The paper's baseline: its schemes as defined, in plain scalar loops, for timing against."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.native import core
from .._support.types import Float64
from ..boundary import Side
from ..grid import Grid
from ..kernels import Kernel
from ..ranges import GaussianRange, Linear, PLaplacian, RangeKernel
from ..schemes import Scheme


def literal_operator(
    grid: Grid, spatial: Kernel, range_kernel: RangeKernel, scheme: Scheme
) -> Callable[[ArrayLike], Float64]:
    """Ptw, RR or FFT with a Neumann boundary. A p-Laplacian calls `pow` for every p."""
    if not isinstance(range_kernel, Linear | PLaplacian | GaussianRange):
        raise ValueError(f"{range_kernel!r} has no literal form; use a built-in range kernel")
    closed: Side = "neumann"
    native = core.LiteralOperator(
        core.Grid(grid.shape, grid.spacing),
        spatial._native(grid, (closed,) * grid.ndim),
        range_kernel.p if isinstance(range_kernel, PLaplacian) else None,
        range_kernel.sigma if isinstance(range_kernel, GaussianRange) else None,
        scheme._native(),
    )

    def evaluate(u: ArrayLike) -> Float64:
        field = checks.field("u", u, grid.shape).astype(np.float64, copy=False)
        checks.finite("u", field)
        return native(field).reshape(grid.shape)

    return evaluate
