"""The nonlocal operator."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field
from ..boundary import Boundary, Dirichlet
from ..grid import Grid
from ..kernels import Kernel, Pairwise
from ..ranges import Linear, PLaplacian, RangeKernel
from ..schemes import FFT, Auto, LowRank, Ptw, Scheme
from .base import OnGrid, reaction_host, require_instance
from .evaluator import Evaluator

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_LINEAR = Linear()
_AUTO = Auto()


class Operator(OnGrid):
    """The term rate · ∫ J(x, y) A(u(y) − u(x)) dy on a grid.

    `boundary` is "neumann" (integrate over the domain only), "periodic" or `Dirichlet(value)`, for
    all axes or one for each. `mask` is True inside the domain; cells outside exchange nothing, or
    hold the Dirichlet value where all axes have the same one. `threads=None` uses the cores that
    the process may run on. `shortcuts=False` makes a scheme run its general algorithm even where
    an identity gives the same numbers faster.

    An operator is immutable, can be pickled, and may be called from several threads at once.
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
        return self._settings.range_kernel

    @property
    def scheme(self) -> Scheme:
        return self._settings.scheme

    @property
    def rate(self) -> float:
        return self._settings.rate

    @property
    def shortcuts(self) -> bool:
        return self._settings.shortcuts

    def __call__(self, u: ArrayLike, t: float = 0.0) -> Field:
        """The integral term as a new array: float32 for float32, else float64."""
        host = reaction_host.get()
        return self._evaluator(u, t) if host is None else host.apply(self, u, t)

    @property
    def _terms(self) -> tuple["Operator", ...]:
        """The plain operators whose sum this is."""
        return (self,)

    def stable_dt(self, u: ArrayLike, t: float = 0.0) -> float:
        """The largest Euler step that keeps the comparison principle for fields in u's range.

        It is infinite where nothing limits the step, and 0 for the p-Laplacian with p < 2, whose
        slope is unbounded.
        """
        return self._evaluator.stable_dt(*self._evaluator.value_range(u, t))

    def explain(self, u: ArrayLike, t: float = 0.0) -> str:
        """Which algorithm runs for this field, and why. It costs one evaluation."""
        return f"{self.scheme!r}: {self._evaluator.apply(u, t)[1]}."

    def as_linear_operator(self, growth: ArrayLike = 0.0) -> "LinearOperator":
        """v ↦ op(v) + growth · v as a symmetric SciPy `LinearOperator`, for a linear A.

        It acts on the cells inside the mask in row-major order, uses the exact sum, and takes
        Dirichlet values as 0. Its largest eigenvalue tells whether a small population grows.
        """
        try:
            from scipy.sparse.linalg import LinearOperator
        except ImportError:
            raise ImportError("as_linear_operator needs SciPy: pip install scipy") from None
        if self.range_kernel not in (_LINEAR, PLaplacian(2)):
            raise ValueError(
                f"the operator is not linear with {self.range_kernel!r}; build one with Linear()"
            )
        inside = np.ones(self.grid.shape, bool) if self.mask is None else self.mask
        rates = checks.broadcast("growth", growth, self.grid.shape)
        checks.finite("growth", rates, inside)
        diagonal = rates[inside]
        sides = tuple(Dirichlet(0.0) if isinstance(s, Dirichlet) else s for s in self.boundary)
        if self.mask is not None and len(set(sides)) == 1 < len(set(self.boundary)):
            # Axes with different data leave masked cells absent; so must their zeros.
            sides = (Dirichlet(lambda t, x: 0.0), *sides[1:])
        exact = self._with(scheme=Ptw(), boundary=sides)

        def product(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return product(vector.real) + 1j * product(vector.imag)
            field = np.zeros(self.grid.shape)
            field[inside] = vector.ravel()
            return exact(field)[inside] + diagonal * vector.ravel()

        return LinearOperator((diagonal.size,) * 2, product, product, dtype=np.float64)

    def __repr__(self) -> str:
        return (
            f"Operator({self.grid!r}, {self.spatial!r}, {self.range_kernel!r}, "
            f"scheme={self.scheme!r}, boundary={self.boundary!r}, rate={self.rate:g})"
        )
