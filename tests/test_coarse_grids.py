"""The pyramid for a linear A, and low rank's grid of moments, beside the exact sum."""

import re

import numpy as np
import pytest
import scipy.ndimage

import nldiff as nd
from hard_fields import hard_fields
from nldiff.operator.evaluator import Evaluator
from reference import two_peaks

PYRAMID, MOMENTS = "in a pyramid", "of moments"
FIELDS = hard_fields(nd.Grid((96, 120)))
WALL = nd.Dirichlet(lambda t, x: 3 + np.sin(x[0] / 7) + 0 * x[-1])
BOUNDARIES = ["neumann", "periodic", nd.Dirichlet(0), WALL, ("periodic", WALL)]


def cells(shape):
    return nd.Grid(shape, spacing=1.0)


def holes(shape):
    x = np.indices(shape)
    return np.sin(x[0] / 9) * np.cos(x[-1] / 13) < 0.7


def assert_takes(way, u, spatial, kernel=None, *, tol=1e-4, **model):
    """The way is taken, holds `tol` and any bound that it names, and ignores the threads."""
    model = {"grid": cells(u.shape), "spatial": spatial, **model}
    kernel = kernel or nd.Linear()
    op = nd.Operator(range_kernel=kernel, scheme=nd.LowRank(tol), threads=1, **model)
    result, how = op(u), op.explain(u)
    assert way in how
    exact = nd.Operator(range_kernel=kernel, scheme=nd.Ptw(), **model)(u)
    bound = re.search(r"below (\S+)\.$", how)
    # A bound is printed with two digits.
    assert nd.relative_error(result, exact) <= min(tol, 1.05 * float(bound[1]) if bound else 1)
    if model.get("boundary", "neumann") in ("neumann", "periodic"):
        assert abs(result.sum()) <= 1e-12 * abs(result).sum()
    shared = nd.Operator(range_kernel=kernel, scheme=nd.LowRank(tol), threads=3, **model)
    np.testing.assert_array_equal(shared(u), result)


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("sigma", [4.5, 9])
def test_the_pyramid_on_hard_fields(name, sigma):
    assert_takes(PYRAMID, FIELDS[name], nd.Gaussian(sigma))


@pytest.mark.parametrize("boundary", BOUNDARIES, ids=range(len(BOUNDARIES)))
@pytest.mark.parametrize("masked", [False, True])
def test_the_pyramid_with_boundaries_and_masks(boundary, masked):
    u = two_peaks(nd.Grid((188, 150))) / 50 + 1
    mask = holes(u.shape) if masked else None
    assert_takes(PYRAMID, u, nd.Gaussian((4, 5)), boundary=boundary, mask=mask)


@pytest.mark.parametrize("seed", range(12))
def test_the_pyramid_on_any_grid(seed):
    """Sizes are odd or even, kernels may be wider than the grid, and some have a wind."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(90, 200, 2)) if seed % 3 else tuple(rng.integers(28, 40, 3))
    sigma = rng.uniform(4.2, 7) * (2 ** rng.integers(3) if len(shape) == 2 else 1)
    shift = tuple(rng.uniform(-sigma, sigma, len(shape))) if seed % 2 else 0.0
    u = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), rng.choice([0, 3]))
    mask = holes(shape) if seed % 4 == 0 else None
    assert_takes(PYRAMID, u, nd.Gaussian(sigma, shift=shift), mask=mask)


def test_the_pyramid_wraps_three_axes():
    u = np.random.default_rng(0).random((54, 9, 52))
    assert_takes(PYRAMID, u, nd.Gaussian((4, 1.5, 4)), boundary="periodic")


def test_an_odd_period_is_not_halved():
    u = two_peaks(nd.Grid((151, 150)))
    assert_takes("passes", u, nd.Gaussian(4), boundary="periodic")


def test_a_result_far_below_the_variation_is_summed_exactly():
    """The fluxes of a ramp cancel, so that the pyramid's bound says nothing of what is left."""
    ramp = nd.Dirichlet(lambda t, x: x[0] + 2 * x[1])
    grid = cells((150, 150))
    u = grid.sample(lambda x: x[0] + 2 * x[1] + 1e-3 * np.sin(x[0]))
    assert_takes("passes", u, nd.Gaussian(4), boundary=ramp)


@pytest.mark.parametrize("sigma", [4, 9])
@pytest.mark.parametrize("slope", [1, 2.5])
def test_the_pyramid_keeps_the_tail_of_a_pulled_front(sigma, slope):
    """The tail falls by `slope` factors of e for each sigma, and far below single precision."""
    grid = cells((100 * sigma, 24 * sigma))
    u = np.exp(-slope * np.hypot(*grid.coords) / sigma)
    op = nd.Operator(grid, nd.Gaussian(sigma))
    assert PYRAMID in op.explain(u)
    exact = nd.Operator(grid, nd.Gaussian(sigma), scheme=nd.Ptw())(u)
    # The cut at 6 sigma leaves out 3e-4 of the steeper tail's gains, which the pyramid has in part.
    np.testing.assert_array_less(abs(op(u) - exact), (2e-5 if slope == 1 else 6e-4) * (u + exact))


@pytest.mark.parametrize("level", [0.0, 0.7, 1e-40])
@pytest.mark.parametrize("mask", [None, holes((161, 170))], ids=["whole", "masked"])
def test_the_pyramid_leaves_a_plateau_at_rest(level, mask):
    u = np.full((161, 170), level)
    u[:6, :6] = np.linspace(0, 1, 6)
    op = nd.Operator(cells(u.shape), nd.Gaussian(4), mask=mask)
    assert PYRAMID in op.explain(u)
    result = op(u)
    assert not result[46:].any()
    assert not result[:, 46:].any()


def test_an_invasion_by_the_pyramid():
    grid = nd.Grid((160, 160), length=40.0)
    start = 1.0 * (np.hypot(*grid.coords) < 3)
    ops = [nd.Operator(grid, nd.Gaussian(1), scheme=s) for s in (nd.Auto(), nd.Ptw())]
    fast, exact = (
        nd.solve(op, start, 20, reaction=lambda t, x, u: u * (1 - u), stepper=nd.Euler(0.25)).u
        for op in ops
    )
    assert PYRAMID in ops[0].explain(fast)
    assert nd.relative_error(fast, exact) < 2e-5


@pytest.mark.parametrize("boundary", BOUNDARIES, ids=range(len(BOUNDARIES)))
@pytest.mark.parametrize("masked", [False, True])
def test_moments_with_boundaries_and_masks(boundary, masked):
    u = nd.Grid((70, 81)).sample(lambda x: 3 + np.sin(4 * x[0]) + x[1] ** 2)
    mask = holes(u.shape) if masked else None
    model = {"tol": 3e-5, "boundary": boundary, "mask": mask}
    assert_takes(MOMENTS, u, nd.Gaussian((24, 28), 5.5), nd.PLaplacian(3), **model)


@pytest.mark.parametrize("name", ["peaks", "heavy tails", "spikes", "offset", "tiny", "wave"])
def test_moments_on_hard_fields(name):
    assert_takes(MOMENTS, FIELDS[name], nd.Gaussian(20), nd.PLaplacian(3))


def test_moments_in_double_precision():
    assert_takes(f"{MOMENTS};", FIELDS["ramp"], nd.Gaussian(20), nd.GaussianRange(0.3))


@pytest.mark.parametrize("shape", [(330, 40), (40, 700)], ids=str)
def test_moments_across_patches(shape):
    u = two_peaks(nd.Grid(shape))
    assert_takes(MOMENTS, u, nd.Gaussian(10), nd.PLaplacian(3), tol=3e-4)


@pytest.mark.parametrize(("way", "p", "sigma"), [(PYRAMID, 2, 4), (MOMENTS, 3, 13)])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_a_slab_gives_its_rows(way, p, sigma, boundary):
    u = two_peaks(nd.Grid((200, 70)))
    model = (cells(u.shape), nd.Gaussian(sigma), nd.PLaplacian(p))
    exact = nd.Operator(*model, scheme=nd.Ptw(), boundary=boundary)(u)
    op = nd.Operator(*model, scheme=nd.LowRank(), boundary=boundary)
    for rows in [(0, 101), (101, 200)]:
        slab = Evaluator(op._settings, rows)
        result, how = slab.apply(u.take(range(*slab.input_rows), axis=0, mode="wrap"), 0.0)
        assert way in how
        assert nd.relative_error(result, exact[slice(*rows)]) < 1e-4


@pytest.mark.parametrize("boundary", ["neumann", "periodic", nd.Dirichlet(0)], ids=str)
@pytest.mark.parametrize(("sigma", "gap"), [(4.5, 28), (9, 56)])
def test_nothing_crosses_a_strait_that_is_wider_than_the_kernel(sigma, gap, boundary):
    grid = cells((128, 512))
    x = np.indices(grid.shape)[1]
    # On a periodic axis the strait lies at the seam, and the rest of the sea is far wider.
    home, far = (x < 64, x >= 64 + gap) if boundary != "periodic" else (x < 64, x > 255)
    far &= x < 512 - gap
    u = home * np.random.default_rng(0).random(grid.shape)
    model = {"grid": grid, "spatial": nd.Gaussian(sigma), "boundary": boundary}
    assert not nd.Operator(mask=home | far, **model)(u)[far].any()
    assert "coarse grid" in nd.Operator(mask=home | (x > 255) & (x < 290), **model).explain(u)


@pytest.mark.parametrize("boundary", ["neumann", nd.Dirichlet(0)], ids=str)
@pytest.mark.parametrize("kernel", [nd.PLaplacian(1.5), nd.GaussianRange(1)], ids=str)
def test_nothing_crosses_a_strait_under_a_nonlinear_flux(kernel, boundary):
    grid = cells((120, 200))
    x = np.indices(grid.shape)[1]
    home, far = x < 70, x >= 70 + 62
    u = home * np.random.default_rng(0).random(grid.shape)
    op = nd.Operator(grid, nd.Gaussian(10), kernel, mask=home | far, boundary=boundary)
    assert "coarse grid" in op.explain(u)
    result = op(u)
    assert not result[far].any()
    assert nd.relative_error(result, op._with(scheme=nd.Ptw())(u)) < 1e-4


@pytest.mark.parametrize("kernel", [nd.Linear(), nd.GaussianRange(1)], ids=str)
def test_nothing_crosses_a_strait_from_the_halo_of_a_slab(kernel):
    grid = cells((400, 512))
    z, x = np.indices(grid.shape)
    # The shores face each other along x, and only the empty shore lies in the slab.
    home, far = (z < 100) & (x < 64), (z >= 100) & (x >= 64 + 56)
    u = (home | (z > 300)) * np.random.default_rng(0).random(grid.shape)
    op = nd.Operator(grid, nd.Gaussian(9), kernel, mask=home | far)
    slab = Evaluator(op._settings, (100, 400))
    assert not slab.apply(u[slice(*slab.input_rows)], 0.0)[0][:100].any()


@pytest.mark.parametrize("shape", [(420, 400), (50, 48, 46)], ids=str)
def test_a_kernel_whose_window_overflows_the_cache_passes_its_check(shape):
    u = cells(shape).sample(lambda x: np.cos(sum(x) / 40)) + np.random.default_rng(0).random(shape)
    sigma = 16 if len(shape) == 2 else 4
    assert_takes("slices", u, nd.Gaussian(sigma), nd.PLaplacian(3))
