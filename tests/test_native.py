"""The choice of instruction set and of threads, and what an installation carries."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import nldiff as nd
from nldiff._support import native

TESTS = Path(__file__).parent


def python(*arguments, prefix=(), **environment):
    command = [*prefix, sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    "level", native.built_levels[: native.built_levels.index(native.cpu_level)]
)
def test_each_lower_instruction_set_gives_the_defining_sums(level):
    chosen = python(
        "-c", "import nldiff; print(nldiff._support.native.cpu_level)", NLDIFF_CPU_LEVEL=level
    )
    assert chosen.stdout.split() == [level]
    files = [TESTS / f"test_{name}.py" for name in ("schemes", "ranges", "tolerance")]
    files.append(TESTS / "filters" / "test_bilateral.py")
    slow = "threads or fisher or any_field or default_tol or explain or order"
    # Boundaries are filled in before any loop over vectors, which sees only values and gaps.
    slow += " or ((wide_kernels or mass_is) and not neumann) or (boundaries_and and -False-)"
    run = python(
        "-m",
        "pytest",
        "-q",
        "-k",
        f"not ({slow})",
        *files,
        NLDIFF_CPU_LEVEL=level,
        PYTEST_ADDOPTS="",
    )
    assert run.returncode == 0, run.stdout[-3000:]


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu"
)
@pytest.mark.skipif("baseline" not in native.built_levels, reason="needs the baseline build")
def test_a_processor_without_avx():
    code = """
import nldiff as nd
op = nd.Operator(nd.Grid(3), nd.Stencil([1, 0, 1]), nd.PLaplacian(3))
print(nd._support.native.cpu_level, *op([0, 1, 3]))
"""
    run = python("-c", code, prefix=["qemu-x86_64", "-cpu", "Nehalem"])
    assert run.stdout.split() == ["baseline", "1.0", "3.0", "-4.0"], run.stderr


def test_an_unknown_instruction_set_is_refused():
    assert (
        "ImportError: NLDIFF_CPU_LEVEL is 'avx'"
        in python("-c", "import nldiff", NLDIFF_CPU_LEVEL="avx").stderr
    )
    command = python("-m", "nldiff", "info", NLDIFF_CPU_LEVEL="avx")
    assert (command.returncode, len(command.stderr.splitlines())) == (1, 1)


def test_threads_follow_the_environment(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.setattr("nldiff._support.host.cpu_quotas", tuple)
    for ours, openmp, expected in [("", "", 8), ("", "3,2", 3), ("5", "3", 5), ("64", "", 8)]:
        monkeypatch.setenv("NLDIFF_NUM_THREADS", ours)
        monkeypatch.setenv("OMP_NUM_THREADS", openmp)
        assert native.default_threads() == expected
    monkeypatch.setenv("NLDIFF_NUM_THREADS", "all")
    with pytest.raises(ValueError, match="NLDIFF_NUM_THREADS is 'all'"):
        native.default_threads()


def test_the_headers_are_installed():
    assert (Path(nd.get_include()) / "nldiff" / "nldiff.hpp").is_file()
