"""What an operator and a convolution share."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Protocol, Self

from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field, Mask
from ..boundary import Boundary, Side, check_side
from ..grid import Grid
from ..kernels import Kernel, Pairwise
from .evaluator import Evaluator, Settings


class ReactionHost(Protocol):
    """The run whose reaction is being evaluated. It answers the calls that the reaction makes.

    Under MPI it gives them the rank's slab. In a trial step it lets overflow pass as NaN.
    """

    def apply(self, term: OnGrid, u: ArrayLike, t: float) -> Field: ...

    def convolve(self, convolution: OnGrid, u: ArrayLike, t: float) -> Field: ...


reaction_host: ContextVar[ReactionHost | None] = ContextVar("reaction_host", default=None)


def require_instance(name: str, value: object, kinds: Any, example: str) -> None:
    if not isinstance(value, kinds):
        raise TypeError(f"{name} must be something like {example}, got {value!r}")


class OnGrid:
    """What an operator and a convolution share: checked settings, and their evaluator."""

    def __init__(
        self,
        grid: Grid,
        spatial: Kernel | Pairwise,
        boundary: Boundary,
        mask: ArrayLike | None,
        **settings: Any,
    ) -> None:
        require_instance("grid", grid, Grid, "Grid((100, 100))")
        require_instance("spatial", spatial, Kernel | Pairwise, "Gaussian(0.05)")
        sides = checks.per_axis("boundary", boundary, grid.ndim, check_side)
        inside = None if mask is None else checks.mask(mask, grid.shape)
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
        """The cells."""
        return self._settings.grid

    @property
    def spatial(self) -> Kernel | Pairwise:
        """The spatial kernel J."""
        return self._settings.spatial

    @property
    def boundary(self) -> tuple[Side, ...]:
        """The boundary, with one entry for each axis."""
        return self._settings.boundary

    @property
    def mask(self) -> Mask | None:
        """True inside the domain, and read-only; None if that is the whole grid."""
        return self._settings.mask

    @property
    def threads(self) -> int | None:
        """The most threads that are used; None for all that the process may use."""
        return self._settings.threads
