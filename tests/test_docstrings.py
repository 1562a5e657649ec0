"""The examples in the docstrings give what they show. They may take `nd` and `np` as imported."""

import doctest
import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nldiff as nd
import nldiff.mpi
import nldiff.paper
from nldiff.paper import experiments
from nldiff.paper.setups import table_cells

PACKAGE = Path(nd.__file__).parent
MODULES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in file.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", [name for name in MODULES if not name.startswith("nldiff.mpi")])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A whole table of the paper would take half a minute.
    first_cells = table_cells(nldiff.paper.published_errors(), 4, False)[:10]
    monkeypatch.setattr(experiments, "table_cells", lambda *_: first_cells)
    failed, attempted = doctest.testmod(
        importlib.import_module(name), verbose=False, extraglobs={"nd": nd, "np": np}
    )
    assert failed == 0 < attempted


def test_examples_that_start_mpi():
    """They get a process of their own, since MPI cannot be stopped and started again."""
    code = """
import doctest, sys, nldiff as nd, nldiff.mpi
for name in sys.argv[1:]:
    failed, attempted = doctest.testmod(sys.modules[name], extraglobs={"nd": nd})
    assert failed == 0 < attempted
"""
    names = [name for name in MODULES if name.startswith("nldiff.mpi")]
    assert names
    subprocess.run([sys.executable, "-c", code, *names], check=True, timeout=300)
