"""Steady states on two ranks and from case files, against serial calls of `steady`.

MPI starts slowly, so one launch of this file finds every state, and the tests read what it saved.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nldiff as nd
import nldiff.mpi
from nldiff.cli import main

GRID = nd.Grid((12, 6), spacing=1)
U0 = np.random.default_rng(0).random(GRID.shape)
# Two strips that cross all slabs, and an island that the last rank has to itself.
MASK = np.ones(GRID.shape, bool)
MASK[:, 2] = MASK[9, 3:] = False
ZERO = nd.Dirichlet(0)
CLOSED = nd.Operator(GRID, nd.Laplacian(), mask=MASK)
BARRIER = nd.Pairwise(lambda x, y: 1.0 * ((x[1] < 3) == (y[1] < 3)), 1.5)


def one(t, x, u):
    return 1.0


def dimers(t, x, u):
    return {"a": 2 * (u["b"] - u["a"] ** 2), "b": u["a"] ** 2 - u["b"]}


PROBLEMS = {
    "poisson": (nd.Operator(GRID, nd.Fractional(0.5), boundary=ZERO, mask=MASK), U0, one),
    "islands": (CLOSED, U0, None),
    "barrier": (nd.Operator(GRID, BARRIER), U0, None),
    "wind": (nd.Operator(GRID, nd.Gaussian(1.0, shift=(0.3, 0))), U0, None),
    "p = 3": (nd.Operator(GRID, nd.Laplacian(), nd.PLaplacian(3), boundary=ZERO), U0, one),
    "logistic": (CLOSED, 1e-6 * U0, lambda t, x, u: u * (x[0] - u)),
    "bistable": (CLOSED, U0, lambda t, x, u: u * (1 - u) * (u - 0.3)),
    "species": ({"a": CLOSED, "b": CLOSED}, {"a": U0, "b": 0.0}, dimers),
}

CASE = """
[grid]
shape = [12, 6]
spacing = 1
[operator]
spatial = { kind = "laplacian" }
mask = { expression = "abs(y - 2.5) > 0.1" }
[initial]
expression = "x + y"
[reaction]
expression = "cos(pi * x / 12)"
[time]
steady = true
"""
RUN = ["run", "case.toml", "-o", "out.nc"]


def values(solution):
    return np.array(list(solution.u.values())) if isinstance(solution.u, dict) else solution.u


@pytest.fixture(scope="module")
def shared(mpiexec, tmp_path_factory):
    path = tmp_path_factory.mktemp("steady") / "states.npz"
    subprocess.run([*mpiexec(2), __file__, path], check=True, timeout=300)
    return np.load(path)


@pytest.mark.parametrize("name", PROBLEMS)
def test_ranks_find_the_serial_state(shared, name):
    op, u0, reaction = PROBLEMS[name]
    serial = values(nd.steady(op, u0, reaction=reaction))
    np.testing.assert_allclose(shared[name], serial, atol=1e-6)


@pytest.fixture
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    op = nd.Operator(GRID, nd.Laplacian(), mask=np.broadcast_to(np.arange(6) != 2, GRID.shape))
    return nd.steady(
        op, lambda x: x[0] + x[1], reaction=lambda t, x, u: np.cos(np.pi * x[0] / 12)
    ).u


def test_a_case_file_on_ranks(mpiexec, expected):
    subprocess.run(
        [*mpiexec(2), "-m", "nldiff", *RUN, "--plot", "out.png"], check=True, timeout=300
    )
    assert Path("out.png").stat().st_size > 1000
    np.testing.assert_allclose(nd.load("out.nc").u, expected, atol=1e-6)


def test_a_case_file_is_solved_drawn_and_left_alone_by_resume(expected, capsys):
    assert main([*RUN, "--resume", "--plot", "out.png"]) == 0
    assert "Reached a steady state" in capsys.readouterr().out
    np.testing.assert_allclose(nd.load("out.nc").frames, [expected], atol=1e-7)
    assert Path("out.png").stat().st_size > 1000
    before = Path("out.nc").read_bytes()
    assert main([*RUN, "--resume"]) == 0
    assert "already complete" in capsys.readouterr().out
    assert Path("out.nc").read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cos(pi * x / 12)", "1", "no steady state was found"),
        ("cos(pi * x / 12)", "t - u", "needs them constant"),
        ("true", "true\nend = 1", "time.end belongs to a run"),
        ("true", "false\nend = 1\nrtol = 1e-3", "time.rtol goes with steady"),
        ("true", "true\nrtol = 2", "rtol must be less than 1"),
        ("true", '"yes"', "steady"),
    ],
)
def test_a_case_without_a_steady_state_writes_nothing(expected, capsys, old, new, message):
    Path("case.toml").write_text(CASE.replace(old, new))
    assert main(RUN) != 0
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["case.toml"]


if __name__ == "__main__":
    found = {k: nldiff.mpi.steady(op, u0, reaction=f) for k, (op, u0, f) in PROBLEMS.items()}
    with pytest.raises(nd.DivergenceError, match="closed domain"):
        nldiff.mpi.steady(CLOSED, U0, reaction=one)
    if found["poisson"] is not None:
        np.savez(sys.argv[1], **{name: values(each) for name, each in found.items()})
