"""The nonlocal operator."""

from __future__ import annotations

import reprlib
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field
from ..boundary import Boundary
from ..grid import Grid
from ..kernels import Kernel, Pairwise
from ..ranges import Linear, RangeKernel
from ..schemes import FFT, Auto, LowRank, Scheme
from .base import OnGrid, reaction_host, require_instance
from .evaluator import Evaluator, joint_step
from .matrix import linear_operator

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_LINEAR = Linear()
_AUTO = Auto()


class Operator(OnGrid):
    r"""The term rate · ∫ J(x, y) A(u(y) − u(x)) dy on a grid.

    An even kernel of either sign takes any A. An uneven one, as with wind, needs a linear A, and
    the term is then gains less losses: the sum of w(x − y) u(y) − w(y − x) u(x) over the cells y.

    `op1 + op2` is the sum of two operators on the same grid and mask, and is itself an operator.
    An operator is immutable, can be pickled, and may be called from several threads at once.

    Parameters
    ----------
    grid : Grid
        The cells.
    spatial : Kernel or Pairwise
        The kernel J, such as `Gaussian(0.05)`.
    range_kernel : RangeKernel
        The odd function A, such as `PLaplacian(3)`.
    scheme : Scheme
        How the sum is evaluated. One that cannot run the kernels raises `ValueError` here.
    boundary : str, Dirichlet, or one of these for each axis
        "neumann" (integrate over the domain only), "periodic" or `Dirichlet(value)`.
    mask : array_like of bool, optional
        True inside the domain. Cells outside exchange nothing, or hold the Dirichlet value where
        all axes have the same one.
    rate : float
        A factor of at least 0.
    threads : int, optional
        The most that are used; by default the cores that the process may run on.
    shortcuts : bool
        False makes a scheme run its general algorithm even where an identity gives the same
        numbers faster.

    Notes
    -----
    With the weights :math:`w_{jk} \approx h^d J(x_j, x_k)`, the result in cell j is

    .. math:: L(u)_j = \mathrm{rate} \cdot \sum_k w_{jk} \, A(u_k - u_j).

    Examples
    --------
    >>> grid = nd.Grid(4)
    >>> diffusion = nd.Operator(grid, nd.Stencil([1, 0, 1]))
    >>> diffusion([0, 1, 0, 0])
    array([ 1., -2.,  1.,  0.])
    >>> drift = nd.Operator(grid, nd.Stencil([0, 0, 1]), rate=2)
    >>> (diffusion + drift)([0, 1, 0, 0])
    array([ 1., -4.,  3.,  0.])
    """

    def __init__(
        self,
        grid: Grid,
        spatial: Kernel | Pairwise,
        range_kernel: RangeKernel = _LINEAR,
        *,
        scheme: Scheme = _AUTO,
        boundary: Boundary = "neumann",
        mask: ArrayLike | None = None,
        rate: float = 1.0,
        threads: int | None = None,
        shortcuts: bool = True,
    ) -> None:
        require_instance("range_kernel", range_kernel, RangeKernel, "Linear() or RangeFunction(f)")
        require_instance("scheme", scheme, Scheme, "Auto() or RR(500)")
        if isinstance(spatial, Pairwise) and isinstance(scheme, FFT | LowRank):
            raise ValueError(
                f"{type(scheme).__name__} needs a convolution kernel, and Pairwise is none; "
                "use Ptw, RR or Auto"
            )
        super().__init__(
            grid,
            spatial,
            boundary,
            mask,
            range_kernel=range_kernel,
            scheme=scheme,
            rate=checks.at_least("rate", rate, 0),
            threads=threads,
            shortcuts=checks.flag("shortcuts", shortcuts),
        )
        if isinstance(spatial, Pairwise):
            spatial._check_against(grid)
            # One row is cheap, and shows most mistakes in the function where they were made.
            Evaluator(self._settings, rows=(0, 1)).check_kernel()

    @property
    def range_kernel(self) -> RangeKernel:
        """The odd function A."""
        return self._settings.range_kernel

    @property
    def scheme(self) -> Scheme:
        """How the sum is evaluated."""
        return self._settings.scheme

    @property
    def rate(self) -> float:
        """The factor before the integral."""
        return self._settings.rate

    @property
    def shortcuts(self) -> bool:
        """Whether an identity may stand in for the scheme's general algorithm."""
        return self._settings.shortcuts

    def __call__(self, u: ArrayLike, t: float = 0.0) -> Field:
        """The integral term for a field.

        Parameters
        ----------
        u : array_like
            The field, of the grid's shape. Its values outside the mask are never read.
        t : float
            The time, for Dirichlet data that depend on it.

        Returns
        -------
        ndarray
            A new array that is 0 outside the mask: float32 for float32, else float64.

        Examples
        --------
        >>> nd.Operator(nd.Grid(3), nd.Stencil([1, 0, 1]))([0, 1, 0])
        array([ 1., -2.,  1.])
        """
        host = reaction_host.get()
        return self._evaluator(u, t) if host is None else host.apply(self, u, t)

    @property
    def _terms(self) -> tuple[Operator, ...]:
        """The plain operators whose sum this is."""
        return (self,)

    @property
    def terms(self) -> tuple[Operator, ...]:
        """The operators that were added to make this one, in order; or else this one alone."""
        return self._terms

    def __add__(self, other: Operator) -> Operator:
        """The sum of two operators on the same grid and mask.

        Parameters
        ----------
        other : Operator
            It keeps its own kernel, A, boundary, rate and scheme.

        Returns
        -------
        Operator
            It goes wherever an operator does, but has no `spatial`, `rate` and so on of its own.

        Examples
        --------
        >>> grid = nd.Grid(100)
        >>> near, far = nd.Operator(grid, nd.Gaussian(0.02)), nd.Operator(grid, nd.Box(0.4))
        >>> (near + far).terms == (near, far)
        True
        """
        from .sum import OperatorSum  # which is a subclass

        if not isinstance(other, Operator):
            raise TypeError(
                f"only an Operator can be added to an Operator, got {reprlib.repr(other)}; "
                "other terms of the equation go in the reaction"
            )
        return OperatorSum(self._terms + other._terms)

    def __radd__(self, other: Any) -> Operator:
        # The built-in sum() starts from 0.
        return self if type(other) is int and other == 0 else self + other

    def stable_dt(self, u: ArrayLike, t: float = 0.0) -> float:
        r"""A safe Euler step for fields in u's range.

        What the step promises depends on the weights.

        - Even and non-negative: ordered fields stay in order, and within their bounds.
        - Uneven and non-negative (wind): ordered fields stay in order, and non-negative ones stay
          so. The maximum can still grow, since mass piles up against a closed edge.
        - Some negative: no step keeps the order, the bounds or the sign, and the equation itself
          may have growing modes. With an even kernel and a linear A, this step makes no decaying
          mode grow.

        In a sum of operators, the reciprocals of the terms' steps add.

        Parameters
        ----------
        u : array_like
            A field. Only its range counts, with the Dirichlet values within the kernel's reach.
        t : float
            The time, for Dirichlet data that depend on it.

        Returns
        -------
        float
            The step. It is infinite where nothing limits it, and 0 for the p-Laplacian with
            p < 2, whose slope is unbounded.

        Notes
        -----
        The slope is taken over the differences in the field. Where A is not monotone, as
        `GaussianRange` is not, the step keeps the bounds but not the order.

        .. math:: \Delta t = \frac{1}{\mathrm{rate} \cdot \max_j \sum_k |w_{jk}| \cdot \max |A'|}.

        Examples
        --------
        >>> nd.Operator(nd.Grid(3), nd.Stencil([1, 0, 1])).stable_dt([0, 1, 0])
        0.5
        """
        evaluators = [term._evaluator for term in self._terms]
        return joint_step([each.stable_dt(*each.value_range(u, t)) for each in evaluators])

    def explain(self, u: ArrayLike, t: float = 0.0) -> str:
        """Which algorithm runs for a field, and why. It costs one evaluation.

        Parameters
        ----------
        u : array_like
            The field.
        t : float
            The time, for Dirichlet data that depend on it.

        Returns
        -------
        str
            A sentence, or for a sum of operators a line for each term.

        Examples
        --------
        >>> nd.Operator(nd.Grid(3), nd.Stencil([1, 0, 1])).explain([2, 2, 2])
        'Auto(tol=0.0001): the field is constant, so the result is 0.'
        """
        return f"{self.scheme!r}: {self._evaluator.apply(u, t)[1]}."

    def as_linear_operator(self, growth: ArrayLike = 0.0) -> LinearOperator:
        """v ↦ op(v) + growth · v as a SciPy `LinearOperator`, for a linear A.

        It uses the exact sum, and takes Dirichlet values as 0. A small population grows if an
        eigenvalue has a positive real part.

        Parameters
        ----------
        growth : array_like
            The growth rate: a number, or one for each cell of the grid.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It acts on the cells inside the mask, in row-major order. For even kernels it is
            symmetric, so `eigsh` and `cg` apply. Otherwise use `eigs` and `gmres`; its `.T` and
            `.H` are the true transpose.

        Examples
        --------
        >>> drift = nd.Operator(nd.Grid(2), nd.Stencil([0, 0, 1])).as_linear_operator()
        >>> drift @ np.array([1.0, 0.0]), drift.T @ np.array([1.0, 0.0])
        (array([-1.,  1.]), array([-1.,  0.]))
        """
        return linear_operator([term._settings for term in self._terms], growth)

    def __repr__(self) -> str:
        return (
            f"Operator({self.grid!r}, {self.spatial!r}, {self.range_kernel!r}, "
            f"scheme={self.scheme!r}, boundary={self.boundary!r}, rate={self.rate:g})"
        )
