"""`nldiff reproduce`: the paper's experiments."""

import argparse
import sys
from pathlib import Path
from typing import Any

from ..paper.experiments import EXPERIMENTS, reproduce
from ..paper.tables import cost_markdown, error_markdown


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="run the experiments of the paper",
        description='Run the experiments of G. Galiano, "Error analysis of some nonlocal\n'
        'diffusion discretization schemes". 1 to 3 time the schemes and draw the figures;\n'
        "4 and 5 compute the error tables. Each finished case is saved in DIR/cases, and\n"
        "the same command picks up where it stopped.",
        epilog="example:\n  nldiff reproduce 4 5 --full -o paper",
    )
    parser.add_argument(
        "experiments", type=int, nargs="*", metavar="N", help="any of 1 2 3 4 5 (all)"
    )
    parser.add_argument(
        "--full", action="store_true", help="all of the paper's cases, not only the coarser grids"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write to"
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    chosen, folder = arguments.experiments or EXPERIMENTS, arguments.output
    try:
        records = reproduce(folder, chosen, full=arguments.full, progress=sys.stderr.isatty())
    except KeyboardInterrupt:
        raise KeyboardInterrupt("finished cases are saved; the same command goes on") from None
    for experiment in sorted(records.keys() & {1, 2, 3}):
        print(cost_markdown(experiment, records[experiment]))
    if cells := records.get(4, []) + records.get(5, []):
        print(error_markdown(cells))
    scope = "" if arguments.full else " This was a subset; --full runs every case."
    print(f"Wrote the results to {folder}.{scope}")
