"""A linear operator as a matrix that SciPy can apply."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.native import core
from .._support.types import Field, Float64
from ..boundary import Side
from ..grid import Grid
from ..kernels import Kernel
from ..ranges import Linear, PLaplacian
from ..schemes import Ptw
from .evaluator import Evaluator, Settings

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


@dataclass(frozen=True)
class _Reflected(Kernel):
    """The kernel of the opposite jumps."""

    kernel: Kernel

    def weights(self, grid: Grid) -> Float64:
        return np.flip(self.kernel.weights(grid))

    def _native(self, grid: Grid, sides: tuple[Side, ...]) -> core.Stencil:
        return self.kernel._native(grid, sides).reflected()


class _LinearTerm:
    """The matrix of one plain operator, by the exact sum and with Dirichlet values of 0."""

    def __init__(self, settings: Settings) -> None:
        if settings.range_kernel not in (Linear(), PLaplacian(2)):
            raise ValueError(
                f"the operator is not linear with {settings.range_kernel!r}; "
                "build one with Linear()"
            )
        self._settings = replace(settings, scheme=Ptw()).with_exterior(0.0)
        self.forward = Evaluator(self._settings)

    def transposed(self, v: Float64) -> Field:
        """Gains go the opposite way in the transpose, but each cell keeps its own losses."""
        if self.forward.is_even:
            return self.forward(v)
        return self._reflected(v) + self._drift * v

    @cached_property
    def _reflected(self) -> Evaluator:
        spatial = self._settings.spatial
        assert isinstance(spatial, Kernel), "a Pairwise kernel is even"
        return Evaluator(replace(self._settings, spatial=_Reflected(spatial)))

    @cached_property
    def _drift(self) -> Field:
        """Each cell's weight in less its weight out, which is how fast a field of 1 changes."""
        return Evaluator(self._settings.with_exterior(1.0))(np.ones(self._settings.grid.shape))


def linear_operator(terms: list[Settings], growth: ArrayLike) -> "LinearOperator":
    """The sum of the terms and of diag(growth), on the cells inside their mask."""
    from scipy.sparse.linalg import LinearOperator

    matrices = [_LinearTerm(settings) for settings in terms]
    shape, mask = terms[0].grid.shape, terms[0].mask
    inside = np.ones(shape, bool) if mask is None else mask
    rates = checks.broadcast("growth", growth, shape)
    checks.finite("growth", rates, inside)
    diagonal = rates[inside]

    def product_with(parts: list[Callable[[Float64], Field]]) -> Callable[[Any], Any]:
        def product(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return product(vector.real) + 1j * product(vector.imag)
            field = np.zeros(shape)
            field[inside] = vector.ravel()
            return sum((part(field)[inside] for part in parts), diagonal * vector.ravel())

        return product

    return LinearOperator(
        (diagonal.size,) * 2,
        matvec=product_with([matrix.forward for matrix in matrices]),
        rmatvec=product_with([matrix.transposed for matrix in matrices]),
        dtype=np.float64,
    )
