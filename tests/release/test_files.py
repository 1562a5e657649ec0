"""Results that the release wrote open, and the runs that it left unfinished resume."""

import shutil

import numpy as np
import pytest

import nldiff as nd
from nldiff.cli import main

from .samples import DATA, assert_close


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "runs", tmp_path / "runs"))


@pytest.mark.filterwarnings("ignore:.*was begun by")
@pytest.mark.parametrize(("name", "error"), [("reaction", 1e-3), ("cusp", 1e-3), ("euler", 1e-10)])
def test_an_interrupted_run_resumes(name, error, capsys):
    begun = nd.load(f"{name}.nc")
    assert len(begun.times) == 3
    assert main(["run", f"{name}.toml", "-o", f"{name}.nc", "--resume"]) == 0
    assert f"from t = {begun.times[-1]:g}" in capsys.readouterr().out

    ended, expected = nd.load(f"{name}.nc"), np.load("ends.npz")[name]
    np.testing.assert_array_equal(ended.frames[:3], begun.frames)
    np.testing.assert_allclose(ended.times, np.arange(9) * begun.times[1])
    assert ended.stats.steps > begun.stats.steps
    assert_close(ended.u, expected, error)


def test_a_changed_input_is_still_noticed(capsys):
    np.save("food.npy", 2 * np.load("food.npy"))
    assert main(["run", "reaction.toml", "-o", "reaction.nc", "--resume"]) == 1
    assert "food.npy" in capsys.readouterr().err


def test_a_result_is_read_as_a_field():
    last = np.load(DATA / "results.npz")["frames"][-1]
    np.testing.assert_array_equal(nd.read_field(DATA / "solution.nc"), last)
