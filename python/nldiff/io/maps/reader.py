"""Reads a map from a file, whose kind is told by its content rather than its name."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

from ..._support import checks
from ..._support.types import Float64
from ...grid import Grid
from ..local import reading
from . import netcdf
from .cf import locate_cf, read_cf
from .esri import is_esri, locate_esri, read_esri
from .gdal import TIFF_SIGNATURES
from .geotiff import locate_geotiff, read_geotiff
from .sheet import Sheet

_GEOTIFF, _ESRI, _NETCDF = "a GeoTIFF", "an Esri ASCII grid", "a NetCDF file"
NOT_A_MAP = (
    f"it is not {_GEOTIFF}, {_ESRI} or {_NETCDF}; unpack it if it is an archive, convert "
    "another kind of map with: gdal_translate IN OUT.tif"
)


def _kind(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(4)
    if start in TIFF_SIGNATURES:
        return _GEOTIFF
    if start in netcdf.SIGNATURES:
        return _NETCDF
    return _ESRI if is_esri(path) else None


def locate(path: str | os.PathLike[str], variable: str | None = None) -> Sheet | None:
    """The place of a file's cells, without reading them. None if it is no map."""
    _check_variable(variable)
    with reading(path) as file:
        kind = _kind(file)
        if kind == _NETCDF:
            return locate_cf(file, variable)
        if kind is not None and variable is not None:
            raise ValueError(f"it is {kind}, which has no variables; leave variable out")
        if kind == _GEOTIFF:
            return locate_geotiff(file)
        return locate_esri(file) if kind == _ESRI else None


def _check_variable(variable: object) -> None:
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be a name, got {variable!r}")


def read_map(
    path: str | os.PathLike[str],
    *,
    band: int | None = None,
    variable: str | None = None,
    select: Mapping[str, int] | None = None,
) -> tuple[Float64, Grid]:
    """Read a GeoTIFF, an Esri ASCII grid or a variable of a CF NetCDF file, with its grid.

    Where the file holds several maps and none is picked, the error lists them.

    Parameters
    ----------
    path : str or os.PathLike
        The name of a local file. Its kind is told from its content.
    band : int, optional
        Of a GeoTIFF: the band, counted from 0.
    variable : str, optional
        Of a NetCDF file: the name of the variable.
    select : dict of int, optional
        Of a NetCDF file: an index along each of the variable's other dimensions, as in
        ``{"time": 0}``. The last is -1.

    Returns
    -------
    values : numpy.ndarray
        The map as float64 in physical units, with NaN in the gaps. Axis 0 runs east and axis 1
        north, however the file stores them.
    grid : Grid
        The size of the cells, the south-west corner and the `crs`. A result on this grid is saved
        so that a GIS shows it in place.

    Raises
    ------
    ValueError
        If the file is damaged, or its grid is rotated or unevenly spaced. The message gives the
        GDAL command that resamples it.
    MemoryLimitError
        If the size that the file declares does not fit.

    See Also
    --------
    read_field : Gives the stored values, with rows along axis 0.

    Examples
    --------
    >>> from pathlib import Path
    >>> header = "ncols 3 nrows 2 xllcorner 500 yllcorner 100 cellsize 30 NODATA_value -9999"
    >>> _ = Path("habitat.asc").write_text(header + "\\n1 2 3\\n4 5 -9999\\n")
    >>> values, grid = nd.read_map("habitat.asc")
    >>> values.tolist()
    [[4.0, 1.0], [5.0, 2.0], [nan, 3.0]]
    >>> grid.spacing, grid.origin
    ((30.0, 30.0), (500.0, 100.0))
    """
    _check_variable(variable)
    if band is not None:
        checks.integer("band, which counts from 0,", band, 0)
    if select is not None:
        if not isinstance(select, Mapping) or not all(isinstance(key, str) for key in select):
            raise TypeError(f"select must give indices by name, as {{'time': 0}}, got {select!r}")
        for name, index in select.items():
            checks.integer(f"the index along {name}", index, -(2**63))
    with reading(path) as file:
        if (kind := _kind(file)) is None:
            raise ValueError(f"{NOT_A_MAP}, or read an image or a table with read_field")
        if kind == _NETCDF:
            if band is not None:
                raise ValueError(f"it is {kind}, which has no bands; use variable= and select=")
            return read_cf(file, variable, select or {})
        if variable is not None or select:
            raise ValueError(f"it is {kind}, and variable= and select= are for NetCDF; use band=")
        if kind == _GEOTIFF:
            return read_geotiff(file, band)
        if band:
            raise ValueError(f"it is {kind}, which has only band 0; leave band={band} out")
        return read_esri(file)
