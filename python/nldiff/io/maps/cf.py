"""Reads one horizontal slice of a variable in a CF NetCDF file."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..._support import checks
from ..._support.types import Float64
from ...grid import Grid
from .cf_axes import horizontal_axes, is_curvilinear, is_numeric, locate_variable
from .netcdf import LIBRARY_ERRORS, open_dataset, text_of, unpack
from .sheet import Sheet, require_room


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with open_dataset(path) as dataset:
            yield dataset
    except LIBRARY_ERRORS as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"it is damaged, or of a rare kind: {cause}") from error


def _variables(group: Any, prefix: str = "") -> dict[str, Any]:
    """The variables of numbers in a group and in those within it, by their paths."""
    found = {prefix + name: one for name, one in group.variables.items() if is_numeric(one)}
    for name, inner in group.groups.items():
        found |= _variables(inner, f"{prefix}{name}/")
    return found


def _maps(dataset: Any) -> dict[str, Any]:
    """The variables that hold maps, without those that only describe others."""
    variables = _variables(dataset)
    describing = {
        name
        for one in variables.values()
        for attribute in ("coordinates", "bounds")
        for name in text_of(one, attribute).split()
    }
    return {
        name: one
        for name, one in variables.items()
        if one.ndim > 1 and one.name not in describing
        if horizontal_axes(one) or is_curvilinear(one)
    }


def _pick_variable(dataset: Any, name: str | None) -> Any:
    variables, maps = _variables(dataset), _maps(dataset)
    if name is not None and name.lstrip("/") in variables:
        return variables[name.lstrip("/")]
    if not maps:
        raise ValueError(
            f"none of its variables ({', '.join(variables)}) has coordinates x and y, or longitude "
            "and latitude; add them, or save the field that you need with numpy.save"
        )
    if name is None and len(maps) == 1:
        return next(iter(maps.values()))
    holds = f"it holds the variable{'s' * (len(maps) > 1)} {', '.join(maps)}"
    if name is None:
        raise ValueError(f'{holds}; pick one, as in variable="{next(iter(maps))}"')
    raise ValueError(f"{holds}, and no {name!r}; {checks.suggest(name, maps)}")


def _indices(variable: Any, plane: list[str], select: Mapping[str, int]) -> tuple[int | slice, ...]:
    """The index of the slice that `select` picks."""
    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    others = {name: size for name, size in sizes.items() if name not in plane}
    for name, index in select.items():
        if name not in others:
            hint = checks.suggest(name, others) if others else "leave select out"
            raise ValueError(f"{variable.name} has no dimension {name!r} to select along; {hint}")
        if others[name]:
            checks.integer(f"the index along {name}", index, -others[name], others[name] - 1)
    if empty := [name for name, size in others.items() if size == 0]:
        raise ValueError(f"{variable.name} has no entry along {empty[0]}; export it again")
    if left := [name for name, size in others.items() if size > 1 and name not in select]:
        listed = " and ".join(f"{others[name]} entries along {name}" for name in left)
        raise ValueError(
            f"{variable.name} has {listed}; pick by index, as in "
            f"select={dict(select) | dict.fromkeys(left, 0)}, or in a case file "
            f"select = {{ {', '.join(f'{name} = 0' for name in left)} }}"
        )
    return tuple(slice(None) if name in plane else int(select.get(name, 0)) for name in sizes)


def locate_cf(path: Path, variable: str | None) -> Sheet:
    """The place of a variable's cells. None need be named if they all have the same."""
    with _opened(path) as dataset:
        if variable is None:
            sheets = {locate_variable(one)[0] for one in _maps(dataset).values()}
            if len(sheets) == 1:
                return sheets.pop()
        return locate_variable(_pick_variable(dataset, variable))[0]


def read_cf(path: Path, name: str | None, select: Mapping[str, int]) -> tuple[Float64, Grid]:
    with _opened(path) as dataset:
        variable = _pick_variable(dataset, name)
        sheet, plane = locate_variable(variable)
        index, itemsize = _indices(variable, plane, select), variable.dtype.itemsize
        chunk = variable.chunking()
        chunk_cells = math.prod(chunk) if isinstance(chunk, list) else 0
        require_room(sheet.shape, itemsize + 8, chunk_cells * itemsize)
        return sheet.field(unpack(variable, variable[index])), sheet.grid()
