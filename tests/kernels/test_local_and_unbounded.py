"""Laplacian, Peridynamic, Fractional and Exponential, against their symbols and closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma, j0, poch

import nldiff as nd
from reference import assert_close, defining_sum

ZERO = nd.Dirichlet(0.0)


def offsets(weights, grid):
    sizes = zip(weights.shape, grid.spacing, strict=True)
    return np.ix_(*((np.arange(n) - n // 2) * h for n, h in sizes))


def laplacian_symbol(grid):
    sizes = zip(grid.shape, grid.spacing, strict=True)
    return sum(np.ix_(*((2 * np.sin(np.pi * np.arange(n) / n) / h) ** 2 for n, h in sizes)))


def random_grid(seed, most=9):
    rng = np.random.default_rng(seed)
    ndim = seed % 3 + 1
    return nd.Grid(tuple(rng.integers(1, most, ndim)), spacing=rng.uniform(0.5, 1.5, ndim)), rng


@pytest.mark.parametrize("seed", range(12))
def test_periodic_operators_have_their_symbols(seed):
    grid, rng = random_grid(seed)
    u, s = rng.random(grid.shape), rng.uniform(0.01, 0.99)
    for kernel, power in [(nd.Laplacian(), 1), (nd.Fractional(s), s)]:
        expected = -np.fft.ifftn(laplacian_symbol(grid) ** power * np.fft.fftn(u)).real
        assert_close(nd.Operator(grid, kernel, boundary="periodic")(u), expected, 1e-11)


@pytest.mark.parametrize("s", [1e-9, 0.1, 0.5, 0.9, 1 - 1e-9])
def test_fractional_weights_on_the_line(s):
    n, h = 3000, 0.01
    weights = nd.Fractional(s).weights(nd.Grid(n, spacing=h))[n:] * h ** (2 * s)
    scale = 4**s * gamma(0.5 + s) / math.sqrt(math.pi) * s / gamma(1 - s)
    k = np.arange(1, n)
    np.testing.assert_allclose(weights[1:-1], scale / poch(k - s, 1 + 2 * s), rtol=1e-9)
    # The sum from n on telescopes.
    assert weights[-1] == pytest.approx(scale / (2 * s) / poch(n - s, 2 * s), rel=1e-9)
    assert weights[0] == 0


@pytest.mark.parametrize(
    ("shape", "spacing"), [((400, 300), (1, 1.5)), ((60, 50, 70), (1, 1.2, 0.9))]
)
def test_far_fractional_weights_are_the_kernel(shape, spacing):
    grid, s, d = nd.Grid(shape, spacing=spacing), 0.7, len(shape)
    weights = nd.Fractional(s).weights(grid, boundary="neumann")
    assert weights.shape == tuple(2 * n - 1 for n in shape)
    r = np.sqrt(sum(z**2 for z in offsets(weights, grid)))
    far = r > 20
    c = 4**s * gamma(d / 2 + s) * s / (np.pi ** (d / 2) * gamma(1 - s))
    error = weights[far] / (c * grid.cell_volume * r[far] ** (-d - 2 * s)) - 1
    assert np.abs(error * r[far] ** 2).max() < 6


@pytest.mark.parametrize("kernel", [nd.Fractional(0.3), nd.Exponential(2.5)], ids=repr)
@pytest.mark.parametrize("seed", range(6))
def test_a_dirichlet_number_fills_all_space(kernel, seed):
    """A small grid gives what a large one does, whose other cells hold the number."""
    grid, rng = random_grid(seed, most=6)
    u = rng.random(grid.shape)
    padded = np.pad(u, [(3, 8)] * grid.ndim, constant_values=0.7)
    large = nd.Grid(padded.shape, spacing=grid.spacing)
    for a in (nd.Linear(), nd.PLaplacian(3)):
        small_op, large_op = (
            nd.Operator(g, kernel, a, boundary=nd.Dirichlet(0.7), scheme=nd.Ptw())
            for g in (grid, large)
        )
        assert_close(small_op(u), large_op(padded)[(slice(3, -8),) * grid.ndim], 1e-11)


def test_fractional_with_periodic_and_dirichlet_axes():
    """A field that is constant along a periodic axis is one of fewer dimensions."""
    u = np.random.default_rng(0).random(7)
    line = nd.Operator(nd.Grid(7, spacing=0.3), nd.Fractional(0.4), boundary=nd.Dirichlet(2))(u)
    for n in (1, 4, 5):
        grid = nd.Grid((n, 7), spacing=(0.8, 0.3))
        op = nd.Operator(grid, nd.Fractional(0.4), boundary=("periodic", nd.Dirichlet(2)))
        assert_close(op(np.tile(u, (n, 1))), np.tile(line, (n, 1)), 1e-11)


@pytest.mark.parametrize("a", [nd.Linear(), nd.PLaplacian(1.5), nd.PLaplacian(3)], ids=repr)
@pytest.mark.parametrize("boundary", ["neumann", ZERO, ("neumann", nd.Dirichlet(1))], ids=str)
def test_fractional_is_the_sum_with_its_weights(a, boundary):
    grid, rng = nd.Grid((6, 9), spacing=(0.2, 0.1)), np.random.default_rng(0)
    u = rng.random(grid.shape)
    model = {"boundary": boundary, "mask": rng.random(grid.shape) > 0.2}
    expected = defining_sum(grid, nd.Fractional(0.6), a, u, **model)
    assert_close(nd.Operator(grid, nd.Fractional(0.6), a, scheme=nd.Ptw(), **model)(u), expected)
    result = nd.Operator(grid, nd.Fractional(0.6), a, scheme=nd.Auto(1e-4), **model)(u)
    assert np.abs(result - expected).sum() <= 1e-4 * np.abs(expected).sum()


def test_a_linear_operator_takes_dirichlet_numbers_that_differ():
    grid, mask = nd.Grid((4, 5)), np.arange(20).reshape(4, 5) % 3 > 0
    sides = (nd.Dirichlet(1), nd.Dirichlet(2))
    op = nd.Operator(grid, nd.Fractional(0.5), boundary=sides, mask=mask)
    u = np.random.default_rng(0).random(grid.shape)
    assert_close(op.as_linear_operator() @ u[mask], (op(u) - op(0 * u))[mask])


@pytest.mark.parametrize("scale", [0.5, 3, 400])
def test_exponential_weights_on_the_line(scale):
    weights = nd.Exponential(scale).weights(nd.Grid(20000, spacing=1))
    k = np.abs(np.arange(len(weights)) - len(weights) // 2)
    exact = np.where(k > 0, np.sinh(0.5 / scale) * np.exp(-k / scale), -np.expm1(-0.5 / scale))
    np.testing.assert_allclose(weights, exact, rtol=1e-9)
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    assert 1e-17 < weights[0] / weights.max() < 1e-15


@pytest.mark.parametrize("ndim", [2, 3])
def test_exponential_weights_are_cell_averages(ndim):
    grid, scale = nd.Grid((40,) * ndim, spacing=(1, 0.7, 1.3)[:ndim]), 0.6
    weights = nd.Exponential(scale).weights(grid)
    assert weights.sum() == pytest.approx(1, abs=1e-13)
    nodes, shares = np.polynomial.legendre.leggauss(12)
    mass = scale**ndim * {2: 2 * np.pi, 3: 8 * np.pi}[ndim]
    for k in [(2, 0, 0), (3, -4, 1), (-15, 20, 6)]:
        z = np.ix_(*((i + nodes / 2) * h for i, h in zip(k, grid.spacing, strict=False)))
        density = np.exp(-np.sqrt(sum(a**2 for a in z)) / scale) / mass
        exact = (density * math.prod(np.ix_(*[shares / 2] * ndim))).sum() * grid.cell_volume
        place = tuple(n // 2 + i for n, i in zip(weights.shape, k, strict=False))
        assert weights[place] == pytest.approx(exact, rel=1e-8)


SIDES = ["neumann", "periodic", nd.Dirichlet(0.3), nd.Dirichlet(lambda t, x: x[0] - x[1] ** 2 / 9)]


@pytest.mark.parametrize("boundary", list(itertools.product(SIDES, repeat=2)))
def test_an_exponential_wider_than_the_grid(boundary):
    grid, kernel = nd.Grid((4, 3), spacing=(1, 1.2)), nd.Exponential(0.9)
    whole = nd.Stencil(kernel.weights(nd.Grid((99, 99), spacing=grid.spacing)))
    u = np.random.default_rng(0).random(grid.shape)
    for make in (nd.Operator, nd.Convolution):
        one, other = (make(grid, j, boundary=boundary)(u) for j in (kernel, whole))
        assert_close(one, other)


def test_an_exponential_far_wider_than_the_grid_costs_nothing():
    grid, u = nd.Grid((6, 5)), np.arange(30.0).reshape(6, 5)
    assert_close(nd.Convolution(grid, nd.Exponential(1e9), boundary="periodic")(u), 14.5 + 0 * u)
    assert_close(nd.Operator(grid, nd.Exponential(1e9), boundary=nd.Dirichlet(2))(u), 2 - u)


@pytest.mark.parametrize("seed", range(30))
def test_peridynamic_is_exact_on_quadratics(seed):
    grid, rng = random_grid(seed)
    horizon = max(grid.spacing) * (1 if seed < 6 else rng.uniform(1, 5))
    kernel = nd.Peridynamic(horizon, rng.uniform(-2, grid.ndim + 2))
    assert kernel.weights(grid).min() >= 0
    hessian = rng.standard_normal((grid.ndim,) * 2)

    def quadratic(x):
        return x[0] + sum(hessian[a, b] * x[a] * x[b] for a, b in np.ndindex(hessian.shape))

    op = nd.Operator(grid, kernel, boundary=nd.Dirichlet(lambda t, x: quadratic(x)))
    np.testing.assert_allclose(op(grid.sample(quadratic)), 2 * np.trace(hessian), atol=1e-11)


@pytest.mark.parametrize("spacing", [(0.01, 1), (1, 1e-3), (1, 30, 0.1)], ids=str)
@pytest.mark.parametrize("cells", [3, 0.2])
@pytest.mark.filterwarnings("ignore::nldiff.ResolutionWarning")
def test_peridynamic_moments_on_long_cells(spacing, cells):
    grid = nd.Grid((3,) * len(spacing), spacing=spacing)
    for horizon in (cells * min(spacing), cells * sorted(spacing)[1]):
        weights = nd.Peridynamic(horizon, 1).weights(grid)
        assert weights.min() >= 0
        moments = [(weights * z**2).sum() for z in offsets(weights, grid)]
        assert moments == pytest.approx([2] * grid.ndim, rel=1e-12)


@pytest.mark.parametrize(
    ("spacing", "exponent"),
    [((1,), 0), ((1,), 2.5), ((1, 1), 0), ((1, 0.6), 1), ((1, 0.6), 3.5), ((1, 0.8, 1.2), 2)],
)
def test_peridynamic_is_of_second_order_at_a_fixed_horizon(spacing, exponent):
    d, wave = len(spacing), 3.0
    mean_cosine = {1: np.cos, 2: j0, 3: lambda x: np.sinc(x / np.pi)}[d]
    integral = quad(lambda r: (mean_cosine(wave * r) - 1) * r ** (d - 1 - exponent), 0, 1)[0]
    exact = 2 * d * (d + 2 - exponent) * integral
    errors = []
    for cells in (4, 16) if d == 3 else (8, 32, 128):
        grid = nd.Grid((3,) * d, spacing=np.divide(spacing, cells))
        weights = nd.Peridynamic(1, exponent).weights(grid)
        errors.append(abs((weights * (np.cos(wave * offsets(weights, grid)[0]) - 1)).sum() - exact))
    orders = np.log(np.divide(errors[:-1], errors[1:])) / np.log(4)
    assert orders == pytest.approx(2, abs=0.15)


def test_peridynamic_has_the_mass_of_its_kernel():
    """The mass sets the jump that a nonlocal Allen-Cahn interface keeps."""
    for spacing in (0.004, (0.004, 0.007)):
        weights = nd.Peridynamic(0.8, 1).weights(nd.Grid((3, 3), spacing=spacing))
        assert weights.sum() == pytest.approx(12 / 0.8**2, rel=0.01)


def test_a_convolution_sums_the_weights_of_a_local_kernel():
    u = np.random.default_rng(0).random(9)
    result = nd.Convolution(nd.Grid(9, spacing=0.5), nd.Laplacian(), boundary="periodic")(u)
    assert_close(result, 4 * (np.roll(u, 1) + np.roll(u, -1)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda g: nd.Fractional(1), r"between 0 and 1, got 1.*Laplacian\(\)"),
        (lambda g: nd.Fractional(0), "between 0 and 1, got 0"),
        (lambda g: nd.Convolution(g, nd.Fractional(0.5)), "infinite mass"),
        (
            lambda g: nd.Operator(g, nd.Fractional(0.5), boundary=nd.Dirichlet(lambda t, x: 0)),
            r"reaches all space.*Dirichlet\(number\)",
        ),
        (lambda g: nd.Operator(g, nd.Peridynamic(0.3, 4)), "below 4 in 2-D, got 4"),
        (lambda g: nd.Peridynamic(0), "horizon must be greater than 0"),
        (lambda g: nd.Exponential(-1), "scale must be greater than 0"),
        (lambda g: nd.Operator(g, nd.Peridynamic(1e6)), "needs about"),
        (
            lambda g: nd.Operator(g, nd.Exponential(1e6), boundary=nd.Dirichlet(lambda t, x: 0)),
            "give Dirichlet a number",
        ),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make(nd.Grid((8, 8)))
