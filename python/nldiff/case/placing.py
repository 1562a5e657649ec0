"""Checks that the maps of a case lie on its grid, and warns where their place is ignored."""

import math
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support import checks
from .._support.crs import DEGREES, code_of, known_to_differ, name_of
from .._support.types import Float64
from ..grid import Grid
from ..io.maps.reader import locate
from ..io.maps.sheet import SAME_PLACE, WARP, Sheet, describe
from ..io.results.netcdf import is_result, result_grid
from .table import Table

_UTM_ZONES, _UTM_NORTH, _UTM_SOUTH = 60, 32600, 32700


class _Stored(NamedTuple):
    """A map that was read cell by cell. `corners` are those of the array that the case sees."""

    name: str
    corners: Float64
    crs: str | None


def _box(grid: Grid) -> Float64:
    return np.array([grid.origin, np.add(grid.origin, grid.length)])


def is_same_place(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same cells, and no CRSs that are known to differ."""
    if first.shape != second.shape or known_to_differ(first.crs, second.crs):
        return False
    return bool((np.abs(_box(first) - _box(second)) <= SAME_PLACE * np.array(first.spacing)).all())


class Placing:
    """Remembers the maps of a case. `has_own_size` is whether [grid] gives a length or spacing."""

    def __init__(self) -> None:
        self.has_own_size = True
        self._first: _Stored | None = None
        self._known_crs: tuple[str, str] | None = None
        self._warned: set[str] = set()

    def require_on(self, grid: Grid, sheet: Sheet, name: str) -> None:
        """Refuse a map whose cells are not those of the grid."""
        try:
            own = sheet.grid()
        except ValueError:
            return  # Reading the map gives the cause, with the name of its file.
        if not is_same_place(grid, own):
            extent = " ".join(f"{edge:.15g}" for edge in _box(grid).ravel())
            reproject = f" -t_srs {_target(grid)}" if known_to_differ(own.crs, grid.crs) else ""
            raise ValueError(
                f"{name} does not lie on the grid: it has {describe(own)}, and the grid has "
                f"{describe(grid)}; resample it with: {WARP}{reproject} -te {extent} "
                f"-ts {grid.shape[0]} {grid.shape[1]} {shlex.quote(name)} OUT.tif"
            )
        # Where the grid has no CRS, the maps must still agree among themselves.
        if own.crs is not None:
            other, crs = self._known_crs = self._known_crs or (name, own.crs)
            if known_to_differ(crs, own.crs):
                raise ValueError(
                    f"{name} is in {name_of(own.crs)}, but {other} is in {name_of(crs)}; "
                    "bring them into one CRS with gdalwarp -t_srs"
                )

    def note_stored(self, grid: Grid, table: Table, path: Path) -> None:
        """Warn if a file that was read cell by cell may not lie as the case takes it."""
        name, as_map = table.get("file"), table.get("as_map", None)
        if grid._is_map:
            if as_map is None and path.suffix.lower() != ".npy":
                self._warn(
                    f"{name} has no position, so its rows were taken to follow one another "
                    "eastward; add as_map = true if it is laid out as a map, or else as_map = false"
                )
        elif (sheet := _stored_sheet(path)) is not None:
            start, down, across = sheet.corners()
            corners = [down, down + across - start, start] if as_map else [start, down, across]
            self._compare(grid, _Stored(name, np.array(corners), sheet.crs), sheet.shape, as_map)

    def _compare(self, grid: Grid, new: _Stored, shape: tuple[int, int], as_map: bool) -> None:
        counts = shape[::-1] if as_map else shape
        cell = np.hypot(*(new.corners[1:] - new.corners[0]).T) / counts
        remedy = f'add [grid] like = "{new.name}" to read the maps in place'
        if self._first is None:
            self._first = new
            if not self.has_own_size:
                self._warn(
                    f"{new.name} has cells of {cell[0]:.6g} by {cell[1]:.6g}, but the case ignores "
                    f"that and gives every axis the length 1; {remedy}, or give grid.spacing"
                )
            return
        first = self._first
        is_shifted = np.abs(new.corners - first.corners).max() > SAME_PLACE * cell.min()
        if is_shifted or known_to_differ(new.crs, first.crs):
            self._warn(
                f"{new.name} and {first.name} were combined cell by cell, but lie differently: the "
                f"one runs {_span(new)}, and the other {_span(first)}; {remedy}"
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            checks.warn(message, UserWarning)


def _stored_sheet(path: Path) -> Sheet | None:
    """The place of the array that `read_field` gives, if the file tells it."""
    try:
        if not is_result(path):
            return locate(path)
        grid = result_grid(path)
    except ValueError:  # The values could be read, and the case needs no more of the file.
        return None
    if not grid._is_map:
        return None
    (west, south), (width, height) = grid.origin, grid.spacing
    return Sheet((grid.shape[0], grid.shape[1]), (0, width, west, height, 0, south), grid.crs)


def _span(stored: _Stored) -> str:
    start, down, across = stored.corners
    first, last = (f"({x:.10g}, {y:.10g})" for x, y in (start, down + across - start))
    return f"from {first} to {last}" + (f" in {name_of(stored.crs)}" if stored.crs else "")


def _target(grid: Grid) -> str:
    return code_of(grid.crs or "") or "CRS_OF_THE_GRID"


def warn_of_degrees(grid: Grid, name: str, variable: str | None = None) -> None:
    """Warn if a case's grid is in longitude and latitude. `name` is that of its map."""
    if grid._map_unit != DEGREES:
        return
    longitude, latitude = _box(grid).mean(axis=0)
    zone = math.floor((longitude + 180) % 360 / 360 * _UTM_ZONES) + 1
    code = (_UTM_NORTH if latitude >= 0 else _UTM_SOUTH) + zone
    raster = shlex.quote(name if variable is None else f"NETCDF:{name}:{variable}")
    source = "" if grid.crs else " -s_srs EPSG:4326"
    checks.warn(
        f"the grid is in degrees, so its cells are neither equal nor square on the ground: at "
        f"latitude {latitude:.3g} a degree east is {abs(math.cos(math.radians(latitude))):.1%} of "
        "a degree north, and a kernel's size is in degrees too; project the map first, as with: "
        f"{WARP}{source} -t_srs EPSG:{code} {raster} OUT.tif",
        UserWarning,
    )
