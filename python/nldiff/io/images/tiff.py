"""TIFF through tifffile: any depth, stacks, and the ImageJ, OME and GeoTIFF variants."""

import contextlib
import logging
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .picture import ORIENTATION_TAG, UPRIGHT, Picture, require_room

_NO_DATA_TAG = 42113
# These tags hold the position and projection of a map, and GDAL's value for missing data.
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, _NO_DATA_TAG)
_IMAGEJ_KEYS = ("spacing", "unit", "yunit", "zunit", "finterval", "fps", "mode", "Info", "LUTs")
# The codes below are those of the TIFF 6.0 specification.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_UNCOMPRESSED, _JPEG_COMPRESSED = 1, 7
_PREMULTIPLIED_ALPHA, _STRAIGHT_ALPHA = 1, 2
_INCH, _CENTIMETRE = 2, 3
_COLOURS = {
    _WHITE_IS_ZERO: "grey",
    _BLACK_IS_ZERO: "grey",
    _RGB: "rgb",
    _PALETTE: "indexed",
    _CMYK: "cmyk",
    _YCBCR: "rgb",
}
_UNITS_PER_INCH = {_INCH: 1.0, _CENTIMETRE: 2.54}


@contextlib.contextmanager
def _refusing_losses() -> Iterator[None]:
    """Refuse a file with missing pages, of which tifffile would return the rest and only log."""
    thread = threading.get_ident()
    losses: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        message = record.getMessage()
        if re.search(
            r"page offset|circular|series|missing|corrupt|invalid offset|segments", message
        ):
            losses.append(message)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if losses:
        raise ValueError(f"it is damaged or cut short ({losses[0]}); copy or save it again")


def _read_pixels(file: Any) -> tuple[Any, str]:
    """All pages, and a letter for each axis. Pages written one by one are separate series."""
    series = [part for part in file.series if not part.keyframe.is_reduced] or file.series
    first = series[0]
    if any((part.shape, part.dtype) != (first.shape, first.dtype) for part in series):
        kinds = ", ".join(f"{part.shape} {part.dtype}" for part in series[:4])
        raise ValueError(f"its images differ in size or type ({kinds}); save each by itself")
    shape = tuple(first.shape) if len(series) == 1 else (len(series), *first.shape)
    require_room(shape, first.dtype.itemsize)
    if len(series) == 1:
        return first.asarray(), first.axes
    return np.stack([part.asarray() for part in series]), "Q" + first.axes


def _writer_options(file: Any, axes: str) -> dict[str, Any]:
    """The arguments with which tifffile writes new pixels in the manner of this file."""
    page = file.pages.first
    options: dict[str, Any] = {
        "photometric": _RGB if page.photometric == _YCBCR else page.photometric,
        "extrasamples": page.extrasamples or None,
        "planarconfig": page.planarconfig if "S" in axes else None,
        "compression": None if page.compression == _UNCOMPRESSED else "zlib",
        "metadata": {"axes": axes},
        "extratags": [
            (tag.code, tag.dtype, tag.count, tag.value, True)
            for tag in page.tags
            if tag.code in _GEO_TAGS
        ],
    }
    if "XResolution" in page.tags and all(value > 0 for value in page.resolution):
        options.update(resolution=page.resolution, resolutionunit=page.resolutionunit)
    if file.is_imagej and set(axes) <= set("TZCYXS"):
        notes = file.imagej_metadata or {}
        options["imagej"] = True
        options["metadata"].update({key: notes[key] for key in _IMAGEJ_KEYS if key in notes})
    elif file.is_ome and set(axes) <= set("TZCYXS"):
        options["ome"] = True
        options["metadata"].update(re.findall(r'(PhysicalSize\w+)="([^"]*)"', file.ome_metadata))
    return options


def read_tiff(path: Path) -> Picture:
    import tifffile

    with _refusing_losses(), tifffile.TiffFile(path) as file:
        pixels, axes = _read_pixels(file)
        page = file.pages.first
        # tifffile turns YCbCr into RGB only as part of JPEG decompression.
        stays_ycbcr = page.photometric == _YCBCR and page.compression != _JPEG_COMPRESSED
        if page.photometric not in _COLOURS or stays_ycbcr:
            name = getattr(page.photometric, "name", page.photometric)
            raise ValueError(f"its colours are stored as {name}; save it as grey or RGB")
        channel_axes = [k for k, name in enumerate(axes) if name in "CS" and pixels.shape[k] > 1]
        if len(channel_axes) > 1:
            raise ValueError(f"it has two axes of channels ({axes}); save each channel by itself")
        first_extra = page.samplesperpixel - len(page.extrasamples)
        scale = _UNITS_PER_INCH.get(page.resolutionunit) if "XResolution" in page.tags else None
        no_data = page.tags.valueof(_NO_DATA_TAG)
        # Given an array of 3 or 4 planes and nothing else, tifffile marks it as colour.
        unnamed = "axes" not in (file.shaped_metadata or [{"axes": axes}])[0]
        return Picture(
            pixels,
            "TIFF",
            channel_axis=channel_axes[0] if channel_axes else None,
            colour=_COLOURS[page.photometric],
            alpha=tuple(k for k, kind in enumerate(page.extrasamples, first_extra) if kind),
            channels_in_doubt=unnamed and axes == "SYX" and page.photometric == _RGB,
            bits=page.bitspersample if page.bitspersample != 8 * pixels.itemsize else None,
            orientation=int(page.tags.valueof(ORIENTATION_TAG, UPRIGHT)),
            no_data=None if no_data is None else float(no_data),
            dpi=(page.resolution[0] * scale, page.resolution[1] * scale) if scale else None,
            profile=page.iccprofile,
            native=_writer_options(file, axes),
        )


def is_inverted_or_premultiplied(picture: Picture) -> bool:
    """Whether the values have a meaning that only TIFF can record."""
    extra_samples = picture.native.get("extrasamples") or ()
    is_inverted = picture.native.get("photometric") == _WHITE_IS_ZERO
    return is_inverted or _PREMULTIPLIED_ALPHA in extra_samples


def write_tiff(path: Path, picture: Picture) -> None:
    import tifffile

    options = dict(picture.native)
    if picture.format != "TIFF":
        photometric = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}[picture.colour]
        options = {"photometric": photometric, "resolution": picture.dpi}
        if picture.channel_axis is not None:
            options.update(
                planarconfig="contig", extrasamples=[_STRAIGHT_ALPHA] if picture.alpha else None
            )
    if picture.orientation != UPRIGHT:
        turn = (ORIENTATION_TAG, "H", 1, picture.orientation, False)
        options["extratags"] = [*options.get("extratags", ()), turn]
    tifffile.imwrite(path, picture.pixels, iccprofile=picture.profile, **options)
