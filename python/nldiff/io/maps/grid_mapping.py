"""From a CRS to the attributes of a CF grid mapping, and back.

GDAL knows both, but only translates as it writes and reads a file. So each translation goes through
a small temporary one.
"""

import contextlib
import functools
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._support.crs import DEGREES, METRES_PER_UNIT, as_wkt
from .gdal import open_raster, session
from .netcdf import attributes_of, open_dataset

# Each of these may hold the whole CRS. The first is CF's; other programs write the rest.
_DEFINITIONS = (
    *("crs_wkt", "spatial_ref", "esri_pe_string", "wkt", "epsg_code", "crs"),
    *("proj4", "proj4_params", "proj4string", "proj4text"),
)
# CF has parameters for these systems. On some others, GDAL's writer aborts the process.
_KNOWN_TO_CF = re.compile(
    r'GEOGCS\[|PROJCS\[.*PROJECTION\["(Transverse_Mercator|Albers_Conic_Equal_Area|Sinusoidal'
    r"|Azimuthal_Equidistant|Lambert_Azimuthal_Equal_Area|Lambert_Conformal_Conic_[12]SP"
    r'|Cylindrical_Equal_Area|Mercator_[12]SP|Orthographic|(Polar_)?Stereographic)"'
)


def axis_attributes(unit: str) -> list[dict[str, str]]:
    """The attributes of the coordinates x and y of a map with this unit.

    They have no `axis`, for ParaView takes X and Y for angles, and wraps the map round a sphere.
    """
    if unit == DEGREES:
        return [
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        ]
    units = {"units": unit} if unit else {}
    return [{"standard_name": f"projection_{axis}_coordinate", **units} for axis in "xy"]


@functools.lru_cache
def mapping_attributes(wkt: str) -> Mapping[str, Any]:
    """The attributes of the grid mapping: the WKT, and CF's own parameters where it has them."""
    import rasterio
    import rasterio.shutil

    found: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, session():
        crs, path = rasterio.CRS.from_wkt(wkt), Path(folder, "crs.nc")
        # An extension changes what the parameters mean, as for Web Mercator.
        if not _KNOWN_TO_CF.match(plain := crs.to_wkt()) or "EXTENSION[" in plain:
            return {"crs_wkt": wkt}
        place = {"crs": crs, "transform": rasterio.Affine.scale(2, -2)}
        with rasterio.open("", "w", "MEM", 2, 2, 1, dtype="uint8", **place) as source:
            rasterio.shutil.copy(source, path, driver="netCDF")
        with open_dataset(path) as dataset:
            for variable in dataset.variables.values():
                if "grid_mapping_name" in variable.ncattrs():
                    found = attributes_of(variable)
    return {**_parameters(found), "crs_wkt": wkt}


def _parameters(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The numbers and names that CF defines a projection by."""
    return {
        key: value if isinstance(value, str) else np.asarray(value, np.float64)[()]
        for key, value in attributes.items()
        if np.asarray(value).dtype.kind in "iuf" or (key.endswith("_name") and key != "long_name")
        if not key.startswith("_")
    }


def defines_crs(attributes: Mapping[str, Any]) -> bool:
    return any(key in attributes for key in (*_DEFINITIONS, "grid_mapping_name"))


def crs_of(attributes: Mapping[str, Any], unit: str) -> str | None:
    """The WKT of a grid mapping for coordinates in this unit, or None if it defines no CRS."""
    import netCDF4

    for key in _DEFINITIONS:
        if isinstance(text := attributes.get(key), str):
            with contextlib.suppress(ValueError):
                return as_wkt(text)
    if "grid_mapping_name" not in attributes:
        return None
    parameters = _parameters(attributes)
    if unit in METRES_PER_UNIT:
        # CF gives these in the unit of the coordinates, but GDAL takes them for metres.
        for key in {"false_easting", "false_northing"} & parameters.keys():
            parameters[key] *= METRES_PER_UNIT[unit]
        unit = "m"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "crs.nc")
        with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as dataset:
            for axis, notes in zip("xy", axis_attributes(unit), strict=True):
                dataset.createDimension(axis, 2)
                coordinate = dataset.createVariable(axis, "f8", (axis,))
                coordinate.setncatts(notes)
                coordinate[:] = 0, 1
            dataset.createVariable("crs", "i4").setncatts(parameters)
            dataset.createVariable("u", "i1", ("y", "x")).setncattr("grid_mapping", "crs")
        with open_raster(path, "netCDF") as raster:
            return raster.crs.to_wkt() if raster.crs else None
