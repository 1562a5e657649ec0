import math

import numpy as np
import pytest

import nldiff as nd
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


def test_radial_takes_a_pole_at_the_centre():
    assert np.isfinite(nd.Radial(lambda r: 1 / r, 0.3).weights(nd.Grid((20, 20)))).all()


@pytest.mark.parametrize("kernel", [nd.Gaussian(0.01), nd.Box(0.2), nd.Ball(0.3)], ids=repr)
def test_a_kernel_narrower_than_a_cell_warns(kernel):
    with pytest.warns(nd.ResolutionWarning, match="cannot resolve") as caught:
        nd.Operator(nd.Grid((5, 5), spacing=1), kernel)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: nd.Stencil([1, 1, 1, 1]), "no centre"),
        (lambda: nd.Stencil([1, 0, 2]), "not symmetric"),
        (lambda: nd.Stencil([-1, 2, -1]), "non-negative, got -1"),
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
