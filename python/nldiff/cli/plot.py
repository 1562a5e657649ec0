"""`nldiff plot`: draw a result."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._support.types import Field
from ..io.results.netcdf import ResultFile, StoredField
from ..io.results.store import check_destination
from ..plotting import Series, plot_format, save_plot


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "plot",
        help="draw a result, or animate it",
        description="Draw a result: profiles in 1-D, maps in 2-D and slices in 3-D.\n"
        "A run that is still going, or was stopped, shows the frames that it has saved.",
        epilog="example:\n  nldiff plot out.nc -o out.gif",
    )
    parser.add_argument("result", type=Path, metavar="RESULT.nc", help="what `nldiff run` wrote")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="PICTURE",
        help="a .png, .pdf or .svg, or a .gif to animate",
    )
    parser.add_argument("--species", metavar="NAME", help="draw only this species (default: all)")
    parser.set_defaults(run=_run)


class _WithLastField:
    """The frames of a result, followed by its last field."""

    def __init__(self, field: StoredField) -> None:
        self._field = field

    def __len__(self) -> int:
        return len(self._field) + 1

    def __getitem__(self, index: int) -> Field:
        return self._field[index] if index < len(self._field) else self._field.last()[1]


def check_picture(picture: Path) -> None:
    """Refuse a name under which no picture can be written, before any work is done."""
    plot_format(picture)
    check_destination(picture)


def plot_result(path: Path, picture: Path, species: str | None = None) -> None:
    with ResultFile(path) as result:
        times, has_last = result.times, "t_last" in result.attributes
        if has_last:
            times = np.append(times, result.attribute("t_last"))
        series = [
            Series(_WithLastField(field) if has_last else field, field.mask(), field.name or "u")
            for field in (result.fields if species is None else [result.field(species)])
        ]
        save_plot(picture, result.grid, times, series)
    print(f"Drew {picture}")


def _run(arguments: argparse.Namespace) -> None:
    check_picture(arguments.output)
    plot_result(arguments.result, arguments.output, arguments.species)
