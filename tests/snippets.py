"""Reads the snippets of the README and the docs, and runs them in the current folder."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

from nldiff.cli import main
from nldiff.plotting import figures

ROOT = Path(__file__).parent.parent
# What a snippet starts with these lasts as long as its process.
NEED_A_PROCESS = ("nldiff.mpi", "pyplot")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    """The lines that run nldiff, without the installation that may precede them."""
    lines = "".join(blocks(page, "sh")).replace("pip install . && ", "").splitlines()
    return [line for line in lines if line.startswith("nldiff ")]


@contextlib.contextmanager
def as_a_reader():
    """The command is on the path, and a figure shows only the first and the last frame.

    Each panel takes Matplotlib longer than most runs. Snippets with a process of their own, such
    as the README's first command, draw them all.
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with (
        mock.patch.dict(os.environ, PATH=path),
        mock.patch.multiple(figures, _MOST_FRAMES=2, _MOST_VOLUME_FRAMES=2),
    ):
        yield


def run_process(*words):
    run = subprocess.run(words, capture_output=True, text=True)
    assert run.returncode == 0, f"{words[-1]}\n{run.stderr}"


@as_a_reader()
def run_command(line):
    """In this process, unless the line asks more of the shell than to save the output."""
    command, _, output = line.partition(" > ")
    if re.search(r"[&|;<>$*`#]", command + output):
        run_process("bash", "-c", line)
        return
    with open(output or os.devnull, "w") as file, contextlib.redirect_stdout(file):
        assert main(shlex.split(command)[1:]) == 0, line


@as_a_reader()
def run_python(code):
    if any(module in code for module in NEED_A_PROCESS):
        run_process(sys.executable, "-W", "error::UserWarning", "-c", code)
        return
    with warnings.catch_warnings(action="error", category=UserWarning):
        exec(code, {"__name__": "__main__"})
