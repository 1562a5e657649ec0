"""Schemes: the ways to compute the sum over neighbours."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal

from ._support import checks
from ._support.native import core

_PADDINGS = ("minimal", "pow2", "fast")


def _levels(name: str, value: object) -> int:
    return checks.integer(name, value, 2, 2**40)


def _span(name: str, value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    if not checks.is_sequence(value) or len(value) != 2:
        raise TypeError(f"{name} must be None or a pair (lo, hi), got {value!r}")
    lo, hi = (checks.number(f"each end of {name}", end) for end in value)
    if not 1e-290 < hi - lo < float("inf"):
        raise ValueError(f"{name} must be (lo, hi) with lo < hi, got ({lo:g}, {hi:g})")
    return lo, hi


def _tol(name: str, value: object) -> float:
    tol = checks.number(name, value)
    if not 0 < tol < 1:
        raise ValueError(f"{name} must lie between 0 and 1, got {tol:g}; Ptw() is the exact sum")
    return tol


class Scheme(ABC):
    """A way to compute the sum over neighbours."""

    @abstractmethod
    def _native(self) -> Any: ...


@dataclass(frozen=True)
class Ptw(Scheme):
    """The pointwise sum, exact to round-off."""

    def _native(self) -> core.Ptw:
        return core.Ptw()


@dataclass(frozen=True)
class RR(Scheme):
    """Rearrangement: both arguments of A are rounded to the nearest level.

    `levels` counts the equally spaced values over `span`, both ends included; `span=None` is the
    field's range at each call. `kernel_levels` rounds the weights too, from 0 to the largest.
    """

    levels: int = 500
    _: KW_ONLY
    span: tuple[float, float] | None = None
    kernel_levels: int | None = None

    def __post_init__(self) -> None:
        checks.settle(self, levels=_levels, span=_span)
        if self.kernel_levels is not None:
            checks.settle(self, kernel_levels=_levels)

    def _native(self) -> core.RR:
        return core.RR(self.levels, self.span, self.kernel_levels)


@dataclass(frozen=True)
class FFT(Scheme):
    """One convolution per level; a cell blends the two around its value, or takes the nearest.

    `levels` and `span` are as in `RR`. `padding` changes only the time: "pow2" is the paper's FFTO.
    """

    levels: int = 150
    _: KW_ONLY
    span: tuple[float, float] | None = None
    interpolate: bool = True
    padding: Literal["minimal", "pow2", "fast"] = "fast"

    def __post_init__(self) -> None:
        padding = partial(checks.choice, options=_PADDINGS)
        checks.settle(self, levels=_levels, span=_span, interpolate=checks.flag, padding=padding)

    def _native(self) -> core.FFT:
        return core.FFT(self.levels, self.span, self.interpolate, _PADDINGS.index(self.padding))


@dataclass(frozen=True)
class LowRank(Scheme):
    """A few convolutions, with functions of u that are fitted to each field. It conserves mass.

    Where that cannot meet `tol` at a fair cost, the exact sum is taken.

    Parameters
    ----------
    tol
        The largest ‖result − Ptw‖₁ / ‖Ptw‖₁ to accept in one evaluation, between 0 and 1. That
        error is an estimate, from the exact sum at a sample of cells, and not a bound.

    Examples
    --------
    >>> import nldiff as nd
    >>> grid = nd.Grid((100, 100))
    >>> op = nd.Operator(grid, nd.Gaussian(0.1), nd.PLaplacian(3), scheme=nd.LowRank(1e-3))
    >>> "slices" in op.explain(grid.sample(lambda x: x[0] * x[1]))
    True
    """

    tol: float = 1e-4

    def __post_init__(self) -> None:
        checks.settle(self, tol=_tol)

    def _native(self) -> core.LowRank:
        return core.LowRank(self.tol)


@dataclass(frozen=True)
class Auto(Scheme):
    """The fastest way that meets a tolerance. `Operator.explain` says which one runs.

    Parameters
    ----------
    tol
        The largest ‖result − Ptw‖₁ / ‖Ptw‖₁ to accept in one evaluation, between 0 and 1. Where
        low rank runs, that error is an estimate, as in `LowRank`. Every other way is exact or
        has a bound.

    Examples
    --------
    >>> import nldiff as nd
    >>> op = nd.Operator(nd.Grid(100), nd.Gaussian(0.1), nd.PLaplacian(3), scheme=nd.Auto(1e-2))
    """

    tol: float = 1e-4

    def __post_init__(self) -> None:
        checks.settle(self, tol=_tol)

    def _native(self) -> core.Auto:
        return core.Auto(self.tol)
