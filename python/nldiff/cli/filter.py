"""`nldiff filter`: the bilateral filter, from file to file."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.types import Mask
from ..filters import bilateral
from ..io.fields import read_field, read_picture
from ..io.images.formats import check_writable, write_image
from ..io.images.picture import UPRIGHT, Picture
from ..io.results.store import check_destination


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "filter",
        help="smooth an image or a volume and keep its edges",
        description="Apply the bilateral filter to a PNG, JPEG, TIFF or .npy file. The result\n"
        "keeps the input's bit depth, axes and orientation. Each channel is filtered\n"
        "by itself, or all by one guide, and alpha passes through.",
    )
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="the image, stack or array")
    add("output", type=Path, metavar="OUT", help="ends in .png, .jpg, .tif or .npy")
    add(
        "--sigma-spatial",
        type=float,
        required=True,
        metavar="S",
        help="the reach of the smoothing, in pixels or the units of --spacing",
    )
    add(
        "--sigma-range",
        type=float,
        required=True,
        metavar="R",
        help="larger differences count as edges; in the file's own values (0-255 for 8 bits)",
    )
    add("--truncate", type=float, default=3.0, metavar="T", help="the window's radius in S (3)")
    add(
        "--spacing",
        type=float,
        nargs="+",
        metavar="H",
        help="the size of a pixel: one value, or one per axis as in planes, rows, columns (1)",
    )
    add("--guide", type=Path, metavar="FILE", help="a grey image whose edges are the ones to keep")
    add("--mask", type=Path, metavar="FILE", help="pixels where it is 0 are left as they are")
    add(
        "--channel-axis",
        choices=("first", "last", "none"),
        help="the axis of channels, where the file does not say it or says it wrongly",
    )
    add("--tol", type=float, default=1e-3, help="error allowed, as a share of the range (0.001)")
    add("--threads", type=int, metavar="N", help="the most threads to use (all cores)")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.set_defaults(run=_run)


def _with_channels(picture: Picture, choice: str | None, path: Path) -> Picture:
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
    return dataclasses.replace(picture, channel_axis=axis, alpha=())


def _check_filterable(picture: Picture, path: Path) -> None:
    spatial = picture.spatial_ndim
    if picture.colour == "indexed":
        raise ValueError(f"{path} holds indices into a palette; convert it to grey or RGB")
    if picture.bits is not None or picture.pixels.dtype == np.bool_:
        raise ValueError(
            f"{path} has {picture.bits or 1}-bit values, a depth that the result cannot keep; "
            "convert it to 8 or 16 bits"
        )
    if not 1 <= spatial <= 3:
        raise ValueError(
            f"{path} has {spatial} spatial axes (shape {picture.pixels.shape}), and the filter "
            "takes 1 to 3; split the file, or name an axis of channels with --channel-axis"
        )


def _companion(path: Path, shape: tuple[int, ...]) -> NDArray[Any]:
    """A guide or a mask, which must have the shape of one channel of the image."""
    values = read_field(path)
    if values.shape != shape:
        raise ValueError(f"{path} has shape {values.shape}, but the image has shape {shape}")
    return values


def _known_pixels(picture: Picture, planes: NDArray[Any], path: Path | None) -> Mask | None:
    """Where the mask is on, and no channel holds the file's own mark for missing data."""
    known: Any = None
    if path is not None:
        values = _companion(path, planes.shape[1:])
        known = (values != 0) & ~np.isnan(values)
    if (missing := picture.missing(planes)) is not None:
        known = ~missing.any(axis=0) & (True if known is None else known)
    return None if known is None else np.asarray(known)


def _run(arguments: argparse.Namespace) -> None:
    source, target = arguments.input, arguments.output
    picture = _with_channels(read_picture(source), arguments.channel_axis, source)
    _check_filterable(picture, source)
    check_writable(target, picture)
    check_destination(target)
    if target.exists() and not arguments.overwrite:
        raise ValueError(f"{target} exists; choose another name, or add --overwrite")

    pixels = np.require(picture.upright(), requirements="W")
    planes = picture.channels_first(pixels)
    colours = [k for k in range(len(planes)) if k not in picture.alpha]
    # A slice spares a copy of the image.
    chosen = slice(len(colours)) if colours[-1] == len(colours) - 1 else colours
    spacing = arguments.spacing
    planes[chosen] = bilateral(
        planes[chosen],
        arguments.sigma_spatial,
        arguments.sigma_range,
        truncate=arguments.truncate,
        spacing=spacing[0] if spacing and len(spacing) == 1 else spacing,
        guide=_companion(arguments.guide, planes.shape[1:]) if arguments.guide else None,
        mask=_known_pixels(picture, planes[chosen], arguments.mask),
        channel_axis=0,
        tol=arguments.tol,
        threads=arguments.threads,
        alpha=False,
    )
    write_image(target, dataclasses.replace(picture, pixels=picture.stored(pixels)))
    print(f"Wrote {target}: {' × '.join(map(str, pixels.shape))}, {pixels.dtype}")
