"""The core's linear algebra for stiff steps, against SciPy and dense matrices."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

import nldiff as nd
from nldiff._support.native import core
from nldiff.steppers.stiff import propagators
from nldiff.steppers.stiff.jacobian import times
from nldiff.steppers.stiff.krogstad import phi
from nldiff.steppers.stiff.krylov import mix
from nldiff.steppers.stiff.linear_part import LinearPart
from nldiff.steppers.stiff.modes import CoreModes, Modes, modes_of
from nldiff.steppers.stiff.symbol import Transform
from nldiff.steppers.system import System

BASES = ("fourier", "cosine", "sine", "sine beyond")
BOUNDARIES = ["neumann", "periodic", nd.Dirichlet(0)]


def part_of(op):
    return LinearPart(System(op), 0)


def rough(rng, op):
    return rng.standard_normal(op.grid.shape) * (True if op.mask is None else op.mask)


@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize(
    "shape", [(16, 32), (13, 21), (1, 9), (7, 1), (2, 2), (5, 6, 19), (1, 4, 3)]
)
def test_the_cores_transforms_multiply_modes_as_scipys_do(shape, padded):
    rng = np.random.default_rng(0)
    weights = rng.random((5,) * len(shape))
    for axis in range(len(shape)):
        weights = weights + np.flip(weights, axis)
    v, w = rng.standard_normal((2, *shape)).astype(np.float32)
    for bases in itertools.product(BASES, repeat=len(shape)):
        transform = Transform(shape, bases, padded)
        symbol = transform.symbol(weights / weights.sum())
        modes = modes_of(transform, np.dtype(np.float32), transform.is_mirrored(symbol))
        assert isinstance(modes, CoreModes)
        first, second = (modes.arrange(t.astype(np.float32)) for t in (symbol, np.exp(symbol)))
        expected = Modes(transform).filter(v.astype(float), symbol)
        np.testing.assert_allclose(modes.filter(v, first), expected, atol=3e-6)
        expected += Modes(transform).filter(w.astype(float), np.exp(symbol))
        found = modes.backward([(first, modes.forward(v)), (second, modes.forward(w))])
        np.testing.assert_allclose(found, expected, atol=5e-6)


@pytest.mark.parametrize("length", [3, 6, 12, 14, 25, 30, 49, 64, 90, 97, 154, 210, 512, 1000])
def test_the_cores_passes_of_any_radix_convolve_as_numpy_does(length):
    rng = np.random.default_rng(length)
    v, gains = rng.standard_normal((length, 3)), rng.random(length // 2 + 1)
    mask = rng.random(v.shape) < 0.8
    expected = np.fft.irfft(gains[:, None] * np.fft.rfft(v, axis=0), length, axis=0)
    modes = CoreModes(Transform(v.shape, ["fourier"] * 2, padded=False))
    table = modes.arrange(np.outer(gains, [1, 1]).astype(np.float32))
    found = modes.filter(v.astype(np.float32), table, 0.5, mask)
    np.testing.assert_allclose(found, 0.5 * mask * expected, atol=1e-6)


def test_a_sheared_symbol_is_left_to_scipy():
    transform = Transform((8, 8), ["fourier"] * 2, padded=False)
    assert not transform.is_mirrored(transform.symbol(np.eye(3)))
    assert not transform.is_mirrored(transform.symbol(np.array([[1.0, 0, 2]])))


def test_threads_change_no_bit_of_a_transform():
    v = np.random.default_rng(0).standard_normal((600, 540)).astype(np.float32)
    results = []
    for threads in (1, 3):
        modes = CoreModes(Transform(v.shape, ["sine", "cosine"], False, threads))
        results.append(modes.filter(v, modes.arrange(v)))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("share", [1.0, 0.9, 0.3])
@pytest.mark.parametrize("boundary", BOUNDARIES, ids=repr)
@pytest.mark.parametrize(
    ("shape", "horizon"),
    [((1500,), 3), ((40, 45), 0), ((9, 300), 0), ((50, 33), 3), ((9, 20, 21), 0)],
)
def test_a_sparse_series_is_chebyshevs_recurrence(shape, horizon, boundary, share):
    rng = np.random.default_rng(1)
    kernel = nd.Peridynamic(horizon) if horizon else nd.Laplacian()
    mask = None if share == 1 else rng.random(shape) < share
    if mask is not None:
        mask[shape[0] // 3 : shape[0] // 2] = False
    op = nd.Operator(nd.Grid(shape, spacing=1.0), kernel, boundary=boundary, mask=mask)
    part, v = part_of(op), rough(rng, op)
    terms = [v, v + 2 / part.radius * op(v)]
    while len(terms) < 11:
        terms.append(2 * terms[-1] + 4 / part.radius * op(terms[-1]) - terms[-2])
    for dtype, atol in ((np.float64, 1e-12), (np.float32, 3e-4)):
        for counts in ((11, 4, 1), (6, 3)):
            series = [rng.standard_normal(count) for count in counts]
            sums = [v.astype(dtype), *[None] * (len(counts) - 1)]
            found = part.sparse.add_series(v.astype(dtype), np.abs(v).max(), series, sums)
            for row, (c, total) in enumerate(zip(series, found, strict=True)):
                expected = np.tensordot(c, terms[: len(c)], 1) + (row == 0) * v
                np.testing.assert_allclose(total, expected, atol=atol)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "boundary", [*BOUNDARIES, ("periodic", "neumann"), (nd.Dirichlet(0), "periodic")], ids=repr
)
@pytest.mark.parametrize(
    "kernel", [nd.Fractional(0.6), nd.Gaussian(0.1), nd.Ball(1.5), nd.Exponential(0.3)], ids=repr
)
def test_the_circulant_is_the_operator(kernel, boundary, masked):
    rng, grid = np.random.default_rng(2), nd.Grid((18, 25))
    mask = rng.random(grid.shape) < 0.7 if masked else None
    op = nd.Operator(grid, kernel, boundary=boundary, mask=mask, rate=1e30)
    part, v = part_of(op), rough(rng, op)
    assert (
        np.abs(part.circulant(v.astype(np.float32)) - op(v)).max()
        < 2e-6 * part.radius * np.abs(v).max()
    )


@pytest.mark.parametrize("size", [1, 31, 200])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_mix_is_summed_in_double_precision_and_is_zero_outside(size, dtype):
    rng = np.random.default_rng(3)
    a, b = rng.random(size), rng.random(size).astype(np.float32)
    mask = (np.arange(size) < 70) | ((np.arange(size) > 150) & (a < 0.5))
    terms = [a + 1e4, np.full(size, 1e4), np.where(mask, b, np.float32("nan"))]
    expected = np.where(mask, a + 0.1 * b.astype(float), 0)
    found = mix(dtype, [1, -1, 0.1], terms, mask)
    np.testing.assert_allclose(found, expected, rtol=np.finfo(dtype).eps, atol=1e-11)


@pytest.mark.parametrize("turn", [1.0, np.exp(1j)])
def test_the_phi_functions_are_those_of_an_augmented_exponential(turn):
    z = turn * np.array([0, 1e-9, -0.1, 0.249, -0.251, -3, -39, -41, -1e4])
    expected = [expm(np.diag([each, 0, 0, 0]) + np.eye(4, k=1))[0, 1:] for each in z]
    np.testing.assert_allclose(phi(z).T, expected, rtol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_cells_system_is_solved(count):
    rng = np.random.default_rng(4)
    matrix, v, diagonal = (
        rng.random((count, count, 11)),
        rng.random((count, 11)),
        3 + rng.random(count),
    )
    inverse = np.empty_like(matrix)
    core.invert_cells(matrix, -0.5, diagonal.tolist(), inverse)
    expected = np.linalg.solve(np.diag(diagonal) - 0.5 * np.moveaxis(matrix, 2, 0), v.T[..., None])
    np.testing.assert_allclose(times(inverse, v), expected[..., 0].T, rtol=1e-13)


@pytest.mark.parametrize("reaction", [None, lambda t, x, u: 3 * u * (1 + x[0] - u)])
@pytest.mark.parametrize(
    ("kernel", "rate", "boundary", "masked"),
    [
        (nd.Laplacian(), 0.3, "periodic", False),
        (nd.Laplacian(), 0.3, "neumann", True),
        (nd.Fractional(0.75), 1, "neumann", True),
    ],
)
def test_single_precision_changes_a_run_within_the_tolerance(
    monkeypatch, kernel, rate, boundary, masked, reaction
):
    grid = nd.Grid((32, 30))
    mask = np.hypot(*grid.coords) < 1.1 if masked else None
    op = nd.Operator(grid, kernel, boundary=boundary, mask=mask, rate=rate)
    u0 = grid.sample(lambda x: 0.5 + (x[0] + x[1] < 0.8)) * (True if mask is None else mask)
    single = nd.solve(op, u0, 0.1, reaction=reaction, stepper=nd.Adaptive(method="stiff")).u
    monkeypatch.setattr(propagators, "SINGLE_PRECISION_RANGE", (0, 0))
    double = nd.solve(op, u0, 0.1, reaction=reaction, stepper=nd.Adaptive(method="stiff")).u
    assert 0 < nd.relative_error(single, double) < 1e-5
    assert reaction or single.sum() == pytest.approx(u0.sum(), rel=1e-13)
