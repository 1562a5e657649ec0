"""The plain convolution J∗u."""

from __future__ import annotations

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
    boundary : str, Dirichlet, or one of these for each axis
        As in `Operator`. Under "neumann" the sum is over the domain only.
    mask : array_like of bool, optional
        True inside the domain, as in `Operator`.
    threads : int, optional
        The most that are used; by default the cores that the process may run on.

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
        """J∗u for a field.

        Parameters
        ----------
        u : array_like
            The field, of the grid's shape. Its values outside the mask are never read.
        t : float
            The time, for Dirichlet data that depend on it.

        Returns
        -------
        ndarray
            A new array: float32 for float32, else float64.

        Examples
        --------
        >>> nd.Convolution(nd.Grid(3), nd.Stencil([1, 1, 1]))([1, 1, 1])
        array([2., 3., 2.])
        """
        host = reaction_host.get()
        return self._evaluator.convolve(u, t) if host is None else host.convolve(self, u, t)

    def __repr__(self) -> str:
        return f"Convolution({self.grid!r}, {self.spatial!r}, boundary={self.boundary!r})"
