"""The examples in the docstrings give what they show. They may take `nd` and `np` as imported."""

import doctest
import importlib
from pathlib import Path

import numpy as np
import pytest

import nldiff as nd

PACKAGE = Path(nd.__file__).parent
MODULES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in file.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(
        importlib.import_module(name), verbose=False, extraglobs={"nd": nd, "np": np}
    )
    assert failed == 0 < attempted
