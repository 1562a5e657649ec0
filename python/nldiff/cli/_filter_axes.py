"""What each axis of a file is to `nldiff filter`: channels, frames, or space with its spacing."""

import argparse
import dataclasses
from pathlib import Path

from .._support import checks
from ..io.images.picture import UPRIGHT, Picture

_MOST_SPATIAL_AXES = 3


def with_channels(picture: Picture, choice: str | None, path: Path) -> Picture:
    """The picture with the axis of channels that `--channel-axis` names."""
    if choice is None:
        if picture.channels_in_doubt:
            raise ValueError(
                f"{path} has the shape {picture.pixels.shape} and may be colours or a grey stack; "
                "say --channel-axis first for colours, or --channel-axis none for a stack"
            )
        return picture
    axis = {"first": 0, "last": picture.pixels.ndim - 1, "none": None}[choice]
    if axis == picture.channel_axis:
        return picture
    if picture.format in ("PNG", "JPEG") or picture.orientation != UPRIGHT:
        raise ValueError(f"the axes of {path} are fixed by its format; leave out --channel-axis")
    frames = tuple(other for other in picture.frame_axes if other != axis)
    return dataclasses.replace(picture, channel_axis=axis, frame_axes=frames, alpha=())


def split_axes(picture: Picture, each_frame: bool, path: Path) -> tuple[list[int], list[int]]:
    """The axes along which the frames lie, and the axes of space within a frame."""
    shape = picture.pixels.shape
    space = [axis for axis in range(len(shape)) if axis != picture.channel_axis]
    frames = list(picture.frame_axes)
    if each_frame and not frames:
        # A stack seldom says that it is a film, but NIfTI's first three axes are always space.
        if len(space) > 2 and picture.format != "NIfTI":
            frames = space[:1]
        elif picture.channel_axis is None:
            checks.warn(f"{path} is a single frame, so --each-frame changes nothing", UserWarning)
    elif not each_frame and len(space) <= _MOST_SPATIAL_AXES:
        if several := [shape[axis] for axis in frames if shape[axis] > 1]:
            checks.warn(
                f"{path} has {several[0]} frames along an axis that is not space, and they are "
                "smoothed into each other; add --each-frame to filter each by itself",
                UserWarning,
            )
        frames = []
    space = [axis for axis in space if axis not in frames]
    # An axis of one pixel has no neighbours along it, so it may count as frames.
    while len(space) > _MOST_SPATIAL_AXES and frames and 1 in (sizes := [shape[a] for a in space]):
        frames.append(space.pop(sizes.index(1)))
    if not 1 <= len(space) <= _MOST_SPATIAL_AXES:
        raise ValueError(
            f"{path} has {len(space)} spatial axes (shape {shape}), and the filter takes 1 to 3; "
            "add --each-frame if the first is time, or name an axis of channels with --channel-axis"
        )
    return frames, space


def _file_spacing(picture: Picture, space: list[int], path: Path) -> list[float]:
    sizes, shape = picture.upright_sizes(), picture.upright().shape
    unknown = [axis for axis in space if axis not in sizes and shape[axis] > 1]
    if not sizes or unknown:
        remedy = "give it with --spacing in place of --physical"
        if set(unknown) & set(picture.frame_axes):
            remedy = "add --each-frame, since that axis is not space"
        where = f" along axis {unknown[0]} of the shape {shape}" if sizes else ""
        raise ValueError(f"{path} does not give the size of a pixel{where}; {remedy}")
    if picture.geometry.caveat:
        checks.warn(f"in {path}, {picture.geometry.caveat}", UserWarning)
    return [sizes.get(axis, max(sizes.values())) for axis in space]


def spacing_for(picture: Picture, space: list[int], arguments: argparse.Namespace) -> list[float]:
    """The size of a pixel along each axis of space, in the units of `--sigma-spatial`."""
    if arguments.physical:
        return _file_spacing(picture, space, arguments.input)
    spacing: list[float] = arguments.spacing or [1.0]
    if len(spacing) not in (1, len(space)):
        shape = tuple(picture.upright().shape[axis] for axis in space)
        raise ValueError(
            f"--spacing has {len(spacing)} values, but what is filtered has the shape {shape}; "
            "give one value, or one for each of these axes"
        )
    return spacing * len(space) if len(spacing) == 1 else spacing
