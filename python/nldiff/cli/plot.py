"""`nldiff plot`: draw a result."""

import argparse
from pathlib import Path
from typing import Any

from ..io.destination import check_destination
from ..io.results.netcdf import ResultFile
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


def check_picture(picture: Path) -> None:
    """Refuse a name under which no picture can be written, before any work is done."""
    plot_format(picture)
    check_destination(picture)


def plot_result(path: Path, picture: Path, species: str | None = None) -> None:
    with ResultFile(path) as result:
        series = [
            Series(field.frames_to_last(), field.mask(), field.name or "u")
            for field in (result.fields if species is None else [result.field(species)])
        ]
        save_plot(picture, result.grid, result.times_to_last, series, result.time_units)
    print(f"Drew {picture}")


def _run(arguments: argparse.Namespace) -> None:
    check_picture(arguments.output)
    plot_result(arguments.result, arguments.output, arguments.species)
