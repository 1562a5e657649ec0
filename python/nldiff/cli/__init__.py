"""The `nldiff` command. Each subcommand is a module, whose `register` adds it to the parser."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._support import host, native
from . import example, export, filter, info, plot, reproduce, run

_COMMANDS = (run, example, plot, export, filter, reproduce, info)
_EXIT_ERROR, _EXIT_USAGE = 1, 2
_FIRST_STEPS = """\
to get a first picture:
  nldiff example p-laplacian > case.toml
  nldiff run case.toml -o out.nc --plot out.png

`nldiff COMMAND --help` describes a command."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        options.setdefault("formatter_class", argparse.RawDescriptionHelpFormatter)
        # An abbreviation that works today could clash with a later flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        _report("error", f"{message}; see `{self.prog} --help`")
        raise SystemExit(_EXIT_USAGE)


def _parser() -> _Parser:
    parser = _Parser(
        prog="nldiff",
        description="Solve nonlocal diffusion equations on grids, and filter images.",
        epilog=_FIRST_STEPS,
    )
    parser.add_argument("--version", action="version", version=f"nldiff {native.version}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(subparsers)
    return parser


def _report(label: str, message: object) -> None:
    print(f"nldiff: {label}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _describe(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError) and not isinstance(error, ValueError):
        text = f"out of memory{f' ({text})' if text else ''}; use fewer cells"
    return "; ".join(part for part in (text, *getattr(error, "__notes__", ())) if part)


def _drop_unwritable_output() -> None:
    """Discard output that cannot be written, or Python would retry at exit with a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = sys.argv[1:] if argv is None else list(argv)
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The caller has closed it, as with >&-.
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_WRONLY), "w"))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            try:
                arguments = _parser().parse_args(words or ["--help"])
                status = arguments.run(arguments)
            except SystemExit as request:
                status = request.code
            sys.stdout.flush()
        return int(status or 0)
    except BrokenPipeError:
        return host.EXIT_BROKEN_PIPE
    except KeyboardInterrupt as error:
        _report("interrupted", _describe(error) or "stopped by Ctrl-C")
        return host.EXIT_INTERRUPTED
    except (ValueError, OSError, MemoryError, ArithmeticError, ImportError, Warning) as error:
        _report("error", _describe(error))
        return _EXIT_ERROR
    finally:
        _drop_unwritable_output()
