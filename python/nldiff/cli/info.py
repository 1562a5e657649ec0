"""`nldiff info`: what this installation runs on."""

import argparse
import platform
from typing import Any

import numpy as np

from .._support import native
from .._support.limits import format_bytes, memory_limit


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "info",
        help="show the version, the instruction set in use and the threads",
        description="Show the version, the instruction set in use, the threads and the memory.",
        epilog="NLDIFF_CPU_LEVEL (baseline, v3 or v4) caps the instruction set.\n"
        "NLDIFF_NUM_THREADS, or else OMP_NUM_THREADS, caps the threads.",
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> None:
    limit, source = memory_limit()
    facts = {
        "nldiff": native.version,
        "instruction set": f"{native.cpu_level} (built: {', '.join(native.built_levels)})",
        "threads": native.default_threads(),
        "memory limit": f"{format_bytes(limit)} ({source})",
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "NumPy": np.__version__,
    }
    for name, value in facts.items():
        print(f"{name:<17}{value}")
