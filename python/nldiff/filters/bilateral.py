"""The bilateral filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support import checks
from .._support.limits import require_memory
from .._support.native import thread_count
from ..grid import Grid
from ._pixels import Channels, Filter

# The tiles of a wide window take at most this much room.
_WORK_BYTES_PER_VALUE = 10
# An image of 64-bit numbers may need a copy in float64, and so may its result.
_CONVERTED_BYTES_PER_VALUE = 16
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
    joint: bool = False,
) -> NDArray[Any]:
    r"""Smooth an image or a volume, and keep its edges.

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
    truncate : float, default 3
        The window reaches round(truncate·sigma_spatial/spacing) pixels, and is clipped at the
        border.
    spacing : float or sequence of float, optional
        The size of a pixel, for all axes or for each. The default is 1.
    guide : array_like, optional
        An image whose differences set the weights in place of the image's own. It is one channel,
        or with `joint` any number on the same `channel_axis`. If it has as many as an image with
        alpha, its last is alpha too.
    mask : array_like of bool, optional
        True where there is data. Other pixels take no part, and come back as they were.
    channel_axis : int, optional
        The axis of the channels. Without `joint` or a `guide`, each is filtered by itself. No axis
        is ever guessed.
    tol : float, default 1e-3
        A bound on the root-mean-square error, as a share of the image's range. No pixel is off by
        more than 8·tol of the range. ``tol=0`` gives the exact sum.
    threads : int, optional
        The most threads to use. The default is the cores that the process may run on.
    alpha : bool, optional
        Whether the last channel passes through unchanged. By default it does if there are four,
        with a warning unless the dtype is uint8.
    joint : bool, default False
        Whether one weight serves all channels, from the Euclidean distance between the colours,
        with alpha left out. Edges then get no colour fringes.

    Returns
    -------
    numpy.ndarray
        A new array of the image's shape and dtype. Integers are rounded to nearest.

    Notes
    -----
    With the guide :math:`g`, which is the image :math:`u` unless one is given, the result is

    .. math::

        \frac{\sum_y w(x, y)\, u(y)}{\sum_y w(x, y)}, \qquad
        w(x, y) = \exp\left(-\frac{|x - y|^2}{2\sigma_s^2}
        - \frac{|g(x) - g(y)|^2}{2\sigma_r^2}\right).

    Examples
    --------
    >>> import numpy as np
    >>> import nldiff as nd
    >>> step = np.array([9, 11, 9, 11, 99, 101, 99, 101], np.uint8)
    >>> nd.bilateral(step, sigma_spatial=2, sigma_range=10).tolist()
    [10, 10, 10, 10, 100, 100, 100, 100]

    An edge in red keeps the small step in green as well, if the channels are filtered jointly:

    >>> edge = np.array([[0, 50, 0], [0, 50, 0], [200, 60, 0], [200, 60, 0]], np.uint8)
    >>> nd.bilateral(edge, 2, 20, channel_axis=-1)[:, 1].tolist()
    [53, 54, 56, 57]
    >>> nd.bilateral(edge, 2, 20, channel_axis=-1, joint=True)[:, 1].tolist()
    [50, 50, 60, 60]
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
    joint = checks.flag("joint", joint)
    if joint and axis is None and array.ndim == 3:
        checks.warn(
            f"joint=True does nothing without channel_axis, so the image of shape {array.shape} "
            "is filtered as a volume; if it has colours, name their axis, as in channel_axis=-1",
            UserWarning,
        )
    count = array.size // grid.size
    colours = count - _has_alpha(alpha, axis, count, array.dtype)
    together = colours if joint or guide is not None else 1
    per_value = _WORK_BYTES_PER_VALUE + _CONVERTED_BYTES_PER_VALUE * (array.itemsize > 4)
    require_memory(
        array.nbytes + per_value * together * grid.size,
        f"filtering an image of shape {array.shape}",
        "filter it in parts",
    )
    guiding = None if guide is None else _guide(guide, shape, axis, joint)
    if guiding is not None and colours < count == len(guiding.names) > 1:
        guiding = guiding[:colours]
    inside = None if mask is None else checks.mask(mask, shape)
    if colours == 0 or (inside is not None and not inside.any()):
        return np.array(array, order="C")

    channels = _channels("image", array, axis)
    result = np.empty_like(channels.values)
    result[:, colours:] = channels.values[:, colours:]
    settings = Filter(grid, inside, sigma_spatial, sigma_range, truncate, tol, threads)
    for first in range(0, colours, together):
        chosen = slice(first, first + together)
        settings.apply(channels[chosen], guiding, result[:, chosen])
    if axis is None:
        return result.reshape(shape)
    return np.ascontiguousarray(np.moveaxis(result.reshape(*shape, count), -1, axis))


def _channel_axis(channel_axis: int | None, ndim: int) -> int | None:
    if channel_axis is None or ndim == 0:
        return None
    return checks.integer("channel_axis", channel_axis, -ndim, ndim - 1) % ndim


def _has_alpha(alpha: bool | None, axis: int | None, count: int, dtype: np.dtype[Any]) -> bool:
    if alpha is None:
        if count == _RGBA_CHANNELS and dtype != np.uint8:
            checks.warn(
                f"the last of these four {dtype} channels is taken for alpha, and is not filtered; "
                "give alpha=False if it holds data, or alpha=True if it is alpha",
                UserWarning,
            )
        return count == _RGBA_CHANNELS
    if checks.flag("alpha", alpha) and axis is None:
        raise ValueError("alpha=True names the last channel; give channel_axis too")
    return bool(alpha)


def _guide(guide: ArrayLike, shape: tuple[int, ...], axis: int | None, joint: bool) -> Channels:
    array = checks.real_array("guide", guide)
    if array.shape == shape:
        return _channels("guide", array, None)
    has_channels = axis is not None and array.ndim == len(shape) + 1 and array.size > 0
    if joint and has_channels and shape == tuple(n for a, n in enumerate(array.shape) if a != axis):
        return _channels("guide", array, axis)
    raise ValueError(
        f"guide has shape {array.shape}; it must be one channel of the image's shape {shape}. "
        "With joint=True it may have channels, on the image's channel_axis; "
        "a grey image gets such an axis from image[..., None]"
    )


def _channels(name: str, array: NDArray[Any], axis: int | None) -> Channels:
    """A row for each cell. An array in C order with its channels first or last is not copied."""
    if axis is None:
        return Channels(np.require(array, requirements=["C", "A"]).reshape(-1, 1), [name])
    count = array.shape[axis]
    if axis == 0:
        values = np.require(array, requirements=["C", "A"]).reshape(count, -1).T
    else:
        values = np.require(np.moveaxis(array, axis, -1), requirements=["C", "A"]).reshape(
            -1, count
        )
    owner = "" if name == "image" else f"{name} "
    return Channels(values, [f"{owner}channel {number}" for number in range(count)])
