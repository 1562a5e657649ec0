"""Maps through GDAL: their bands, each band's gaps, their position and their calibration."""

import dataclasses
import errno
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Mask
from ..maps.gdal import band_gaps, open_raster, session
from .picture import Geometry, Picture

# GDAL looks for these endings after a raster's name, and for those of world files after its stem.
_NOTES_AND_MASK = (".aux.xml", ".msk")
_WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".wld", ".tab")
# These domains of metadata describe the old file, and not the map.
_ABOUT_THE_FILE = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS")
# Metadata that begin like this describe the old values.
_ABOUT_THE_VALUES = ("STATISTICS_", "TIFFTAG_MINSAMPLEVALUE", "TIFFTAG_MAXSAMPLEVALUE")
_LOSSLESS = ("NONE", "LZW", "DEFLATE", "ZSTD", "LZMA", "PACKBITS")
_BAND_PROPERTIES = ("colorinterp", "scales", "offsets", "units", "descriptions")
# A new file is read back in pieces of this many rows.
_PIECE_ROWS = 512
# Axes whose cosine is below this count as at right angles.
_LEAST_SHEAR = 1e-2


def has_sidecar(path: Path) -> bool:
    """Whether a file beside `path` may give it a position or gaps."""
    names = [(path.name, ending) for ending in _NOTES_AND_MASK]
    names += [(path.stem, ending) for ending in _WORLD_FILES]
    return any(
        os.path.exists(path.with_name(base + spelling))
        for base, ending in names
        for spelling in (ending, ending.upper())
    )


def geometry_of(step: Any, crs: Any, rows_axis: int) -> Geometry:
    """The cells of rasterio's transform and CRS, in an array whose columns follow `rows_axis`."""
    if step.is_identity or step.is_degenerate:
        return Geometry()
    down, across = math.hypot(step.b, step.e), math.hypot(step.a, step.d)
    unit = caveat = ""
    if crs and crs.is_geographic:
        unit, caveat = "degrees", "its cells are in degrees, and are neither equal nor square"
    elif crs:
        unit = {"metre": "m", "unknown": ""}.get(name := crs.linear_units, name)
    if abs(step.a * step.b + step.d * step.e) > _LEAST_SHEAR * down * across:
        caveat = "its axes are sheared, and count as at right angles"
    affine = np.array([[step.b, step.a, step.c], [step.e, step.d, step.f]])
    sizes = {rows_axis: down, rows_axis + 1: across}
    return Geometry(sizes, unit, caveat, affine, crs.to_wkt() if crs else None)


def gaps_of(dataset: Any) -> Mask | None:
    """The gaps of each band, as (bands, rows, columns). Transparency is not among them."""
    gaps = None
    for band in range(dataset.count):
        if (found := band_gaps(dataset, band, alpha=False)) is not None:
            gaps = np.zeros((dataset.count, *dataset.shape), bool) if gaps is None else gaps
            gaps[band] = found
    return gaps


def scales_of(dataset: Any) -> tuple[tuple[float, float], ...]:
    """Each band's scale and offset, or nothing if they leave all values as they are."""
    scales = tuple(zip(dataset.scales, dataset.offsets, strict=True))
    return scales if set(scales) != {(1, 0)} else ()


def _metadata(dataset: Any) -> dict[tuple[int, str | None], dict[str, str]]:
    """The items for each band, or 0 for the dataset, and each domain."""
    found = {}
    for band in range(dataset.count + 1):
        for domain in {None, *(name or None for name in dataset.tag_namespaces(band))}:
            if domain in _ABOUT_THE_FILE:
                continue
            items = dataset.tags(band, ns=domain)
            if domain in items:
                # This domain is one document, which rasterio can only write as key=value.
                key, _, value = items[domain].partition("=")
                items = {key: value}
            found[band, domain] = {
                # rasterio would take these keys for its own arguments, and GDAL ignores case.
                key.upper() if key in ("bidx", "ns") else key: value
                for key, value in items.items()
                if not key.startswith(_ABOUT_THE_VALUES)
            }
    return found


def _creation_options(dataset: Any) -> dict[str, Any]:
    structure = dataset.tags(ns="IMAGE_STRUCTURE")
    method = structure.get("COMPRESSION", "NONE")
    options = {
        "driver": "GTiff",
        "crs": dataset.crs,
        "nodata": next((mark for mark in dataset.nodatavals if mark is not None), None),
        "compress": method if method in _LOSSLESS else "DEFLATE",
        "bigtiff": "IF_SAFER",
    }
    if not dataset.transform.is_identity:
        options["transform"] = dataset.transform
    elif dataset.gcps[0]:
        options["gcps"], options["crs"] = dataset.gcps[0], dataset.gcps[1] or {}
    if "PREDICTOR" in structure:
        options["predictor"] = structure["PREDICTOR"]
    return options


def _hidden_datum(path: Path, crs: Any) -> dict[str, Any]:
    """The options that keep a vertical datum, which GDAL reports in GeoTIFF 1.0 only if asked."""
    import rasterio

    with session(), rasterio.Env(GTIFF_REPORT_COMPD_CS=True), open_raster(path, "GTiff") as dataset:
        return {"crs": dataset.crs, "geotiff_version": "1.0"} if dataset.crs != crs else {}


def as_bands(pixels: NDArray[Any], interleaved: bool) -> NDArray[Any]:
    """A view as (bands, rows, columns) of an array whose axes are those of the file."""
    return pixels[None] if pixels.ndim == 2 else np.moveaxis(pixels, 2 * interleaved, 0)


def read_geotiff(path: Path, page: Any, like: Picture) -> Picture:
    """Fill `like`, which has room for the pixels of tifffile's `page` and knows their colours."""
    from rasterio.enums import ColorInterp, MaskFlags

    interleaved = page.axes.endswith("S")
    with open_raster(path, "GTiff") as dataset:
        bands = as_bands(like.pixels, interleaved)
        if (dataset.count, *dataset.shape) != bands.shape:
            raise ValueError("its first page is not its main image; save it again with GDAL")
        dataset.read(out=bands)
        gaps = gaps_of(dataset)
        options = _creation_options(dataset) | _hidden_datum(path, dataset.crs)
        flags = dataset.mask_flag_enums[0]
        is_masked = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        mask = dataset.read_masks(1) > 0 if is_masked else None
        if gaps is not None and options["nodata"] is None and mask is None:
            # A sidecar has given each band a mask of its own.
            mask = ~gaps[0]
        options["interleave"] = "PIXEL" if interleaved else "BAND"
        options["photometric"] = "RGB" if like.colour == "rgb" else page.photometric.name
        if page.extrasamples and page.extrasamples[0].name == "ASSOCALPHA":
            options["alpha"] = "PREMULTIPLIED"
        if page.is_tiled:
            options.update(tiled=True, blockxsize=page.tilewidth, blockysize=page.tilelength)
        if gaps is not None:
            gaps = np.moveaxis(gaps, 0, 2 * interleaved).reshape(like.pixels.shape)
        return dataclasses.replace(
            like,
            format="GeoTIFF",
            alpha=tuple(k for k, of in enumerate(dataset.colorinterp) if of == ColorInterp.alpha),
            gaps=gaps,
            no_data=options["nodata"],
            scales=scales_of(dataset),
            geometry=geometry_of(dataset.transform, dataset.crs, int(page.axes.startswith("S"))),
            native=like.native
            | {
                "options": options,
                "mask": mask,
                # A sidecar can give each band a no-data value of its own. A GeoTIFF has one.
                "mark_anew": len(set(map(str, dataset.nodatavals))) > 1,
                "metadata": _metadata(dataset),
                "bands": {name: getattr(dataset, name) for name in _BAND_PROPERTIES},
                "overviews": dataset.overviews(1),
            },
        )


def _write(path: Path, bands: NDArray[Any], native: dict[str, Any]) -> None:
    import rasterio
    from rasterio.enums import Resampling

    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype.name}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(path, "w", **size, **native["options"]) as dataset,
    ):
        for name, values in native.get("bands", {}).items():
            if values != getattr(dataset, name):
                setattr(dataset, name, values)
        for (band, domain), items in native.get("metadata", {}).items():
            dataset.update_tags(band, ns=domain, **items)
        dataset.write(bands)
        if native.get("mask") is not None:
            dataset.write_mask(native["mask"])
        if native.get("overviews"):
            dataset.build_overviews(native["overviews"], Resampling.average)


def _is_whole(path: Path, bands: NDArray[Any], native: dict[str, Any]) -> bool:
    """Whether a new file reads back. GDAL only logs a write that fails as the file is closed."""
    mask, (height, width) = native.get("mask"), bands.shape[1:]
    pieces = [(top, min(top + _PIECE_ROWS, height)) for top in range(0, height, _PIECE_ROWS)]
    with open_raster(path, "GTiff") as dataset:
        for level in native.get("overviews", ()):
            dataset.read(out_shape=[len(bands), *(-(-n // level) for n in dataset.shape)])
        return (mask is None or np.array_equal(dataset.read_masks(1) > 0, mask)) and all(
            dataset.read(window=(rows, (0, width))).tobytes() == bands[:, slice(*rows)].tobytes()
            for rows in pieces
        )


def write_geotiff(path: Path, picture: Picture) -> None:
    """Write new pixels in the manner of the map that they came from."""
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import RasterioError

    native = picture.native
    interleaved = native["options"].get("interleave") == "PIXEL"
    bands = as_bands(picture.pixels, interleaved)
    if native.get("mark_anew") and picture.gaps is not None:
        bands[as_bands(picture.gaps, interleaved)] = picture.no_data
    cause = ""
    try:
        with session():
            _write(path.absolute(), bands, native)
        if _is_whole(path, bands, native):
            return
    except (RasterioError, CPLE_BaseError, ValueError) as error:
        cause = f" ({error.__cause__ or error})"
    raise OSError(errno.EIO, f"it could not be written in full{cause}; is the disk full?")
