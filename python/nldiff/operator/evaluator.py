"""Runs an operator's settings on the C++ core, for the whole grid or for a slab of its rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.limits import require_memory
from .._support.native import core, thread_count
from .._support.types import Field, Float64, Mask
from ..boundary import Dirichlet, Side, mask_boundary, native_side
from ..grid import Grid
from ..kernels import Kernel, Pairwise
from ..ranges import RangeFunction, RangeKernel
from ..schemes import RR, Scheme
from .pair_weights import half_offsets, pair_weights
from .surroundings import Surroundings, constant_values

# The most float64 arrays of the extended shape that an evaluation holds, its result included.
_WORKING_COPIES = 6
_FEW_WEIGHTS = 1e6
_FLOAT64 = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class Settings:
    """An operator's checked arguments."""

    grid: Grid
    spatial: Kernel | Pairwise
    range_kernel: RangeKernel
    scheme: Scheme
    boundary: tuple[Side, ...]
    mask: Mask | None
    rate: float
    threads: int | None
    shortcuts: bool
    # Whether the cells outside the mask exchange nothing even if all axes have one Dirichlet.
    mask_is_closed: bool = False

    @property
    def held(self) -> Dirichlet | None:
        """The data that the cells outside the mask hold, if they hold any."""
        return None if self.mask is None or self.mask_is_closed else mask_boundary(self.boundary)

    def with_exterior(self, value: float) -> "Settings":
        """The same exchange between the same cells, with `value` for all the Dirichlet data."""
        sides = tuple(Dirichlet(value) if isinstance(s, Dirichlet) else s for s in self.boundary)
        return replace(self, boundary=sides, mask_is_closed=self.held is None)


def joint_step(steps: Sequence[float]) -> float:
    """The stable step of a sum of terms, from each term's own."""
    if len(steps) == 1:
        return steps[0]
    rate = sum(1 / dt if dt else math.inf for dt in steps)
    return 1 / rate if rate else math.inf


def _is_field(u: object, shape: tuple[int, ...]) -> TypeGuard[Field]:
    """A quick test for what a time loop passes, since the full check weighs on small grids."""
    return (
        type(u) is np.ndarray
        and u.shape == shape
        and u.dtype == _FLOAT64
        and (flags := u.flags).c_contiguous
        and flags.aligned
    )


class Evaluator:
    """Constructing one allocates nothing of the field's size; the first evaluation does.

    With `rows=(start, stop)`, results cover those rows of axis 0. The field passed in must then
    hold the rows `range(*input_rows)`, which wrap around on a periodic axis.
    """

    def __init__(self, settings: Settings, rows: tuple[int, int] | None = None) -> None:
        grid = settings.grid
        require_memory(8 * grid.size / 2**16, f"a share of a field on {grid}", "use fewer cells")
        self.settings = settings
        self.rows = rows or (0, grid.shape[0])
        self.shape = (self.rows[1] - self.rows[0], *grid.shape[1:])
        self.threads = thread_count(settings.threads)
        if isinstance(kernel := settings.range_kernel, RangeFunction) and not kernel._is_compiled:
            self.threads = 1  # it would hold the GIL, and may not be thread-safe
        self.stencil: core.Stencil | None = None
        if isinstance(settings.spatial, Pairwise):
            self._offsets = half_offsets(settings.spatial, grid, settings.boundary)
            self._bare = self._build(core.Pairwise(self._offsets, None))
        else:
            self.stencil = stencil = settings.spatial._native(grid, settings.boundary)
            if isinstance(settings.scheme, RR) and settings.scheme.kernel_levels:
                what = f"rounding the weights of {settings.spatial!r}"
                require_memory(32 * stencil.size, what, "narrow it, or leave out kernel_levels")
            self._bare = self._build(stencil)
        # Whether any two cells exchange at one rate in both directions.
        self.is_even = self._bare.is_even
        # Whether no weight between two cells is negative. The stencil's centre does not count.
        self.is_non_negative = not self._bare.has_negative_jumps
        self.input_rows = self._bare.input_rows
        self.input_shape = (self.input_rows[1] - self.input_rows[0], *grid.shape[1:])

    def __call__(
        self, u: object, t: float = 0.0, value_range: tuple[float, float] | None = None
    ) -> Field:
        """The integral term. `value_range` is that of the whole field, for a slab's levels."""
        return self.apply(u, t, value_range)[0]

    def apply(
        self, u: object, t: float, value_range: tuple[float, float] | None = None
    ) -> tuple[Field, str]:
        """The integral term, and which algorithm gave it."""
        field, out, exterior = self._arrays(u, t)
        try:
            return out, self._native.apply(field, out, exterior, value_range)
        except core.NonFiniteField:
            self._refuse_non_finite(field)
            raise
        except OverflowError as error:
            raise ValueError(str(error)) from None

    def convolve(self, u: object, t: float) -> Field:
        """J∗u."""
        field, out, exterior = self._arrays(u, t)
        try:
            self._native.convolve(field, out, exterior)
        except core.NonFiniteField:
            self._refuse_non_finite(field)
            raise
        return out

    def value_range(self, u: object, t: float) -> tuple[float, float]:
        """The least and greatest value that the sums see; (inf, -inf) if they see none."""
        self._require_memory()
        field = checks.field("u", u, self.input_shape)
        inside = True if self._input_mask is None else self._input_mask
        lo = float(field.min(initial=np.inf, where=inside))
        hi = float(field.max(initial=-np.inf, where=inside))
        if not math.isfinite(hi - lo):
            self._refuse_non_finite(field)
        least, greatest = self._surroundings.bounds(checks.number("t", t))
        return min(lo, least), max(hi, greatest)

    def stable_dt(self, lo: float, hi: float) -> float:
        """The step of `Operator.stable_dt`, for values in [lo, hi]."""
        exchange = self.settings.rate * self.neighbour_mass
        slope = self.settings.range_kernel._steepest(max(hi - lo, 0.0))
        return 1 / (exchange * slope) if exchange > 0 and exchange * slope > 0 else math.inf

    def moving_exterior_values(self, t: float) -> Float64:
        """What the Dirichlet functions g(t, x) give where the kernel reaches, in a fixed order."""
        return self._surroundings.moving_values(t)

    def check_kernel(self) -> None:
        """Raise now what the first evaluation would about a Pairwise kernel's values."""
        _ = self._native

    def linked_cells(self) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
        """The flat indices of the pairs of cells in the domain that a Pairwise kernel links."""
        settings, cells = self.settings, self._surroundings
        assert isinstance(settings.spatial, Pairwise)
        shape, indices = settings.grid.shape, np.ix_(*cells.wrapped_indices)
        flat = np.ravel_multi_index(indices, shape, mode="clip")
        for index, n in zip(indices, shape, strict=True):
            flat = np.where((index >= 0) & (index < n), flat, -1)
        if settings.mask is not None:
            flat = np.where(settings.mask.ravel()[flat], flat, -1)
        table = pair_weights(settings.spatial, self._offsets, cells, self.rows, None)
        for offset, weights in zip(self._offsets, table, strict=True):
            here = np.argwhere(weights)
            first, second = flat[tuple(here.T)], flat[tuple((here + offset).T)]
            inside = (first >= 0) & (second >= 0)
            yield first[inside], second[inside]

    def _build(self, spatial: core.Stencil | core.Pairwise) -> core.Operator:
        settings = self.settings
        scheme = settings.scheme
        if isinstance(scheme, RR) and isinstance(spatial, core.Pairwise):
            scheme = RR(scheme.levels, span=scheme.span)  # its weights come rounded
        grid = core.Grid(settings.grid.shape, settings.grid.spacing)
        range_kernel, native_scheme = settings.range_kernel._native(), scheme._native()
        try:
            return core.Operator(
                grid,
                spatial,
                range_kernel,
                native_scheme,
                [native_side(side) for side in settings.boundary],
                settings.rate,
                self.threads,
                settings.shortcuts,
                self.rows,
                constant_values(settings.boundary),
            )
        except ValueError as error:
            # The core knows what each scheme can run, but not what the user calls the kernels.
            raise ValueError(
                f"{scheme!r} cannot run {settings.spatial!r} with {settings.range_kernel!r}: "
                f"{error}"
            ) from None

    def _require_memory(self) -> None:
        if "_native" not in self.__dict__:
            shape = tuple(self._bare.extended_shape)
            require_memory(
                8 * _WORKING_COPIES * math.prod(shape),
                f"an evaluation over {shape} cells (the grid, and as far as the kernel reaches)",
                "use fewer cells or a narrower kernel, or share the run with nldiff.mpi",
            )

    @cached_property
    def _native(self) -> core.Operator:
        self._require_memory()
        settings = self.settings
        if not isinstance(settings.spatial, Pairwise):
            return self._masked
        levels = settings.scheme.kernel_levels if isinstance(settings.scheme, RR) else None
        cells = self._surroundings
        weights = pair_weights(settings.spatial, self._offsets, cells, self.rows, levels)
        return self._with_mask(self._build(core.Pairwise(self._offsets, weights)))

    @cached_property
    def _masked(self) -> core.Operator:
        """The core's operator with its whole geometry, but without a Pairwise kernel's weights."""
        return self._with_mask(self._bare)

    def _with_mask(self, native: core.Operator) -> core.Operator:
        if self._input_mask is None:
            return native
        return native.with_mask(self._input_mask, self.settings.held is not None)

    @cached_property
    def _surroundings(self) -> Surroundings:
        settings = self.settings
        return Surroundings(settings.grid, settings.boundary, settings.held, self._masked)

    @cached_property
    def _input_mask(self) -> Mask | None:
        mask = self.settings.mask
        if mask is None or self.input_rows == (0, len(mask)):
            return mask
        return mask.take(np.arange(*self.input_rows), axis=0, mode="wrap")

    @property
    def neighbours(self) -> float:
        """About how many other cells the sum at one cell takes in."""
        return 2.0 * len(self._offsets) if self.stencil is None else self.stencil.size

    @cached_property
    def relative_width(self) -> float:
        """The root mean square jump over the grid's extent, on the axis where that is least."""
        shape = self.settings.grid.shape
        if self.stencil is None:
            if not len(self._offsets):
                return 1.0
            squares = np.mean(np.square(self._offsets), axis=0)
        elif self.stencil.size > max(self.settings.grid.size, _FEW_WEIGHTS):
            return 1.0  # It is as wide as the grid, and its weights would take much memory.
        else:
            weights = np.abs(core.dense_weights(self.stencil))
            offsets = np.ix_(*(np.arange(n) - n // 2 for n in weights.shape))
            moments = [(weights * k**2).sum() for k in offsets]
            squares = np.divide(moments, weights.sum() or 1.0)
        return min(
            (math.sqrt(s) / n for s, n in zip(squares, shape, strict=True) if s), default=1.0
        )

    @cached_property
    def neighbour_mass(self) -> float:
        """The largest sum of |w| over a cell's neighbours, of its gains or of its losses."""
        return self._native.largest_neighbour_mass()

    def _arrays(self, u: object, t: float) -> tuple[Field, Field, Float64 | None]:
        self._require_memory()
        field = u if _is_field(u, self.input_shape) else checks.field("u", u, self.input_shape)
        if type(t) is not float or not math.isfinite(t):
            t = checks.number("t", t)
        return field, np.empty(self.shape, field.dtype), self._surroundings.exterior(t)

    def _refuse_non_finite(self, field: Field) -> None:
        checks.finite("u", field, self._input_mask)
