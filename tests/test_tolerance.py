"""LowRank and Auto keep their promise on unfriendly fields."""

import re

import numpy as np
import pytest

import nldiff as nd
from reference import two_peaks

GRID = nd.Grid((96, 120))


def make_fields():
    rng = np.random.default_rng(5)
    x, y = GRID.coords
    noise = rng.standard_normal(GRID.shape)
    peaks = two_peaks(GRID)
    outlier = noise.copy()
    outlier[40, 70] = 1e6
    spikes = np.zeros(GRID.shape)
    spikes[rng.integers(0, 96, 9), rng.integers(0, 120, 9)] = rng.lognormal(0, 2, 9)
    return {
        "peaks": peaks,
        "noise": noise,
        "heavy tails": rng.standard_cauchy(GRID.shape),
        "lognormal": np.exp(3 * noise),
        "outlier": outlier,
        "spikes": spikes,
        "offset": 1e9 + peaks,
        "tiny": 1e-60 * peaks,
        "huge": 1e60 * noise,
        "ramp": x + 2 * y,
        "wave": np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y),
        "step": 1.5 * (x + y > 1),
        "noisy steps": np.floor(4 * x) + 0 * y + 1e-3 * noise,
        "8-bit": np.rint(np.clip(128 + 100 * np.sin(9 * x * y) + 9 * noise, 0, 255)),
    }


FIELDS = make_fields()


def assert_meets_tol(u, grid, spatial, kernel, tols=(1e-2, 1e-4, 1e-6), **model):
    exact = nd.Operator(grid, spatial, kernel, scheme=nd.Ptw(), **model)(u)
    for tol in tols:
        for scheme in (nd.LowRank(tol), nd.Auto(tol)):
            op = nd.Operator(grid, spatial, kernel, scheme=scheme, **model)
            assert np.abs(op(u) - exact).sum() <= tol * np.abs(exact).sum(), op.explain(u)


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("kernel", ["linear", 1, 1.5, 3, 4, "gaussian"])
def test_any_field(name, kernel):
    u = FIELDS[name]
    named = {"linear": nd.Linear(), "gaussian": nd.GaussianRange(u.std() / 2)}
    for spatial in (nd.Gaussian(0.04), nd.Box(0.15)):
        assert_meets_tol(u, GRID, spatial, named.get(kernel) or nd.PLaplacian(kernel))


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
    grid = nd.Grid((600, 12), spacing=1)
    u0 = grid.sample(lambda x: x[0] < 20)

    def speed(scheme):
        op = nd.Operator(
            grid, nd.Gaussian(8), kernel, scheme=scheme, boundary=("neumann", "periodic")
        )
        solution = nd.solve(op, u0, 36, reaction=lambda t, x, u: u * (1 - u), save_at=[24, 36])
        assert solution.frames.min() > -1e-4
        return np.diff(solution.frames[-2:].sum(axis=(1, 2)))

    exact = speed(nd.Ptw())
    assert speed(nd.Auto()) == pytest.approx(exact, rel=0.02)
    assert speed(nd.LowRank()) == pytest.approx(exact, rel=0.02)
