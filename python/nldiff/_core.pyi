"""The interface of _core_baseline, _core_v3 and _core_v4."""

from collections.abc import Callable, Sequence
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._support.types import Field, Float64, Mask

_Span: TypeAlias = tuple[float, float] | None

version: str

class NonFiniteField(ValueError): ...

class Grid:
    def __init__(self, shape: Sequence[int], spacing: Sequence[float], /) -> None: ...

class Stencil:
    def __init__(self, weights: Float64, /) -> None: ...
    @staticmethod
    def separable(
        factors: Sequence[Float64], sigmas: Sequence[float], shifts: Sequence[float] = ..., /
    ) -> Stencil: ...
    def reflected(self) -> Stencil: ...
    @property
    def size(self) -> float: ...

exponential_reach: float

def dense_weights(stencil: Stencil, /) -> Float64: ...
def box(grid: Grid, radius: float, /) -> Stencil: ...
def gaussian(
    grid: Grid, sigma: Sequence[float], truncate: float, shift: Sequence[float], /
) -> Stencil: ...
def ball(grid: Grid, radius: float, /) -> Stencil: ...
def radial(
    grid: Grid, batch: Callable[[Float64], Float64], radius: float, normalize: bool, /
) -> Stencil: ...
def displacement(
    grid: Grid, batch: Callable[[Float64], Float64], radius: float, normalize: bool, /
) -> Stencil: ...
def laplacian(grid: Grid, /) -> Stencil: ...
def peridynamic(grid: Grid, horizon: float, exponent: float, /) -> Stencil: ...
def fractional(grid: Grid, s: float, boundary: Sequence[int], /) -> Stencil: ...
def exponential(
    grid: Grid, scale: float, boundary: Sequence[int], uniform_exterior: bool, /
) -> Stencil: ...

class Pairwise:
    def __init__(self, offsets: Sequence[Sequence[int]], weights: Float64 | None, /) -> None: ...

class RangeKernel:
    @staticmethod
    def linear() -> RangeKernel: ...
    @staticmethod
    def p_laplacian(p: float, /) -> RangeKernel: ...
    @staticmethod
    def gaussian(sigma: float, /) -> RangeKernel: ...
    @staticmethod
    def compiled(address: int, owner: object, /) -> RangeKernel: ...
    @staticmethod
    def python(function: Callable[[Float64], Float64], /) -> RangeKernel: ...
    def __call__(self, differences: Float64, /) -> Float64: ...

class Ptw: ...

class RR:
    def __init__(self, levels: int, span: _Span, kernel_levels: int | None, /) -> None: ...

class FFT:
    def __init__(self, levels: int, span: _Span, interpolate: bool, padding: int, /) -> None: ...

class LowRank:
    def __init__(self, tol: float, /) -> None: ...

class Auto:
    def __init__(self, tol: float, /) -> None: ...

_Scheme: TypeAlias = Ptw | RR | FFT | LowRank | Auto

class Operator:
    def __init__(
        self,
        grid: Grid,
        spatial: Stencil | Pairwise,
        range_kernel: RangeKernel,
        scheme: _Scheme,
        boundary: Sequence[int],
        rate: float,
        threads: int,
        shortcuts: bool,
        slab: tuple[int, int] | None,
        exterior: Sequence[float],
        /,
    ) -> None: ...
    def apply(
        self, u: Field, out: Field, exterior: Float64 | None, value_range: _Span, /
    ) -> str: ...
    def convolve(self, u: Field, out: Field, exterior: Float64 | None, /) -> None: ...
    def with_mask(self, mask: Mask, holds_exterior: bool, /) -> Operator: ...
    def largest_neighbour_mass(self) -> float: ...
    def exterior_blocks(self) -> list[tuple[int, list[int], list[int]]]: ...
    def wrapped_indices(self) -> list[NDArray[np.intp]]: ...
    def masked_out(self) -> Mask: ...
    @property
    def is_even(self) -> bool: ...
    @property
    def has_negative_jumps(self) -> bool: ...
    @property
    def input_rows(self) -> tuple[int, int]: ...
    @property
    def extended_shape(self) -> list[int]: ...
    @property
    def extended_start(self) -> list[int]: ...

def round_weights(weights: Float64, largest: float, levels: int) -> None: ...
def combine(
    out: Field, start: Field | None, factors: Sequence[float], terms: Sequence[Field], /
) -> None: ...
def inner(a: Field, b: Field, /) -> float: ...
def largest(u: Field, /) -> float: ...
def mix(out: Field, factors: Sequence[float], terms: list[Field], mask: Mask | None, /) -> None: ...
def phi(z: NDArray[np.inexact], out: NDArray[np.inexact], /) -> None: ...
def invert_cells(
    matrix: Field, factor: float, diagonal: Sequence[float], out: Field, /
) -> None: ...
def multiply_cells(matrix: Field, v: Field, out: Field, /) -> None: ...

class RealTransform:
    width: int
    largest_factor: int
    def __init__(
        self, shape: Sequence[int], lengths: Sequence[int], bases: Sequence[int], /
    ) -> None: ...
    def forward(self, field: Field, out: Field, threads: int, /) -> None: ...
    def backward(
        self, tables: list[Field], modes: list[Field], out: Field, threads: int, /
    ) -> None: ...
    def filter(
        self, v: Field, table: Field, scale: float, mask: Mask | None, out: Field, threads: int, /
    ) -> None: ...

class SparseSeries:
    def __init__(
        self,
        is_single: bool,
        diagonal: Float64,
        rows: Sequence[int],
        length: int,
        ghosts: Sequence[int],
        offsets: Sequence[int],
        weights: Sequence[float],
        /,
    ) -> None: ...
    def apply(self, v: Field, unit: float, sums: list[tuple[Float64, Field, bool]], /) -> None: ...

def lowest(u: Field, /) -> float: ...
def falls_below_zero(u: Field, rate: Field, /) -> bool: ...
def difference_quotient(
    out: Field, after: Field, before: Field, moved: Field, u: Field, /
) -> None: ...
def round_up(value: float, /) -> float: ...

largest_remembered: float

class Passes:
    def __init__(self, masks: Sequence[Mask | None], cells: int, threads: int, /) -> None: ...
    def add(self, rhs: Field, reaction: Sequence[Field], kept: Field | None, /) -> None: ...
    def correct(
        self, predicted: Field, dt: float, weights: Sequence[float], slopes: list[Field], /
    ) -> tuple[Field, Field, float]: ...
    def advance(
        self,
        start: Field | None,
        dt: float,
        weights: Sequence[float],
        slopes: list[Field],
        reaction: Sequence[Field] | None,
        kept: Field | None,
        /,
    ) -> tuple[Field, bool]: ...
    def survey(
        self, species: int, u: Field, after: Field, error: Field, centre: float, /
    ) -> list[float]: ...
    def growth(
        self,
        species: int,
        ends: Sequence[Field],
        dt: float,
        least_share: float,
        slopes: Field | None,
        coupling: float,
        scale: float,
        /,
    ) -> list[float]: ...

class Tableau:
    def __init__(
        self,
        nodes: Sequence[float],
        rows: Sequence[Sequence[float]],
        weights: Sequence[float],
        differences: Sequence[float],
        /,
    ) -> None: ...
    def step(
        self,
        passes: Passes,
        exchange: Callable[[float, Field], Field],
        react: Callable[[float, Field], Sequence[Field]] | None,
        guarded_react: Callable[[float, Field], Sequence[Field]],
        direct: tuple[object, ...] | None,
        t: float,
        u: Field,
        rhs: Field,
        dt: float,
        earliest: float,
        latest: float,
        /,
    ) -> tuple[Field, Field, float, Field, Field | None]: ...

class Survey:
    low: Final[float]
    high: Final[float]
    mean: Final[float]
    deviation: Final[float]
    movement: Final[float]
    size: Final[float]
    def __init__(self, low: float, high: float, /) -> None: ...

class History:
    turnover: Final[float]
    peak: float
    reach: float
    amplification: float
    goes_flat: float
    def __init__(self, numbers: Sequence[float], /) -> None: ...
    def numbers(self) -> list[float]: ...

class SpeciesFacts:
    def __init__(
        self,
        cells: float,
        p: float,
        exterior: Sequence[float],
        levels_out: bool,
        is_driven: bool,
        stays_non_negative: bool,
        decay_is_certain: bool,
        round_off: float,
        tiny: float,
        cell_factor: float,
    ) -> None: ...

class Tolerance:
    chatters: bool
    history: History
    field: Survey
    low: Final[float]
    mean: Final[float]
    def __init__(self, rtol: float, atol: float | None, facts: SpeciesFacts, /) -> None: ...
    def join(self, parts: Sequence[Sequence[float]], /) -> Survey | None: ...
    def allowed(self, field: Survey, /) -> float: ...
    def allowed_in_cell(self, field: Survey, /) -> float: ...
    def forecast(self) -> float: ...
    def error(self, field: Survey, clipped: bool, /) -> float: ...
    def truncation_error(self, field: Survey, truncation: float, order: int, /) -> float: ...
    def chatter(self) -> float: ...
    def least_scale(self) -> float: ...
    def accept(
        self, field: Survey, clipped: bool, t: float, dt: float, target: float, quiet: float, /
    ) -> None: ...

def multiply_add_peak() -> float: ...

class LiteralOperator:
    def __init__(
        self, grid: Grid, stencil: Stencil, p: float | None, sigma: float | None, scheme: _Scheme, /
    ) -> None: ...
    def __call__(self, u: Float64, /) -> Float64: ...

def bilateral(
    grid: Grid,
    image: NDArray[Any],
    guide: NDArray[Any] | None,
    mask: Mask | None,
    out: NDArray[Any],
    sigma_spatial: float,
    sigma_range: float,
    truncate: float,
    tol: float,
    threads: int,
    /,
) -> bool: ...
