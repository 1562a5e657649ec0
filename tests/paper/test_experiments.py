import csv
import dataclasses
import math

import numpy as np
import pytest
from PIL import Image

import nldiff as nd
from nldiff import paper
from nldiff.paper import experiments, figures, setups, timing
from nldiff.paper.setups import Setup


@pytest.fixture
def small(monkeypatch):
    """Experiments 1 to 3 on 20² cells, with the widest kernel."""

    def sweep(experiment, full):
        return [dataclasses.replace(s, n=20) for s in setups.timed_setups(experiment, full)[-4:]]

    monkeypatch.setattr(experiments, "timed_setups", sweep)
    monkeypatch.setattr(timing, "_WHOLE_RUN", 0.02)


def test_the_full_sweep_has_every_case_of_the_paper():
    published = paper.published_errors()
    cells = setups.table_cells(published, 4, True) + setups.table_cells(published, 5, True)
    assert len(published) == 195
    added = [(cell["scheme"], cell["levels"]) for cell in cells if cell not in published]
    assert len(cells) == 200
    assert added == [("FFT", n) for n in (200, 400, 600, 800, 1000)]
    assert [len(set(setups.timed_setups(k, True))) for k in (1, 2, 3)] == [3 * 5 * 4] * 3


@pytest.mark.parametrize("rows", [3, 20])
def test_the_pairs_that_scale_the_literal_time(rows):
    near = np.abs(np.subtract.outer(range(20), range(20))) <= 6
    assert Setup(1, 0.3, 20, "Ptw", None).pairs(rows) == near[:rows, :rows].sum() * near.sum()


@pytest.mark.parametrize("name", setups.TIMED_SCHEMES)
def test_errors_taken_the_fast_way_are_those_of_the_timed_algorithm(name):
    timed = Setup(2, 0.2, 20, name, {"Ptw": None, "RR": 500}.get(name, 10))
    shared = dataclasses.replace(timed, experiment=1, name=name.rstrip("O"))
    np.testing.assert_allclose(shared.run(0.1, timed=False), timed.run(0.1, timed=True), atol=1e-9)


@pytest.mark.usefixtures("small")
def test_timed_experiments_write_their_numbers_and_figures(tmp_path):
    records = paper.reproduce(tmp_path, [2, 3])
    with (tmp_path / "experiment3.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["error"]) for row in rows] == [record["error"] for record in records[3]]
    for record in records[2] + records[3]:
        assert 0 < record["literal_step_seconds"] < math.inf
        if record["timing"] == "scaled":
            assert record["cpu_seconds"] == record["step_seconds"] * round(1 / record["dt"])
        assert record["steps_timed"] == {"scaled": 5, "whole": record["steps"]}[record["timing"]]

    op = nd.Operator(nd.Grid((20, 20)), nd.Gaussian(0.05), nd.PLaplacian(3), scheme=nd.Ptw())
    with pytest.warns(nd.StabilityWarning):
        coarse, fine = (
            nd.solve(op, paper.two_bumps, 1, stepper=nd.Euler(dt)).u for dt in (0.01, 0.001)
        )
    errors = [r["error"] for r in records[3] if (r["sigma"], r["scheme"]) == (0.05, "Ptw")]
    assert errors == pytest.approx([nd.relative_error(coarse, fine), 0])
    for name in ("datum", "experiment2_time", "experiment2_step", "experiment3_error"):
        with Image.open(tmp_path / f"{name}.png") as image:
            assert np.asarray(image).std() > 10


def test_an_interrupted_run_picks_up_where_it_stopped(tmp_path, monkeypatch):
    cells = setups.table_cells(paper.published_errors(), 4, False)[:10]
    monkeypatch.setattr(experiments, "table_cells", lambda *_: cells)
    unbroken = paper.reproduce(tmp_path / "unbroken", [4], progress=True)
    run, calls = Setup.run, []

    def interrupted_once(self, *args, **options):
        calls.append(self)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return run(self, *args, **options)

    monkeypatch.setattr(Setup, "run", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        paper.reproduce(tmp_path, [4])
    first, second, _ = (tmp_path / "cases").iterdir()
    first.write_text("{")
    second.write_text(second.read_text().replace('"nldiff": "', '"nldiff": "another '))
    assert paper.reproduce(tmp_path, [4]) == unbroken
    assert len(calls) == 4 + 9


def test_a_run_that_diverges_is_recorded_and_the_sweep_goes_on(tmp_path, monkeypatch):
    # As at n = 200 and sigma = 0.05, the peak overshoots by more at each step of 0.01.
    monkeypatch.setattr(experiments, "timed_setups", lambda *_: [Setup(3, 0.1, 50, "Ptw", None)])
    monkeypatch.setattr(figures, "draw_datum", lambda path: None)  # It shows no result.
    coarse, fine = paper.reproduce(tmp_path, [3])[3]
    assert (coarse["error"], coarse["timing"]) == (math.inf, "scaled")
    assert fine["error"] == 0
