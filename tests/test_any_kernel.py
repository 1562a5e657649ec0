"""Kernels of any sign and symmetry, and constant exteriors, against the defining sums."""

import functools
import itertools
import math

import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage

import nldiff as nd
from nldiff.operator.evaluator import Evaluator
from nldiff.operator.literal import literal_operator
from reference import (
    QUANTISING_SCHEMES,
    assert_close,
    convolution_sum,
    defining_sum,
    jump_matrix,
    sides_of,
    two_peaks,
)

SCHEMES = [nd.Ptw(), *QUANTISING_SCHEMES, nd.LowRank(1e-13), nd.Auto(1e-13)]
LINEAR = [nd.Linear(), nd.PLaplacian(2)]
NONLINEAR = [nd.PLaplacian(3), nd.PLaplacian(2.5), nd.GaussianRange(0.7), nd.RangeFunction(np.tanh)]
SIDES = [
    "neumann",
    "periodic",
    nd.Dirichlet(0),
    nd.Dirichlet(0.3),
    nd.Dirichlet(-4),
    nd.Dirichlet(lambda t, x: np.sin(t + sum(x))),
]
WIND = nd.Stencil([0.5, 0, 2])
HAT = nd.Stencil([-1, 3, 0, 3, -1])


def pick(rng, options):
    return options[rng.integers(len(options))]


class Problem:
    """A random grid, stencil, boundary, mask and field. Stencils are often wider than the grid."""

    def __init__(self, seed, even, signed, largest=(40, 14, 6)):
        rng = self.rng = np.random.default_rng([seed, even, signed])
        ndim = 1 + seed % 3
        self.grid = nd.Grid(tuple(rng.integers(1, largest[ndim - 1] + 1, ndim)), spacing=0.7)
        shape = 2 * rng.integers(1, (45, 8, 4)[ndim - 1], ndim) + 1

        def draw(size):
            weights = rng.random(size) - 0.4 * signed
            return weights + np.flip(weights) if even else weights

        form = pick(rng, ["dense", "sparse", "product", "box"])
        if form in ("dense", "sparse"):
            weights = draw(shape)
            kept = rng.random(shape) < (0.3 if form == "sparse" else 1)
            weights *= kept | np.flip(kept)
        else:
            factors = [draw(n) for n in shape]
            for factor in factors if form == "box" else []:
                factor[1:-1] = 1
            weights = functools.reduce(np.multiply.outer, factors)
        self.weights = weights / max(np.abs(weights).sum(), 1)
        self.spatial = nd.Stencil(self.weights)
        sides = tuple(pick(rng, SIDES) for _ in range(ndim))
        self.boundary = sides[0] if rng.random() < 0.5 or len(set(sides)) == 1 else sides
        self.u = rng.standard_normal(self.grid.shape) + pick(rng, [0, 3])
        self.mask = None
        if rng.random() < 0.5:
            self.mask = rng.random(self.grid.shape) < 0.75
            self.mask.flat[0] = True
            self.u[~self.mask] = np.nan
        self.model = {"boundary": self.boundary, "mask": self.mask}

    def operator(self, *args, **options):
        return nd.Operator(self.grid, self.spatial, *args, **self.model, **options)


def by_slabs(op, u, t):
    """The result in up to three parts, each from the rows that it reads, as ranks compute it."""
    count = op.grid.shape[0]
    cuts = np.unique(np.linspace(0, count, 4).astype(int)).tolist()
    parts = [Evaluator(op._settings, rows) for rows in itertools.pairwise(cuts)]
    fields = [u.take(np.arange(*part.input_rows), axis=0, mode="wrap") for part in parts]
    ranges = [part.value_range(field, t) for part, field in zip(parts, fields, strict=True)]
    whole = min(lo for lo, _ in ranges), max(hi for _, hi in ranges)
    return np.concatenate([part(v, t, whole) for part, v in zip(parts, fields, strict=True)])


KINDS = pytest.mark.parametrize(
    ("even", "signed"),
    [(True, False), (True, True), (False, False), (False, True)],
    ids=["plain", "signed", "uneven", "uneven-signed"],
)


@KINDS
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_each_scheme_gives_the_defining_sum(scheme, even, signed):
    takes_any_range = even and not (signed and isinstance(scheme, nd.LowRank))
    for seed in range(24):
        seed += 24 * SCHEMES.index(scheme)
        problem = Problem(seed, even, signed)
        kernel = pick(problem.rng, LINEAR + NONLINEAR if takes_any_range else LINEAR)
        u = problem.u.astype(np.float32 if seed % 4 == 3 else np.float64)
        tol = 2e-11 if u.dtype == np.float64 else 2e-5
        expected = defining_sum(
            problem.grid, problem.spatial, kernel, u, scheme=scheme, rate=2, t=0.3, **problem.model
        )
        for shortcuts in (True, False):
            op = problem.operator(kernel, scheme=scheme, rate=2, shortcuts=shortcuts)
            for result in (op(u, 0.3), by_slabs(op, u, 0.3)):
                assert result.dtype == u.dtype
                assert_close(result, expected, tol)


@KINDS
def test_convolution_gives_the_defining_sum(even, signed):
    for seed in range(45):
        p = Problem(seed, even, signed)
        expected = convolution_sum(p.grid, p.weights, p.u, t=0.3, **p.model)
        assert_close(nd.Convolution(p.grid, p.spatial, **p.model)(p.u, 0.3), expected)


def test_convolution_turns_the_stencil_as_scipy_does():
    rng = np.random.default_rng(0)
    u, weights = rng.random((30, 41)), rng.standard_normal((5, 7))
    result = nd.Convolution(nd.Grid(u.shape), nd.Stencil(weights), boundary="periodic")(u)
    assert_close(result, scipy.ndimage.convolve(u, weights, mode="wrap"))


@KINDS
def test_the_matrix_and_its_transpose(even, signed):
    for seed in range(18):
        p = Problem(seed, even, signed, largest=(9, 4, 3))
        matrix = 3 * jump_matrix(p.grid, p.weights, **p.model)
        growth = p.rng.random(p.grid.shape)
        matrix += np.diag(growth.ravel() if p.mask is None else growth[p.mask])
        linear = p.operator(rate=3).as_linear_operator(growth)
        vectors = p.rng.random((len(matrix), 2)) @ [[1, 2], [1j, 0]]
        assert_close(linear @ vectors, matrix @ vectors)
        assert_close(linear.H @ vectors, matrix.T @ vectors)


@KINDS
def test_the_stable_step_counts_each_neighbours_weight_in_or_out(even, signed):
    for seed in range(45):
        p = Problem(seed, even, signed)
        # Offsets that wrap onto one cell may cancel, so these grids are too large for that.
        sides = sides_of(p.boundary, p.grid.ndim)
        axes = zip(sides, p.grid.shape, p.weights.shape, strict=True)
        if any(side == "periodic" and size > n for side, n, size in axes):
            continue
        sizes = np.abs(p.weights)
        sizes[tuple(n // 2 for n in sizes.shape)] = 0
        ones = [nd.Dirichlet(1) if isinstance(side, nd.Dirichlet) else side for side in sides]
        boundary = tuple(ones) if isinstance(p.boundary, tuple) else ones[0]
        mass = max(
            convolution_sum(p.grid, w, np.ones(p.grid.shape), boundary=boundary, mask=p.mask).max()
            for w in (sizes, np.flip(sizes))
        )
        assert 1 / p.operator(rate=2).stable_dt(p.u) == pytest.approx(2 * mass, abs=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("kernel", NONLINEAR, ids=repr)
def test_an_uneven_kernel_with_a_nonlinear_range_is_refused_at_once(scheme, kernel):
    with pytest.raises(ValueError, match=r"Stencil\(.*uneven.*use a linear A, or an even kernel"):
        nd.Operator(nd.Grid(9), WIND, kernel, scheme=scheme)


def test_low_rank_refuses_negative_weights_at_once():
    with pytest.raises(ValueError, match=r"LowRank\(.*negative weights.*use Ptw or Auto"):
        nd.Operator(nd.Grid(9), HAT, nd.PLaplacian(3), scheme=nd.LowRank())


def test_auto_is_exact_for_a_signed_kernel_where_it_would_take_low_rank():
    grid = nd.Grid((90, 90))
    u = grid.sample(lambda x: np.sin(7 * x[0]) * x[1])
    weights = nd.Gaussian(0.1).weights(grid)
    assert "low rank is cheapest" in nd.Operator(
        grid, nd.Stencil(weights), nd.PLaplacian(4)
    ).explain(u)
    model = (grid, nd.Stencil(weights - 0.1 * weights.max()), nd.PLaplacian(4))
    assert "negative weights" in nd.Operator(*model).explain(u)
    assert_close(nd.Operator(*model)(u), nd.Operator(*model, scheme=nd.Ptw())(u))


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(30, kernel_levels=3), nd.FFT(9)], ids=repr)
def test_the_literal_baseline_takes_either_sign_but_no_wind(scheme):
    model = (nd.Grid(20), HAT, nd.PLaplacian(3))
    u = np.random.default_rng(0).random(20)
    assert_close(literal_operator(*model, scheme)(u), defining_sum(*model, u, scheme=scheme))
    with pytest.raises(ValueError, match="uneven"):
        literal_operator(nd.Grid(20), WIND, nd.Linear(), scheme)


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(), nd.FFT(), nd.LowRank(), nd.Auto()], ids=repr)
@pytest.mark.parametrize("shortcuts", [True, False])
def test_wind_piles_a_flat_field_against_a_closed_edge(scheme, shortcuts):
    def change(boundary):
        how = {"scheme": scheme, "shortcuts": shortcuts}
        return nd.Operator(nd.Grid(5), WIND, boundary=boundary, **how)(np.full(5, 0.1))

    np.testing.assert_allclose(change("neumann"), [-0.15, 0, 0, 0, 0.15], rtol=1e-14)
    assert not change("periodic").any()
    assert not change(nd.Dirichlet(0.1)).any()


@pytest.mark.parametrize("seed", range(12))
def test_a_stable_step_of_wind_keeps_order_and_sign(seed):
    p = Problem(seed, even=False, signed=False, largest=(9, 4, 3))
    step = p.operator().as_linear_operator()
    identity = np.eye(step.shape[0])
    dt = min(p.operator().stable_dt(p.u), 1e3)
    assert (identity + dt * (step @ identity)).min() > -1e-12


def test_a_stable_step_of_a_signed_kernel_lets_no_decaying_mode_grow():
    op = nd.Operator(nd.Grid(16), HAT, boundary="periodic")
    rates = scipy.linalg.eigvalsh(op.as_linear_operator() @ np.eye(16))
    assert op.stable_dt(np.arange(16)) == pytest.approx(1 / 8)
    assert 1 + rates.min() / 8 > -1


def test_a_negative_centre_is_no_negative_jump():
    def facts(weights):
        evaluator = nd.Operator(nd.Grid(9), nd.Stencil(weights))._evaluator
        return evaluator.is_even, evaluator.is_non_negative

    assert facts([1, -2, 1]) == (True, True)
    assert facts([1, 2, -1]) == (False, False)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("spatial", [nd.Fractional(0.3), nd.Exponential(1.5)], ids=repr)
def test_kernels_of_unbounded_reach(spatial, scheme):
    for seed in range(12):
        p = Problem(seed, even=True, signed=False, largest=(30, 8, 4))
        if SIDES[-1] in sides_of(p.boundary, p.grid.ndim):
            continue  # A function cannot fill all space.
        kernel = pick(p.rng, LINEAR + NONLINEAR)
        op = nd.Operator(p.grid, spatial, kernel, scheme=scheme, **p.model)
        expected = defining_sum(p.grid, spatial, kernel, p.u, scheme=scheme, **p.model)
        assert_close(op(p.u), expected, 2e-11)
        assert_close(by_slabs(op, p.u, 0), expected, 2e-11)


@pytest.mark.parametrize("boundary", ["neumann", "periodic", nd.Dirichlet(0), nd.Dirichlet(2)])
@pytest.mark.parametrize("masked", [False, True])
def test_tol_holds_for_a_wide_gaussian_with_wind(boundary, masked):
    grid = nd.Grid((200, 240))
    u = 5 + two_peaks(grid)
    model = {"boundary": boundary, "mask": u < 100 if masked else None}
    spatial = nd.Gaussian((0.06, 0.04), shift=(0.05, -0.021))
    exact = nd.Operator(grid, spatial, scheme=nd.Ptw(), **model)(u)
    assert nd.relative_error(nd.Operator(grid, spatial, **model)(u), exact) < 1e-4
    if boundary in ("neumann", "periodic"):
        assert abs(exact.sum()) < 1e-12 * np.abs(exact).sum()


@pytest.mark.parametrize("kernel", [nd.PLaplacian(3), nd.GaussianRange(40)], ids=repr)
@pytest.mark.parametrize("scheme", [nd.Auto(1e-3), nd.LowRank(1e-3)], ids=repr)
def test_tol_holds_for_a_nonlinear_fractional_operator(scheme, kernel):
    grid = nd.Grid((80, 90))
    u = two_peaks(grid) + 3
    disc = grid.sample(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5)) < 0.48
    for mask in (None, disc):
        model = {"boundary": nd.Dirichlet(1), "mask": mask}
        exact, result = (
            nd.Operator(grid, nd.Fractional(0.3), kernel, scheme=each, **model)(u)
            for each in (nd.Ptw(), scheme)
        )
        assert nd.relative_error(result, exact) < scheme.tol


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize(
    ("shape", "size"), [((9000,), (151,)), ((40, 1100), (9, 7)), ((20, 19, 9), (5, 7, 3))], ids=str
)
def test_signed_kernels_on_several_tiles_and_threads(shape, size, even):
    rng = np.random.default_rng(0)
    weights, u = rng.standard_normal(size), rng.random(shape)
    spatial = nd.Stencil(weights + np.flip(weights) * even)
    model = (nd.Grid(shape), spatial, nd.PLaplacian(3) if even else nd.Linear())
    for scheme in (nd.Ptw(), nd.RR(30), nd.FFT(4)):
        one, many = (
            nd.Operator(*model, scheme=scheme, shortcuts=False, threads=n)(u) for n in (1, 3)
        )
        np.testing.assert_array_equal(one, many)
        assert_close(one, defining_sum(*model, u, scheme=scheme))


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(), nd.FFT(9), nd.Auto()], ids=repr)
@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_signed_kernel_of_zero_sum_seeds_nothing_beyond_its_reach(scheme, shortcuts):
    weights = np.random.default_rng(0).standard_normal((31, 31))
    spatial = nd.Stencil(weights + np.flip(weights) - 2 * weights.mean())
    u = np.ones((40, 150))
    u[:, :20] += np.random.default_rng(1).random((40, 20))
    for kernel in (nd.Linear(), nd.PLaplacian(3)):
        op = nd.Operator(nd.Grid(u.shape), spatial, kernel, scheme=scheme, shortcuts=shortcuts)
        assert not op(u)[:, 35:].any()


def tail(n, scale):
    return nd.Stencil(np.exp(-np.abs(np.arange(-n, n + 1)) / scale))


def test_a_wide_kernel_takes_no_cells_beyond_a_constant_boundary():
    grid = nd.Grid((20, 30))
    for value, shape in ((0.5, [20, 30]), (lambda t, x: 0.5, [260, 390])):
        op = nd.Operator(grid, nd.Gaussian(1.0), boundary=nd.Dirichlet(value))
        assert op._evaluator._native.extended_shape == shape
        assert ("constant exterior" in op.explain(np.ones(grid.shape))) == (value == 0.5)


@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(3)], ids=repr)
def test_the_weight_that_leaves_keeps_its_relative_accuracy(kernel):
    # Only the exterior differs from the field, and it is up to 100 scales away.
    op = nd.Operator(nd.Grid(201), tail(300, 1), kernel, boundary=nd.Dirichlet(0))
    distances = np.arange(1, 202)
    leaving = np.exp(-distances) / (1 - math.exp(-1))
    expected = (leaving + leaving[::-1]) * kernel(-1e-60)
    np.testing.assert_allclose(op(np.full(201, 1e-60)), expected, rtol=1e-12)


@pytest.mark.parametrize("scheme", [nd.Auto(1e-3), nd.LowRank(1e-3)], ids=repr)
def test_tol_holds_where_the_exterior_cancels_the_rest(scheme):
    # Near a steady state between unequal exteriors, the sum is far smaller than its two parts.
    grid = nd.Grid((48, 48))
    model = (grid, nd.Gaussian(0.2), nd.PLaplacian(3))
    sides = (nd.Dirichlet(1), nd.Dirichlet(-1))
    fast = nd.Operator(*model, scheme=nd.LowRank(1e-3), boundary=sides)
    exact = nd.Operator(*model, scheme=nd.Ptw(), boundary=sides)
    u = np.zeros(grid.shape)
    for _ in range(25):
        u += 0.5 * fast(u)
    within = nd.Operator(*model, scheme=nd.Ptw())(u)
    assert np.abs(within).sum() > 30 * np.abs(exact(u)).sum()
    result = nd.Operator(*model, scheme=scheme, boundary=sides)(u)
    assert nd.relative_error(result, exact(u)) < scheme.tol


def test_a_flux_that_overflows_matters_only_where_weight_leaves():
    u = np.zeros(9)
    u[4] = 800
    u[[3, 5]] = 400
    op = nd.Operator(
        nd.Grid(9),
        nd.Stencil([0, 0, 1, 0, 1, 0, 0]),
        nd.RangeFunction(np.sinh),
        scheme=nd.Ptw(),
        boundary=nd.Dirichlet(0),
    )
    assert op(u)[4] == pytest.approx(-2 * math.sinh(400))
