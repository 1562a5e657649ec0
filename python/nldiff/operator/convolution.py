"""The plain convolution J∗u."""

from numpy.typing import ArrayLike

from .._support.types import Field
from ..boundary import Boundary
from ..grid import Grid
from ..kernels import Kernel
from ..ranges import Linear
from ..schemes import Ptw
from .base import OnGrid, reaction_host, require_instance


class Convolution(OnGrid):
    """The callable J∗u: at x, the sum of w(x − y) u(y) over the cells y.

    It is exact to round-off, and nothing is renormalised near an edge. In a reaction under
    `nldiff.mpi.solve` it takes and gives the rank's slab.

    Parameters
    ----------
    grid : Grid
        The cells.
    spatial : Kernel
        A convolution kernel with a finite sum, of any sign and symmetry.
    boundary, mask, threads
        As in `Operator`.

    Examples
    --------
    >>> nd.Convolution(nd.Grid(4), nd.Stencil([1, 2, 3]))([0, 1, 0, 0])
    array([1., 2., 3., 0.])
    """

    def __init__(
        self,
        grid: Grid,
        spatial: Kernel,
        *,
        boundary: Boundary = "neumann",
        mask: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        require_instance("spatial", spatial, Kernel, "Gaussian(0.05), a convolution kernel")
        if not spatial._convolves:
            raise ValueError(
                f"{spatial!r} has infinite mass, so J∗u diverges; only differences of u can be "
                "summed with it, as an Operator does"
            )
        super().__init__(
            grid,
            spatial,
            boundary,
            mask,
            range_kernel=Linear(),
            scheme=Ptw(),
            rate=1.0,
            threads=threads,
            shortcuts=True,
        )

    def __call__(self, u: ArrayLike, t: float = 0.0) -> Field:
        """J∗u as a new array: float32 for float32, else float64."""
        host = reaction_host.get()
        return self._evaluator.convolve(u, t) if host is None else host.convolve(self, u, t)

    def __repr__(self) -> str:
        return f"Convolution({self.grid!r}, {self.spatial!r}, boundary={self.boundary!r})"
