"""`nldiff example`: list the example cases, or print one."""

import argparse
from importlib import resources
from typing import Any

from .._support.checks import suggest


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "example",
        help="list the example cases, or print one",
        description="List the example cases, or print one as a start for your own.",
        epilog="example:\n  nldiff example habitat > case.toml",
    )
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example to print")
    parser.set_defaults(run=_run)


def examples() -> dict[str, str]:
    """The text of each example, whose first line is a comment that describes it."""
    files = sorted((resources.files("nldiff") / "examples").iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text(encoding="ascii")
        for file in files
        if file.name.endswith(".toml")
    }


def _run(arguments: argparse.Namespace) -> None:
    texts = examples()
    if arguments.name is None:
        width = max(map(len, texts))
        for name, text in texts.items():
            print(f"{name:<{width}}  {text.splitlines()[0].removeprefix('# ')}")
    elif arguments.name in texts:
        print(texts[arguments.name], end="")
    else:
        raise ValueError(
            f"there is no example {arguments.name!r}; {suggest(arguments.name, texts)}"
        )
