"""Wind, signed, fractional and summed operators on three ranks, against the defining sums.

MPI starts slowly, so one launch of this file does every run, and the tests read what it saved.
"""

import subprocess
import sys

import numpy as np
import pytest

import nldiff as nd
import nldiff.mpi
from nldiff.cli import main

GRID = nd.Grid((11, 6), spacing=1)
RNG = np.random.default_rng(0)
U0 = RNG.random(GRID.shape)
MASK = RNG.random(GRID.shape) > 0.25
HAT = RNG.random((7, 3)) - 0.3
WIND = nd.Gaussian((1.5, 0.8), 3, shift=(2.0, -0.5))
SIGNED = nd.Stencil((HAT + np.flip(HAT)) / 10)
BOUNDARIES = {
    "neumann": "neumann",
    "periodic": "periodic",
    "zero": nd.Dirichlet(0),
    "mixed": (nd.Dirichlet(1.5), "periodic"),
}
# The kernel, A and scheme of each term.
MODELS = {
    "wind": [(WIND, nd.Linear(), nd.Ptw())],
    "signed": [(SIGNED, nd.PLaplacian(3), nd.Auto())],
    "fractional": [(nd.Fractional(0.4), nd.Linear(), nd.Auto())],
    "fractional-rr": [(nd.Fractional(0.4), nd.PLaplacian(3), nd.RR(40))],
    "sum": [(WIND, nd.Linear(), nd.Ptw()), (nd.Box(1), nd.PLaplacian(3), nd.FFT(12))],
}
RUNS = {
    f"{model}-{boundary}{'-masked' * (mask is not None)}": (terms, {"boundary": side, "mask": mask})
    for model, terms in MODELS.items()
    for boundary, side in BOUNDARIES.items()
    for mask in (None, MASK)
}
DT, STEPS = 0.02, 3

CASE = """
[grid]
shape = [13, 8]
spacing = 1

[[operator]]
spatial = { kind = "stencil", weights = [[0, 0, 0], [0, 0, 1], [0, 2, 0]] }
boundary = "periodic"
mask = { expression = "sin(17 * x + 9 * y) > -0.6" }

[[operator]]
spatial = { kind = "fractional", s = 0.5 }
boundary = { kind = "dirichlet", value = 0 }

[initial]
seed = 3

[time]
end = 0.5
"""


def operator(terms, model):
    return sum(nd.Operator(GRID, j, a, scheme=scheme, **model) for j, a, scheme in terms)


@pytest.fixture(scope="module")
def results(mpiexec, tmp_path_factory):
    path = tmp_path_factory.mktemp("mpi") / "results.npz"
    subprocess.run([*mpiexec(3), __file__, path], check=True, timeout=600)
    with np.load(path) as saved:
        return dict(saved)


@pytest.mark.parametrize("name", RUNS)
def test_euler_steps_follow_the_defining_sum(results, name):
    from reference import assert_close, defining_sum  # which the ranks cannot import

    terms, model = RUNS[name]
    u = U0
    for _ in range(STEPS):
        u = u + DT * sum(defining_sum(GRID, j, a, u, scheme=s, **model) for j, a, s in terms)
    assert_close(results[name], u)


def test_an_adaptive_run_of_a_sum_is_the_serial_one(results):
    serial = nd.solve(operator(*RUNS["sum-mixed-masked"]), U0, 1)
    np.testing.assert_allclose(results["adaptive"], serial.u, atol=1e-9)


def test_a_case_file_with_terms_of_different_reach(mpiexec, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)
    run = ["run", "case.toml", "-o"]
    subprocess.run([*mpiexec(3), "-m", "nldiff", *run, "ranks.nc"], check=True, timeout=600)
    assert main([*run, "serial.nc"]) == 0
    ranks, serial = nd.load("ranks.nc"), nd.load("serial.nc")
    np.testing.assert_allclose(ranks.u, serial.u, atol=1e-9)
    assert np.nanmax(np.abs(serial.u - serial.frames[0])) > 0.1


if __name__ == "__main__":
    solutions = {
        name: nd.mpi.solve(operator(*run), U0, DT * STEPS, stepper=nd.Euler(DT))
        for name, run in RUNS.items()
    }
    solutions["adaptive"] = nd.mpi.solve(operator(*RUNS["sum-mixed-masked"]), U0, 1)
    if solutions["adaptive"] is not None:
        np.savez(sys.argv[1], **{name: solution.u for name, solution in solutions.items()})
