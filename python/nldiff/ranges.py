"""Range kernels A: the odd functions that act on differences of the field."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._support import checks
from ._support.compiled import compiled_address
from ._support.native import core
from ._support.types import Float64

# A `RangeFunction` is checked for oddness at these differences, of which the first is 1.
_ODDNESS_SAMPLES = np.concatenate([np.geomspace(1, 1e6, 241), np.geomspace(1, 1e-9, 181)])
# A(-s) may differ from -A(s) by this share.
_ODDNESS_RTOL = 1e-9
# A formula that cancels near 0 is odd only up to this share of A(1), the round-off of its terms.
_ODDNESS_NOISE = 1e-14
# Beyond this difference, one side of a formula may overflow before the other.
_FAR_DIFFERENCE = 10
# Slopes are sampled over at least this width, so that no sample underflows.
_LEAST_WIDTH = 1e-290
# A has a cusp if its first chord from zero is this many times as steep as the next.
_CUSP_STEEPENING = 1.1
# The steepest chord falls short of the steepest slope by less than this factor.
_CHORD_MARGIN = 1.001


class RangeKernel(ABC):
    """An odd function A, which gives the flux between two cells from their difference."""

    def __call__(self, s: ArrayLike) -> Float64:
        """Evaluate A.

        Parameters
        ----------
        s : array_like
            Differences of the field.

        Returns
        -------
        ndarray
            A(s) in float64, with the shape of `s`.

        Examples
        --------
        >>> nd.PLaplacian(3)([-2, 0.5])
        array([-4.  ,  0.25])
        """
        differences = checks.real_array("s", s).astype(np.float64)
        return self._native()(differences.ravel()).reshape(differences.shape)

    @abstractmethod
    def _native(self) -> core.RangeKernel: ...

    @abstractmethod
    def _steepest(self, width: float) -> float:
        """The largest slope of A on [-width, width]."""


@dataclass(frozen=True)
class Linear(RangeKernel):
    """Linear exchange: A(s) = s.

    This is the range kernel of dispersal models, and an operator's default. An evaluation is then
    one convolution, and the spatial kernel may be uneven.

    Examples
    --------
    >>> nd.Linear()([-2, 0.5])
    array([-2. ,  0.5])
    """

    def _native(self) -> core.RangeKernel:
        return core.RangeKernel.linear()

    def _steepest(self, width: float) -> float:
        return 1.0


@dataclass(frozen=True)
class PLaplacian(RangeKernel):
    r"""A power of the difference, which gives the nonlocal p-Laplacian.

    Parameters
    ----------
    p : float
        The exponent, at least 1. Above 2, large differences diffuse most. Below 2, A has a cusp at
        zero, and a field goes flat in finite time. p = 1 is the total variation flow.

    Notes
    -----
    .. math:: A(s) = |s|^{p-2} s, \qquad A(0) = 0.

    Examples
    --------
    >>> nd.PLaplacian(1.5)([-4, 0, 9])
    array([-2.,  0.,  3.])
    """

    p: float

    def __post_init__(self) -> None:
        checks.settle(self, p=partial(checks.at_least, minimum=1))

    def _native(self) -> core.RangeKernel:
        return core.RangeKernel.p_laplacian(self.p)

    def _steepest(self, width: float) -> float:
        if self.p < 2:
            return math.inf if width > 0 else 0.0
        with np.errstate(over="ignore"):
            return (self.p - 1) * float(np.power(width, self.p - 2))


@dataclass(frozen=True)
class GaussianRange(RangeKernel):
    r"""Exchange that keeps edges: differences well above `sigma` do not diffuse.

    Parameters
    ----------
    sigma : float
        The difference with the largest flux, in the field's units.

    See Also
    --------
    bilateral : One step of this diffusion, with a length that differs from pixel to pixel.

    Notes
    -----
    .. math:: A(s) = s \, e^{-s^2 / 2\sigma^2}.

    Examples
    --------
    >>> nd.GaussianRange(10)([1, 10, 100]).round(3)
    array([0.995, 6.065, 0.   ])
    """

    sigma: float

    def __post_init__(self) -> None:
        checks.settle(self, sigma=checks.positive)

    def _native(self) -> core.RangeKernel:
        return core.RangeKernel.gaussian(self.sigma)

    def _steepest(self, width: float) -> float:
        return 1.0


@dataclass(frozen=True)
class RangeFunction(RangeKernel):
    """Any odd function: A(s) = func(s).

    A(0) is taken to be 0, so a formula that divides by s needs no special case.

    Parameters
    ----------
    func : callable
        A NumPy function, which gets thousands of differences at a time and runs on one thread; or a
        compiled ``double(double)``: a Numba ``cfunc``, a ctypes function or a
        ``scipy.LowLevelCallable``.

    Raises
    ------
    ValueError
        If `func` is not odd at sizes from 1e-9 to 1e6, since mass would not be conserved.

    Examples
    --------
    The flux of Perona and Malik:

    >>> nd.RangeFunction(lambda s: s / (1 + s**2))([-1, 0, 2])
    array([-0.5,  0. ,  0.4])
    """

    func: Any

    def __post_init__(self) -> None:
        if compiled_address(self.func) is None:
            checks.function("func", self.func, "func(s)")
        self._check_odd()

    @property
    def _is_compiled(self) -> bool:
        return compiled_address(self.func) is not None

    def _native(self) -> core.RangeKernel:
        address = compiled_address(self.func)
        if address is None:
            return core.RangeKernel.python(self._on_array)
        return core.RangeKernel.compiled(address, self.func)

    def _on_array(self, s: Float64) -> Float64:
        zero = s == 0
        with np.errstate(all="ignore"):
            values = checks.broadcast("the result of func(s)", self.func(s), s.shape)
        return np.where(zero, 0.0, values).astype(np.float64, copy=False)

    def _probe(self, s: Float64) -> Float64:
        """A at sizes that the field may never reach, so NaN where it overflows."""
        try:
            return self(s)
        except ArithmeticError:
            if s.size == 1:
                return np.full(1, np.nan)
            return np.concatenate([self._probe(half) for half in np.array_split(s, 2)])

    def _check_odd(self) -> None:
        s = _ODDNESS_SAMPLES
        try:
            forward, backward = self._probe(s), self._probe(-s)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"func must map an array of differences to an array of real numbers, but {error}; "
                "write it with NumPy functions, or compile it with numba.cfunc"
            ) from error
        noise = _ODDNESS_NOISE * abs(forward[0]) if math.isfinite(forward[0]) else 0.0
        uneven = ~np.isclose(forward, -backward, rtol=_ODDNESS_RTOL, atol=noise, equal_nan=True)
        uneven &= (s <= _FAR_DIFFERENCE) | (np.isfinite(forward) & np.isfinite(backward))
        if uneven.any():
            (i,) = checks.first_index(uneven)
            raise ValueError(
                f"func is not odd: A({s[i]:g}) = {forward[i]:g}, but A({-s[i]:g}) = "
                f"{backward[i]:g}. Mass is conserved only if A(-s) = -A(s); "
                "np.sign(s) * g(np.abs(s)) is odd for any g"
            )
        if not np.isfinite(forward).any():
            raise ValueError("func gives no finite value between 1e-9 and 1e6; check its formula")

    def _steepest(self, width: float) -> float:
        if not 0 < width < math.inf:
            return width
        width = max(width, _LEAST_WIDTH)
        near_zero = np.geomspace(1e-9 * min(width, 1), 1e-3 * width, 1000)
        s = np.concatenate([[0], near_zero, width * np.linspace(2e-3, 1, 2000)])
        with np.errstate(all="ignore"):
            slopes = np.abs(np.diff(self._probe(s)) / np.diff(s))
        if slopes[0] > _CUSP_STEEPENING * slopes[1]:
            return math.inf
        steepest = float(slopes.max())
        return _CHORD_MARGIN * steepest if math.isfinite(steepest) else math.inf
