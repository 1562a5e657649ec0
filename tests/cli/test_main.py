import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from PIL import Image

import nldiff as nd
from nldiff._support import native
from nldiff.cli import main

COMMAND = [sys.executable, "-m", "nldiff"]


@pytest.mark.parametrize("words", ["", "--help", "run -h", "example -h", "plot -h", "info -h"])
def test_help(words, capsys):
    assert main(words.split()) == 0
    assert capsys.readouterr().out.startswith(f"usage: nldiff {words.split('-')[0]}")


def test_info_obeys_the_environment():
    level = native.built_levels[0]
    environment = os.environ | {"NLDIFF_NUM_THREADS": "1", "NLDIFF_CPU_LEVEL": level}
    lines = subprocess.check_output([*COMMAND, "info"], env=environment, text=True).splitlines()
    assert lines[0].split() == ["nldiff", native.version]
    assert lines[1].split()[:3] == ["instruction", "set", level]
    assert lines[2].split() == ["threads", "1"]


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("solve", 2, "invalid choice"),
        ("run case.toml", 2, "required: -o/--output; see `nldiff run --help`"),
        ("run case.toml -o a.nc --resume --overwrite", 2, "not allowed with"),
        ("run case.toml -o a.nc", 1, "case.toml: No such file"),
        ("example habitats", 1, "did you mean 'habitat'"),
        ("plot a.nc -o a.png", 1, "a.nc: No such file"),
        ("plot a.nc -o a.mp4", 1, "end the name in .png"),
    ],
)
def test_a_mistake_gives_one_line(words, status, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == status
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def test_lack_of_memory_gives_one_line(capsys, monkeypatch):
    monkeypatch.setattr(import_module("nldiff.cli.example"), "examples", lambda: np.empty(2**58))
    assert main(["example"]) == 1
    assert capsys.readouterr().err.startswith("nldiff: error: out of memory (Unable to allocate")


def test_a_closed_pipe_ends_in_silence():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "example"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_no_standard_output_at_all():
    done = subprocess.run(
        [*COMMAND, "info"], stderr=subprocess.PIPE, preexec_fn=lambda: os.close(1)
    )
    assert (done.returncode, done.stderr) == (0, b"")


def test_an_animation_ends_with_the_last_field(tmp_path):
    grid = nd.Grid(20)
    op = nd.Operator(grid, nd.Box(0.2))
    nd.solve(op, lambda x: x[0] > 0.5, 3.0, save_at=[0, 1]).save(tmp_path / "a.nc")
    assert main(["plot", str(tmp_path / "a.nc"), "-o", str(tmp_path / "a.gif")]) == 0
    with Image.open(tmp_path / "a.gif") as picture:
        assert picture.n_frames == 3
