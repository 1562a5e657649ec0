"""GeoTIFF: one band as a field, and fields as the bands of a new file."""

import errno
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks
from ..._support.types import Field, Float64
from ...grid import Grid
from .gdal import band_gaps, open_raster, replacing, session
from .sheet import WARP, Sheet, require_room

# TIFF counts the samples of a pixel in 16 bits.
MOST_BANDS = 2**16 - 1
_MOST_LISTED = 12
# Every GIS reads deflate, and the predictor for floats does more for the size than a higher level.
_CREATION = {
    "compress": "deflate",
    "zlevel": 1,
    "predictor": 3,
    "interleave": "band",
    "bigtiff": "if_safer",
}
# A raster is cut into tiles if it has more cells than this along both axes.
_TILE = 256


def locate_geotiff(path: Path) -> Sheet | None:
    """The place of a TIFF's cells, or None if it is a plain image."""
    with open_raster(path, "GTiff") as dataset:
        return _sheet(dataset)


def _sheet(dataset: Any) -> Sheet | None:
    # GDAL gives the identity for a file that has no transform.
    if not dataset.transform.is_identity:
        return Sheet.of(dataset)
    if dataset.gcps[0] or dataset.rpcs:
        raise ValueError(
            "it is placed by control points, so its cells are not evenly spaced; "
            f"resample it with: {WARP} IN OUT.tif"
        )
    return None


def _pick_band(dataset: Any, band: int | None) -> int:
    if band is not None:
        return checks.integer("band, which counts from 0,", band, 0, dataset.count - 1)
    data = [k for k, colour in enumerate(dataset.colorinterp) if colour.name != "alpha"]
    if len(data) <= 1:
        return data[0] if data else 0
    names = enumerate(dataset.descriptions[:_MOST_LISTED])
    listed = ", ".join(f"{k} ({name})" if name else str(k) for k, name in names)
    more = f", … {dataset.count - 1}" if dataset.count > _MOST_LISTED else ""
    raise ValueError(f"it has {dataset.count} bands: {listed}{more}; pick one, as in band=0")


def read_geotiff(path: Path, band: int | None) -> tuple[Float64, Grid]:
    with open_raster(path, "GTiff") as dataset:
        if (sheet := _sheet(dataset)) is None:
            raise ValueError(
                "it is a TIFF without a position; read it with read_field, or give it one with: "
                "gdal_translate -a_ullr WEST NORTH EAST SOUTH IN OUT.tif"
            )
        if pages := dataset.subdatasets:
            raise ValueError(
                f"it has {len(pages)} pages, and a map has one; "
                "take one out with: gdal_translate GTIFF_DIR:1:IN OUT.tif"
            )
        grid, index = sheet.grid(), _pick_band(dataset, band)
        if (dtype := dataset.dtypes[index]).startswith("complex"):
            raise ValueError(f"it holds {dtype}; save a band of real numbers")
        itemsize, (rows, columns) = np.dtype(dtype).itemsize, dataset.block_shapes[index]
        require_room(sheet.shape, itemsize, rows * columns * dataset.count * itemsize)
        values = sheet.field(dataset.read(index + 1), band_gaps(dataset, index))
        return calibrated(values, dataset.scales[index], dataset.offsets[index]), grid


def calibrated(values: Float64, scale: float, offset: float) -> Float64:
    """Stored values in physical units. The array is changed in place."""
    if (scale, offset) != (1, 0):
        values *= scale
        values += offset
    return values


class Band(NamedTuple):
    description: str
    tags: Mapping[str, str]


def write_geotiff(
    path: Path,
    grid: Grid,
    bands: Sequence[Band],
    fields: Callable[[int], Field],
    dtype: np.dtype[Any],
    software: str,
) -> None:
    """Write the whole file or nothing. `fields(k)` is band k, and is asked for once."""
    import rasterio
    from rasterio._err import CPLE_BaseError

    sheet = Sheet.north_up(grid)
    profile = {
        "height": sheet.shape[0],
        "width": sheet.shape[1],
        "count": len(bands),
        "dtype": dtype.name,
        "nodata": np.nan,
        "crs": sheet.crs and rasterio.CRS.from_wkt(sheet.crs),
        "transform": rasterio.Affine(*sheet.transform),
        "tiled": min(sheet.shape) > _TILE,
    }
    with replacing(path) as partial, session():
        try:
            with rasterio.open(partial, "w", "GTiff", **profile, **_CREATION) as file:
                file.update_tags(TIFFTAG_SOFTWARE=software)
                known = []
                for index, band in enumerate(bands, 1):
                    file.set_band_description(index, band.description)
                    file.update_tags(index, **band.tags)
                for index in range(len(bands)):
                    field = fields(index)
                    file.write(field.T[::-1], index + 1)
                    known.append(_count_known(field))
            # GDAL only logs a write that fails as the file is closed, as on a full disk.
            with rasterio.open(partial, driver="GTiff") as file:
                is_whole = known == [_count_known(file.read(index)) for index in file.indexes]
        except (rasterio.errors.RasterioError, CPLE_BaseError):
            is_whole = False
        if not is_whole:
            raise OSError(
                errno.EIO, "it could not be written in full; is the disk full?", str(path)
            )


def _count_known(values: Field) -> int:
    return values.size - int(np.count_nonzero(np.isnan(values)))


def software_of(path: Path) -> str:
    """The program that says it wrote a TIFF, or "" for any other file."""
    try:
        with open_raster(path, "GTiff") as dataset:
            return str(dataset.tags().get("TIFFTAG_SOFTWARE", ""))
    except ValueError:
        return ""
