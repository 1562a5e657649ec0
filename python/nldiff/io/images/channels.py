"""One field out of a picture's channels."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support import checks
from .picture import Picture

# Grey is this mean of red, green and blue, as in ITU-R BT.601.
_LUMA = (0.299, 0.587, 0.114)


def _channel(picture: Picture, number: int) -> NDArray[Any]:
    """A channel's values. It keeps its dtype if it has no gaps, whatever the others have."""
    gaps = None if picture.gaps is None else picture.channels_first(picture.gaps)[number]
    return dataclasses.replace(
        picture,
        pixels=picture.channels_first(picture.pixels)[number],
        gaps=gaps if gaps is not None and gaps.any() else None,
        channel_axis=None,
    ).values()


def _only_channel(picture: Picture, colours: list[int]) -> int:
    """The channel of a grey picture, which may have been saved as opaque colours."""
    planes = picture.channels_first(picture.pixels)
    first = planes[colours[0]]
    same = picture.colour == "rgb" and all(np.array_equal(planes[k], first) for k in colours[1:])
    if len(colours) > 1 and not same:
        raise ValueError(
            f"it has {len(planes)} channels and a field has one; save it in grey, or say "
            f"channel= with a number from 0 to {len(planes) - 1}, 'grey' or 'all'"
        )
    for k in picture.alpha:
        if planes[k].min() != planes[k].max() or not planes[k].any():
            raise ValueError(
                "it has transparent pixels; flatten it, or say channel=0 for its values "
                "and channel='alpha' for its opacity"
            )
    return colours[0]


def select_channel(picture: Picture, channel: int | str | None) -> NDArray[Any]:
    """The upright values that `read_field` gives for `channel`, with NaN in the gaps."""
    if channel == "all" or (channel is None and picture.channels_in_doubt):
        return picture.values()
    count = len(picture.channels_first(picture.pixels))
    colours = [k for k in range(count) if k not in picture.alpha]
    if channel is None:
        return _channel(picture, _only_channel(picture, colours))
    if not isinstance(channel, str):
        return _channel(picture, checks.integer("channel", channel, 0, count - 1))
    is_rgb = picture.colour == "rgb" and count >= len(_LUMA)
    named = {"red": 0, "green": 1, "blue": 2} if is_rgb else {}
    if picture.alpha:
        named["alpha"] = picture.alpha[0]
    if len(colours) == 1 or is_rgb:
        named["grey"] = colours[0]
    name = checks.choice("channel", channel, [*named, "all"])
    if name == "grey" and is_rgb:
        # A gap in any of the three colours is NaN, and so makes a gap in their mean.
        return np.tensordot(_LUMA, [_channel(picture, k) for k in range(len(_LUMA))], 1)
    return _channel(picture, named[name])
