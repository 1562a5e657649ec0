"""Flattening, rest and clipping change a result only within the tolerance."""

import itertools
import math

import numpy as np
import pytest

import nldiff as nd
from nldiff.steppers import pace

CELLS, T_END, EULER_STEPS = 12, 2.0, 6000
GRID = nd.Grid(CELLS, spacing=1.0)
POWERS = [1, 1.2, 1.5, 1.8, 2, 3, 5]
# Each is f(t, x, v) for a field v of about unit size.
REACTIONS = {
    "none": None,
    "decay": lambda t, x, v: -0.7 * v,
    "logistic": lambda t, x, v: v * (1 - v),
    "bistable": lambda t, x, v: 3 * v * (1 - v) * (v - 0.4),
    "patchy": lambda t, x, v: 0.3 * np.cos(x[0]) - 0.5 * v,
    "sink": lambda t, x, v: -0.4 - 0.2 * v,
    "season": lambda t, x, v: -v * (0.5 <= t < 1),
}


def problem(p, name):
    """A seeded choice of kernel, rate, boundary, mask and field."""
    rng = np.random.default_rng([round(10 * p), list(REACTIONS).index(name)])
    half = rng.random(rng.integers(1, 4))
    model = {
        "weights": np.r_[half[::-1], 0, half] / (2 * half.sum()),
        "rate": rng.choice([0.01, 0.3, 2.0]) if p > 1 else rng.choice([0.01, 0.1, 0.3]),
        "boundary": rng.choice(["neumann", "periodic", "dirichlet"]),
        "mask": rng.random(CELLS) > 0.15 if rng.random() < 0.3 else np.ones(CELLS, bool),
    }
    return model, rng.random(CELLS) * (rng.random(CELLS) > 0.3) * model["mask"]


def rtol(p):
    """Near p = 1 the step is proportional to the tolerance, so a looser one keeps this quick."""
    return 2e-3 if p < 1.5 else 1e-4


def solve(model, p, reaction, v0, t_end, scale=1.0, offset=0.0, clock=1.0):
    """The run for u = offset + scale v, with `clock` units of time for each of v's, as v."""
    closed = model["boundary"] != "dirichlet"
    op = nd.Operator(
        GRID,
        nd.Stencil(model["weights"]),
        nd.PLaplacian(p),
        boundary=str(model["boundary"]) if closed else nd.Dirichlet(offset),
        mask=model["mask"],
        rate=model["rate"] * abs(scale) ** (2 - p) / clock,
        scheme=nd.Ptw(),
    )

    def scaled(t, x, u):
        return scale / clock * reaction(t / clock, x, (u - offset) / scale)

    u0, stepper = offset + scale * v0, nd.Adaptive(rtol(p))
    sol = nd.solve(op, u0, t_end * clock, reaction=reaction and scaled, stepper=stepper)
    return (sol.u - offset) / scale


def exchange_rates(model):
    """From each cell to each other one, and to the exterior in the last column."""
    reach = len(model["weights"]) // 2
    gaps = np.abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS)))
    if model["boundary"] == "periodic":
        gaps = np.minimum(gaps, CELLS - gaps)
    by_gap = np.r_[model["weights"][reach:], np.zeros(CELLS)]
    weights = by_gap[gaps] * np.outer(model["mask"], model["mask"])
    outside = (1 - weights.sum(axis=1)) * (model["boundary"] == "dirichlet")
    return model["rate"] * np.c_[weights, outside]


@pytest.fixture(scope="module")
def small_euler_steps():
    """The end of each problem, by its power and reaction, in NumPy alone and with no guard."""
    keys = list(itertools.product(POWERS, REACTIONS))
    models, starts = zip(*(problem(*key) for key in keys), strict=True)
    rates = np.array([exchange_rates(model) for model in models])
    masks = np.array([model["mask"] for model in models])
    padded, dt = np.pad(starts, [(0, 0), (0, 1)]), T_END / EULER_STEPS
    x, v = GRID.coords, padded[:, :CELLS]
    # All problems take their steps side by side, over the pairs that exchange anything.
    row, cell, other = pairs = np.nonzero(rates)
    rates, exponents = rates[pairs], np.array([p - 1 for p, _ in keys])[row]
    for k in range(EULER_STEPS):
        s = padded[row, other] - v[row, cell]
        fluxes = rates * np.sign(s) * np.abs(s) ** exponents
        rhs = np.bincount(row * CELLS + cell, fluxes, v.size).reshape(v.shape)
        for first, reaction in enumerate(REACTIONS.values()):
            if reaction:
                rows = slice(first, None, len(REACTIONS))
                rhs[rows] += reaction((k + 0.5) * dt, x, v[rows])
        v += dt * rhs * masks
    return dict(zip(keys, v, strict=True))


@pytest.mark.parametrize("name", REACTIONS)
@pytest.mark.parametrize("p", POWERS)
def test_a_run_agrees_with_small_euler_steps_in_any_units(p, name, small_euler_steps):
    model, v0 = problem(p, name)
    run = (model, p, REACTIONS[name], v0, T_END)
    plain, size = solve(*run), np.ptp(v0)
    assert np.abs(plain - small_euler_steps[p, name]).mean() < 2 * rtol(p) * size
    for change in ({"offset": 300.0, "scale": 0.02}, {"scale": -1e-30, "clock": 1e6}):
        assert np.abs(solve(*run, **change) - plain).mean() < rtol(p) * size, change


@pytest.mark.parametrize("rate", [0, 0.01])
@pytest.mark.parametrize("offset", [0, 300])
def test_a_small_step_on_a_large_offset_is_not_flattened(rate, offset):
    op = nd.Operator(nd.Grid(100), nd.Gaussian(0.03), nd.PLaplacian(1.5), rate=rate)
    sol = nd.solve(
        op, lambda x: offset + 0.02 * (x[0] > 0.5), 1, reaction=lambda t, x, u: -0.01 * (u - offset)
    )
    assert np.ptp(sol.u) == pytest.approx(0.02 * math.exp(-0.01), rel=1e-4)


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_structure_that_the_reaction_shrinks_grows_back(p):
    op = nd.Operator(GRID, nd.Stencil([1, 0, 1]), nd.PLaplacian(p), rate=1e-15)
    u0 = np.linspace(1, 2, CELLS)
    sol = nd.solve(op, u0, 32, reaction=lambda t, x, u: (u - 1.5) * (1 if t > 16 else -1))
    np.testing.assert_allclose(sol.u, u0, atol=1e-3)


@pytest.mark.filterwarnings("ignore:the run is crawling")
def test_slow_exchange_behind_chatter_is_an_error_and_not_rest(monkeypatch):
    monkeypatch.setattr(pace, "PATIENT_STEPS", 2000)
    weak = nd.Stencil([1, 1e-9, 0, 1e-9, 1])
    op = nd.Operator(nd.Grid(4, spacing=1.0), weak, nd.PLaplacian(1), boundary="periodic")
    with pytest.raises(nd.DivergenceError, match="steps away"):
        nd.solve(op, [2, 0, 0, 0], 1e10, stepper=nd.Adaptive(1e-2))
    # By an earlier end, that exchange has moved nothing by as much as the tolerance.
    sol = nd.solve(op, [2, 0, 0, 0], 1e3, stepper=nd.Adaptive(1e-3))
    np.testing.assert_allclose(sol.u, [1, 0, 1, 0], atol=1e-4)
    assert sol.stats.steps < 3000


def test_a_field_that_is_held_flat_follows_the_mean_forcing():
    op = nd.Operator(GRID, nd.Stencil([1, 0, 1]), nd.PLaplacian(1), rate=0.2, boundary="periodic")
    sol = nd.solve(
        op,
        5.0,
        1,
        reaction=lambda t, x, u: 1 + 0.3 * np.cos(np.pi * (x[0] - 0.5)),
        stepper=nd.Adaptive(1e-2),
    )
    np.testing.assert_allclose(sol.u, 6, atol=1e-2)


def test_clipping_keeps_mass_under_a_reaction_that_does():
    grid = nd.Grid(200, spacing=1.0)
    op = nd.Operator(grid, nd.Stencil([1, 0, 1]))
    sol = nd.solve(op, np.arange(200) == 0, 20, reaction=lambda t, x, u: 0 * u, save_at=range(21))
    assert sol.frames.min() == 0
    np.testing.assert_allclose(sol.frames.sum(axis=1), 1, rtol=1e-13)


@pytest.mark.parametrize("rate", [1, -1])
def test_long_growth_and_decay_keep_their_relative_accuracy(rate):
    u0 = np.linspace(1, 2, CELLS)
    op = nd.Operator(GRID, nd.Stencil([1, 0, 1]), rate=0.01)
    exact = nd.solve(op, u0, 60, stepper=nd.Adaptive(1e-10)).u * math.exp(60 * rate)
    errors = [
        nd.relative_error(
            nd.solve(op, u0, 60, reaction=lambda t, x, u: rate * u, stepper=nd.Adaptive(rtol)).u,
            exact,
        )
        for rtol in (1e-4, 1e-6)
    ]
    assert errors[0] < 1e-3
    assert errors[1] < errors[0] / 20


def test_a_seed_beside_a_settled_population_grows_on_time():
    island = np.arange(CELLS) > 6
    op = nd.Operator(GRID, nd.Stencil([1, 0, 1]), rate=0.1, mask=np.arange(CELLS) != 6)
    sol = nd.solve(op, np.where(island, 1e-12, 0.9), 28, reaction=lambda t, x, u: u * (1 - u))
    np.testing.assert_allclose(sol.u[island], 1 / (1 + 1e12 * math.exp(-28)), rtol=1e-3)
