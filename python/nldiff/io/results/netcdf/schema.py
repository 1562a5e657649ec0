"""The dimensions, variables and attributes that a result file declares."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ....grid import Grid
from .. import on_map
from ..classic import Layout, Variable
from ..names import Contents, name_variables

# Only species and maps need the second format. All else keeps the first, which every release reads.
FIRST_FORMAT, SECOND_FORMAT = 1, 2
AXES = ("x", "y", "z")
# The characters of a checkpoint, and those that each named species adds.
CHECKPOINT_LENGTH, _CHECKPOINT_PER_SPECIES = 512, 256


def result_contents(grid: Grid, masked: Mapping[str | None, bool], last: bool = False) -> Contents:
    """The variables for these species, of which `masked` tells whether each has a mask."""
    parts = {name: ["frames", *["mask"] * mask, *["last"] * last] for name, mask in masked.items()}
    taken = ["time", *AXES[: grid.ndim], "checkpoint", _checkpoint_dimension(grid)]
    return name_variables(parts, taken + [on_map.GRID_MAPPING] * grid._is_map)


def _checkpoint_dimension(grid: Grid) -> str:
    return on_map.CHECKPOINT_DIMENSION if grid._is_map else "checkpoint_length"


def stored_axes(ndim: int, is_map: bool) -> tuple[str, ...]:
    return on_map.MAP_AXES if is_map else AXES[:ndim]


def result_layout(
    grid: Grid,
    dtype: np.dtype[Any],
    attributes: Mapping[str, Any],
    contents: Contents,
    *,
    checkpoints: bool = False,
    time_units: str | None = None,
) -> Layout:
    """The declarations of a result."""
    axes, code = stored_axes(grid.ndim, grid._is_map), dtype.str[1:]
    lengths = dict(zip(AXES, grid.shape, strict=False))
    dimensions: dict[str, int | None] = {"time": None, **{axis: lengths[axis] for axis in axes}}
    variables = {axis: Variable((axis,), "f8") for axis in lengths}
    # ParaView knows time by either attribute, and never by the dimension's name.
    timed = {} if time_units is None else {"units": time_units, "axis": "T"}
    variables["time"] = Variable(("time",), "f8", timed)
    for parts in contents.values():
        variables[parts["frames"]] = Variable(("time", *axes), code)
        if "mask" in parts:
            # xarray reads a byte variable with this `dtype` attribute as booleans.
            notes = {"long_name": "in the domain", "dtype": "bool"}
            variables[parts["mask"]] = Variable(axes, "i1", notes)
        if "last" in parts:
            notes = {"long_name": f"{parts['frames']} at the time t_last"}
            variables[parts["last"]] = Variable(axes, code, notes)
    named = 0 if None in contents else len(contents)
    if checkpoints:
        text = _checkpoint_dimension(grid)
        dimensions[text] = CHECKPOINT_LENGTH + named * _CHECKPOINT_PER_SPECIES
        variables["checkpoint"] = Variable(
            ("time", text), "S1", {"long_name": "what resumes the run, as JSON"}
        )
    common: dict[str, Any] = {
        "nldiff_format": np.int32(SECOND_FORMAT if named or grid._is_map else FIRST_FORMAT),
        "spacing": np.array(grid.spacing),
        "origin": np.array(grid.origin),
    }
    if named:
        common["species"] = json.dumps(contents)
    if grid._is_map:
        variables = on_map.described(variables, grid, contents)
        common["Conventions"] = on_map.CONVENTIONS
    return Layout(dimensions, variables, {**common, **attributes})
