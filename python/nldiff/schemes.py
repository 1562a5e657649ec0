"""Schemes: the ways to compute the sum over neighbours."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal

from ._support import checks
from ._support.native import core

_PADDINGS = ("minimal", "pow2", "fast")
_MOST_LEVELS = 2**40
# In a narrower span, the step between levels could be a subnormal number.
_LEAST_SPAN = 1e-290


def _levels(name: str, value: object) -> int:
    return checks.integer(name, value, 2, _MOST_LEVELS)


def _span(name: str, value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    if not checks.is_sequence(value) or len(value) != 2:
        raise TypeError(f"{name} must be None or a pair (lo, hi), got {value!r}")
    lo, hi = (checks.number(f"each end of {name}", end) for end in value)
    if not _LEAST_SPAN < hi - lo < float("inf"):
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
    r"""The pointwise sum, exact to round-off.

    It is smooth in u, so it suits references and solvers that difference the operator. With a
    nonlinear A its cost is the number of cells times the size of the stencil.

    Notes
    -----
    .. math:: L(u)_j = \sum_k w_{jk} \, A(u_k - u_j).

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(3), nd.Stencil([1, 0, 1]), nd.PLaplacian(3), scheme=nd.Ptw())
    >>> op([0, 3, 1])
    array([  9., -13.,   4.])
    """

    def _native(self) -> core.Ptw:
        return core.Ptw()


@dataclass(frozen=True)
class RR(Scheme):
    r"""Rearrangement: both arguments of A are rounded to the nearest level.

    A is then needed only in a table, so its price does not matter. With a `Box`, neither does the
    radius. The error is of first order in the spacing of the levels, and mass is conserved.

    Parameters
    ----------
    levels : int
        The number of equally spaced values over `span`, both ends included.
    span : (float, float), optional
        The lowest and the highest level; by default the field's range at each call. Beyond a given
        span, the levels go on at the same spacing.
    kernel_levels : int, optional
        Round the weights too, to this many magnitudes from 0 to the largest.

    Notes
    -----
    With Q(v) the level nearest to v,

    .. math:: L(u)_j = \sum_k w_{jk} \, A\big(Q(u_k) - Q(u_j)\big).

    Examples
    --------
    The levels here are 0, 1, 2 and 3:

    >>> op = nd.Operator(nd.Grid(3), nd.Stencil([1, 0, 1]), nd.PLaplacian(3), scheme=nd.RR(4))
    >>> op([0, 3, 1.2])
    array([  9., -13.,   4.])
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
    """One convolution for each level of the field.

    The cost does not depend on the kernel's width. Mass is conserved only as far as the result is
    accurate, and the kernel must be a convolution.

    Parameters
    ----------
    levels : int
        The number of equally spaced values over `span`, both ends included.
    span : (float, float), optional
        As in `RR`.
    interpolate : bool
        If true, a cell blends the two levels around its value, which is of second order in their
        spacing for a smooth A. If false, it takes the nearest, which is of first order.
    padding : {"fast", "minimal", "pow2"}
        The length of the transforms, which changes only the time. "pow2" is the paper's FFTO.

    Notes
    -----
    The slice of the level :math:`q_i` is

    .. math:: S_i = w * A(u - q_i),

    and cell j reads the slices at :math:`q = u_j`.

    Examples
    --------
    >>> grid = nd.Grid((40, 40))
    >>> u = grid.sample(lambda x: x[0] * x[1])
    >>> fft, exact = (
    ...     nd.Operator(grid, nd.Gaussian(0.1), nd.PLaplacian(3), scheme=scheme)(u)
    ...     for scheme in (nd.FFT(100), nd.Ptw())
    ... )
    >>> nd.relative_error(fft, exact) < 0.01
    True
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
    r"""A few convolutions, with functions of u that are fitted to each field. It conserves mass.

    Where that cannot meet `tol` at a fair cost, the exact sum is taken.

    Parameters
    ----------
    tol : float
        The largest ‖result − Ptw‖₁ / ‖Ptw‖₁ to accept in one evaluation, between 0 and 1. That
        error is an estimate, from the exact sum at a sample of cells, and not a bound.

    Notes
    -----
    Each term of the sum below is antisymmetric, and costs two convolutions:

    .. math:: A(b - a) \approx \sum_m \big[ f_m(a) \, g_m(b) - g_m(a) \, f_m(b) \big].

    Examples
    --------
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
    tol : float
        The largest ‖result − Ptw‖₁ / ‖Ptw‖₁ to accept in one evaluation, between 0 and 1. Where
        low rank or local histograms run, or A is taken roughly at a kernel's small weights, that
        error is an estimate, as in `LowRank`. Every other way is exact or has a bound, which for
        the table of a `RangeFunction` is measured.

    Examples
    --------
    >>> grid = nd.Grid((40, 40))
    >>> u = grid.sample(lambda x: x[0] * x[1])
    >>> rough, exact = (
    ...     nd.Operator(grid, nd.Gaussian(0.1), nd.PLaplacian(3), scheme=scheme)(u)
    ...     for scheme in (nd.Auto(1e-2), nd.Ptw())
    ... )
    >>> nd.relative_error(rough, exact) < 1e-2
    True
    """

    tol: float = 1e-4

    def __post_init__(self) -> None:
        checks.settle(self, tol=_tol)

    def _native(self) -> core.Auto:
        return core.Auto(self.tol)
