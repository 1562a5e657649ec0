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

# Tighter than this, float32's own round-off would use up the tolerance.
_SINGLE_PRECISION_TOL = 1e-4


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
    """The normalised Gaussian bilateral filter on 1 to 3 axes, in the image's dtype.

    `sigma_spatial` is in the units of `spacing` (pixels by default). The window reaches
    round(truncate·sigma_spatial/spacing) pixels, and is clipped at the border. `sigma_range` is in
    the units of the image's values, or of the guide's where there is one.

    With `channel_axis`, each channel is filtered by itself, or all by the one scalar `guide`. With
    `alpha=True` the last channel passes through unchanged; by default it does if there are four.
    Pixels where `mask` is False are never read, and come back as they were.

    `tol` bounds the root-mean-square error as a share of the image's range, and no pixel is off by
    more than 8·tol of it; `tol=0` is the exact sum.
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
        array.nbytes + 40 * grid.size,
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
    work = np.float32 if single else np.float64
    shared = None if guiding is None else _Scaled("guide", guiding, inside, work)
    for number, channel in enumerate(channels[: len(channels) - _has_alpha(alpha, axis, channels)]):
        own = _Scaled("image" if axis is None else f"channel {number}", channel, inside, work)
        by = shared or own
        smooth = core.bilateral(
            core.Grid(grid.shape, grid.spacing),
            own.values,
            by.values,
            sigma_spatial,
            min(max(sigma_range * by.scale, 1e-300), 1e300),
            truncate,
            tol,
            threads,
        )
        own.restore(smooth, channel, inside)
        del own, by, smooth  # before the next channel's are made
    return result


def _channel_axis(channel_axis: int | None, ndim: int) -> int | None:
    if channel_axis is None or ndim == 0:
        return None
    return checks.integer("channel_axis", channel_axis, -ndim, ndim - 1) % ndim


def _suits_single_precision(values: NDArray[Any]) -> bool:
    """Not with huge values, such as no-data markers: scaled for them, the rest would underflow."""
    if not np.can_cast(values.dtype, np.float32):
        return False
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return not any(abs(float(end)) > 1e15 for end in ends)


def _has_alpha(alpha: bool | None, axis: int | None, channels: NDArray[Any]) -> bool:
    if alpha is None:
        return len(channels) == 4
    if checks.flag("alpha", alpha) and axis is None:
        raise ValueError("alpha=True names the last channel; give channel_axis too")
    return bool(alpha)


class _Scaled:
    """A channel in the working precision, with NaN outside the mask.

    It is moved towards 0 and scaled by a power of two where need be. Both are exact, and keep
    huge, tiny and offset data from overflow and round-off.
    """

    def __init__(
        self, name: str, channel: NDArray[Any], inside: Mask | None, work: type[np.floating[Any]]
    ) -> None:
        used = channel if inside is None else channel[inside]
        self._lo, self._hi = used.min().item(), used.max().item()
        del used
        if not (math.isfinite(self._lo) and math.isfinite(self._hi)):
            checks.finite(name, channel, inside)
        size = max(abs(self._lo), abs(self._hi))
        # Only 64-bit integers can be too large for their own differences to survive as floats.
        self._offset = self._lo if channel.dtype.kind in "iu" and size > 2**52 else 0
        if self._offset:
            size = self._hi - self._lo
            if size > 2**52:
                raise ValueError(
                    f"{name} spans {size} levels, more than float64 can tell apart; "
                    "convert it to float64 first"
                )
            channel = channel - self._offset
        exponent = math.frexp(size)[1]
        limit = np.finfo(work).maxexp - 2
        self.scale = 2.0 ** -min(max(exponent, -limit), limit) if abs(exponent) > 20 else 1.0
        untouched = inside is None and self.scale == 1
        self.values: Field = np.array(channel, work, copy=None if untouched else True, order="C")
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
