"""The nonlocal operator, and the plain convolution."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._evaluator import Evaluator, Settings
from ._types import Field, Mask
from .boundary import Boundary, Dirichlet, Side, check_side
from .grid import Grid
from .kernels import Kernel, Pairwise
from .ranges import Linear, PLaplacian, RangeKernel
from .schemes import FFT, Auto, LowRank, Ptw, Scheme

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

_LINEAR = Linear()
_AUTO = Auto()

# While a reaction runs on one rank's slab, this convolves such slabs.
slab_convolver: ContextVar[Callable[["Convolution", ArrayLike, float], Field] | None] = ContextVar(
    "slab_convolver", default=None
)


def _require_instance(name: str, value: object, kinds: Any, example: str) -> None:
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be something like {example}, got {value!r}")


class _OnGrid:
    """What an operator and a convolution share: checked settings, and their evaluator."""

    def __init__(
        self,
        grid: Grid,
        spatial: Kernel | Pairwise,
        boundary: Boundary,
        mask: ArrayLike | None,
        **settings: Any,
    ) -> None:
        _require_instance("grid", grid, Grid, "Grid((100, 100))")
        _require_instance("spatial", spatial, Kernel | Pairwise, "Gaussian(0.05)")
        sides = _checks.per_axis("boundary", boundary, grid.ndim, check_side)
        inside = None if mask is None else _checks.mask(mask, grid.shape)
        self.__setstate__(Settings(grid, spatial, boundary=sides, mask=inside, **settings))

    def __getstate__(self) -> Settings:
        return self._settings

    def __setstate__(self, settings: Settings) -> None:
        if settings.mask is not None:
            settings.mask.flags.writeable = False  # pickling forgets this
        self._settings = settings
        self._evaluator = Evaluator(settings)

    def _with(self, **changes: Any) -> Self:
        changed = object.__new__(type(self))
        changed.__setstate__(replace(self._settings, **changes))
        return changed

    @property
    def grid(self) -> Grid:
        return self._settings.grid

    @property
    def spatial(self) -> Kernel | Pairwise:
        return self._settings.spatial

    @property
    def boundary(self) -> tuple[Side, ...]:
        """One entry for each axis."""
        return self._settings.boundary

    @property
    def mask(self) -> Mask | None:
        return self._settings.mask

    @property
    def threads(self) -> int | None:
        return self._settings.threads


class Operator(_OnGrid):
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
        _require_instance("range_kernel", range_kernel, RangeKernel, "Linear() or RangeFunction(f)")
        _require_instance("scheme", scheme, Scheme, "Auto() or RR(500)")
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
            rate=_checks.at_least("rate", rate, 0),
            threads=threads,
            shortcuts=_checks.flag("shortcuts", shortcuts),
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
        return self._evaluator(u, t)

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
        rates = _checks.broadcast("growth", growth, self.grid.shape)
        _checks.finite("growth", rates, inside)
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


class Convolution(_OnGrid):
    """The callable J∗u, exact to round-off, for nonlocal reactions.

    `boundary`, `mask` and `threads` are as in `Operator`; nothing is renormalised near an edge.
    In a reaction under `nldiff.mpi.solve` it takes and gives the rank's slab.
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
        _require_instance("spatial", spatial, Kernel, "Gaussian(0.05), a convolution kernel")
        super().__init__(
            grid,
            spatial,
            boundary,
            mask,
            range_kernel=_LINEAR,
            scheme=Ptw(),
            rate=1.0,
            threads=threads,
            shortcuts=True,
        )

    def __call__(self, u: ArrayLike, t: float = 0.0) -> Field:
        """J∗u as a new array: float32 for float32, else float64."""
        on_slab = slab_convolver.get()
        return self._evaluator.convolve(u, t) if on_slab is None else on_slab(self, u, t)

    def __repr__(self) -> str:
        return f"Convolution({self.grid!r}, {self.spatial!r}, boundary={self.boundary!r})"
