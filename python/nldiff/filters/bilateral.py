"""The bilateral filter."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support import checks
from .._support.limits import require_memory
from .._support.native import core, thread_count
from .._support.types import Field, Mask
from ..grid import Grid

# Below this tolerance, float32's own round-off would use it up.
_SINGLE_PRECISION_TOL = 1e-4
# If data were scaled for a value above this, their ordinary values would underflow in float32.
_SINGLE_PRECISION_LARGEST = 1e15
# Integers up to this size, and their differences, are exact in float64.
_LARGEST_EXACT_INTEGER = 2**52
# Data whose size lies between 2**-20 and 2**20 are safe as they are, which spares a copy.
_UNSCALED_EXPONENT = 20
# The scaled sigma_range is held within these bounds, so that it and its reciprocal stay finite.
_LEAST_SIGMA, _LARGEST_SIGMA = 1e-300, 1e300
_WORK_BYTES_PER_PIXEL = 40
_RGBA_CHANNELS = 4


def bilateral(
    image: ArrayLike,
    sigma_spatial: float,
    sigma_range: float,
    *,
    truncate: float = 3.0,
    spacing: float | Sequence[float] | None = None,
    guide: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    tol: float = 1e-3,
    threads: int | None = None,
    alpha: bool | None = None,
) -> NDArray[Any]:
    """Smooth an image or a volume, and keep its edges.

    This is the normalised Gaussian bilateral filter. Each pixel becomes the mean of its neighbours,
    weighted by a Gaussian of their distance and a Gaussian of their difference in value.

    Parameters
    ----------
    image : array_like
        Integers or floats on 1 to 3 spatial axes, and on one axis of channels if that is named.
    sigma_spatial : float
        The width of the Gaussian of distance, in the units of `spacing`.
    sigma_range : float
        The width of the Gaussian of difference, in the units of the image's values, or of the
        guide's where there is one. About twice the noise is a good start.
    truncate : float, optional
        The window reaches round(truncate·sigma_spatial/spacing) pixels, and is clipped at the
        border.
    spacing : float or sequence of float, optional
        The size of a pixel, for all axes or for each. The default is 1.
    guide : array_like, optional
        One channel, whose differences set the weights in place of the image's own.
    mask : array_like of bool, optional
        True where there is data. Other pixels are never read, and come back as they were.
    channel_axis : int, optional
        The axis of the channels. Each is filtered by itself, or all by the one `guide`.
    tol : float, optional
        A bound on the root-mean-square error, as a share of the image's range. No pixel is off by
        more than 8·tol of the range. ``tol=0`` gives the exact sum.
    threads : int, optional
        The most threads to use. The default is the cores that the process may run on.
    alpha : bool, optional
        Whether the last channel passes through unchanged. By default it does if there are four.

    Returns
    -------
    numpy.ndarray
        A new array of the image's shape and dtype. Integers are rounded to nearest.

    Examples
    --------
    >>> import numpy as np
    >>> import nldiff as nd
    >>> step = np.array([9, 11, 9, 11, 99, 101, 99, 101], np.uint8)
    >>> nd.bilateral(step, sigma_spatial=2, sigma_range=10).tolist()
    [10, 10, 10, 10, 100, 100, 100, 100]
    """
    array = checks.real_array("image", image)
    if array.dtype == np.bool_:
        raise TypeError("image is boolean; convert it to numbers, as in image.astype(np.float32)")
    axis = _channel_axis(channel_axis, array.ndim)
    shape = tuple(n for a, n in enumerate(array.shape) if a != axis)
    if not 1 <= len(shape) <= 3 or array.size == 0:
        raise ValueError(
            f"image has shape {array.shape}; it needs 1 to 3 spatial axes, none of them empty. "
            "If one axis holds channels, name it with channel_axis"
        )
    grid = Grid(shape, spacing=1.0 if spacing is None else spacing)
    sigma_spatial = checks.length("sigma_spatial", sigma_spatial)
    sigma_range = checks.positive("sigma_range", sigma_range)
    truncate = checks.length("truncate", truncate)
    tol = checks.at_least("tol", tol, 0)
    threads = thread_count(threads)
    guiding = None if guide is None else checks.real_array("guide", guide)
    if guiding is not None and guiding.shape != shape:
        raise ValueError(
            f"guide has shape {guiding.shape}; it must be one channel of the image's shape {shape}"
        )
    require_memory(
        array.nbytes + _WORK_BYTES_PER_PIXEL * grid.size,
        f"filtering an image of shape {array.shape}",
        "filter it in parts",
    )
    inside = None if mask is None else checks.mask(mask, shape)
    result = np.array(array, order="C")
    channels = result[None] if axis is None else np.moveaxis(result, axis, 0)
    if inside is not None and not inside.any():
        return result

    sources = [array] if guiding is None else [array, guiding]
    single = tol >= _SINGLE_PRECISION_TOL and all(map(_suits_single_precision, sources))
    precision = np.float32 if single else np.float64
    shared_guide = None if guiding is None else _Scaled("guide", guiding, inside, precision)
    for number, channel in enumerate(channels[: len(channels) - _has_alpha(alpha, axis, channels)]):
        name = "image" if axis is None else f"channel {number}"
        scaled = _Scaled(name, channel, inside, precision)
        scaled_guide = shared_guide or scaled
        smooth = core.bilateral(
            core.Grid(grid.shape, grid.spacing),
            scaled.values,
            scaled_guide.values,
            sigma_spatial,
            min(max(sigma_range * scaled_guide.scale, _LEAST_SIGMA), _LARGEST_SIGMA),
            truncate,
            tol,
            threads,
        )
        scaled.restore(smooth, channel, inside)
        # These arrays are freed before the next channel's are made.
        del scaled, scaled_guide, smooth
    return result


def _channel_axis(channel_axis: int | None, ndim: int) -> int | None:
    if channel_axis is None or ndim == 0:
        return None
    return checks.integer("channel_axis", channel_axis, -ndim, ndim - 1) % ndim


def _suits_single_precision(values: NDArray[Any]) -> bool:
    """Whether float32 holds the values exactly, and none is huge, as a no-data marker is."""
    if not np.can_cast(values.dtype, np.float32):
        return False
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return not any(abs(float(end)) > _SINGLE_PRECISION_LARGEST for end in ends)


def _has_alpha(alpha: bool | None, axis: int | None, channels: NDArray[Any]) -> bool:
    if alpha is None:
        return len(channels) == _RGBA_CHANNELS
    if checks.flag("alpha", alpha) and axis is None:
        raise ValueError("alpha=True names the last channel; give channel_axis too")
    return bool(alpha)


class _Scaled:
    """A channel in the working precision, with NaN outside the mask.

    It is moved towards 0 and scaled by a power of two where need be. Both are exact, and keep
    huge, tiny and offset data from overflow and round-off.
    """

    def __init__(
        self,
        name: str,
        channel: NDArray[Any],
        inside: Mask | None,
        precision: type[np.floating[Any]],
    ) -> None:
        used = channel if inside is None else channel[inside]
        self._lo, self._hi = used.min().item(), used.max().item()
        del used
        if not (math.isfinite(self._lo) and math.isfinite(self._hi)):
            checks.finite(name, channel, inside)
        size = max(abs(self._lo), abs(self._hi))
        # Only 64-bit integers can be too large for their own differences to survive as floats.
        is_wide = channel.dtype.kind in "iu" and size > _LARGEST_EXACT_INTEGER
        self._offset = self._lo if is_wide else 0
        if self._offset:
            size = self._hi - self._lo
            if size > _LARGEST_EXACT_INTEGER:
                raise ValueError(
                    f"{name} spans {size} levels, more than float64 can tell apart; "
                    "convert it to float64 first"
                )
            channel = channel - self._offset
        exponent = math.frexp(size)[1]
        limit = np.finfo(precision).maxexp - 2
        is_extreme = abs(exponent) > _UNSCALED_EXPONENT
        self.scale = 2.0 ** -min(max(exponent, -limit), limit) if is_extreme else 1.0
        untouched = inside is None and self.scale == 1
        self.values: Field = np.array(
            channel, precision, copy=None if untouched else True, order="C"
        )
        if inside is not None:
            self.values[~inside] = np.nan
        if self.scale != 1:
            self.values *= self.scale

    def restore(self, smooth: Field, channel: NDArray[Any], inside: Mask | None) -> None:
        """Write filtered values, which this overwrites, back into the channel."""
        where = True if inside is None else inside
        with np.errstate(all="ignore"):
            if self.scale != 1:
                smooth /= self.scale
            if channel.dtype.kind in "iu":
                np.rint(smooth, out=smooth)
            np.clip(smooth, self._lo - self._offset, self._hi - self._offset, out=smooth)
            np.copyto(channel, smooth, casting="unsafe", where=where)
        if self._offset:
            np.add(channel, self._offset, out=channel, where=where)
