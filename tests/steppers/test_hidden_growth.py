"""Values that are too small for any norm to see, and that later decide the result."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nldiff as nd

LINE = nd.Grid(150, length=30.0)
EDGE = 1.0 * (LINE.coords[0] < 3)


def logistic(t, x, u):
    return u * (1 - u)


def classical_steps(rhs, u, t_end, count):
    dt = t_end / count
    for _ in range(count):
        k1 = rhs(u)
        k2 = rhs(u + dt / 2 * k1)
        k3 = rhs(u + dt / 2 * k2)
        u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rhs(u + dt * k3))
    return u


def test_an_epidemic_returns_from_a_deep_trough():
    def sir(t, x, u):
        infection = 500 * u["S"] * u["I"]
        return {"S": 0.02 * (1 - u["S"]) - infection, "I": infection - 50 * u["I"]}

    def in_logarithms(t, y):
        return [0.02 * (1 - y[0]) - 500 * y[0] * math.exp(y[1]), 500 * y[0] - 50]

    grid = nd.Grid(4)
    sol = nd.solve({"S": grid, "I": grid}, {"S": 0.3, "I": 1e-4}, 30, reaction=sir)
    exact = solve_ivp(in_logarithms, (0, 30), [0.3, math.log(1e-4)], rtol=1e-10, atol=1e-12).y[
        :, -1
    ]
    np.testing.assert_allclose([sol["S"].u[0], sol["I"].u[0]], [exact[0], math.exp(exact[1])], 2e-3)


@pytest.mark.parametrize(
    ("reaction", "t_end", "exact"),
    [
        (lambda t, x, u: -40 * u if t < 1 else 1.4 * u * (1 - u), 30, 1 / (1 + math.exp(-0.6))),
        (lambda t, x, u: -20 * math.sin(t) * u, 2 * math.pi, 1),
    ],
)
def test_a_population_recovers_from_a_bad_season(reaction, t_end, exact):
    np.testing.assert_allclose(nd.solve(nd.Grid(2), 1, t_end, reaction=reaction).u, exact, 1e-3)


@pytest.mark.parametrize("loss", [lambda a: 1e6 * a, np.sqrt])
def test_a_species_that_is_used_up_ends_the_work(loss):
    grid = nd.Grid(8)
    sol = nd.solve(
        {"a": nd.Operator(grid, nd.Gaussian(0.2)), "b": grid},
        {"a": lambda x: 1 + x[0], "b": 0},
        5,
        reaction=lambda t, x, u: {"a": -loss(u["a"]), "b": loss(u["a"])},
    )
    assert 0 <= sol["a"].u.min() <= sol["a"].u.max() < 1e-9
    assert sol["b"].u.mean() == pytest.approx(1.5, rel=1e-9)
    assert sol.stats.steps < 500


@pytest.mark.parametrize("beside_a_fast_species", [False, True])
@pytest.mark.parametrize(
    "extra",
    [
        None,
        nd.Operator(LINE, nd.Stencil([0, 0, 1.0]), rate=2),
        nd.Operator(LINE, nd.Laplacian(), nd.PLaplacian(3), rate=1e-6),
    ],
    ids=["alone", "wind", "nonlinear"],
)
def test_a_stiff_front_keeps_its_speed(extra, beside_a_fast_species):
    op = nd.Operator(LINE, nd.Laplacian())
    op = op if extra is None else op + extra
    rate = 1e6 if beside_a_fast_species else 0
    sol = nd.solve(
        {"u": op, "idle": LINE},
        {"u": EDGE, "idle": 0.5},
        9,
        reaction=lambda t, x, u: {"u": u["u"] * (1 - u["u"]), "idle": rate * (1 - u["idle"])},
    )
    exact = classical_steps(lambda u: op(u) + u * (1 - u), EDGE, 9, 600)
    assert nd.relative_error(sol["u"].u, exact) < 1e-3
    assert beside_a_fast_species or sol.stats.steps < 150


@pytest.mark.parametrize("method", ["auto", "explicit"])
@pytest.mark.parametrize(("seed", "t_end"), [(1e-4, 9), (1e-8, 18)])
def test_an_uneven_seed_under_a_stiff_exchange(seed, t_end, method):
    grid = nd.Grid(16, length=10.0)
    (x,) = grid.coords
    op = nd.Operator(grid, nd.Box(1.0), mask=(x < 4) | (x > 6.5), rate=40)
    u0 = np.where(x < 4, 1.0, seed * (1 + 0.5 * np.cos(np.pi * x / 10))) * op.mask
    sol = nd.solve(op, u0, t_end, reaction=logistic, stepper=nd.Adaptive(method=method))
    exact = classical_steps(lambda u: op(u) + u * (1 - u), u0, t_end, 40 * t_end)
    assert nd.relative_error(sol.u, exact) < 1e-3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("growth", "t_end"), [(0, 100), (0.05, 200)])
def test_a_long_loss_over_the_edge(dtype, growth, t_end):
    grid = nd.Grid(24, length=7.0)
    op = nd.Operator(grid, nd.Laplacian(), boundary=nd.Dirichlet(0))
    u0 = grid.sample(lambda x: 1 + 0.5 * np.cos(np.pi * x[0] / 7))
    rates, modes = np.linalg.eigh([op(row) for row in np.eye(24)])
    exact = modes @ (np.exp((rates + growth) * t_end) * (u0 @ modes))
    reaction = (lambda t, x, u: growth * u) if growth else None
    assert (
        nd.relative_error(nd.solve(op, u0.astype(dtype), t_end, reaction=reaction).u, exact) < 1e-3
    )


def test_a_faint_cusp_does_not_loosen_the_tolerance():
    grid = nd.Grid(12)
    linear = nd.Operator(grid, nd.Laplacian(), rate=0.01, boundary=nd.Dirichlet(0))
    cusp = nd.Operator(
        grid, nd.Gaussian(0.1), nd.PLaplacian(1), rate=1e-12, boundary=nd.Dirichlet(0)
    )
    assert nd.relative_error(nd.solve(linear + cusp, 1, 100).u, nd.solve(linear, 1, 100).u) < 1e-3


def test_a_front_whose_dispersal_is_in_the_reaction():
    grid = nd.Grid(100, length=50.0)
    op, u0 = nd.Operator(grid, nd.Gaussian(0.5), rate=2), 1.0 * (grid.coords[0] < 3)
    sol = nd.solve(grid, u0, 18, reaction=lambda t, x, u: op(u) + u * (1 - u))
    exact = classical_steps(lambda u: op(u) + u * (1 - u), u0, 18, 400)
    assert nd.relative_error(sol.u, exact) < 1e-3
    assert sol.stats.steps < 70


def test_a_flat_field_is_not_held_to_each_steps_movement():
    grid = nd.Grid(2)

    def robertson(t, x, u):
        slow, back, fast = 0.04 * u["a"], 1e4 * u["b"] * u["c"], 3e7 * u["b"] ** 2
        return {"a": back - slow, "b": slow - back - fast, "c": fast}

    sol = nd.solve(dict.fromkeys("abc", grid), {"a": 1, "b": 0, "c": 0}, 1e5, reaction=robertson)
    # These are Hairer and Wanner's values.
    np.testing.assert_allclose([sol["a"].u[0], sol["b"].u[0]], [1.7865921e-2, 7.2747515e-8], 1e-3)
    assert sol.stats.steps < 400


@pytest.mark.parametrize(
    ("kernel", "rate", "growth", "t_end"),
    [(nd.Stencil([0, 0, 1.0]), 2, 1, 45), (nd.Gaussian(0.5, shift=3), 1, 1, 20)],
)
def test_a_front_in_a_strong_wind(kernel, rate, growth, t_end):
    grid = nd.Grid(240, length=180.0)
    op, u0 = nd.Operator(grid, kernel, rate=rate), 1.0 * (grid.coords[0] < 3)
    sol = nd.solve(op, u0, t_end, reaction=lambda t, x, u: growth * u * (1 - u))
    exact = classical_steps(lambda u: op(u) + growth * u * (1 - u), u0, t_end, 40 * t_end)
    assert nd.relative_error(sol.u, exact) < 1e-3


def test_chatter_at_a_cusp_does_not_misplace_an_invasion():
    grid = nd.Grid(80, spacing=0.4)
    op = nd.Operator(grid, nd.Gaussian(0.5), nd.PLaplacian(1.4), rate=0.3, scheme=nd.Ptw())
    u0 = 1.0 * (grid.coords[0] < 3)

    def by_euler(count):
        u = u0
        for _ in range(count):
            u = u + 7 / count * (op(u) + u * (1 - u))
        return u

    exact = 2 * by_euler(12_000) - by_euler(6000)
    assert nd.relative_error(nd.solve(op, u0, 7, reaction=logistic).u, exact) < 1e-3


@pytest.mark.filterwarnings("ignore::nldiff.ResolutionWarning")
def test_a_cusp_whose_kernel_reaches_no_neighbour_leaves_growth_alone():
    grid = nd.Grid(64)
    op = nd.Operator(grid, nd.Pairwise(lambda x, y: 1 + 0 * x[0], 0.001), nd.PLaplacian(1.2))
    u0 = 0.5 * (grid.coords[0] < 0.2)
    exact = u0 / (u0 + (1 - u0) * np.exp(-0.3))
    assert nd.relative_error(nd.solve(op, u0, 0.3, reaction=logistic).u, exact) < 1e-4


def test_chatter_does_not_tilt_the_flat_tail_of_an_invasion():
    grid = nd.Grid(100, spacing=0.4)
    op = nd.Operator(grid, nd.Gaussian(0.5), nd.PLaplacian(1), rate=0.02, scheme=nd.Ptw())
    exact = u0 = 1.0 * (grid.coords[0] < 3)
    for _ in range(10_000):
        exact = exact + 1.5 / 10_000 * (op(exact) + exact * (1 - exact))
    assert nd.relative_error(nd.solve(op, u0, 1.5, reaction=logistic).u, exact) < 1e-3


def test_cutting_off_chatter_moves_no_mass_into_empty_space():
    grid = nd.Grid(40, spacing=0.4)
    op = nd.Operator(grid, nd.Gaussian(0.5), nd.PLaplacian(1), rate=0.1)
    u0 = 1.0 * (grid.coords[0] < 3)
    sol = nd.solve(op, u0, 0.2, reaction=lambda t, x, u: 0 * u, stepper=nd.Adaptive(1e-3))
    # At p = 1 the flux across a jump stays the same for as long as the jump lasts.
    assert sol.u[u0 == 0].sum() == pytest.approx(0.2 * op(u0)[u0 == 0].sum(), rel=0.02)
    assert sol.u.min() >= 0
    assert sol.u.sum() == pytest.approx(u0.sum(), rel=1e-13)


@pytest.mark.parametrize("reaction", [None, logistic, lambda t, x, u: 4 * u * (1 - u) * (u - 0.2)])
def test_the_loosest_tolerance_still_keeps_the_steps_stable(reaction):
    op = nd.Operator(LINE, nd.Gaussian(0.4))
    usual, loose = (
        nd.solve(op, EDGE, 40, reaction=reaction, stepper=nd.Adaptive(rtol, method="explicit"))
        for rtol in (1e-4, 0.5)
    )
    assert loose.stats.evaluations <= 1.3 * usual.stats.evaluations
    assert nd.relative_error(loose.u, usual.u) < 0.1
