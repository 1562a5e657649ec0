"""TIFF through tifffile: any depth, stacks, and the ImageJ and OME dialects. Maps go to GDAL."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .exif import known_orientation
from .geotiff import has_sidecar, read_geotiff
from .logs import captured_log
from .microscopy import imagej_geometry, is_colour_ramp, read_ome
from .picture import ORIENTATION_TAG, UPRIGHT, Geometry, Picture, require_real, require_room
from .tiff_maps import suits_gdal, with_map_notes
from .tiff_pages import UNCOMPRESSED, Layout, find_layout, read_pages, shaped_notes
from .tiff_tags import DESCRIPTION_TAG, IMAGEJ_TAGS, MAP_TAGS, kept_tags, tag_bytes

# The codes below are those of the TIFF 6.0 specification.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_JPEG_COMPRESSED = 7
_PREMULTIPLIED_ALPHA, _STRAIGHT_ALPHA = 1, 2
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
# These two units are DNG's.
_MILLIMETRE, _MICROMETRE = 4, 5
_MASK_PAGE = 4
_COLOURS = {
    _WHITE_IS_ZERO: "grey",
    _BLACK_IS_ZERO: "grey",
    _RGB: "rgb",
    _PALETTE: "indexed",
    _CMYK: "cmyk",
    _YCBCR: "rgb",
}
_UNITS = {_INCH: "inch", _CENTIMETRE: "cm", _MILLIMETRE: "mm", _MICROMETRE: "µm"}
_UNITS_PER_INCH = {_INCH: 1.0, _CENTIMETRE: 2.54, _MILLIMETRE: 25.4, _MICROMETRE: 25400.0}
# tifffile has these letters for space, for channels, and for axes of which it knows nothing.
# Its others stand for time, position, angle, wavelength and the like.
_SPACE, _CHANNELS, _UNKNOWN = "ZYX", "CS", "QI"
# tifffile logs these losses. A tag that lies beyond the file's end is one, unless it is EXIF's.
_LOSS = re.compile(
    r"page offset|circular|series|missing|corrupt|invalid offset|segments"
    r"|TiffTag (?!34665|34853)\d+ @\d+> invalid value offset"
)
# A classic file has offsets of 32 bits. This leaves room for the tags.
_LARGEST_CLASSIC_BYTES = 2**32 - 2**25


@contextlib.contextmanager
def _refusing_losses() -> Iterator[None]:
    """Refuse a file with missing pages, of which tifffile would return the rest and only log."""
    with captured_log("tifffile") as messages:
        yield
    for message in messages:
        # A message opens with the file's name, which may hold any of the words.
        if _LOSS.search(cause := re.sub(r"^<tifffile\.TiffFile .*?> ", "", message)):
            raise ValueError(f"it is damaged or cut short ({cause}); copy or save it again")


def _resolution(page: Any) -> tuple[Any, Any] | None:
    """The pixels in a unit of length, across and down, each as a fraction."""
    fractions = tuple(page.tags.valueof(name) for name in ("XResolution", "YResolution"))
    is_sound = all(isinstance(f, tuple) and len(f) == 2 and min(f) > 0 for f in fractions)
    return (fractions[0], fractions[1]) if is_sound else None


def _colour(file: Any, page: Any) -> str:
    # tifffile turns YCbCr into RGB only as part of JPEG decompression.
    stays_ycbcr = page.photometric == _YCBCR and page.compression != _JPEG_COMPRESSED
    if page.photometric not in _COLOURS or stays_ycbcr:
        name = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"its colours are stored as {name}; save it as grey or RGB")
    # ImageJ stores the lookup table of 8-bit intensities as a palette.
    if page.photometric == _PALETTE and file.is_imagej and is_colour_ramp(page.colormap):
        return "grey"
    return _COLOURS[page.photometric]


def _outline(file: Any, layout: Layout) -> Picture:
    """The picture with its axes and colours, and with room for pixels that are not yet decoded."""
    page, axes, shape = layout.pages[0], layout.axes, layout.shape
    if page.dtype is None:
        raise ValueError("its values are of an unknown type; save it with 8, 16 or 32 bits")
    require_real(page.dtype)
    require_room(shape, page.dtype.itemsize)
    channel_axes = [k for k, name in enumerate(axes) if name in _CHANNELS and shape[k] > 1]
    if len(channel_axes) > 1:
        raise ValueError(f"it has two axes of channels ({axes}); save each channel by itself")
    first_extra = page.samplesperpixel - len(page.extrasamples)
    alpha = tuple(k for k, kind in enumerate(page.extrasamples, first_extra) if kind)
    # Given an array of 3 or 4 planes and nothing else, tifffile marks it as colour.
    unnamed = "shape" in (notes := shaped_notes(page)) and "axes" not in notes
    dpi, geometry = None, Geometry()
    if _resolution(page) and page.resolutionunit in _UNITS:
        across, down = page.resolution
        scale = _UNITS_PER_INCH[page.resolutionunit]
        dpi = (across * scale, down * scale)
        dots = {"X": across, "Y": down}
        sizes = {axis: 1 / dots[name] for axis, name in enumerate(axes) if name in dots}
        geometry = Geometry(sizes, _UNITS[page.resolutionunit])
    return Picture(
        np.empty(shape, page.dtype),
        "TIFF",
        channel_axis=channel_axes[0] if channel_axes else None,
        frame_axes=tuple(k for k, n in enumerate(axes) if n not in _SPACE + _CHANNELS + _UNKNOWN),
        colour=_colour(file, page),
        alpha=alpha if channel_axes else (),
        channels_in_doubt=unnamed and axes == "SYX" and page.photometric == _RGB,
        bits=page.bitspersample if page.bitspersample != 8 * page.dtype.itemsize else None,
        orientation=known_orientation(page.tags.valueof(ORIENTATION_TAG)),
        geometry=geometry,
        dpi=dpi,
        profile=page.iccprofile,
        native={
            "only_in_tiff": page.photometric == _WHITE_IS_ZERO
            or _PREMULTIPLIED_ALPHA in page.extrasamples
        },
    )


def _writer_options(page: Any, first: Any, also: tuple[int, ...] = ()) -> dict[str, Any]:
    """The arguments with which tifffile writes new pixels with the notes of `page`.

    All pages are encoded as the `first`, so that every reader takes them for one stack.
    """
    options: dict[str, Any] = {
        "photometric": _RGB if page.photometric == _YCBCR else page.photometric,
        "extrasamples": page.extrasamples or None,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "compression": None if first.compression == UNCOMPRESSED else "zlib",
        "extratags": kept_tags(page, also),
        "metadata": None,
    }
    if resolution := _resolution(page):
        unit = page.resolutionunit if page.resolutionunit in _UNITS else _NO_UNIT
        options.update(resolution=resolution, resolutionunit=unit)
    is_stale = page.is_shaped or page.is_ome or page.is_imagej
    if DESCRIPTION_TAG in page.tags and (also or not is_stale):
        options["description"] = tag_bytes(page.tags[DESCRIPTION_TAG])
    return options


def _with_dialect(picture: Picture, file: Any, layout: Layout) -> Picture:
    """The picture with its calibration, and with the options for the whole or for each page."""
    first, kind, geometry = layout.pages[0], layout.kind, picture.geometry
    options = _writer_options(first, first, IMAGEJ_TAGS if kind == "imagej" else ())
    if len(layout.shape) == 1:
        # tifffile writes a single row only if it may choose this itself.
        del options["photometric"]
    parts, lost = [options], ""
    description = None
    if file.is_imagej and {"unit", "spacing"} & (notes := file.imagej_metadata or {}).keys():
        resolution = first.resolution if _resolution(first) else (1.0, 1.0)
        geometry = imagej_geometry(notes, resolution, layout.axes)
    if file.is_ome and kind != "imagej":
        from_ome, description = read_ome(file.ome_metadata, layout)
        geometry = from_ome if from_ome.sizes else geometry
    if description is not None:
        options["description"] = description
    elif kind == "pages":
        parts += [_writer_options(page, first) for page in layout.pages[1:]]
        lost = "its OME description" if file.is_ome else ""
    elif kind not in ("imagej", "shaped"):
        options.pop("description", None)
        lost = f"what it says in the dialect {kind.upper()}, which may include its calibration"
    if len(parts) == 1 and "description" not in options:
        notes = shaped_notes(first) | {"axes": layout.axes}
        options["metadata"] = {
            key: notes[key] for key in notes if key not in ("shape", "truncated")
        }
    native = {"parts": parts, "byteorder": file.byteorder, "page_shape": first.shape}
    return dataclasses.replace(
        picture, geometry=geometry, lost=lost, native=picture.native | native
    )


def read_tiff(path: Path) -> Picture:
    import tifffile

    with _refusing_losses(), tifffile.TiffFile(path) as file:
        if not file.pages:
            raise ValueError("it is cut short before its first image; copy or save it again")
        is_map = any(code in file.pages.first.tags for code in MAP_TAGS)
        every_page = read_pages(file, is_map)
        is_map = is_map or any(page.is_mask for page in every_page)
        layout = find_layout(file, every_page, is_map)
        is_map = is_map or (layout.kind == "pages" and len(layout.pages) == 1 and has_sidecar(path))
        picture = _outline(file, layout)
        if is_map:
            # The gaps take a byte for each value.
            require_room(layout.shape, picture.pixels.itemsize + 1)
            if suits_gdal(layout, picture):
                return read_geotiff(path, layout.pages[0], picture)
        picture = _with_dialect(dataclasses.replace(picture, pixels=layout.decode()), file, layout)
        return with_map_notes(path, picture, layout, every_page) if is_map else picture


def _fresh_options(picture: Picture) -> dict[str, Any]:
    """The arguments for tifffile for a picture from another format, whose channels come last."""
    photometric = {"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}[picture.colour]
    options: dict[str, Any] = {"photometric": photometric, "resolution": picture.dpi}
    if picture.channel_axis is not None:
        extra = [_STRAIGHT_ALPHA] if picture.alpha else None
        options.update(planarconfig="contig", extrasamples=extra)
    if picture.orientation != UPRIGHT:
        options["extratags"] = [(ORIENTATION_TAG, "H", 1, picture.orientation, False)]
    return options


def write_tiff(path: Path, picture: Picture) -> None:
    import tifffile

    native, pixels = picture.native, picture.pixels
    parts, masks = native.get("parts") or [_fresh_options(picture)], native.get("masks", {})
    arrays = [pixels]
    if len(parts) > 1 or masks:
        # Each page is written with its own notes, and then its mask.
        arrays = list(pixels.reshape(-1, *native["page_shape"]))
        parts = [part | {"metadata": None} for part in parts]
        parts += [parts[0] | {"description": None}] * (len(arrays) - len(parts))
    is_big = pixels.nbytes > _LARGEST_CLASSIC_BYTES
    # With None, tifffile writes OME if the name asks for that and there is no other description.
    ome = False if len(arrays) > 1 or masks else None
    with tifffile.TiffWriter(
        path, bigtiff=is_big, byteorder=native.get("byteorder"), ome=ome
    ) as file:
        for number, (array, options) in enumerate(zip(arrays, parts, strict=True)):
            file.write(array, iccprofile=picture.profile, **options)
            if number in masks:
                file.write(masks[number], subfiletype=_MASK_PAGE, metadata=None, compression="zlib")
