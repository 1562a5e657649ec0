"""The grid of a case: as [grid] gives it, with the shape of a file, or like a map."""

from .._support.crs import are_alike, name_of
from ..grid import Grid
from ..io.local import reading
from ..io.maps.reader import NOT_A_MAP, locate
from .inputs import Inputs
from .placing import warn_of_degrees
from .table import CaseError, Table

_GEOMETRY = ("shape", "length", "spacing", "origin")


def case_grid(table: Table, sources: list[Table], inputs: Inputs) -> Grid:
    """`sources` are the tables of the fields, of which a file may give the shape."""
    arguments = dict(table.allow((*_GEOMETRY, "crs", "like")).entries)
    if "like" in table:
        return _like_map(table, inputs)
    inputs.placing.has_own_size = "length" in table or "spacing" in table
    if "shape" not in arguments:
        files = [source for source in sources if "file" in source]
        if not files or "crs" in table:
            raise CaseError(
                "grid.shape is missing; add it, or take the grid from a map with like = "
                '"MAP.tif"; without crs, it may be left out when a file gives it'
            )
        arguments["shape"] = inputs.read(files[0]).shape
    with table.blame():
        grid = Grid(**arguments)
    warn_of_degrees(grid, "MAP")
    return grid


def _like_map(table: Table, inputs: Inputs) -> Grid:
    if stray := [key for key in _GEOMETRY if key in table]:
        raise CaseError(
            f"grid has both like and {stray[0]}, but a map gives the whole grid; keep one"
        )
    source, key = table, "like"
    if isinstance(table.get("like"), dict):
        source, key = table.table("like").allow(("file", "variable")), "file"
    path = inputs.path(source, key)
    with source.blame(key), reading(path):
        if (sheet := locate(path, source.get("variable", None))) is None:
            raise ValueError(f"{NOT_A_MAP}, or give grid.spacing for a file without a position")
        grid = sheet.grid()
    if "crs" in table:
        with table.blame():
            named = Grid(grid.shape, spacing=grid.spacing, origin=grid.origin, crs=table.get("crs"))
        if grid.crs and named.crs and not are_alike(grid.crs, named.crs):
            raise CaseError(
                f"grid.crs is {name_of(named.crs)}, but {source.get(key)} is in "
                f"{name_of(grid.crs)}; remove crs, or project the map with gdalwarp -t_srs"
            )
        if grid._map_unit not in ("", named._map_unit):
            raise CaseError(
                f"grid.crs is in {named._map_unit}, but {source.get(key)} is in {grid._map_unit}; "
                "give the CRS that its coordinates are in"
            )
        grid = named
    warn_of_degrees(grid, source.get(key), source.get("variable", None))
    return grid
