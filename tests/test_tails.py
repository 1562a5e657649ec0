"""Results far below a transform's round-off, cell by cell beside direct sums."""

import numpy as np
import pytest
import scipy.signal

import nldiff as nd

ACCURACY = 1e-6  # of the sum of the magnitudes of a result's terms


def direct(weights, u, boundary="neumann"):
    """The sum of w(x − y) u(y), without any transform."""
    mode = "wrap" if boundary == "periodic" else "constant"
    padded = np.pad(u, [(n // 2, n // 2) for n in weights.shape], mode)
    if u.ndim == 1:
        # np.convolve would start the threads of BLAS for each cell, which crawls on a busy machine.
        windows = np.lib.stride_tricks.sliding_window_view(padded, weights.size)
        return np.einsum("ai,i", windows, np.flip(weights).copy())
    if u.ndim == 2:
        return scipy.signal.convolve2d(padded, weights, "valid")
    windows = np.lib.stride_tricks.sliding_window_view(padded, weights.shape)
    return np.einsum("abcijk,ijk", windows, np.flip(weights).copy())


def gains_less_losses(weights, u, boundary="neumann", mask=True):
    """The operator, and the sum of the magnitudes of its terms."""
    inside = np.broadcast_to(mask, u.shape).astype(float)
    counted = np.ones(u.shape) if isinstance(boundary, nd.Dirichlet) else inside
    losses = direct(np.flip(weights), counted, boundary)
    if isinstance(boundary, nd.Dirichlet):
        losses = weights.sum()
    terms = direct(abs(weights), abs(u) * inside, boundary) + abs(u) * abs(weights).sum()
    return (direct(weights, u * inside, boundary) - u * losses) * inside, terms


def distances(shape, centre):
    return np.linalg.norm(np.indices(shape).T - centre, axis=-1).T


def falling(shape, centre, decades, power):
    """From 1 at `centre` to 10^-decades at the farthest cell."""
    r = distances(shape, centre)
    return 10 ** (-decades * (r / r.max()) ** power)


def kernel(radius, decades, power, kind="even"):
    shape = [2 * r + 1 for r in radius]
    weights = falling(shape, radius, decades, power)
    if kind == "windy":
        weights *= 1.5 + np.tanh(np.indices(shape)[0] - radius[0])
    if kind == "signed":
        weights *= np.cos(distances(shape, radius))
    return weights


def assert_accurate(result, expected, terms):
    np.testing.assert_array_less(abs(result - expected), ACCURACY * terms + 1e-299)


def unit_grid(shape):
    return nd.Grid(shape, spacing=1.0)


SIZES = {1: ((2500,), (1100,)), 2: ((90, 75), (33, 37)), 3: ((26, 20, 24), (8, 9, 10))}


@pytest.mark.parametrize("boundary", ["neumann", "periodic", nd.Dirichlet(0.0)], ids=str)
@pytest.mark.parametrize(
    ("ndim", "power", "kind"),
    [(1, 0.5, "even"), (1, 1, "windy"), (2, 0.5, "windy"), (2, 1, "signed"), (3, 2, "even")],
)
def test_tails_keep_their_relative_accuracy(ndim, power, kind, boundary):
    shape, radius = SIZES[ndim]
    weights = kernel(radius, 25, power, kind)
    u = falling(shape, 5, 70, power)
    if kind == "signed":
        u *= np.random.default_rng(0).uniform(-1, 1, shape)
    grid, spatial = unit_grid(shape), nd.Stencil(weights)
    op = nd.Operator(grid, spatial, boundary=boundary)
    assert "tails" in op.explain(u)
    assert_accurate(op(u), *gains_less_losses(weights, u, boundary))
    convolved = nd.Convolution(grid, spatial, boundary=boundary)(u)
    terms = direct(abs(weights), abs(u), boundary)
    assert_accurate(convolved, direct(weights, u, boundary), terms)


def test_tails_within_a_mask():
    shape, radius = SIZES[2]
    weights, u = kernel(radius, 25, 0.5), falling(shape, 5, 60, 0.5)
    mask = np.random.default_rng(1).random(shape) > 0.3
    op = nd.Operator(unit_grid(shape), nd.Stencil(weights), mask=mask)
    assert "tails" in op.explain(u)
    assert_accurate(op(u), *gains_less_losses(weights, u, mask=mask))


def test_tails_of_a_float32_field():
    shape, radius = SIZES[2]
    weights, u = kernel(radius, 20, 0.5), falling(shape, 5, 33, 0.5).astype(np.float32)
    result = nd.Operator(unit_grid(shape), nd.Stencil(weights))(u)
    assert result.dtype == np.float32
    assert_accurate(result, *gains_less_losses(weights, u.astype(float)))


@pytest.mark.parametrize("level", [0.0, 1e-12, -1e-9])
def test_a_front_into_a_flat_state(level):
    """Beyond the kernel's reach nothing moves at all, and within it the tail is right."""
    shape, radius = SIZES[2]
    weights = kernel(radius, 25, 0.5)
    seed = np.where(distances(shape, 5) < 3, 1.0 if level >= 0 else -1.0, 0.0)
    expected, terms = gains_less_losses(weights, seed)
    result = nd.Operator(unit_grid(shape), nd.Stencil(weights))(level + seed)
    assert (terms == 0).sum() > seed.size / 2
    assert not result[terms == 0].any()
    last_place = np.spacing(abs(level)) * weights.sum()
    np.testing.assert_array_less(abs(result - expected), ACCURACY * terms + last_place + 1e-299)


@pytest.mark.parametrize("kind", ["even", "windy", "signed"])
def test_round_off_seeds_nothing_on_a_plateau(kind):
    """The plateau is not the field's least value, so it does not drop out before the transform."""
    weights = kernel((400,), 12, 1, kind)
    for level in (0.7, 1e-11, 1e-40):
        u = np.full(4000, level)
        u[:3] = 0, 1, 0
        result = nd.Operator(unit_grid(u.shape), nd.Stencil(weights), boundary="periodic")(u)
        assert not result[403:-400].any()
        assert result[3:30].all()


@pytest.mark.parametrize("sigma", [150, 3000])
def test_a_wide_gaussian_keeps_its_tails(sigma):
    grid = unit_grid((10 * sigma,))
    u = np.exp(-np.arange(grid.size) * 8 / sigma)
    weights = nd.Gaussian(sigma).weights(grid)
    expected = direct(weights, u)
    assert_accurate(nd.Convolution(grid, nd.Gaussian(sigma))(u), expected, expected)


@pytest.mark.parametrize("shift", [0.0, (9.5, -4.0)])
def test_the_coarse_grid_keeps_the_tail_of_a_pulled_front(shift):
    """A front that grows at rate 1 falls off by about one factor of e for each sigma."""
    grid, sigma = unit_grid((700, 300)), 12.0
    u = np.exp(-distances(grid.shape, (0, 150)) / sigma)
    spatial = nd.Gaussian(sigma, shift=shift)
    op = nd.Operator(grid, spatial)
    assert "coarse" in op.explain(u)
    exact = nd.Operator(grid, spatial, scheme=nd.Ptw())(u)
    np.testing.assert_array_less(abs(op(u) - exact), 1e-4 * u)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_wind_on_the_coarse_grid_leaves_a_plateau_at_rest(boundary):
    grid = unit_grid((500, 400))
    spatial = nd.Gaussian(12.0, shift=(9.5, -4.0))
    u = np.full(grid.shape, 0.7)
    u[110:130, 100:120] = np.linspace(0, 1, 20)
    op = nd.Operator(grid, spatial, boundary=boundary)
    assert "coarse" in op.explain(u)
    result, exact = op(u), nd.Operator(grid, spatial, scheme=nd.Ptw(), boundary=boundary)(u)
    assert nd.relative_error(result, exact) < 1e-6
    assert not result[260:400, 100:300].any()
    assert result[-1].any() == (boundary == "neumann")


def test_ordinary_fields_take_one_transform():
    shape, radius = SIZES[2]
    spatial = nd.Stencil(kernel(radius, 6, 0.5))
    noise = np.random.default_rng(2).standard_normal(shape)
    disc = distances(shape, 30) < 20
    odd = noise - noise[::-1]
    odd[40:50] = 0
    for u, mask in [(noise, None), (1 + noise**2, None), (odd, None), (noise, disc)]:
        op = nd.Operator(unit_grid(shape), spatial, boundary=nd.Dirichlet(0.0), mask=mask)
        assert "Fourier transforms, since" in op.explain(u)


def test_threads_change_no_bit_of_a_tail():
    shape = (300, 280)
    spatial, u = nd.Stencil(kernel((299, 279), 40, 0.5)), falling(shape, 100, 30, 0.5)
    one, three = (nd.Operator(unit_grid(shape), spatial, threads=n) for n in (1, 3))
    assert "tails" in one.explain(u)
    np.testing.assert_array_equal(one(u), three(u))


@pytest.mark.parametrize(
    "shape", [(4096,), (4099,), (64, 90), (61, 48), (16, 21, 26), (17, 20, 19)]
)
@pytest.mark.parametrize("kind", ["even", "windy"])
def test_periodic_grids_of_any_size(shape, kind):
    """Transforms are cyclic along axes whose lengths have small factors, and else padded."""
    weights = kernel([n // 2 for n in shape], 2, 1, kind)
    u = np.random.default_rng(3).standard_normal(shape)
    op = nd.Operator(unit_grid(shape), nd.Stencil(weights), boundary="periodic")
    assert "Fourier" in op.explain(u)
    expected, terms = gains_less_losses(weights, u, "periodic")
    np.testing.assert_array_less(abs(op(u) - expected), 1e-13 * terms)
