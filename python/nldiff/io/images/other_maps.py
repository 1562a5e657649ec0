"""Maps that are no TIFF, as pictures that can be written as a GeoTIFF."""

import dataclasses
import math
import shlex
from pathlib import Path
from typing import Any

from ..._support import checks
from ..maps.esri import open_esri
from ..maps.gdal import session, siblings
from ..maps.sheet import Sheet
from ..results.netcdf import result_grid
from .geotiff import geometry_of, scales_of
from .picture import Picture

_CALIBRATION = ("scales", "offsets", "units", "descriptions")
_WORLD_FILES = {"PNG": (".pgw", ".pngw", ".wld"), "JPEG": (".jgw", ".jpgw", ".jpegw", ".wld")}


def placed(picture: Picture, path: Path) -> Picture:
    """An Esri grid or a result on a map, north up and in its place. Others stay as they are."""
    if picture.format == "NetCDF" and (grid := result_grid(path))._is_map:
        north_up = dataclasses.replace(picture, pixels=picture.pixels.T[::-1])
        return _as_geotiff(north_up, Sheet.north_up(grid), {})
    if picture.format in _WORLD_FILES:
        _warn_of_world_file(path, _WORLD_FILES[picture.format])
    # A single row or column is read as one axis, which no GeoTIFF has.
    if picture.format != "Esri" or picture.pixels.ndim != 2:
        return picture
    try:
        with open_esri(path) as dataset:
            scaled = dataclasses.replace(picture, scales=scales_of(dataset))
            bands = {name: getattr(dataset, name) for name in _CALIBRATION}
            return _as_geotiff(scaled, Sheet.of(dataset), bands)
    except ValueError as error:
        checks.warn(f"{path} is taken as a plain table, because {error}", UserWarning)
        return picture


def _warn_of_world_file(path: Path, endings: tuple[str, ...]) -> None:
    names = [path.stem.lower() + ending for ending in endings]
    if found := [file.name for file in siblings(path) if file.name.lower() in names]:
        checks.warn(
            f"the position in {found[0]} is not read; to keep it, convert the image with: "
            f"gdal_translate {shlex.quote(str(path))} OUT.tif",
            UserWarning,
        )


def _as_geotiff(picture: Picture, sheet: Sheet, bands: dict[str, Any]) -> Picture:
    import rasterio

    transform = rasterio.Affine(*sheet.transform)
    with session():
        crs = sheet.crs and rasterio.CRS.from_wkt(sheet.crs)
        geometry = geometry_of(transform, crs, 0)
    options = {"driver": "GTiff", "transform": transform, "crs": crs, "nodata": math.nan}
    return dataclasses.replace(
        picture, format="GeoTIFF", geometry=geometry, native={"options": options, "bands": bands}
    )
