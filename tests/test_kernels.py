import json
import math
import pickle

import numpy as np
import pytest
import scipy.ndimage

import nldiff as nd
from nldiff.case.case import read_case
from reference import assert_close, defining_sum


@pytest.mark.parametrize(
    ("radius", "weights"),
    [(2, [0.5, 1, 1, 1, 0.5]), (1.5, [0.125, 0.875, 1, 0.875, 0.125]), (0.6, [0.18, 0.84, 0.18])],
)
def test_box_weights_are_means_over_pairs_of_cells(radius, weights):
    assert_close(nd.Box(radius / 10).weights(nd.Grid(10)), np.array(weights) / (2 * radius))


def test_gaussian_is_sampled_on_each_axis():
    weights = nd.Gaussian(0.3, truncate=2).weights(nd.Grid((9, 9), spacing=(0.1, 0.25)))
    x, y = np.ix_(np.arange(-6, 7) * 0.1, np.arange(-2, 3) * 0.25)
    expected = np.exp(-(x**2 + y**2) / 0.18)
    assert_close(weights, expected / expected.sum())


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_ball_and_radial_have_the_right_second_moment(ndim):
    grid = nd.Grid((5,) * ndim, spacing=(0.05, 0.07, 0.06)[:ndim])
    cone = nd.Radial(lambda r: 1 - r, 1)
    for kernel, moment in [
        (nd.Ball(1), 1 / (ndim + 2)),
        (cone, (ndim + 1) / (ndim + 2) / (ndim + 3)),
    ]:
        weights = kernel.weights(grid)
        along = weights.reshape(len(weights), -1).sum(axis=1)
        x = (np.arange(len(along)) - len(along) // 2) * 0.05
        assert weights.sum() == pytest.approx(1, abs=1e-14)
        assert along @ x**2 == pytest.approx(moment + 0.05**2 / 12, rel=2e-3)


def test_kernels_that_fall_to_zero_at_the_rim_up_to_round_off():
    grid = nd.Grid((20, 20))
    assert nd.Radial(lambda r: 1 - r * r / 0.01, 0.1).weights(grid).min() == 0
    cone = nd.Pairwise(lambda x, y: 1 - np.hypot(x[0] - y[0], x[1] - y[1]) / 0.1, 0.1)
    u = np.random.default_rng(0).random(grid.shape)
    expected = defining_sum(grid, cone, nd.Linear(), u, boundary="periodic")
    assert_close(nd.Operator(grid, cone, boundary="periodic")(u), expected)


def test_gaussian_with_a_width_and_a_shift_for_each_axis():
    grid = nd.Grid((9, 9, 1), spacing=(0.1, 0.25, 0.2))
    sigma, shift = (0.3, 0.5, 0.4), (0.73, -4.1, 0)
    weights = nd.Gaussian(sigma, shift=shift).weights(grid)
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    for axis, h in enumerate(grid.spacing):
        along = weights.sum(axis=tuple({0, 1, 2} - {axis}))
        z = (np.arange(len(along)) - len(along) // 2) * h
        assert along @ z == pytest.approx(shift[axis], abs=1e-7)
        assert along @ (z - shift[axis]) ** 2 == pytest.approx(sigma[axis] ** 2, rel=1e-6)


def test_a_narrow_shifted_gaussian_lands_in_the_nearest_cell():
    with pytest.warns(nd.ResolutionWarning):
        weights = nd.Gaussian(1e-4, shift=-1.7).weights(nd.Grid(9, spacing=1))
    assert weights.tolist() == [1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("kernel", "ndim", "excess"),
    [(nd.Box, 2, 0.056), (nd.Ball, 1, 0.056), (nd.Ball, 2, 0.049), (nd.Ball, 3, 0.049)],
)
def test_box_and_ball_overstate_the_diffusivity_at_three_cells(kernel, ndim, excess):
    along = kernel(3).weights(nd.Grid((9,) * ndim, spacing=1)).reshape(7, -1).sum(axis=1)
    variance = 9 / (3 if kernel is nd.Box else ndim + 2)
    assert along @ np.arange(-3, 4) ** 2 / variance - 1 == pytest.approx(excess, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_a_stencil_of_any_sign_and_symmetry_is_convolved_as_given(seed):
    rng = np.random.default_rng(seed)
    product = np.outer(rng.standard_normal(3), rng.standard_normal(5) * [1, 1, 0, 1, 1])
    weights = [product, rng.standard_normal((3, 5)), np.outer([-1, 0, 1], [1, 2, 0, -2, -1])][
        seed % 3
    ]
    grid, u = nd.Grid((6, 7)), rng.random((6, 7))
    np.testing.assert_array_equal(nd.Stencil(weights).weights(grid), weights)
    result = nd.Convolution(grid, nd.Stencil(weights), boundary="periodic")(u)
    assert_close(result, scipy.ndimage.convolve(u, weights, mode="wrap"))


def test_a_stencil_that_is_even_but_for_round_off_takes_any_a():
    kernel = nd.Stencil([-0.3, 1, -0.1 - 0.2])
    result = nd.Operator(nd.Grid(2), kernel, nd.PLaplacian(3))([0, 2])
    assert result == pytest.approx([-1.2, 1.2])


KERNELS = [
    ({"kind": "gaussian", "sigma": [1, 2], "shift": [0.5, 0]}, nd.Gaussian((1, 2), shift=(0.5, 0))),
    ({"kind": "exponential", "scale": 0.7}, nd.Exponential(0.7)),
    ("laplacian", nd.Laplacian()),
    ({"kind": "peridynamic", "horizon": 3, "exponent": 1}, nd.Peridynamic(3, 1)),
    ({"kind": "fractional", "s": 0.5}, nd.Fractional(0.5)),
    ({"kind": "stencil", "weights": [[0, -1, 2]]}, nd.Stencil([[0, -1, 2]])),
    (
        {"kind": "radial", "func": "cos(r)", "radius": 3, "normalize": False},
        nd.Radial(np.cos, 3, normalize=False),
    ),
    (
        {"kind": "displacement", "func": "exp(x - y / 2 - r)", "radius": 3},
        nd.Displacement(lambda z: np.exp(z[0] - z[1] / 2 - np.hypot(*z)), 3),
    ),
    ({"kind": "displacement", "func": 2, "radius": 3}, nd.Displacement(lambda z: 1, 3)),
]


@pytest.mark.parametrize(("table", "kernel"), KERNELS, ids=lambda value: type(value).__name__)
def test_kinds_in_case_files(table, kernel, tmp_path):
    spatial = json.dumps(table).replace('":', '" =')
    (tmp_path / "case.toml").write_text(
        f"[grid]\nshape = [6, 7]\nspacing = 1\n[operator]\nspatial = {spatial}\n"
        '[initial]\nexpression = "x"\n[time]\nend = 1\n'
    )
    op = read_case(tmp_path / "case.toml").operator()
    assert_close(op.spatial.weights(op.grid), kernel.weights(op.grid))


@pytest.mark.parametrize("kernel", [kernel for _, kernel in KERNELS[:7]], ids=repr)
def test_kernels_are_values(kernel):
    assert {pickle.loads(pickle.dumps(kernel))} == {kernel}


@pytest.mark.parametrize(
    "kernel",
    [
        nd.Gaussian(0.01),
        nd.Gaussian((2, 0.3)),
        nd.Box(0.2),
        nd.Ball(0.3),
        nd.Exponential(0.3),
        nd.Peridynamic(0.9),
    ],
    ids=repr,
)
def test_a_kernel_narrower_than_a_cell_warns(kernel):
    with pytest.warns(nd.ResolutionWarning, match="cannot resolve") as caught:
        nd.Operator(nd.Grid((5, 5), spacing=1), kernel)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: nd.Stencil([1, 1, 1, 1]), "no centre"),
        (lambda: nd.Gaussian((1, 0)), "sigma must be greater than 0"),
        (lambda: nd.Gaussian(1, shift=()), "shift has 0 entries"),
        (lambda: nd.Gaussian(1, shift=(1, 2)).weights(nd.Grid(9)), "2 entries for 1 axes"),
        (lambda: nd.Gaussian(1, shift=1e30).weights(nd.Grid(9)), "needs about"),
        (lambda: nd.Displacement(lambda z: z[0], 0.3).weights(nd.Grid(9)), "non-negative"),
        (lambda: nd.Displacement(lambda z: np.log(z[0]), 3).weights(nd.Grid(9)), "is -?nan"),
        (lambda: nd.Displacement(lambda z: z, 0.3).weights(nd.Grid((9, 9))), "does not broadcast"),
        (lambda: nd.Stencil([math.nan]), "finite"),
        (lambda: nd.Stencil([1, 0, 1]).weights(nd.Grid((3, 3))), "2 axes"),
        (lambda: nd.Box(0), "radius must be greater than 0"),
        (lambda: nd.Gaussian(math.inf), "sigma must be finite"),
        (lambda: nd.Radial(lambda r: r - 0.1, 0.3).weights(nd.Grid(9)), "non-negative"),
        (lambda: nd.Radial(lambda r: 0 * r, 0.3).weights(nd.Grid(9)), "sums to 0"),
    ],
)
def test_bad_kernels(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def patchy(x, y):
    def quality(p):
        return 2 + np.sin(2 * np.pi * p[0]) * np.cos(2 * np.pi * p[-1])

    return (
        quality(x) * quality(y) * np.exp(-20 * sum((a - b) ** 2 for a, b in zip(x, y, strict=True)))
    )


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(30), nd.Auto()], ids=repr)
@pytest.mark.parametrize("boundary", ["neumann", "periodic", nd.Dirichlet(lambda t, x: x[0] / 4)])
@pytest.mark.parametrize("shape", [(23,), (9, 14), (5, 6, 7)], ids=str)
@pytest.mark.parametrize("masked", [False, True])
def test_pairwise_equals_its_defining_sum(shape, boundary, scheme, masked):
    rng = np.random.default_rng(0)
    u = 3 * rng.standard_normal(shape)
    model = {
        "scheme": scheme,
        "boundary": boundary,
        "mask": rng.random(shape) > 0.2 if masked else None,
    }
    for kernel in (nd.Linear(), nd.PLaplacian(2.5), nd.RangeFunction(np.tanh)):
        problem = (nd.Grid(shape), nd.Pairwise(patchy, 0.31), kernel)
        assert_close(nd.Operator(*problem, **model)(u), defining_sum(*problem, u, **model))


def test_pairwise_agrees_with_the_same_stencil():
    grid = nd.Grid(30, spacing=0.5)
    u = np.random.default_rng(0).random(30)
    tent = nd.Pairwise(lambda x, y: 2 - np.abs(x[0] - y[0]), 1.5)
    stencil = nd.Stencil(np.array([0.5, 1, 1.5, 2, 1.5, 1, 0.5]) * 0.5)
    for scheme in (nd.Ptw(), nd.RR(50, kernel_levels=4)):
        one, other = (nd.Operator(grid, j, scheme=scheme) for j in (tent, stencil))
        assert_close(one(u), other(u))
        assert one.stable_dt(u) == pytest.approx(other.stable_dt(u))


@pytest.mark.parametrize(
    ("func", "options", "words"),
    [
        (lambda x, y: x[0] + 1, {}, "must be symmetric"),
        (lambda x, y: -x[0] * y[0], {}, "non-negative"),
        (lambda x, y: 1 + x[0] * y[0], {"boundary": "periodic"}, "must be periodic"),
        (patchy, {"scheme": nd.FFT()}, "FFT needs a convolution"),
        (patchy, {"scheme": nd.LowRank()}, "LowRank needs a convolution"),
    ],
)
def test_bad_pairwise_kernels(func, options, words):
    with pytest.raises(ValueError, match=words):
        nd.Operator(nd.Grid(20), nd.Pairwise(func, 0.2), **options)
