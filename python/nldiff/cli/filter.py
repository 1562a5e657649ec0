"""`nldiff filter`: the bilateral filter, from file to file."""

import argparse
import dataclasses
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._support import checks
from ..io.destination import check_destination
from ..io.fields import read_picture
from ..io.images.formats import check_writable, write_image
from ..io.images.other_maps import placed
from ..io.images.picture import Picture
from ._filter_axes import spacing_for, split_axes, with_channels
from ._filter_frames import Plan, filter_in_place

# Pixels whose sides differ by less than this share count as square.
_NEARLY_SQUARE = 0.05


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "filter",
        help="smooth an image, a volume, a time series or a map, and keep its edges",
        description="Apply the bilateral filter to a PNG, JPEG, TIFF, NIfTI, map or .npy file.\n"
        "The result keeps the input's bit depth, axes, position, calibration and gaps.\n"
        "Each channel is filtered by itself, unless --joint or --guide ties them\n"
        "together, and alpha passes through.",
    )
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="the image, stack or array")
    add("output", type=Path, metavar="OUT", help="ends in .png, .jpg, .tif, .nii, .nii.gz or .npy")
    add(
        "--sigma-spatial",
        type=float,
        required=True,
        metavar="S",
        help="the reach of the smoothing, in pixels, or in the units of --physical or --spacing",
    )
    add(
        "--sigma-range",
        type=float,
        required=True,
        metavar="R",
        help="larger differences count as edges; in the file's own values (0-255 for 8 bits)",
    )
    add("--truncate", type=float, default=3.0, metavar="T", help="the window's radius in S (3)")
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument(
        "--physical",
        action="store_true",
        help="take S in the file's own units (mm, microns, m), so that thick slices count as thick",
    )
    sizes.add_argument(
        "--spacing",
        type=float,
        nargs="+",
        metavar="H",
        help="the size of a pixel: one value, or one per axis as in planes, rows, columns (1)",
    )
    add("--each-frame", action="store_true", help="filter each frame of a time series by itself")
    add("--joint", action="store_true", help="one weight for all channels, from their colour")
    add(
        "--guide",
        type=Path,
        metavar="FILE",
        help="an image whose edges are the ones to keep; grey, or with --joint of any channels",
    )
    add("--mask", type=Path, metavar="FILE", help="pixels where it is 0 are left as they are")
    add(
        "--channel-axis",
        choices=("first", "last", "none"),
        help="the axis of channels, where the file does not say it or says it wrongly",
    )
    add("--no-alpha", action="store_true", help="filter a band that the file wrongly calls alpha")
    add("--tol", type=float, default=1e-3, help="error allowed, as a share of the range (0.001)")
    add("--threads", type=int, metavar="N", help="the most threads to use (all cores)")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.set_defaults(run=_run)


def _check_filterable(picture: Picture, path: Path) -> None:
    if picture.colour == "indexed" and picture.format == "NIfTI":
        raise ValueError(f"{path} holds labels, which have no mean; filter the scan itself")
    if picture.colour == "indexed":
        raise ValueError(f"{path} holds indices into a palette; convert it to grey or RGB")
    if picture.bits is not None or picture.pixels.dtype == np.bool_:
        raise ValueError(
            f"{path} has {picture.bits or 1}-bit values, a depth that the result cannot keep; "
            "convert it to 8 or 16 bits"
        )


def _alpha(picture: Picture, arguments: argparse.Namespace) -> tuple[int, ...]:
    """The channels that pass through. GDAL and tifffile call a fourth band alpha by default."""
    if arguments.no_alpha:
        return ()
    is_photograph = picture.pixels.dtype == np.uint8 and picture.channel_axis != 0
    if picture.format == "GeoTIFF" or (picture.format == "TIFF" and not is_photograph):
        for k in picture.alpha:
            plane = picture.channels_first(picture.pixels)[k]
            if ((plane > plane.min()) & (plane < plane.max())).any():
                checks.warn(
                    f"{arguments.input} calls band {k + 1} alpha, so it is not filtered; "
                    "add --no-alpha if it holds data",
                    UserWarning,
                )
    return picture.alpha


def _warn_of_losses(picture: Picture, target: str, arguments: argparse.Namespace) -> None:
    if picture.scales and target != picture.format:
        checks.warn(
            f"{arguments.output} will hold stored values, without the scale and offset of "
            f"{arguments.input}; write a .tif to keep them",
            UserWarning,
        )
    if picture.lost and target == picture.format:
        checks.warn(f"{arguments.input} is written without {picture.lost}", UserWarning)


def _warn_if_idle(plan: Plan, arguments: argparse.Namespace) -> None:
    """A window of one pixel mostly comes from a length in the wrong units."""
    reach, size = arguments.truncate * arguments.sigma_spatial, min(plan.spacing)
    if 0 < reach < size / 2:
        unit = f" {plan.picture.geometry.unit}".rstrip() if arguments.physical else ""
        checks.warn(
            f"the window reaches {reach:g}{unit} and a pixel measures {size:.4g}{unit}, so nothing "
            "is smoothed; give a larger --sigma-spatial",
            UserWarning,
        )


def _times(numbers: Iterable[float]) -> str:
    return " × ".join(f"{number:.4g}" for number in numbers)


def _remarks(plan: Plan, target: str, arguments: argparse.Namespace) -> Iterator[str]:
    """How the file and the flags were understood, where there is more than one way."""
    picture, sigma = plan.picture, arguments.sigma_spatial
    shape, unit = picture.upright().shape, picture.geometry.unit or "units"
    if (count := math.prod(shape[axis] for axis in plan.frames)) > 1:
        yield f"Each of its {count} frames was filtered by itself."
    known = picture.upright_sizes()
    sizes = [known[axis] for axis in plan.space if axis in known and shape[axis] > 1]
    if arguments.physical:
        reach = _times(sigma / size for size in plan.spacing)
        yield f"A pixel is {_times(plan.spacing)} {unit}, so {sigma:g} {unit} is {reach} pixels."
    elif not arguments.spacing and sizes and max(sizes) > (1 + _NEARLY_SQUARE) * min(sizes):
        yield f"A pixel is {_times(sizes)} {unit}, but counted as square; see --physical."
    if target != picture.format and picture.geometry.sizes and not picture.dpi:
        yield f"A {target} file holds neither the position nor the pixel size of the input."
    if picture.scales and not arguments.guide:
        ranges = dict.fromkeys(f"{arguments.sigma_range * abs(s):.4g}" for s, _ in picture.scales)
        yield f"--sigma-range is in stored values, and is {', '.join(ranges)} once they are scaled."


def _run(arguments: argparse.Namespace) -> None:
    source, target = arguments.input, arguments.output
    picture = with_channels(placed(read_picture(source), source), arguments.channel_axis, source)
    _check_filterable(picture, source)
    target_format = check_writable(target, picture)
    check_destination(target)
    if target.exists() and not arguments.overwrite:
        raise ValueError(f"{target} exists; choose another name, or add --overwrite")

    picture = dataclasses.replace(picture, pixels=np.require(picture.pixels, requirements="W"))
    frames, space = split_axes(picture, arguments.each_frame, source)
    spacing = spacing_for(picture, space, arguments)
    plan = Plan(picture, frames, space, spacing, _alpha(picture, arguments))
    _warn_of_losses(picture, target_format, arguments)
    _warn_if_idle(plan, arguments)
    filter_in_place(plan, arguments)
    dtype = write_image(target, picture)
    print(f"Wrote {target}: {' × '.join(map(str, picture.upright().shape))}, {dtype}")
    for remark in _remarks(plan, target_format, arguments):
        print(remark)
