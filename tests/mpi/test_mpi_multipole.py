"""Local histograms on the slabs of two ranks, against the exact sum on the whole grid."""

import subprocess
import sys

import numpy as np

import nldiff as nd
import nldiff.mpi

GRID = nd.Grid((150, 70), spacing=1)
U0 = np.random.default_rng(0).random(GRID.shape)
RUNS = [(1, "periodic"), (1.5, "neumann")]


def operator(p, boundary, scheme):
    return nd.Operator(GRID, nd.Gaussian(10), nd.PLaplacian(p), boundary=boundary, scheme=scheme)


def test_a_step_on_slabs_is_within_the_tolerance(mpiexec, tmp_path):
    subprocess.run([*mpiexec(2), __file__, tmp_path / "ends.npy"], check=True, timeout=600)
    for run, end in zip(RUNS, np.load(tmp_path / "ends.npy"), strict=True):
        error = nd.relative_error((end - U0) / 0.01, operator(*run, nd.Ptw())(U0))
        # A sum over pairs would be far more accurate.
        assert 1e-6 < error <= 1e-4


if __name__ == "__main__":
    ends = [
        nd.mpi.solve(operator(*run, nd.Auto()), U0, 0.01, stepper=nd.Euler(0.01)) for run in RUNS
    ]
    if ends[0] is not None:
        np.save(sys.argv[1], [end.u for end in ends])
