"""Every public name has a NumPy-style docstring, and the examples give what they show.

Examples may take `nd` and `np` as imported.
"""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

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
LONGEST_SIGNATURE = 600
# Of numpydoc's checks: the sections and their order, a summary that is a sentence, every parameter
# with a type and a description, and the result.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "SS03", "RT01", "RT03"}
CHECKS |= {"PR01", "PR02", "PR03", "PR04", "PR07", "PR10"}
OPERATORS = ("__call__", "__add__")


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


def public_objects():
    """Each public function, class, method and property by its path, with the class that has it."""
    for package in (nd, nldiff.mpi, nldiff.paper):
        for name in package.__all__:
            path, found = f"{package.__name__}.{name}", getattr(package, name)
            yield pytest.param(path, found, None, id=path)
            if not inspect.isclass(found):
                continue
            for attribute, member in inspect.getmembers(found):
                is_public = attribute in OPERATORS or not attribute.startswith("_")
                if is_public and (source := documented_at(found, attribute, member)):
                    yield pytest.param(source, member, found, id=f"{path}.{attribute}")


def documented_at(cls, attribute, member):
    """The path of a method or property of ours. An override may inherit its docstring."""
    function = member.fget if isinstance(member, property) else member
    if not (inspect.isroutine(function) and "nldiff" in str(getattr(function, "__module__", ""))):
        return None
    bases = [base for base in cls.__mro__ if attribute in vars(base)]
    base = next((base for base in bases if vars(base)[attribute].__doc__), cls)
    return f"{base.__module__}.{base.__name__}.{attribute}"


def examples(found):
    return "\n".join(NumpyDocString(inspect.getdoc(found) or "")["Examples"])


def lists_its_fields(cls):
    """A class that users only receive may describe its arguments as attributes."""
    fields = NumpyDocString(inspect.getdoc(cls))["Attributes"]
    listed = {name for field in fields for name in field.name.split(", ")}
    return listed >= inspect.signature(cls).parameters.keys()


@pytest.mark.parametrize(("path", "found", "owner"), list(public_objects()))
def test_a_public_name_is_documented(path, found, owner):
    # Properties, and exceptions that take Python's own arguments, have no signature to describe.
    is_class = inspect.isclass(found)
    has_signature = inspect.isroutine(found) or (is_class and inspect.isfunction(found.__init__))
    checks = CHECKS if has_signature else CHECKS - {"PR01", "RT01"}
    if is_class:
        assert found.__doc__, "the docstring is inherited"
        if has_signature and lists_its_fields(found):
            checks = checks - {"PR01"}
    assert [text for code, text in validate(path)["errors"] if code in checks] == []

    if not isinstance(found, property):
        used_by_its_class = owner and f".{path.rpartition('.')[2]}(" in examples(owner)
        assert ">>> " in examples(found) or used_by_its_class, "there is no example"
        assert "+SKIP" not in examples(found), "the example is not run"

    if has_signature:
        signature = str(inspect.signature(found))
        assert len(signature) < LONGEST_SIGNATURE
        # `from __future__ import annotations` keeps aliases from being expanded.
        assert not re.search(r"\b(numpy|collections|typing|nldiff)\.| at 0x", signature), signature
