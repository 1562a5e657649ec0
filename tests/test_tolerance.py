"""LowRank and Auto keep their promise on unfriendly fields."""

import re

import numpy as np
import pytest

import nldiff as nd
from hard_fields import hard_fields
from reference import two_peaks

GRID = nd.Grid((96, 120))
FIELDS = hard_fields(GRID)


def assert_meets_tol(u, grid, spatial, kernel, tols=(1e-2, 1e-4, 1e-6), **model):
    exact = nd.Operator(grid, spatial, kernel, scheme=nd.Ptw(), **model)(u)
    for tol in tols:
        for scheme in (nd.LowRank(tol), nd.Auto(tol)):
            op = nd.Operator(grid, spatial, kernel, scheme=scheme, **model)
            assert np.abs(op(u) - exact).sum() <= tol * np.abs(exact).sum(), op.explain(u)


def assert_runs_within_tol(u, grid, spatial, kernel, schemes, words, **model):
    """Each scheme takes the way that `words` name, and stays within its tolerance and any bound."""
    exact = nd.Operator(grid, spatial, kernel, scheme=nd.Ptw(), **model)(u)
    for scheme in schemes:
        op = nd.Operator(grid, spatial, kernel, scheme=scheme, **model)
        how = op.explain(u)
        assert re.search(words, how)
        error = np.abs(op(u) - exact).sum() / np.abs(exact).sum()
        assert error <= scheme.tol, how
        if bound := re.search(r"below (\S+)\.$", how):
            assert error <= 1.05 * float(bound[1]) + 1e-14, how  # it is printed with two digits


def range_kernel(name, u):
    return nd.GaussianRange(u.std() / 2) if name == "gaussian" else nd.PLaplacian(name)


# An approximate way: the words by which `explain` names it, and a problem on which it is taken.
WAYS = {
    "linear": ("one convolution by a coarse", nd.Gaussian(0.3), 2, [nd.Auto(1e-2), nd.LowRank()]),
    "cusp": ("slices by box", nd.Box(0.15), 1.5, [nd.LowRank(1e-2)]),
    "kink": ("slices by box", nd.Box(0.15), 3, [nd.LowRank(1e-2), nd.LowRank(1e-4)]),
    "polynomial": ("slices by box", nd.Box(0.15), 4, [nd.LowRank(1e-4), nd.LowRank(1e-6)]),
    "smooth": ("slices by box", nd.Box(0.15), "gaussian", [nd.LowRank(1e-2), nd.LowRank(1e-4)]),
    "coarse kink": ("slices by a coarse", nd.Gaussian(0.07), 3, [nd.Auto(1e-2), nd.LowRank(3e-4)]),
    "coarse smooth": ("slices by a coarse", nd.Gaussian(0.07), "gaussian", [nd.LowRank(1e-3)]),
    "slices or bins": ("a coarse grid", nd.Gaussian(0.07), "gaussian", [nd.Auto(1e-3)]),
    "reduced cusp": ("pairs.*error is below", nd.Gaussian(0.015), 1.5, [nd.Auto(1e-4)]),
}


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("way", WAYS)
def test_any_field(name, way):
    words, spatial, kernel, schemes = WAYS[way]
    u = FIELDS[name]
    if name == "ramp" and kernel in (1.5, 3):
        # Its fluxes cancel everywhere but at the edges, so a kink is affordable only roughly.
        spatial, schemes, words = nd.Box(0.25), [nd.LowRank(1e-2)], "slices"
    assert_runs_within_tol(u, GRID, spatial, range_kernel(kernel, u), schemes, words)


@pytest.mark.parametrize(
    "name", sorted(set(FIELDS) - {"outlier", "tiny", "huge", "spikes", "step"})
)
@pytest.mark.parametrize("kernel", [2.3, 3, "gaussian"])
def test_single_precision_is_used_where_it_is_safe(name, kernel):
    u = FIELDS[name]
    words = "neighbours in single precision"
    if name == "8-bit":  # With narrow vectors, an exact table of A is cheaper still.
        words += "|a table of A"
    if name == "ramp":  # Its fluxes cancel so far that the bound on rounding may be too large.
        words += "|next to no flux"
    assert_runs_within_tol(
        u, GRID, nd.Gaussian(0.012), range_kernel(kernel, u), [nd.Auto(1e-3)], words
    )


@pytest.mark.parametrize("name", ["peaks", "noise", "outlier", "ramp", "noisy steps"])
@pytest.mark.parametrize("p", [1, 1.5])
def test_what_low_rank_cannot_meet_is_summed_exactly(name, p):
    kernel, schemes = nd.PLaplacian(p), [nd.LowRank(1e-6)]
    assert_runs_within_tol(FIELDS[name], GRID, nd.Box(0.05), kernel, schemes, "cannot meet tol")


@pytest.mark.parametrize("corner", [(3, 200), (100, 37), (171, 171), (240, 90)])
def test_rounding_of_a_rare_patch(corner):
    u = 1e-2 * np.random.default_rng(0).standard_normal((256, 256))
    u[corner[0] : corner[0] + 12, corner[1] : corner[1] + 12] += 5e5
    assert_meets_tol(u, nd.Grid(u.shape, spacing=1), nd.Gaussian(2), nd.GaussianRange(0.1), [1e-4])


@pytest.mark.parametrize("p", [1, 1.1, 1.25, 1.5])
def test_differences_that_single_precision_cannot_hold(p):
    rng = np.random.default_rng(1)
    u = rng.random(GRID.shape)
    u[30:36, 50:56] = 0.7 + 1e-8 * rng.random((6, 6))
    mask = np.ones(GRID.shape, bool)
    mask[20:46, 40:66] = False
    mask[30:36, 50:56] = True
    assert_meets_tol(u, GRID, nd.Gaussian(0.012), nd.PLaplacian(p), [1e-4], mask=mask)


@pytest.mark.parametrize("kernel", [nd.PLaplacian(1.5), nd.PLaplacian(3)], ids=repr)
def test_an_island_that_only_the_corners_of_a_gaussian_reach(kernel):
    grid = nd.Grid((200, 200), spacing=1)
    u = 1e-3 * np.random.default_rng(2).random(grid.shape)
    u[60, 60] = 1e5
    mask = np.ones(grid.shape, bool)
    mask[45:76, 45:76] = False
    mask[60, 60] = mask[68, 68] = True
    assert_meets_tol(u, grid, nd.Gaussian(2), kernel, [1e-4], mask=mask)


def test_a_mask_does_not_cost_a_smooth_field_its_single_precision():
    mask = GRID.sample(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5)) < 0.4
    model = (GRID, nd.Gaussian(0.02), nd.PLaplacian(2.3), [nd.Auto()])
    assert_runs_within_tol(FIELDS["wave"], *model, "neighbours in single precision", mask=mask)


@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(3)], ids=repr)
def test_the_coarse_grid_reaches_only_a_little_beyond_the_kernel(kernel):
    grid, sigma = nd.Grid((241, 241), spacing=1), 10
    distance = np.abs(np.indices(grid.shape) - 120).max(axis=0)
    u = 1.0 * (distance == 0)
    op = nd.Operator(grid, nd.Gaussian(sigma), kernel)
    assert "coarse grid" in op.explain(u)
    assert np.abs(op(u)[distance > 6 * sigma]).sum() < 1e-8
    assert not op(u)[distance > 10 * sigma].any()


@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(3), nd.RangeFunction(np.arcsinh)])
@pytest.mark.parametrize("boundary", ["periodic", nd.Dirichlet(0), ("periodic", "neumann")])
@pytest.mark.parametrize("masked", [False, True])
def test_boundaries_and_masks(kernel, boundary, masked):
    grid = nd.Grid((50, 60))
    mask = grid.sample(lambda x: np.hypot(x[0] - 0.3, x[1] - 0.4)) > 0.2 if masked else None
    for spatial in (nd.Gaussian(0.12), nd.Ball(0.3)):
        u = two_peaks(grid) / 50 + 1
        assert_meets_tol(u, grid, spatial, kernel, [1e-3], boundary=boundary, mask=mask)


@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(3)])
@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(9000,), (20, 22, 26), (60, 1, 70), (1, 60, 70)], ids=str)
def test_one_and_three_axes(shape, dtype, boundary, kernel):
    grid = nd.Grid(shape)
    u = two_peaks(grid).astype(dtype)
    assert_meets_tol(u, grid, nd.Gaussian(0.12), kernel, [1e-3], boundary=boundary)


@pytest.mark.parametrize(
    ("scheme", "spatial", "kernel", "name", "words"),
    [
        (nd.Auto(), nd.Gaussian(0.1), nd.PLaplacian(3), "peaks", "slices by a coarse grid"),
        (nd.Auto(), nd.Gaussian(0.1), nd.PLaplacian(3), "outlier", "slices by a coarse grid"),
        (nd.Auto(), nd.Gaussian(0.4), nd.Linear(), "peaks", "one convolution by a coarse grid"),
        (nd.Auto(), nd.Box(0.01), nd.PLaplacian(3), "peaks", "pairs of neighbours"),
        (nd.Auto(), nd.Box(0.3), nd.PLaplacian(1.5), "8-bit", "sliding histograms"),
        (nd.LowRank(), nd.Box(0.1), nd.PLaplacian(4), "noise", ": (8|16) slices by box sums"),
        (nd.LowRank(1e-6), nd.Box(0.1), nd.PLaplacian(1), "noise", "exact sum.*cannot meet tol"),
    ],
)
def test_explain_names_the_algorithm(scheme, spatial, kernel, name, words):
    assert re.search(words, nd.Operator(GRID, spatial, kernel, scheme=scheme).explain(FIELDS[name]))


def test_nothing_flows_out_of_the_lowest_cells():
    u = np.maximum(FIELDS["peaks"] - 1, 0)
    for kernel in (nd.Linear(), nd.PLaplacian(3), nd.GaussianRange(50)):
        result = nd.Operator(GRID, nd.Gaussian(0.1), kernel, scheme=nd.LowRank(1e-2))(u)
        assert result[u == 0].min() >= 0


@pytest.mark.parametrize("kernel", [nd.Linear(), nd.PLaplacian(3), nd.GaussianRange(0.5)], ids=repr)
def test_fisher_front_moves_as_under_the_exact_sum(kernel):
    def speed(scheme, columns=12):
        grid = nd.Grid((600, columns), spacing=1)
        u0 = grid.sample(lambda x: x[0] < 20)
        op = nd.Operator(
            grid, nd.Gaussian(8), kernel, scheme=scheme, boundary=("neumann", "periodic")
        )
        solution = nd.solve(op, u0, 36, reaction=lambda t, x, u: u * (1 - u), save_at=[24, 36])
        assert solution.frames.min() > -1e-4
        return np.diff(solution.frames[-2:].sum(axis=(1, 2))) / columns

    exact = speed(nd.Ptw(), columns=1)  # All columns are alike.
    assert speed(nd.Auto()) == pytest.approx(exact, rel=0.02)
    assert speed(nd.LowRank()) == pytest.approx(exact, rel=0.02)
