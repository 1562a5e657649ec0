"""Small inputs that break neighbouring tools."""

import math
import os

import numpy as np
import pytest

import nldiff as nd
from reference import assert_close

NEIGHBOURS = nd.Stencil([1, 0, 1])
EXACT_FOR_LINEAR = [nd.Ptw(), nd.FFT(), nd.LowRank(1e-10), nd.Auto(1e-10)]
ALL = [*EXACT_FOR_LINEAR, nd.RR(), nd.FFT(interpolate=False)]


@pytest.fixture(params=[(s, c) for s in ALL for c in (True, False)], ids=str)
def how(request):
    return dict(zip(("scheme", "shortcuts"), request.param, strict=True))


def operator(n, how, kernel=None, spatial=NEIGHBOURS, **model):
    return nd.Operator(nd.Grid(n, spacing=1), spatial, kernel or nd.Linear(), **how, **model)


def assert_within_step(result, expected, how, u, slope=1):
    exact = how["scheme"] in EXACT_FOR_LINEAR and slope == 1
    step = 1e-6 if exact else np.ptp(np.asarray(u, float)) / 149
    np.testing.assert_allclose(result, expected, rtol=1e-6, atol=2 * slope * step)


@pytest.mark.parametrize("u", [[0, 0, 0], [-5, -5, -5], [3]])
@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(1.5)])
def test_no_range_to_quantise(u, kernel, how):
    assert not operator(len(u), how, kernel)(u).any()


def test_signed_fractional_values(how):
    u = [0.1, 9.5, -3]
    assert_within_step(operator(3, how)(u), [9.4, -21.9, 12.5], how, u)


@pytest.mark.parametrize("dtype", ["u1", "f4", ">f4", ">f8", "f2", None])
def test_dtypes(dtype, how):
    u = [0, 255, 0] if dtype is None else np.array([0, 255, 0], dtype)
    result = operator(3, how)(u)
    assert result.dtype == (np.float32 if dtype in ("f4", ">f4") else np.float64)
    np.testing.assert_allclose(result, [255, -510, 255], rtol=1e-6)


def test_memory_layouts(how):
    base = np.random.default_rng(0).random((18, 18))
    frozen = base[:9, :9].copy()
    frozen.flags.writeable = False
    unaligned = np.frombuffer(b"x" + frozen.tobytes(), offset=1).reshape(9, 9)
    op = operator((9, 9), how, nd.PLaplacian(3), nd.Box(2))
    for u in (base[:9, :9].T, base[8::-1, 8::-1], base[::2, ::2], frozen, unaligned):
        before = u.copy()
        np.testing.assert_array_equal(op(u), op(before))
        np.testing.assert_array_equal(u, before)


def test_nonlinear_range_kernels(how):
    assert_within_step(operator(3, how, nd.PLaplacian(3))([0, 1, 3]), [1, 3, -4], how, [0, 3], 6)
    np.testing.assert_allclose(
        operator(3, how, nd.PLaplacian(1.5))([0, 0, 4]), [0, 2, -2], atol=1e-7
    )


def test_kernel_wider_than_the_grid(how):
    op = operator(3, how, spatial=nd.Stencil(np.ones(9)), boundary="periodic")
    assert_close(op([1, 0, 0]), [-6, 3, 3])


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("model", [{}, {"boundary": "periodic"}, {"mask": np.arange(5) > 0}])
def test_missing_data(bad, model, how):
    with pytest.raises(ValueError, match=r"u is -?(nan|inf) at index \(3,\).*mask"):
        operator(5, how, **model)([0, 1, 2, bad, 4])


def test_masked_arrays_are_not_read_as_data():
    u = np.ma.masked_equal([0, 1, -999], -999)
    with pytest.raises(ValueError, match=r"index \(2,\).*mask"):
        operator(3, {})(u)
    assert_close(operator(3, {}, mask=~u.mask)(u), [1, -1, 0])


@pytest.mark.parametrize("rest", [0, 1])
def test_round_off_seeds_no_unstable_state(rest, how):
    u0 = np.where(np.arange(1001) < 10, 1.0, 0.0) + rest
    solution = nd.solve(
        operator(1001, how),
        u0,
        60,
        reaction=lambda t, x, u: (u - rest) * (1 + rest - u),
        stepper=nd.Euler(0.2),
    )
    assert solution.u[:50].min() > rest + 0.9
    assert np.abs(solution.u[500:] - rest).max() < 1e-30


@pytest.mark.parametrize("spatial", [nd.Box(30), nd.Ball(30), nd.Gaussian(5)], ids=repr)
@pytest.mark.parametrize("kernel", [nd.Linear(), nd.GaussianRange(0.5)], ids=repr)
def test_nothing_appears_beyond_the_kernels_reach(spatial, kernel, how):
    u = np.zeros((70, 260))
    u[:, :40] = np.random.default_rng(0).random((70, 40))
    if how["scheme"] in (nd.LowRank(1e-10), nd.Auto(1e-10)):
        how = how | {"scheme": type(how["scheme"])()}
    assert not operator(u.shape, how, kernel, spatial)(u)[:, 100:].any()


def test_round_off_of_a_convolution_seeds_nothing():
    u = np.zeros((90, 300))
    u[:, :30] = 1
    assert not nd.Convolution(nd.Grid(u.shape, spacing=1), nd.Ball(40))(u)[:, 71:].any()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fork():
    grid = nd.Grid((200, 200))
    op = nd.Operator(grid, nd.Gaussian(0.02), nd.PLaplacian(3), scheme=nd.Ptw(), threads=2)
    u0 = grid.sample(lambda x: x[0] * x[1])
    before = nd.solve(op, u0, 0.1).u
    child = os.fork()
    if child == 0:
        os._exit(0 if np.array_equal(nd.solve(op, u0, 0.1).u, before) else 1)
    assert os.waitpid(child, 0)[1] == 0


def test_moving_exterior_values(how):
    op = operator(7, how, boundary=nd.Dirichlet(lambda t, x: t))
    assert_close(nd.solve(op, 0, 2, reaction=lambda t, x, u: 1, stepper=nd.Euler(0.25)).u, [2] * 7)


def test_nonlocal_reaction():
    grid = nd.Grid(50)
    crowding = nd.Convolution(grid, nd.Box(0.2), boundary="periodic")
    op = nd.Operator(grid, nd.Gaussian(0.05), boundary="periodic")
    solution = nd.solve(op, 0.1, 1, reaction=lambda t, x, u: u * (1 - crowding(u)))
    np.testing.assert_allclose(solution.u, 0.23197, atol=1e-5)
