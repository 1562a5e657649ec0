"""Auto's local histograms, for any A on a wide Gaussian, against the exact sum."""

import numpy as np
import pytest

import nldiff as nd
from hard_fields import hard_fields
from reference import defining_sum, two_peaks

GRID = nd.Grid((72, 88), spacing=1)
WIDE = nd.Gaussian(11)
VARIABLE_EXPONENT = nd.RangeFunction(lambda s: np.abs(s) ** (1 / (1 + s**2) - 0.5) * s)


def fields_with_near_values():
    """Fields whose order single precision would not keep."""
    rng = np.random.default_rng(3)
    z, x = np.indices(GRID.shape)
    squared = (z - 35.5) ** 2 + (x - 43.5) ** 2
    noise = rng.standard_normal(GRID.shape)
    return {
        "plateaus": np.floor(x / 30) * (1 + 1e-15 * noise) + (z > 60) * noise,
        "deep tails": np.exp(-squared / 5),
        "both zeros": np.where(noise > 0.5, noise, np.copysign(0, noise)),
        "last bits": 1 + np.finfo(float).eps * rng.integers(0, 40, GRID.shape),
    }


FIELDS = hard_fields(nd.Grid(GRID.shape)) | fields_with_near_values()
# Whole numbers have an exact sum of their own, which may be cheaper.
FIELDS["8-bit"] = FIELDS["8-bit"] / 255
NOISY = FIELDS["peaks"] / 50 + FIELDS["noise"] / 5


def checked(u, kernel, grid=GRID, spatial=WIDE, tol=1e-4, words="local histograms", **model):
    """Auto's result, which must have come the way that `words` name, and be within `tol`."""
    exact = nd.Operator(grid, spatial, kernel, scheme=nd.Ptw(), **model)(np.asarray(u, float))
    op = nd.Operator(grid, spatial, kernel, scheme=nd.Auto(tol), **model)
    result, how = op(u), op.explain(u)
    assert words in how
    assert np.abs(result - exact).sum() <= tol * np.abs(exact).sum(), how
    return result


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("p", [1, 1.1, 1.5])
def test_any_field_keeps_its_tolerance_and_its_mass(name, p):
    result = checked(FIELDS[name], nd.PLaplacian(p))
    assert abs(result.sum()) <= 1e-14 * np.abs(result).sum()


@pytest.mark.parametrize("p", [1, 1.4])
def test_against_the_sum_in_numpy(p):
    grid, spatial, u = nd.Grid(3000, spacing=1), nd.Gaussian(300), NOISY.ravel()[:3000]
    expected = defining_sum(grid, spatial, nd.PLaplacian(p), u)
    assert nd.relative_error(checked(u, nd.PLaplacian(p), grid, spatial), expected) <= 1e-4


@pytest.mark.parametrize("p", [4.6, 5, 7])
def test_a_high_power_on_a_long_slope(p):
    """The range is many times the local differences, so low rank would need many slices."""
    grid = nd.Grid((40, 500), spacing=1)
    u = np.indices(grid.shape)[1] + 4 * np.random.default_rng(0).standard_normal(grid.shape)
    checked(u, nd.PLaplacian(p), grid, nd.Gaussian(7))


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("p", [1, 1.3])
def test_any_tolerance(p, tol):
    checked(NOISY, nd.PLaplacian(p), tol=tol)


@pytest.mark.parametrize(
    "kernel",
    [
        VARIABLE_EXPONENT,
        nd.RangeFunction(lambda s: np.sign(s) * np.abs(s) ** 0.4 * np.exp(-np.abs(s) / 0.05)),
        nd.RangeFunction(lambda s: np.sign(s) * np.sqrt(np.minimum(np.abs(s), 0.3))),
        nd.GaussianRange(0.003),
    ],
    ids=["variable exponent", "hump", "kink", "narrow bell"],
)
def test_any_range_kernel(kernel):
    checked(NOISY.ravel()[:2500], kernel, nd.Grid(2500, spacing=1), nd.Gaussian(400))


@pytest.mark.parametrize("p", [1, 1.5])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    "boundary",
    ["periodic", nd.Dirichlet(0.2), nd.Dirichlet(lambda t, x: x[0] / 90), ("periodic", "neumann")],
    ids=["periodic", "constant", "varying", "mixed"],
)
def test_boundaries_and_masks(boundary, masked, p):
    mask = GRID.sample(lambda x: np.hypot(x[0] - 20, x[1] - 30)) > 12 if masked else None
    checked(NOISY, nd.PLaplacian(p), spatial=nd.Gaussian(8), boundary=boundary, mask=mask, words="")


@pytest.mark.parametrize("p", [1, 1.5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "sigma", "boundary"),
    [
        ((20000,), 250, "periodic"),
        ((24, 26, 30), 9, "neumann"),
        ((70, 1, 80), (9, 1, 14), "neumann"),
        ((1, 70, 80), 11, "neumann"),
        ((3, 6000), (0.01, 400), "neumann"),
        ((1600, 28), (15, 30), "neumann"),  # in several patches
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the grid cannot resolve")
def test_any_shape(shape, sigma, boundary, dtype, p):
    u = two_peaks(nd.Grid(shape)) / 50 + np.random.default_rng(0).random(shape)
    model = (nd.PLaplacian(p), nd.Grid(shape, spacing=1), nd.Gaussian(sigma))
    assert checked(u.astype(dtype), *model, boundary=boundary).dtype == dtype


@pytest.mark.parametrize("p", [1, 1.3])
@pytest.mark.parametrize("shape", [(170, 180), (3400, 30)])
def test_threads_change_no_bit(shape, p):
    u = np.random.default_rng(0).random(shape)
    model = (nd.Grid(shape, spacing=1), nd.Gaussian(8), nd.PLaplacian(p))
    one, three = (nd.Operator(*model, threads=n) for n in (1, 3))
    assert "local histograms" in one.explain(u)
    np.testing.assert_array_equal(one(u), three(u))


@pytest.mark.parametrize("p", [1, 1.5])
def test_flat_regions_stay_flat_and_no_extreme_grows(p):
    grid = nd.Grid((240, 60), spacing=1)
    u = np.full(grid.shape, 0.3)
    u[:100] += np.random.default_rng(0).random((100, 60))
    result = checked(u, nd.PLaplacian(p), grid)
    assert not result[100 + 7 * 11 :].any()
    assert result[100:].min() >= 0
    assert result.flat[u.argmax()] < 0


def test_a_tail_keeps_its_relative_accuracy():
    """Growth would raise a tail to a front, so its fluxes matter however small they are."""
    grid, kernel = nd.Grid((400, 40), spacing=1), nd.PLaplacian(1.8)
    u = np.exp(-grid.coords[0] / 8 + np.random.default_rng(0).random(grid.shape))
    exact = nd.Operator(grid, WIDE, kernel, scheme=nd.Ptw())(u)
    error = np.abs(checked(u, kernel, grid) - exact)
    assert (error.sum(axis=1) / np.abs(exact).sum(axis=1)).max() < 0.1


@pytest.mark.parametrize("p", [1, 1.5])
def test_an_island_that_only_the_edge_of_the_kernel_reaches(p):
    u, mask = 1e-12 * NOISY, np.ones(GRID.shape, bool)
    u[0, 0] = 1e12
    mask[:52, :52] = False
    mask[0, 0] = True
    checked(u, nd.PLaplacian(p), spatial=nd.Gaussian(9), mask=mask, words="")


@pytest.mark.parametrize("p", [1, 1.5])
def test_a_patch_of_noise_that_a_small_sample_misses(p):
    u = np.zeros(GRID.shape)
    u[30:35, 40:45] = FIELDS["noise"][:5, :5]
    checked(u, nd.PLaplacian(p), words="")


def test_a_gaussian_that_is_cut_short_is_not_taken_for_a_whole_one():
    checked(NOISY, nd.PLaplacian(1.5), spatial=nd.Gaussian(11, truncate=3), words="pairs")


def test_a_gaussian_that_wraps_around_more_cells_than_an_index_counts():
    grid = nd.Grid((12, 12, 12), spacing=1)
    u = np.random.default_rng(0).random(grid.shape)
    result = nd.Operator(grid, nd.Gaussian(2.5e5), nd.PLaplacian(1), boundary="periodic")(u)
    # All cells have the same weight.
    expected = np.sign(u.ravel() - u[..., None]).mean(axis=-1)
    assert nd.relative_error(result, expected) <= 1e-4
