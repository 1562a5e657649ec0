"""`nldiff export`: write a result as a GeoTIFF."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._support import checks, native
from .._support.types import Field, Float64
from ..io.destination import check_destination, holds_data
from ..io.maps.geotiff import MOST_BANDS, Band, software_of, write_geotiff
from ..io.results.netcdf import ResultFile, StoredField
from ..io.results.time_units import time_label

_SUFFIXES = (".tif", ".tiff")
_SOFTWARE = "nldiff export"
# A time may be given with the six digits to which plots and messages show it.
_SAME_TIME = 1e-5
_DESCRIPTION = """\
Write a result on a map as a GeoTIFF with a band for each frame, for a GIS.
It has the CRS and the extent of the map, and no data outside the mask.
A run that is still going, or was stopped, gives the frames that it has saved."""


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "export",
        help="write a result as a GeoTIFF",
        description=_DESCRIPTION,
        epilog="example:\n  nldiff export out.nc -o spread.tif --time 20",
    )
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT.nc", help="what `nldiff run` wrote")
    add("-o", "--output", type=Path, required=True, metavar="OUT.tif", help="the file to write")
    add("--time", type=float, metavar="T", help="write only the frame at this time")
    add("--species", metavar="NAME", help="the species to write, if there are several")
    add("--overwrite", action="store_true", help="replace OUT.tif even if it is no earlier export")
    parser.set_defaults(run=_run)


def _check_output(output: Path, result: Path, overwrite: bool) -> None:
    if output.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"an export is a GeoTIFF, so end {output} in .tif")
    check_destination(output)
    if output.exists() and output.samefile(result):
        raise ValueError(f"{output} is the result itself; write to another name")
    if holds_data(output) and not overwrite and not software_of(output).startswith(_SOFTWARE):
        raise ValueError(
            f"{output} exists, and is no earlier export; add --overwrite to replace it"
        )


def _pick_species(result: ResultFile, species: str | None) -> StoredField:
    names = [str(field.name) for field in result.fields]
    if species is None and len(names) > 1:
        raise ValueError(
            f"{result.path} holds the species {', '.join(names)}; name one, as in "
            f"--species {names[0]}"
        )
    return result.field(species)


def _pick_time(path: str, times: Float64, t: float) -> int:
    nearest = int(np.argmin(np.abs(times - checks.number("--time", t))))
    if abs(times[nearest] - t) > _SAME_TIME * abs(t):
        around = [*times[times < t][-1:], *times[times > t][:1]]
        raise ValueError(
            f"{path} has no frame at t = {t:g}; its {len(times)} frames run from {times[0]:g} to "
            f"{times[-1]:g}, so try --time {' or '.join(f'{one:g}' for one in around)}"
        )
    return nearest


def _run(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    _check_output(output, arguments.result, arguments.overwrite)
    with ResultFile(arguments.result) as result:
        field, grid = _pick_species(result, arguments.species), result.grid
        if grid.ndim != 2:
            raise ValueError(
                f"a GeoTIFF has 2 axes, but {result.path} has the shape {grid.shape}; "
                "draw it with `nldiff plot`, or open it in ParaView"
            )
        times, frames, mask = result.times_to_last, field.frames_to_last(), field.mask()
        if not len(times):
            raise ValueError(f"{result.path} holds no frame yet; finish its run with --resume")
        chosen: Any = range(len(times))
        if arguments.time is not None:
            chosen = [_pick_time(result.path, times, arguments.time)]
        if len(chosen) > MOST_BANDS:
            raise ValueError(
                f"{result.path} has {len(chosen)} frames, but a GeoTIFF holds at most {MOST_BANDS} "
                "bands; pick one with --time"
            )
        if not grid._is_map:
            checks.warn(
                f"{result.path} is not on a map, so {output} has the grid's own coordinates and no "
                'CRS; to place a case, give it [grid] like = "MAP.tif"',
                UserWarning,
            )
        units = {"time_units": result.time_units} if result.time_units else {}
        bands = [
            Band(time_label(t, result.time_units), {"time": repr(t), **units})
            for t in times[chosen].tolist()
        ]

        def values(band: int) -> Field:
            frame = frames[chosen[band]]
            return frame if mask is None else np.where(mask, frame, np.nan)

        write_geotiff(output, grid, bands, values, field.dtype, f"{_SOFTWARE} {native.version}")
    print(f"Wrote {len(bands)} band{'s' * (len(bands) > 1)} to {output}")
