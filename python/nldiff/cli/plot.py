"""`nldiff plot`: draw a result."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._support.types import Field
from ..io.results.netcdf import ResultFile
from ..io.results.store import check_destination
from ..plotting import plot_format, save_plot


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
    parser.set_defaults(run=_run)


class _WithLastField:
    """The frames of a result, followed by its last field."""

    def __init__(self, result: ResultFile) -> None:
        self._result = result

    def __len__(self) -> int:
        return len(self._result) + 1

    def __getitem__(self, index: int) -> Field:
        return self._result[index] if index < len(self._result) else self._result.last()[1]


def check_picture(picture: Path) -> None:
    """Refuse a name under which no picture can be written, before any work is done."""
    plot_format(picture)
    check_destination(picture)


def plot_result(path: Path, picture: Path) -> None:
    with ResultFile(path) as result:
        frames: Any = result
        times = result.times
        if "t_last" in result.attributes:
            frames, times = _WithLastField(result), np.append(times, result.attribute("t_last"))
        save_plot(picture, result.grid, times, frames, result.mask())
    print(f"Drew {picture}")


def _run(arguments: argparse.Namespace) -> None:
    check_picture(arguments.output)
    plot_result(arguments.result, arguments.output)
