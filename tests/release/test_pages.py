"""The snippets, commands and case files of the release's manual still run, to its results."""

import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import nldiff as nd
from nldiff.cli import main

from . import samples

FIELDS = dict(np.load(samples.DATA / "pages" / "fields.npz"))
# The release's own runs were wrong by up to half of this, and later ones may be more accurate.
RUN_ERROR = 2e-2


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    def run(line):
        assert main(shlex.split(line)[1:]) == 0
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("path", samples.snippets(), ids=lambda path: path.stem)
def test_snippets(path):
    for name, found in samples.run_snippet(path).items():
        samples.assert_close(found, FIELDS[name], RUN_ERROR)


@pytest.mark.parametrize("path", samples.cases(), ids=lambda path: path.stem)
def test_case_files(path):
    samples.assert_close(samples.run_case(path)[path.stem], FIELDS[path.stem], RUN_ERROR)


def test_the_examples_keep_their_names(command):
    listed = command("nldiff example").split()
    for path in (samples.DATA / "examples").iterdir():
        assert path.stem in listed
        assert "[grid]" in command(f"nldiff example {path.stem}")


def test_the_first_commands(command):
    Path("case.toml").write_text(command("nldiff example fisher-kpp"))
    command("nldiff run case.toml -o out.nc --plot out.png")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    command("nldiff plot out.nc -o out.pdf")
    assert Path("out.pdf").read_bytes().startswith(b"%PDF")
    assert "complete" in command("nldiff run case.toml -o out.nc --resume")
    assert nd.__version__ in command("nldiff info")


def test_the_filter_command(command):
    image = (255 * samples.field()).astype(np.uint8)
    Image.fromarray(image).save("in.png")
    command("nldiff filter in.png out.png --sigma-spatial 2 --sigma-range 25")
    with Image.open("out.png") as filtered:
        np.testing.assert_allclose(np.array(filtered, float), nd.bilateral(image, 2, 25), atol=1)
