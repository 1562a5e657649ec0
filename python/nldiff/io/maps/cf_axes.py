"""Finds the horizontal axes of a CF NetCDF variable, and from them the place of its cells."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._support import checks
from ..._support.crs import DEGREES, METRES_PER_UNIT, unit_of
from ..._support.limits import require_memory
from .grid_mapping import crs_of, defines_crs
from .netcdf import attributes_of, text_of, unpack
from .sheet import SAME_PLACE, WARP, Sheet

# How the coordinates x and y are known: by standard name, by unit, by `axis`, or else by name.
_STANDARD_NAMES = (
    ("longitude", "projection_x_coordinate", "grid_longitude"),
    ("latitude", "projection_y_coordinate", "grid_latitude"),
)
_ANGLES = (re.compile(r"degrees?_?e(ast)?", re.I), re.compile(r"degrees?_?n(orth)?", re.I))
_ANGLE_NAMES = (("longitude", "lon", "long"), ("latitude", "lat"))
_LENGTH_NAMES = (("x", "easting", "east"), ("y", "northing", "north"))
_SPELLINGS = {r"met(er|re)s?": "m", r"kilomet(er|re)s?": "km", r"foot|feet": "ft"}
# A unit of length may be a multiple of another, as in "100 km".
_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?)?\s*(.*)", re.S)
# The two feet differ by less than this share, and files call either of them a foot.
_SAME_UNIT = 1e-5
_FULL_TURN = 360.0


class Axis(NamedTuple):
    """A horizontal dimension of a variable, with the variable that holds its coordinates."""

    dimension: str
    coordinate: Any


def _visible(variable: Any) -> Iterator[Any]:
    """The variables of a variable's group, and of those around it."""
    group = variable.group()
    while group is not None:
        yield from group.variables.values()
        group = group.parent


def _named(variable: Any, attribute: str) -> list[Any]:
    """The variables that an attribute names."""
    names = text_of(variable, attribute).replace(":", " ").split()
    return [other for name in names for other in _visible(variable) if other.name == name]


def is_numeric(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "iuf"


def _direction(coordinate: Any) -> int | None:
    """0 for a coordinate that runs east, 1 for one that runs north, and None for any other."""
    for k in (0, 1):
        is_standard = text_of(coordinate, "standard_name") in _STANDARD_NAMES[k]
        is_angle = _ANGLES[k].fullmatch(text_of(coordinate, "units"))
        if is_standard or is_angle or text_of(coordinate, "axis").upper() == "XY"[k]:
            return k
    name = coordinate.name.lower()
    return next((k for k in (0, 1) if name in _ANGLE_NAMES[k] + _LENGTH_NAMES[k]), None)


def _unit(coordinate: Any) -> str:
    unit = text_of(coordinate, "units")
    is_named = coordinate.name.lower() in _ANGLE_NAMES[0] + _ANGLE_NAMES[1]
    is_standard = text_of(coordinate, "standard_name").endswith("itude")
    if unit.lower().startswith("degree") or (not unit and (is_named or is_standard)):
        return DEGREES
    return _symbol(unit)


def _symbol(unit: str) -> str:
    return next(
        (short for long, short in _SPELLINGS.items() if re.fullmatch(long, unit, re.I)), unit
    )


def _metres(unit: str) -> float | None:
    """The length of a unit, or None if it is no known unit of length."""
    count, name = _MULTIPLE.findall(unit)[0]
    length = METRES_PER_UNIT.get(_symbol(name))
    return length and length * float(count or 1)


def horizontal_axes(variable: Any) -> tuple[Axis, Axis] | None:
    """The axes x and y of a variable, or None unless it has both."""
    found: dict[int, Axis] = {}
    lines = [other for other in _visible(variable) if other.ndim == 1 and is_numeric(other)]
    for dimension in variable.dimensions:
        along = [line for line in lines if line.dimensions == (dimension,)]
        # A coordinate usually has the name of its dimension.
        for line in sorted(along, key=lambda line: line.name != dimension):
            if (direction := _direction(line)) is not None:
                found.setdefault(direction, Axis(dimension, line))
                break
    return (found[0], found[1]) if len(found) == 2 else None


def _has_geolocation(variable: Any) -> bool:
    """Whether there is a longitude and a latitude for each of a variable's cells."""
    planes = [other for other in _visible(variable) if other.ndim > 1 and other is not variable]
    own = (p for p in planes if set(p.dimensions) <= set(variable.dimensions))
    return {0, 1} <= {_direction(plane) for plane in own if _unit(plane) == DEGREES}


def is_curvilinear(variable: Any) -> bool:
    """Whether a variable is placed only by a longitude and a latitude for each of its cells."""
    if not _has_geolocation(variable):
        return False
    axes = horizontal_axes(variable)
    # Coordinates without a unit or a projection only number the cells.
    return axes is None or not (_unit(axes[0].coordinate) or _named(variable, "grid_mapping"))


def _remedy(variable: Any, flags: str) -> str:
    return f"resample it with: {WARP} {flags} NETCDF:IN:{variable.name} OUT.tif"


def _declared_edges(
    variable: Any, mapping: dict[str, Any], k: int, count: int
) -> Iterator[tuple[float, float]]:
    """The corner and the step along x or y that nldiff or GDAL has noted beside the coordinates."""
    notes = attributes_of(variable.group())
    with contextlib.suppress(KeyError, IndexError, ValueError, TypeError):
        if "nldiff_format" in notes:
            yield float(notes["origin"][k]), float(notes["spacing"][k])
    with contextlib.suppress(KeyError, ValueError, AttributeError):
        x, width, _, y, _, height = map(float, mapping["GeoTransform"].split())
        edge, step = (y, height) if k else (x, width)
        yield edge, step
        # GDAL notes the northern edge even where it stores the southern row first.
        yield edge + count * step, -step


def _edge_and_step(
    variable: Any, axis: Axis, mapping: dict[str, Any], k: int
) -> tuple[float, float]:
    """The outer edge of the first cell along an axis, and the signed step to the next."""
    line = axis.coordinate
    require_memory(48 * line.size, f"the declared {line.size} values of {line.name}", "crop it")
    centres = unpack(line, line[:], limits=False)
    if not centres.size or not np.isfinite(centres).all():
        raise ValueError(f"its coordinate {line.name} is empty or has gaps; export it again")
    is_longitude = k == 0 and _unit(line) == DEGREES
    rounding = np.finfo(line.dtype).eps * np.abs(centres).max() if line.dtype.kind == "f" else 0
    halves = np.arange(centres.size) + 0.5

    def fits(edge: float, step: float) -> bool:
        misfit = np.abs(edge + halves * step - centres).max()
        return bool(step and misfit <= max(SAME_PLACE * abs(step), rounding))

    for edge, step in _declared_edges(variable, mapping, k, centres.size):
        if fits(edge, step):
            return edge, step
    if is_longitude:
        wraps = centres.size > 2 and np.abs(np.diff(centres)).max() > _FULL_TURN / 2
        centres = np.unwrap(centres, period=_FULL_TURN) if wraps else centres
        # As in GDAL, a map that lies or wraps beyond 180° east is placed west of Greenwich.
        if (centres.max() if wraps else centres.min()) > _FULL_TURN / 2:
            centres -= _FULL_TURN
    if centres.size > 1:
        step = float(centres[-1] - centres[0]) / (centres.size - 1)
    elif (bounds := _named(line, "bounds")) and bounds[0].size == 2:
        step = float(np.ptp(unpack(bounds[0], bounds[0][:])))
    else:
        raise ValueError(
            f"it has one cell along {line.name}, whose size it does not give; add CF bounds"
        )
    if not fits(edge := float(centres[0]) - step / 2, step):
        steps = np.diff(centres) if centres.size > 1 else np.array([step])
        remedy = _remedy(variable, "-geoloc")
        if _unit(line) != DEGREES and not _has_geolocation(variable):
            remedy = (
                "interpolate it to even steps, as with xarray's interp, or give it a longitude "
                f"and a latitude for each cell and {remedy}"
            )
        raise ValueError(
            f"{line.name} is unevenly spaced, with steps from {steps.min():.6g} to "
            f"{steps.max():.6g}; {remedy}"
        )
    return edge, step


def _mapping(variable: Any) -> dict[str, Any]:
    """The attributes that give a variable's CRS."""
    # xarray's arithmetic drops `grid_mapping`, and keeps the mapping as a coordinate.
    others = (*_named(variable, "coordinates"), variable)
    holders = _named(variable, "grid_mapping") or [
        other for other in others if defines_crs(attributes_of(other))
    ]
    return attributes_of(holders[0]) if holders else {}


def locate_variable(variable: Any) -> tuple[Sheet, list[str]]:
    """The place of a variable's cells, and its two horizontal dimensions in their stored order."""
    axes = horizontal_axes(variable)
    if is_curvilinear(variable):
        raise ValueError(
            f"the grid of {variable.name} is curved or rotated, with a longitude and a latitude "
            f"for each cell; {_remedy(variable, '-geoloc')}"
        )
    if axes is None:
        raise ValueError(
            f"{variable.name} has the dimensions ({', '.join(variable.dimensions)}), among which "
            "no two have coordinates x and y, or longitude and latitude; add them"
        )
    mapping = _mapping(variable)
    is_turned = text_of(axes[0].coordinate, "standard_name") == "grid_longitude"
    if is_turned or str(mapping.get("grid_mapping_name")).startswith("rotated"):
        raise ValueError(
            f"the grid of {variable.name} has a rotated pole, so its axes do not run east and "
            f"north; {_remedy(variable, _from_rotated_pole(mapping))}"
        )
    unit = _unit(axes[0].coordinate)
    crs = crs_of(mapping, unit)
    if crs is None and "grid_mapping_name" in mapping:
        name = mapping["grid_mapping_name"]
        checks.warn(f"{variable.name} has no CRS, since GDAL knows no {name!r}", UserWarning)
    elif not mapping and (name := text_of(variable, "grid_mapping")):
        checks.warn(
            f"{variable.name} has no CRS, since the file lacks its grid mapping {name!r}; "
            "save that variable with it",
            UserWarning,
        )
    (x, width), (y, height) = (
        np.multiply(
            _edge_and_step(variable, axis, mapping, k), _factor(variable, axis, crs, unit)
        ).tolist()
        for k, axis in enumerate(axes)
    )
    stored = sorted(axes, key=lambda axis: variable.dimensions.index(axis.dimension))
    is_x_first = stored[0] is axes[0]
    transform = (0, width, x, height, 0, y) if is_x_first else (width, 0, x, 0, height, y)
    shape = (stored[0].coordinate.size, stored[1].coordinate.size)
    return Sheet(shape, transform, crs, unit), [axis.dimension for axis in stored]


def _from_rotated_pole(mapping: dict[str, Any]) -> str:
    """gdalwarp's options for such a grid, which GDAL misplaces if the file names no ellipsoid."""
    try:
        latitude, longitude = (float(mapping[f"grid_north_pole_{k}itude"]) for k in ("lat", "long"))
        spin = float(mapping.get("north_pole_grid_longitude", 0))
    except (KeyError, TypeError, ValueError):
        return "-geoloc"
    pole = f"+o_lat_p={latitude:.10g} +o_lon_p={spin:.10g} +lon_0={longitude + 180:.10g}"
    return f'-s_srs "+proj=ob_tran +o_proj=longlat {pole} +datum=WGS84" -t_srs EPSG:4326'


def _factor(variable: Any, axis: Axis, crs: str | None, unit_of_x: str) -> float:
    """What turns an axis' coordinates into the unit of the CRS, or else into that of x."""
    name, given = axis.coordinate.name, _unit(axis.coordinate)
    wanted = unit_of_x if crs is None else unit_of(crs)
    if not given or not wanted or given == wanted:
        return 1.0
    if (ours := _metres(given)) and (theirs := _metres(wanted)):
        return 1.0 if math.isclose(ours, theirs, rel_tol=_SAME_UNIT) else ours / theirs
    conflict = f"{name} is in {given}, but {'its CRS' if crs else 'the other axis'} is in {wanted}"
    if DEGREES in (given, wanted) or given.startswith("rad"):
        remedy = f", or {_remedy(variable, '-t_srs EPSG:4326')}" if crs else ""
        raise ValueError(f"{conflict}; correct the one that is wrong{remedy}")
    checks.warn(f"{conflict}, and the two are taken as equal; give both in m or km", UserWarning)
    return 1.0
