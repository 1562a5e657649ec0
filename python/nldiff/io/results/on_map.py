"""What sets a result on a map apart: the order of its axes, its gaps and its CF attributes."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.crs import DEGREES
from ..._support.types import Mask
from ...grid import Grid
from ..maps.grid_mapping import axis_attributes, mapping_attributes
from ..maps.netcdf import text_of
from ..maps.sheet import Sheet
from .classic import Variable
from .names import Contents

MAP_AXES = ("y", "x")
GRID_MAPPING = "crs"
CONVENTIONS = "CF-1.8"
# By this ending GDAL knows the dimension of a text, and does not offer the checkpoints as a raster.
CHECKPOINT_DIMENSION = "checkpoint_max_width"


def as_stored(grid: Grid, values: NDArray[Any], mask: Mask | None = None) -> NDArray[Any]:
    """Fields as a file holds them: on a map they are turned, and NaN outside the mask."""
    if not grid._is_map:
        return values
    return (values if mask is None else np.where(mask, values, np.nan)).swapaxes(-1, -2)


def described(
    variables: Mapping[str, Variable], grid: Grid, contents: Contents
) -> dict[str, Variable]:
    """A result's variables with the attributes by which a GIS places them."""
    notes: dict[str, dict[str, Any]] = {"time": {"axis": "T"}}
    notes["x"], notes["y"] = axis_attributes(grid._map_unit or "")
    result, placed = dict(variables), {}
    if grid.crs is not None:
        width, _, west, _, height, edge = Sheet.north_up(grid).transform
        if grid.shape[0] == 1:
            # GDAL turns the rows north up, unless the map has a single column.
            height, edge = -height, grid.origin[1]
        mapping = mapping_attributes(grid.crs)
        transform = f"{west!r} {width!r} 0 {edge!r} 0 {height!r}"
        result[GRID_MAPPING] = Variable((), "i4", {**mapping, "GeoTransform": transform})
        placed = {"grid_mapping": GRID_MAPPING}
    for parts in contents.values():
        # As a coordinate the mask is no raster of its own, so GDAL opens the frames directly.
        masked = {"coordinates": parts["mask"]} if _is_one_word(parts.get("mask", "")) else {}
        for part, name in parts.items():
            gaps = {"_FillValue": np.array(np.nan, variables[name].dtype)} if part != "mask" else {}
            notes[name] = {**gaps, **placed, **(masked if gaps else {})}
    for name, more in notes.items():
        attributes = {**result[name].attributes, **more}
        result[name] = dataclasses.replace(result[name], attributes=attributes)
    return result


def _is_one_word(name: str) -> bool:
    return len(name.split()) == 1


def map_grid(
    dataset: Any, spacing: list[float], origin: list[float], shape: tuple[int, ...]
) -> Grid:
    """The grid of a result that `is_on_map`."""
    mapping = dataset.variables.get(GRID_MAPPING)
    crs = None if mapping is None else text_of(mapping, "crs_wkt") or None
    unit = text_of(dataset.variables["x"], "units")
    grid = Grid(shape, spacing=spacing, origin=origin, crs=crs)
    return grid._as_map(DEGREES if unit.startswith(DEGREES) else unit)


def is_on_map(dataset: Any) -> bool:
    names = [axis_attributes(unit)[0]["standard_name"] for unit in (DEGREES, "")]
    return "x" in dataset.variables and text_of(dataset.variables["x"], "standard_name") in names
