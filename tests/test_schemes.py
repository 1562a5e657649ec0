"""Each scheme against its defining sum."""

import numpy as np
import pytest

import nldiff as nd
from reference import QUANTISING_SCHEMES, assert_close, defining_sum, two_peaks

SHAPES = [(1,), (37,), (211,), (1, 19), (23, 1), (13, 29), (5, 1, 7), (7, 6, 11)]
RANGES = [
    nd.Linear(),
    *(nd.PLaplacian(p) for p in (1, 1.5, 2, 2.3, 3, 4, 6.9, 9)),
    nd.GaussianRange(0.7),
    nd.RangeFunction(np.tanh),
]
SCHEMES = [nd.Ptw(), *QUANTISING_SCHEMES, nd.LowRank(1e-11), nd.Auto(1e-11)]
MOVING = nd.Dirichlet(lambda t, x: np.sin(t + sum(x)) / 2)


def uneven_grid(shape):
    return nd.Grid(shape, spacing=(1.0, 0.8, 1.3)[: len(shape)], origin=-2.0)


def random_stencil(shape, seed=0):
    weights = np.random.default_rng(seed).random(shape)
    return nd.Stencil(weights + np.flip(weights))


def kernels(ndim):
    return [nd.Gaussian(0.7, 4), nd.Box(2.4), nd.Ball(2.2), random_stencil((5, 3, 7)[:ndim])]


def noise(shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def check(grid, spatial, kernel, u, scheme, tol=2e-11, **model):
    expected = defining_sum(grid, spatial, kernel, u, scheme=scheme, t=0.3, **model)
    for shortcuts in (True, False):
        op = nd.Operator(grid, spatial, kernel, scheme=scheme, shortcuts=shortcuts, **model)
        result = op(u, 0.3)
        assert result.dtype == u.dtype
        assert_close(result, expected, tol)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_shapes_and_spatial_kernels(shape, boundary, scheme):
    for spatial in kernels(len(shape)):
        for kernel in (nd.Linear(), nd.PLaplacian(3)):
            check(uneven_grid(shape), spatial, kernel, noise(shape), scheme, boundary=boundary)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("kernel", RANGES, ids=repr)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 2e-11), (np.float32, 1e-5)])
def test_range_kernels_and_precisions(kernel, scheme, dtype, tol):
    for shape in [(45,), (11, 21)]:
        u = noise(shape).astype(dtype)
        check(uneven_grid(shape), nd.Gaussian(1.1, 3), kernel, u, scheme, tol, rate=2.5)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((41,), "neumann"),
        ((41,), MOVING),
        ((14, 19), "periodic"),
        ((14, 19), nd.Dirichlet(0.25)),
        ((14, 19), MOVING),
        ((14, 19), ("periodic", MOVING)),
        ((14, 19), (nd.Dirichlet(1), nd.Dirichlet(-1))),
        ((6, 7, 9), (MOVING, "neumann", "periodic")),
        ((6, 7, 9), ("neumann", "periodic", nd.Dirichlet(0))),
    ],
)
def test_boundaries_and_masks(shape, boundary, masked, scheme):
    u = 2 * noise(shape)
    mask = noise(shape, 2) > -0.6 if masked else None
    if masked:
        u[~mask] = np.nan
    # Each kernel meets one nonlinear A with the mask, and the other without it.
    nonlinear = [nd.PLaplacian(2.5), nd.RangeFunction(np.tanh)]
    for turn, spatial in enumerate(kernels(len(shape))[1:], masked + len(shape)):
        for kernel in (nd.Linear(), nonlinear[turn % 2]):
            check(uneven_grid(shape), spatial, kernel, u, scheme, boundary=boundary, mask=mask)


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(70), nd.FFT(6)], ids=repr)
@pytest.mark.parametrize("boundary", ["neumann", "periodic", nd.Dirichlet(0.5)])
@pytest.mark.parametrize(
    ("shape", "spatial"),
    [
        ((9000,), nd.Box(70.3)),
        ((9000,), nd.Gaussian(12)),
        ((50, 61), nd.Box(12)),
        ((70, 45), nd.Box(11.5)),
        ((9, 1100), nd.Ball(5)),
        ((40, 33), nd.Ball(14)),
        ((6, 5), nd.Gaussian(3)),
        ((20, 19, 9), nd.Box(3.25)),
        ((18, 30, 5), nd.Stencil(np.ones((3, 25, 1)))),
    ],
    ids=str,
)
def test_wide_kernels_and_several_tiles(shape, spatial, boundary, scheme):
    for kernel in (nd.Linear(), nd.GaussianRange(1.5)):
        check(nd.Grid(shape, spacing=1), spatial, kernel, noise(shape), scheme, boundary=boundary)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("shape", "spatial"),
    [
        ((700,), nd.Box(300.5)),
        ((40, 75), nd.Box(9)),
        ((40, 75), nd.Box(8.3)),
        ((40, 75), nd.Stencil(np.ones((17, 21)))),
        ((12, 11, 23), nd.Box(4.5)),
    ],
    ids=str,
)
def test_sliding_histograms(shape, spatial, masked):
    grid = nd.Grid(shape, spacing=1)
    u = noise(shape) + np.linspace(0, 30, shape[-1])
    mask = noise(shape, 2) > -1 if masked else None
    op = nd.Operator(grid, spatial, nd.PLaplacian(2.3), scheme=nd.RR(100), mask=mask)
    assert "sliding histograms" in op.explain(u)
    check(grid, spatial, op.range_kernel, u, op.scheme, 1e-12, mask=mask)


def test_levels_far_beyond_a_fixed_span():
    grid = nd.Grid(30, spacing=1)
    u = noise(30)
    u[7] = 1e7
    for scheme in (nd.RR(11, span=(0, 1)), nd.FFT(11, span=(0, 1))):
        check(grid, nd.Box(3), nd.PLaplacian(1.5), u, scheme, 1e-9)


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(50), nd.LowRank(1e-3), nd.Auto(1e-3)], ids=repr)
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(3), nd.GaussianRange(50)], ids=repr)
def test_mass_is_conserved(scheme, boundary, kernel):
    # The exact sums take the same way on fewer cells.
    grid = nd.Grid((70, 90) if isinstance(scheme, nd.Ptw | nd.RR) else (130, 150))
    for spatial in (nd.Gaussian(0.02), nd.Gaussian(0.1), nd.Box(0.2)):
        result = nd.Operator(grid, spatial, kernel, scheme=scheme, boundary=boundary)(
            two_peaks(grid)
        )
        assert abs(result.sum()) < 1e-12 * np.abs(result).sum()


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(50), nd.FFT(20)], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_symmetries(scheme, seed):
    u = noise((21, 21), seed)
    op = nd.Operator(nd.Grid(u.shape), nd.Ball(0.2), nd.PLaplacian(2.7), scheme=scheme)
    assert_close(op(u.T), op(u).T)
    assert_close(op(u[::-1]), op(u)[::-1])
    assert_close(op(-u), -op(u))
    assert_close(op(u + 3), op(u))


@pytest.mark.parametrize(
    "scheme", [nd.Ptw(), nd.RR(200), nd.FFT(20), nd.LowRank(1e-3), nd.Auto()], ids=repr
)
@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize(
    ("shape", "spatial"),
    [
        ((60000,), nd.Gaussian(0.0005)),
        ((110, 530), nd.Gaussian(0.008)),
        ((310, 230), nd.Box(0.06)),
        ((70, 610), nd.Ball(0.04)),
        ((35, 27, 37), nd.Gaussian(0.035, 3)),
    ],
    ids=str,
)
def test_bits_do_not_depend_on_threads(shape, spatial, scheme, shortcuts):
    grid = nd.Grid(shape)
    u = two_peaks(grid) + noise(shape)
    for kernel in (nd.Linear(), nd.PLaplacian(3)):
        one, *others = (
            nd.Operator(grid, spatial, kernel, scheme=scheme, shortcuts=shortcuts, threads=n)(u)
            for n in (1, 2, 5)
        )
        for other in others:
            np.testing.assert_array_equal(other, one)


def observed_order(errors):
    """For errors at steps that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        (nd.RR, 1),
        (lambda levels: nd.FFT(levels, interpolate=False), 1),
        (nd.FFT, 2),
    ],
)
def test_order_in_the_step_of_the_levels(scheme, order):
    grid = nd.Grid((60, 60))
    u = grid.sample(lambda x: np.sin(5 * x[0]) + x[1] ** 2)
    model = (grid, nd.Gaussian(0.05), nd.PLaplacian(3))
    exact = nd.Operator(*model, scheme=nd.Ptw())(u)
    errors = [
        nd.relative_error(nd.Operator(*model, scheme=scheme(2**k + 1))(u), exact)
        for k in range(5, 10)
    ]
    assert observed_order(errors) > order - 0.1


def test_order_in_the_step_of_the_kernel_levels():
    grid = nd.Grid((30, 37))
    u = noise(grid.shape)

    def result(kernel_levels):
        return nd.Operator(grid, nd.Gaussian(0.15), scheme=nd.RR(kernel_levels=kernel_levels))(u)

    errors = [nd.relative_error(result(2**k), result(None)) for k in range(3, 19)]
    assert observed_order(errors) > 0.9


@pytest.mark.parametrize("spatial", [nd.Box, nd.Ball])
def test_second_order_in_the_spacing(spatial):
    radius, wave = 0.137, 4 * np.pi
    errors = []
    for n in (50, 100, 200, 400, 800):
        grid = nd.Grid(n)
        u = grid.sample(lambda x: np.cos(wave * x[0]))
        result = nd.Operator(grid, spatial(radius), scheme=nd.Ptw(), boundary="periodic")(u)
        errors.append(nd.relative_error(result, (np.sinc(wave * radius / np.pi) - 1) * u))
    assert observed_order(errors) > 1.8
