"""Writes the maps that tests read, and reads results as a GIS does."""

import netCDF4
import numpy as np
import rasterio

UTM = "EPSG:32631"
LOCAL = 'LOCAL_CS["Réseau local",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
# Cells of 30 by 20 m, north up.
TRANSFORM = rasterio.Affine(30, 0, 400_000.1, 0, -20, 5_000_100.3)
# 5 rows of 7 cells, as a viewer shows them.
ROWS = np.arange(1.0, 36).reshape(5, 7)
GAPS = np.isin(ROWS, (2, 13, 29))


def eastward(rows):
    """Rows that run from north to south, with axis 0 running east and axis 1 north."""
    return np.asarray(rows)[::-1].T


FIELD = eastward(np.where(GAPS, np.nan, ROWS))


def write_raster(path, rows=None, *, transform=TRANSFORM, crs=UTM, driver="GTiff", **options):
    """Write one band or several with GDAL; by default `ROWS` with `GAPS`."""
    if rows is None:
        rows, options = np.where(GAPS, -9999, ROWS), {"nodata": -9999, **options}
    bands = rows.reshape(-1, *rows.shape[-2:])
    count, height, width = bands.shape
    place = {"transform": transform, "crs": crs, "dtype": bands.dtype.name}
    with rasterio.open(path, "w", driver, width, height, count, **place, **options) as file:
        file.write(bands)
    return path


def write_netcdf(path, variables, file_format="NETCDF4"):
    """`variables` has (dimensions, stored numbers, attributes) by name."""
    with netCDF4.Dataset(path, "w", format=file_format) as data:
        for name, (dimensions, values, attributes) in variables.items():
            values, attributes = np.asarray(values), dict(attributes)
            for dimension, size in zip(dimensions, values.shape, strict=True):
                if dimension not in data.dimensions:
                    data.createDimension(dimension, None if dimension == "time" else size)
            fill = attributes.pop("_FillValue", None)
            variable = data.createVariable(name, values.dtype, dimensions, fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[...] = values
    return path


def gdal_view(path):
    """The bands with NaN where GDAL masks them, the bounds and the CRS."""
    with rasterio.open(path) as file:
        bands = file.read(masked=True).astype(float).filled(np.nan)
        scales, offsets = (np.reshape(v, (-1, 1, 1)) for v in (file.scales, file.offsets))
        return bands * scales + offsets, tuple(file.bounds), file.crs


def bounds_of(grid):
    return (*grid.origin, *np.add(grid.origin, grid.length))
