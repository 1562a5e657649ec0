import math
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.ndimage
import scipy.sparse.linalg

import nldiff as nd
from nldiff.operator.literal import literal_operator
from reference import assert_close, defining_sum, two_peaks

SCHEMES = [nd.Ptw(), nd.RR(), nd.FFT(20), nd.LowRank(), nd.Auto()]


def test_defaults():
    op = nd.Operator(nd.Grid((4, 5)), nd.Box(0.5))
    assert (op.scheme, op.range_kernel, op.boundary) == (
        nd.Auto(1e-4),
        nd.Linear(),
        ("neumann",) * 2,
    )


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_pickling(scheme):
    grid = nd.Grid((20, 30))
    u = two_peaks(grid)
    model = {"boundary": nd.Dirichlet(1), "mask": u < 50, "rate": 2}
    op = nd.Operator(grid, nd.Ball(0.2), nd.RangeFunction(np.tanh), scheme=scheme, **model)
    np.testing.assert_array_equal(op(u), pickle.loads(pickle.dumps(op))(u))


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(3)], ids=repr)
def test_one_operator_in_several_threads(scheme, kernel):
    grid = nd.Grid((90, 90))
    fields = [two_peaks(grid) + k for k in range(8)]

    def make():
        moving = nd.Dirichlet(lambda t, x: t)
        return nd.Operator(
            grid, nd.Ball(0.2), kernel, scheme=scheme, boundary=moving, mask=fields[0] < 200
        )

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(make(), fields, range(8)))
    np.testing.assert_array_equal(results, list(map(make(), fields, range(8))))


INTERRUPTED = """
import threading, numpy as np, nldiff as nd
u = np.random.default_rng(0).random((1500, 1500))
grid = nd.Grid(u.shape)
work = {work}
try:
    # This thread can only run if the evaluation has released the GIL.
    threading.Timer(0.3, print, ["running"], dict(flush=True)).start()
    work(u)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.parametrize(
    "work",
    [
        "nd.Operator(grid, nd.Gaussian(0.2), nd.PLaplacian(2.3), scheme=nd.Ptw(), threads=2)",
        "nd.Operator(grid, nd.Gaussian(0.2), nd.PLaplacian(2.3), scheme=nd.RR(), threads=1)",
        "nd.Operator(grid, nd.Gaussian(0.2), nd.PLaplacian(2.3), scheme=nd.FFT(20000))",
        "lambda u: nd.bilateral(u, 300, 0.1, tol=0)",
    ],
)
def test_ctrl_c_stops_an_evaluation_of_many_minutes(work):
    command = [sys.executable, "-c", INTERRUPTED.format(work=work)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()


def test_subnormal_numbers_still_work_after_an_evaluation():
    nd.Operator(nd.Grid(9), nd.Box(0.3), nd.GaussianRange(1))(np.arange(9))
    assert (np.array([1e-308]) / 100).view(np.int64) > 0


def test_stable_dt_in_closed_form():
    def stable_dt(kernel, u, **model):
        return nd.Operator(
            nd.Grid(len(u), spacing=1), nd.Stencil([1, 5, 1]), kernel, **model
        ).stable_dt(u)

    assert stable_dt(nd.Linear(), [0, 1, 0]) == pytest.approx(0.5)
    assert stable_dt(nd.Linear(), [0, 1], rate=4) == pytest.approx(0.25)
    assert stable_dt(nd.PLaplacian(3), [0, 5, 0]) == pytest.approx(1 / 20)
    assert stable_dt(nd.PLaplacian(3), [0, 0], boundary=nd.Dirichlet(5)) == pytest.approx(1 / 20)
    assert stable_dt(nd.RangeFunction(np.sinh), [0, 2, 0]) == pytest.approx(
        0.5 / math.cosh(2), rel=2e-3
    )
    assert stable_dt(nd.RangeFunction(np.tanh), [0, 1e10, 3e10]) == pytest.approx(0.5, rel=2e-3)
    assert stable_dt(nd.RangeFunction(np.cbrt), [0, 1, 0]) == 0
    assert stable_dt(nd.PLaplacian(1.5), [0, 1, 0]) == 0
    assert stable_dt(nd.PLaplacian(3), [2, 2, 2]) == math.inf


@pytest.mark.parametrize(
    "kernel", [nd.Linear(), nd.PLaplacian(3), nd.RangeFunction(np.sinh)], ids=repr
)
@pytest.mark.parametrize("seed", range(3))
def test_a_stable_step_keeps_the_order_of_two_fields(kernel, seed):
    rng = np.random.default_rng(seed)
    low = 4.0 * rng.integers(0, 2, (15, 15))
    high = np.minimum(low + rng.random(low.shape) * (rng.random(low.shape) < 0.1), 4)
    op = nd.Operator(nd.Grid(low.shape), nd.Ball(0.15), kernel, scheme=nd.Ptw())
    dt = op.stable_dt(low)
    assert np.all(low + dt * op(low) <= high + dt * op(high) + 1e-12)


@pytest.mark.parametrize(
    ("boundary", "mode"),
    [
        ("neumann", {"mode": "constant"}),
        ("periodic", {"mode": "wrap"}),
        (nd.Dirichlet(2), {"mode": "constant", "cval": 2}),
    ],
)
@pytest.mark.parametrize(
    "spatial", [nd.Gaussian(0.05), nd.Box(0.3), nd.Ball(0.05), nd.Ball(0.4)], ids=repr
)
def test_convolution_agrees_with_scipy(spatial, boundary, mode):
    grid = nd.Grid((45, 52))
    u = np.random.default_rng(0).random(grid.shape)
    expected = scipy.ndimage.convolve(u, spatial.weights(grid), **mode)
    assert_close(nd.Convolution(grid, spatial, boundary=boundary)(u), expected)


def test_under_solve_ivp_and_as_a_matrix():
    grid = nd.Grid(40)
    op = nd.Operator(grid, nd.Gaussian(0.05))
    u0 = two_peaks(grid)
    matrix = np.array([defining_sum(grid, op.spatial, nd.Linear(), e) for e in np.eye(40)]).T
    assert_close(op.as_linear_operator() @ np.eye(40), matrix)
    run = scipy.integrate.solve_ivp(lambda t, u: op(u, t), (0, 1), u0, rtol=1e-9, atol=1e-9)
    assert_close(run.y[:, -1], scipy.linalg.expm(matrix) @ u0, 1e-7)


def test_principal_eigenvalue_of_a_patch():
    patch = np.abs(np.arange(30) - 12) < 5
    op = nd.Operator(nd.Grid(30), nd.Stencil([1, 0, 1]), boundary=nd.Dirichlet(7), mask=patch)
    (largest,), _ = scipy.sparse.linalg.eigsh(op.as_linear_operator(growth=0.3), k=1, which="LA")
    assert largest == pytest.approx(0.3 - 2 + 2 * math.cos(math.pi / 10))


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(30), nd.FFT(9, padding="pow2")], ids=repr)
@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(1.5), nd.GaussianRange(9)], ids=repr)
def test_the_literal_baseline_equals_the_defining_sum(scheme, kernel):
    problem = (nd.Grid((14, 17)), nd.Gaussian(0.06), kernel)
    u = two_peaks(problem[0]) + np.random.default_rng(0).random((14, 17))
    assert_close(
        literal_operator(*problem, scheme)(u), defining_sum(*problem, u, scheme=scheme), 1e-7
    )


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"boundary": "dirichlet"}, ValueError, r"Dirichlet\(value\), got 'dirichlet'"),
        ({"boundary": ("periodic",) * 3}, ValueError, "3 entries for 2 axes"),
        ({"boundary": nd.Dirichlet(lambda t, x: np.log(x[0]))}, ValueError, r"g\(t, x\) is nan"),
        ({"scheme": "fft"}, TypeError, "scheme must be"),
        ({"range_kernel": np.tanh}, TypeError, "RangeFunction"),
        ({"mask": np.ones((4, 5))}, TypeError, "boolean"),
        ({"mask": np.ones((5, 4), bool)}, ValueError, r"shape \(5, 4\)"),
        ({"rate": -1}, ValueError, "rate must be at least 0"),
        ({"threads": 0}, ValueError, "threads must be at least 1"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        nd.Operator(nd.Grid((4, 5)), nd.Box(0.5), **options)(np.ones((4, 5)))


@pytest.mark.parametrize("scheme", [nd.RR(), nd.FFT(), nd.RR(span=(0, 1e-200))], ids=repr)
def test_a_range_too_wide_for_levels(scheme):
    with pytest.raises(ValueError, match="too many levels apart"):
        nd.Operator(nd.Grid(3), nd.Box(0.5), nd.PLaplacian(1), scheme=scheme)([-1e308, 0, 1e308])


def test_bad_fields():
    op = nd.Operator(nd.Grid((4, 5)), nd.Box(0.5))
    with pytest.raises(ValueError, match=r"u has shape \(20,\), but the grid has shape \(4, 5\)"):
        op(np.ones(20))
    with pytest.raises(TypeError, match="real numbers, got dtype complex128"):
        op(np.ones((4, 5), complex))
