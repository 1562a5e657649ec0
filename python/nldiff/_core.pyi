"""The interface of _core_baseline, _core_v3 and _core_v4."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from ._support.types import Field, Float64, Mask

_Span: TypeAlias = tuple[float, float] | None

version: str

class NonFiniteField(ValueError): ...

class Grid:
    def __init__(self, shape: Sequence[int], spacing: Sequence[float], /) -> None: ...

def box_weights(radius: float, /) -> list[float]: ...
def gaussian_weights(sigma: float, reach: float, /) -> list[float]: ...

class Stencil:
    def __init__(self, weights: Float64, /) -> None: ...
    @staticmethod
    def separable(
        factors: Sequence[Float64], sigmas: Sequence[float], shifts: Sequence[float] = ..., /
    ) -> Stencil: ...
    @property
    def size(self) -> float: ...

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
        /,
    ) -> None: ...
    def apply(self, u: Field, out: Field, exterior: Float64 | None, value_range: _Span) -> str: ...
    def convolve(self, u: Field, out: Field, exterior: Float64 | None) -> None: ...
    def with_mask(self, mask: Mask, holds_exterior: bool, /) -> Operator: ...
    def largest_neighbour_mass(self) -> float: ...
    @property
    def input_rows(self) -> tuple[int, int]: ...
    @property
    def extended_shape(self) -> list[int]: ...
    @property
    def extended_start(self) -> list[int]: ...

def combine(
    out: Field, start: Field | None, factors: Sequence[float], terms: Sequence[Field]
) -> None: ...
def multiply_add_peak() -> float: ...
def literal(
    grid: Grid,
    stencil: Stencil,
    p: float | None,
    sigma: float | None,
    scheme: _Scheme,
    u: Float64,
    /,
) -> Float64: ...
def bilateral(
    grid: Grid,
    image: Field,
    guide: Field,
    sigma_spatial: float,
    sigma_range: float,
    truncate: float,
    tol: float,
    threads: int,
    /,
) -> Field: ...
