"""The work of `nldiff filter` on a picture in memory: frame by frame, around each band's gaps."""

import argparse
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.crs import known_to_differ
from .._support.types import Mask
from ..filters import bilateral
from ..io.fields import read_picture
from ..io.images.channels import select_channel
from ..io.images.gaps import avoid_mark
from ..io.images.other_maps import placed
from ..io.images.picture import Picture

# Two files lie on one grid if their corners are within this share of a pixel.
_SAME_PLACE = 0.05


@dataclass(frozen=True)
class Plan:
    """A picture, and the part that each of its axes plays."""

    picture: Picture
    frames: list[int]
    space: list[int]
    spacing: list[float]
    alpha: tuple[int, ...]

    def arranged(self, upright: NDArray[Any]) -> NDArray[Any]:
        """A view with the axes (frames, channels, space) of an array with the picture's axes."""
        axis = self.picture.channel_axis
        if axis is None:
            upright, axis = upright[..., None], upright.ndim
        return upright.transpose(*self.frames, axis, *self.space)


def _warn_if_elsewhere(other: Picture, plan: Plan, path: Path) -> None:
    ours, theirs = plan.picture.geometry, other.geometry
    if ours.affine is None or theirs.affine is None or ours.affine.shape != theirs.affine.shape:
        return
    counts = [plan.picture.pixels.shape[axis] for axis in ours.sizes]
    if len(counts) != ours.affine.shape[1] - 1:
        return
    # No corner is further off than the sum of the differences along each edge and at the origin.
    distance = np.linalg.norm(ours.affine - theirs.affine, axis=0) @ [*counts, 1]
    if distance > _SAME_PLACE * min(ours.sizes.values()) or known_to_differ(ours.crs, theirs.crs):
        checks.warn(
            f"{path} has the image's shape but lies elsewhere or is turned otherwise, and is used "
            "pixel by pixel; resample it to the image's grid if that is not meant",
            UserWarning,
        )


def _without_ones(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _companion(path: Path, plan: Plan, may_have_channels: bool) -> NDArray[Any]:
    """A guide or a mask, for one frame or for all, with the axes (frames, channels, space)."""
    other = placed(read_picture(path), path)
    axis, shape = plan.picture.channel_axis, plan.picture.upright().shape
    whole = [a for a in range(len(shape)) if a != axis]
    fitting = {_without_ones(shape[a] for a in axes): axes for axes in (whole, plan.space)}
    if may_have_channels and other.channel_axis is not None:
        planes = other.channels_first(other.values())
        planes = planes[[k for k in range(len(planes)) if k not in other.alpha]]
    else:
        try:
            values = select_channel(other, None)
        except MemoryError:
            raise
        except ValueError:
            raise ValueError(
                f"{path} has colours or transparency; save it in opaque grey, or add --joint if it "
                "is a guide"
            ) from None
        planes = values[None]
        if may_have_channels and _without_ones(values.shape) not in fitting:
            # A plain array has its channels where the image has them, or else last.
            planes = np.moveaxis(values, 0 if axis == 0 else -1, 0)
    if (axes := fitting.get(_without_ones(planes.shape[1:]))) is None:
        raise ValueError(
            f"{path} has shape {other.upright().shape}, but the image has shape "
            + ", and a frame of it ".join(str(tuple(shape[a] for a in f)) for f in fitting.values())
            + (
                "; a guide may have channels with --joint"
                if len(other.pixels.shape) > len(whole)
                else ""
            )
        )
    _warn_if_elsewhere(other, plan, path)
    planes = planes.reshape(len(planes), *(shape[a] if a in axes else 1 for a in whole))
    frames, space = ([1 + whole.index(a) for a in part] for part in (plan.frames, plan.space))
    planes = planes.transpose(*frames, 0, *space)
    counts = [shape[a] for a in plan.frames]
    return np.broadcast_to(planes, (*counts, *planes.shape[len(counts) :]))


def _known(planes: NDArray[Any], gaps: Mask | None, inside: Mask | None) -> Mask | None:
    """Where each channel has a datum that is to be filtered, or None if that is everywhere."""
    if planes.dtype.kind == "f":
        gaps = ~np.isfinite(planes) if gaps is None else gaps | ~np.isfinite(planes)
    known = inside if gaps is None else ~gaps if inside is None else inside & ~gaps
    return None if known is None or known.all() else np.broadcast_to(known, planes.shape)


def _smoothed(
    smooth: Callable[..., NDArray[Any]], planes: NDArray[Any], known: Mask | None, joint: bool
) -> NDArray[Any]:
    """All channels of a frame, each around its own gaps."""
    if known is None or all(np.array_equal(own, known[0]) for own in known[1:]):
        return smooth(planes, mask=None if known is None else known[0])
    result = np.empty_like(planes)
    for k, own in enumerate(known):
        result[k] = smooth(planes[k : k + 1], mask=own)[0]
    if joint:
        # A pixel that lacks a channel has no colour, so its other channels stay filtered alone.
        complete = known.all(axis=0)
        np.copyto(result, smooth(planes, mask=complete), where=complete)
    return result


def _inside(mask: NDArray[Any] | None, alpha: Iterable[NDArray[Any]]) -> Mask | None:
    """The pixels of a frame that the mask names and that are not wholly transparent."""
    conditions = [plane != 0 for plane in alpha]
    if mask is not None:
        conditions += [mask != 0, ~np.isnan(mask)]
    return functools.reduce(np.logical_and, conditions) if conditions else None


def filter_in_place(plan: Plan, arguments: argparse.Namespace) -> None:
    """Replace the pixels of the plan's picture by their filtered values."""
    picture = plan.picture
    pixels = plan.arranged(picture.upright())
    gaps = None if picture.gaps is None else plan.arranged(picture.upright(picture.gaps))
    guides = _companion(arguments.guide, plan, arguments.joint) if arguments.guide else None
    masks = _companion(arguments.mask, plan, False) if arguments.mask else None
    colours = [k for k in range(pixels.shape[len(plan.frames)]) if k not in plan.alpha]
    # A slice spares a copy of the image.
    chosen = slice(len(colours)) if colours[-1] == len(colours) - 1 else colours
    sigma_range = checks.positive("sigma_range", arguments.sigma_range)
    if picture.packing is not None and guides is None:
        # The filter commutes with a slope and an intercept, so it runs on the stored values.
        sigma_range /= abs(picture.packing[0])
    is_volume = picture.channel_axis is None and len(plan.space) == 3
    if arguments.joint and is_volume and guides is None:
        checks.warn(
            f"{arguments.input} has no channels for --joint, and is filtered as a volume; "
            "if one of its axes holds colours, name it with --channel-axis",
            UserWarning,
        )
    unguided = 0
    for frame in np.ndindex(pixels.shape[: len(plan.frames)]):
        planes = pixels[frame][chosen]
        guide = None if guides is None else guides[frame]
        own_gaps = None if gaps is None else gaps[frame][chosen]
        mask = None if masks is None else masks[frame][0]
        # In a map, a wholly transparent pixel is a gap.
        alpha = pixels[frame][list(plan.alpha)] if picture.format == "GeoTIFF" else ()
        known = _known(planes, own_gaps, _inside(mask, alpha))
        if guide is not None and not (guided := np.isfinite(guide).all(axis=0)).all():
            unguided += int(np.sum(~guided & (True if known is None else known.any(axis=0))))
            known = np.broadcast_to(guided if known is None else known & guided, planes.shape)
        smooth = functools.partial(
            bilateral,
            sigma_spatial=arguments.sigma_spatial,
            sigma_range=sigma_range,
            truncate=arguments.truncate,
            spacing=plan.spacing,
            guide=guide[0] if guide is not None and len(guide) == 1 else guide,
            channel_axis=0,
            tol=arguments.tol,
            threads=arguments.threads,
            alpha=False,
            joint=arguments.joint,
        )
        result = _smoothed(smooth, planes, known, arguments.joint and guide is None)
        if picture.no_data is not None:
            avoid_mark(result, planes, True if own_gaps is None else ~own_gaps, picture.no_data)
        pixels[frame][chosen] = result
    if unguided:
        checks.warn(
            f"{arguments.guide} has gaps at {unguided} pixels of the image, which are left as they "
            "are; fill the guide's gaps to filter them too",
            UserWarning,
        )
