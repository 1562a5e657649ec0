"""Stiff runs with all defaults, against matrix exponentials and SciPy's implicit methods."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nldiff as nd
from nldiff.steppers.stiff import series

SMALL = nd.Grid((12, 10), length=(1.0, 0.7))
DISC = np.hypot(SMALL.coords[0] - 0.5, SMALL.coords[1] - 0.35) < 0.42
ROUGH = np.random.default_rng(0).random(SMALL.shape) * (SMALL.coords[0] < 0.6)
KERNELS = {
    "laplacian": (nd.Laplacian(), 1),
    "peridynamic": (nd.Peridynamic(0.25), 5),
    "fractional": (nd.Fractional(0.6), 20),
    "gaussian": (nd.Gaussian(0.08), 2000),
    "wind": (nd.Gaussian(0.08, shift=(0.01, 0)), 2000),
    "signed": (nd.Stencil([[-0.1], [1], [0], [1], [-0.1]]), 500),
    "pairwise": (nd.Pairwise(lambda x, y: 2 + np.cos(2 * np.pi * (x[0] + y[0])), 0.13), 3e4),
}
BOUNDARIES = {
    "neumann": "neumann",
    "periodic": "periodic",
    "dirichlet": nd.Dirichlet(0.3),
    "mixed": ("periodic", nd.Dirichlet(0.0)),
}


def lsoda(rhs, u0, t_end):
    def flat(t, y):
        return rhs(t, y.reshape(u0.shape)).ravel()

    run = solve_ivp(flat, (0, t_end), u0.ravel(), method="LSODA", rtol=1e-9, atol=1e-11)
    assert run.success
    return run.y[:, -1].reshape(u0.shape)


def affine_matrix(op):
    """The operator on the cells and one more value of 1, which carries the exterior's part."""
    shape, size = op.grid.shape, op.grid.size
    source = op(np.zeros(shape)).ravel()
    columns = [op(unit.reshape(shape)).ravel() - source for unit in np.eye(size)]
    return np.block([[np.transpose(columns), source[:, None]], [np.zeros((1, size + 1))]])


def by_matrix_exponential(matrix, u0, t_end):
    return (expm(t_end * matrix) @ np.append(u0, 1))[:-1].reshape(u0.shape)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_linear_run_is_the_matrix_exponential(kernel, boundary, masked):
    spatial, rate = KERNELS[kernel]
    mask = DISC if masked else None
    op = nd.Operator(SMALL, spatial, rate=rate, boundary=BOUNDARIES[boundary], mask=mask)
    sol, matrix = nd.solve(op, ROUGH, 20, save_at=[0.03, 20]), affine_matrix(op)
    for t, frame in zip(sol.times, sol.frames, strict=True):
        assert np.abs(frame - by_matrix_exponential(matrix, ROUGH, t)).mean() < 1e-4 * ROUGH.mean()
    # Explicit steps would number about ten thousand. A decay to zero is followed all the way.
    assert sol.stats.steps < (600 if kernel in ("wind", "signed") or boundary == "mixed" else 40)
    if boundary in ("neumann", "periodic"):
        np.testing.assert_allclose(sol.frames.sum(axis=(1, 2)), ROUGH.sum(), rtol=1e-13)


@pytest.mark.parametrize("t_end", [1e6, 1e15])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("right", [1.0, 2.0])
def test_very_long_steps_gather_no_round_off(t_end, masked, right):
    sides = (nd.Dirichlet(1.0), nd.Dirichlet(right))
    op = nd.Operator(SMALL, nd.Laplacian(), boundary=sides, mask=ROUGH < 0.9 if masked else None)
    sol = nd.solve(op, ROUGH, t_end)
    np.testing.assert_allclose(
        sol.u, by_matrix_exponential(affine_matrix(op), ROUGH, 100), atol=1e-5
    )
    assert sol.stats.steps < 80


def test_a_closed_pocket_keeps_its_mean_over_a_very_long_step():
    mask = np.ones(SMALL.shape, bool)
    mask[2:7, 2:7], mask[3:6, 3:6] = False, True
    sides = (nd.Dirichlet(1.0), nd.Dirichlet(2.0))
    sol = nd.solve(nd.Operator(SMALL, nd.Laplacian(), boundary=sides, mask=mask), ROUGH, 1e15)
    np.testing.assert_allclose(sol.u[3:6, 3:6], ROUGH[3:6, 3:6].mean(), atol=1e-4)
    assert sol.stats.steps < 80


@pytest.mark.parametrize("way", ["polynomial", "solves"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (-1e-25, 0), (1, 20)])
def test_growth_under_a_stiff_exchange_in_any_units(monkeypatch, way, dtype, scale, offset):
    if way == "solves":
        monkeypatch.setattr(series, "POLYNOMIAL_LIMIT", {"sparse": 0})
    grid = nd.Grid(40)
    op, v0 = nd.Operator(grid, nd.Peridynamic(0.06), rate=0.5), 0.1 + (grid.coords[0] < 0.3)

    def growth(t, x, u):
        v = (u - offset) / scale
        return scale * 2 * v * (1 + np.sin(6 * x[0]) - v)

    sol = nd.solve(op, (offset + scale * v0).astype(dtype), 2, reaction=growth)
    x = grid.coords
    exact = lsoda(lambda t, v: op(v) + growth(t, x, offset + scale * v) / scale, v0, 2)
    assert sol.u.dtype == dtype
    assert nd.relative_error((sol.u - offset) / scale, exact) < 3e-4
    assert "exponential" in sol.stats.method
    assert sol.stats.steps < 120


@pytest.mark.parametrize(
    "reaction", [None, lambda t, x, u: 5 * u * (1 - u)], ids=["none", "growth"]
)
@pytest.mark.parametrize(
    ("kernel", "boundary"),
    [
        (lambda h: nd.Laplacian(), "neumann"),
        (lambda h: nd.Peridynamic(3 * h), nd.Dirichlet(0)),
        (lambda h: nd.Fractional(0.75), nd.Dirichlet(0)),
    ],
    ids=["laplacian", "peridynamic", "fractional"],
)
def test_refining_fourfold_at_most_doubles_the_steps(kernel, boundary, reaction):
    steps = []
    for n in (100, 400, 1600):
        op = nd.Operator(nd.Grid(n), kernel(1 / n), boundary=boundary)
        steps.append(nd.solve(op, lambda x: 0.1 + (x[0] < 0.4), 0.2, reaction=reaction).stats.steps)
    assert steps[1] <= 2 * steps[0]
    assert steps[2] <= 2 * steps[1]


def test_a_front_under_the_laplacian_is_not_seeded():
    grid = nd.Grid(1500, length=150.0)
    op, run = nd.Operator(grid, nd.Laplacian()), (lambda x: x[0] < 3, 55)
    stiff, explicit = (
        nd.solve(op, *run, reaction=lambda t, x, u: u * (1 - u), stepper=stepper)
        for stepper in (nd.Adaptive(), nd.Adaptive(method="explicit"))
    )
    assert nd.relative_error(stiff.u, explicit.u) < 1e-3
    assert 0 <= stiff.u.min() <= stiff.u[-1] < 1e-15
    assert stiff.stats.steps < explicit.stats.steps / 10


@pytest.mark.parametrize("spatial", [nd.Gaussian(0.1), nd.Laplacian()], ids=repr)
def test_a_reaction_with_a_rate_of_a_million(spatial):
    grid = nd.Grid(30)
    op, u0 = nd.Operator(grid, spatial), 1.0 * (grid.coords[0] < 0.4)

    def reaction(t, x, u):
        assert u.min() >= 0
        return -1e6 * (u**3 + u - (1.5 + np.sin(t)) * (x[0] < 0.3)) * (np.abs(x[0] - 0.5) > 0.1)

    sol = nd.solve(op, u0, 3, reaction=reaction)
    x = grid.coords
    exact = lsoda(lambda t, u: op(u) + reaction(t, x, np.maximum(u, 0)), u0, 3)
    assert nd.relative_error(sol.u, exact) < 3e-4
    assert sol.u.min() >= 0
    assert "Rosenbrock" in sol.stats.method
    assert sol.stats.steps < 300


def test_a_fast_decay_is_not_followed_to_its_end():
    op = nd.Operator(nd.Grid(20), nd.Gaussian(0.1))
    sol = nd.solve(op, lambda x: 1 + x[0], 1, reaction=lambda t, x, u: -1e6 * u)
    assert 0 <= sol.u.min() <= sol.u.max() < 1e-12
    assert sol.stats.steps < 100


def test_stiffness_comes_and_goes():
    grid, seen = nd.Grid(8), []
    op = nd.Operator(grid, nd.Gaussian(0.2))

    def reaction(t, x, u):
        return -(1e5 if 1 <= t < 2 else 1) * (u - np.cos(3 * t + x[0]))

    sol = nd.solve(op, 0, 30, reaction=reaction, callback=lambda t, u: seen.append(t))
    exact = nd.solve(
        op,
        np.cos(6 + grid.coords[0]),
        28,
        stepper=nd.Adaptive(1e-8, method="explicit"),
        reaction=lambda t, x, u: reaction(t + 2, x, u),
    )
    assert nd.relative_error(sol.u, exact.u) < 3e-4
    assert "Rosenbrock" in sol.stats.method
    # Once the stiffness has gone, the steps are again those of the fifth-order method.
    assert sum(1 <= t < 2 for t in seen) < 200
    assert sum(t > 10 for t in seen) < 250


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_cahn_hilliard(boundary):
    grid = nd.Grid(64, length=2 * np.pi)
    laplacian = nd.Operator(grid, nd.Laplacian(), boundary=boundary)
    u0 = grid.sample(lambda x: 0.05 + 0.1 * np.cos(3 * x[0]) + 0.05 * np.cos(2 * x[0]))

    def reaction(t, x, u):
        return laplacian(u**3 - u - 0.04 * laplacian(u))

    sol = nd.solve(grid, u0, 2, reaction=reaction)
    assert nd.relative_error(sol.u, lsoda(lambda t, u: reaction(t, None, u), u0, 2)) < 1e-3
    assert sol.u.sum() == pytest.approx(u0.sum(), abs=1e-12)
    assert sol.stats.steps < 200


@pytest.mark.parametrize("p", [3, 5])
def test_a_large_p(p):
    grid = nd.Grid(50)
    op = nd.Operator(grid, nd.Laplacian(), nd.PLaplacian(p), rate=50 ** (p - 2))
    u0 = grid.sample(lambda x: np.maximum(1 - 30 * (x[0] - 0.4) ** 2, 0))
    sol = nd.solve(op, u0, 0.05)
    assert nd.relative_error(sol.u, lsoda(lambda t, u: op(u), u0, 0.05)) < 5e-4
    assert sol.u.sum() == pytest.approx(u0.sum(), rel=1e-13)
    assert "Chebyshev" in sol.stats.method
    explicit = nd.solve(op, u0, 0.05, stepper=nd.Adaptive(method="explicit"))
    assert sol.stats.evaluations < explicit.stats.evaluations


def test_a_moving_boundary():
    grid = nd.Grid(40)
    side = nd.Dirichlet(lambda t, x: math.sin(5 * t) * (x[0] < 0))
    op = nd.Operator(grid, nd.Laplacian(), boundary=side)
    sol = nd.solve(op, 0, 2)
    assert nd.relative_error(sol.u, lsoda(lambda t, u: op(u, t), np.zeros(40), 2)) < 3e-4
    assert sol.stats.steps < 150


@pytest.mark.parametrize("spatial", [nd.Gaussian(0.1), nd.Laplacian()], ids=repr)
def test_fast_binding_keeps_the_total_of_two_species(spatial):
    grid = nd.Grid(24)
    op, a0 = nd.Operator(grid, spatial, rate=0.5), np.exp(-30 * (grid.coords[0] - 0.4) ** 2)

    def reaction(t, x, u):
        binding = 1e6 * (u["free"] ** 2 - u["bound"])
        return {"free": -2 * binding, "bound": binding}

    def rhs(t, u):
        terms = reaction(t, None, {"free": u[0], "bound": u[1]})
        return np.array([op(u[0]) + terms["free"], terms["bound"]])

    sol = nd.solve({"free": op, "bound": grid}, {"free": a0, "bound": 0}, 0.2, reaction=reaction)
    free, bound = sol["free"].u, sol["bound"].u
    assert nd.relative_error([free, bound], lsoda(rhs, np.array([a0, 0 * a0]), 0.2)) < 3e-4
    assert free.sum() + 2 * bound.sum() == pytest.approx(a0.sum(), rel=1e-12)
    assert sol.stats.steps < 200


def test_each_species_has_its_own_error_scale():
    grid = nd.Grid(4)

    def robertson(t, x, u):
        slow, back, fast = 0.04 * u["a"], 1e4 * u["b"] * u["c"], 3e7 * u["b"] ** 2
        return {"a": back - slow, "b": slow - back - fast, "c": fast}

    sol = nd.solve(dict.fromkeys("abc", grid), {"a": 1, "b": 0, "c": 0}, 40, reaction=robertson)
    # These are Hairer and Wanner's values.
    for name, value in {"a": 0.7158270687, "b": 9.185534765e-6, "c": 0.2841637457}.items():
        np.testing.assert_allclose(sol[name].u, value, rtol=1e-4)


def test_a_problem_that_is_not_stiff_pays_almost_nothing():
    grid = nd.Grid(400, length=100.0)
    for kernel in (nd.Linear(), nd.PLaplacian(3)):
        op = nd.Operator(grid, nd.Gaussian(1.0), kernel)
        auto, explicit = (
            nd.solve(op, lambda x: x[0] < 3, 30, reaction=lambda t, x, u: u * (1 - u), stepper=s)
            for s in (nd.Adaptive(), nd.Adaptive(method="explicit"))
        )
        assert auto.stats.method == explicit.stats.method
        assert auto.stats.evaluations <= 1.03 * explicit.stats.evaluations


def test_stiff_alone_takes_no_explicit_step():
    op = nd.Operator(nd.Grid(20), nd.Gaussian(0.1))
    run = {"u0": lambda x: x[0], "t_end": 1, "reaction": lambda t, x, u: u * (1 - u)}
    sol = nd.solve(op, **run, stepper=nd.Adaptive(method="stiff"))
    assert "Cash-Karp" not in sol.stats.method
    assert nd.relative_error(sol.u, nd.solve(op, **run, stepper=nd.Adaptive(1e-9)).u) < 3e-4


@pytest.mark.parametrize("kind", ["symbol", "polynomial", "solves", "krylov"])
def test_a_stiff_run_holds_at_most_thirty_arrays(monkeypatch, kind):
    if kind == "solves":
        monkeypatch.setattr(series, "POLYNOMIAL_LIMIT", {"sparse": 0})
    grid = nd.Grid((160, 160))
    mask = None if kind == "symbol" else np.hypot(*grid.coords) < 1.2
    op, rate = nd.Operator(grid, nd.Laplacian(), mask=mask), 1e9 if kind == "krylov" else 1
    u0, steps = grid.sample(lambda x: 1 + x[0] * x[1]), iter(range(6))
    run = {"reaction": lambda t, x, u: rate * (1 + x[0] * x[1] - u), "save_at": []}
    nd.solve(op, u0, 1e-9, **run, stepper=nd.Adaptive(method="stiff"))  # This imports SciPy.
    tracemalloc.start()
    sol = nd.solve(
        op,
        u0,
        1,
        **run,
        stepper=nd.Adaptive(method="stiff"),
        callback=lambda t, u: next(steps) == 5,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ("Rosenbrock" if kind == "krylov" else "exponential") in sol.stats.method
    assert peak < 30 * u0.nbytes


@pytest.mark.parametrize("kernel", [nd.Fractional(0.75), nd.Laplacian()], ids=repr)
def test_a_flat_start_is_accurate_however_far_it_decays(monkeypatch, kernel):
    monkeypatch.setattr(series, "POLYNOMIAL_LIMIT", {"sparse": 0, "wide": 0})
    grid = nd.Grid((24, 24), length=2.0, origin=-1.0)
    op = nd.Operator(grid, kernel, boundary=nd.Dirichlet(0), mask=np.hypot(*grid.coords) < 1)
    rates, modes = np.linalg.eigh(affine_matrix(op)[:-1, :-1])
    for t_end in (0.02, 0.15, 0.3, 1):
        exact = (modes @ (np.exp(rates * t_end) * (op.mask.ravel() @ modes))).reshape(grid.shape)
        assert nd.relative_error(nd.solve(op, 1, t_end).u * op.mask, exact * op.mask) < 4e-4, t_end


@pytest.mark.parametrize("walls", ["one", "pores"])
def test_solves_see_the_slow_modes_behind_walls(monkeypatch, walls):
    grid = nd.Grid((64, 64))
    x, y = np.broadcast_arrays(*grid.coords)
    mask = (np.abs(x - 0.5) > 0.02) | (y > 0.9)
    if walls == "pores":
        mask = np.random.default_rng(0).random(grid.shape) < 0.75
    op, u0 = nd.Operator(grid, nd.Laplacian(), mask=mask), 1.0 * (x > 0.5) * mask
    by_polynomial = nd.solve(op, u0, 0.1, stepper=nd.Adaptive(1e-8)).u
    monkeypatch.setattr(series, "POLYNOMIAL_LIMIT", {"sparse": 0})
    assert nd.relative_error(nd.solve(op, u0, 0.1).u, by_polynomial) < 2e-4


@pytest.mark.parametrize(("size", "rate"), [(1e-11, 1e-29), (1e11, 1e29), (1e-40, 1), (1e40, 1)])
def test_single_precision_leaves_the_units_free(size, rate):
    grid = nd.Grid((32, 32))
    u0 = np.random.default_rng(0).random(grid.shape) + 3 * (grid.coords[0] < 0.4)

    def run(size, rate):
        op = nd.Operator(grid, nd.Gaussian(0.08), rate=30 * rate)
        return nd.solve(op, size * u0, 1 / rate, stepper=nd.Adaptive(method="stiff")).u / size

    assert nd.relative_error(run(size, rate), run(1, 1)) < 1e-4


@pytest.mark.parametrize("rate", [1e3, 1e5])
def test_solves_see_the_difference_between_islands(rate):
    grid = nd.Grid((32, 32))
    mask = np.ones(grid.shape, bool)
    mask[16] = False
    op = nd.Operator(grid, nd.Laplacian(), mask=mask, rate=rate)
    u0 = np.where(grid.coords[0] < 0.5, 1.3, 1.0) * mask

    alone = nd.solve(op, u0, 1, reaction=lambda t, x, u: -(u**2))
    assert "exponential" in alone.stats.method
    assert nd.relative_error(alone.u, u0 / (1 + u0)) < 2e-4

    def reaction(t, x, u):
        flow = 1e5 * (u["b"] - u["a"])
        return {"a": flow - u["a"], "b": -flow - u["b"]}

    pair = nd.solve({"a": op, "b": grid}, {"a": u0, "b": u0}, 1, reaction=reaction)
    assert "Rosenbrock" in pair.stats.method
    assert nd.relative_error(pair.u["a"], u0 / math.e) < 2e-4
