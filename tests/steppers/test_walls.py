"""Stiff runs in porous masks and mazes, also where only the reaction knows the mask."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nldiff as nd
from nldiff.steppers.stiff import factors, series
from nldiff.steppers.system import System

GRID = nd.Grid((12, 12))
ROWS, COLUMNS = np.indices(GRID.shape)
MASKS = {
    "pores": np.random.default_rng(0).random(GRID.shape) < 0.65,
    "maze": (ROWS % 2 == 0) | np.where(ROWS % 4 == 1, COLUMNS == 11, COLUMNS == 0),
    "halves": ROWS != 6,
}
U0 = 0.2 + (ROWS > 6) + 0.1 * np.cos(COLUMNS)


def by_dense_steps(op, local, slope, t_end):
    """The state under the operator and a pointwise reaction, whose ∂f/∂u is `slope`."""
    matrix = np.transpose([op(unit.reshape(GRID.shape)).ravel() for unit in np.eye(GRID.size)])
    run = solve_ivp(
        lambda t, u: matrix @ u + local(u),
        (0, t_end),
        (U0 * op.mask).ravel(),
        "LSODA",
        jac=lambda t, u: matrix + np.diag(slope(u)),
        rtol=1e-6,
        atol=1e-9,
    )
    return run.y[:, -1].reshape(GRID.shape) * op.mask


@pytest.mark.parametrize("name", ["pores", "maze"])
def test_a_masked_operator_inside_the_reaction(name):
    mask = MASKS[name]
    op = nd.Operator(GRID, nd.Laplacian(), rate=1e3, mask=mask)
    sol = nd.solve(GRID, U0 * mask, 1, reaction=lambda t, x, u: op(u) - u * u)
    assert (
        nd.relative_error(sol.u, by_dense_steps(op, lambda u: -u * u, lambda u: -2 * u, 1)) < 3e-4
    )
    assert sol.stats.steps < 80


def test_without_factors_the_solves_still_see_two_islands(monkeypatch):
    monkeypatch.setattr(factors, "MOST_UNKNOWNS", 0)
    op = nd.Operator(GRID, nd.Laplacian(), rate=1e3, mask=MASKS["halves"])
    sol = nd.solve(GRID, U0 * op.mask, 1, reaction=lambda t, x, u: op(u) - u * u)
    exact = by_dense_steps(op, lambda u: -u * u, lambda u: -2 * u, 1)
    assert nd.relative_error(sol.u, exact) < 3e-4
    assert "Rosenbrock" in sol.stats.method


@pytest.mark.parametrize(("name", "limit"), [("pores", 5e4), ("maze", 0)])
def test_a_fast_reaction_behind_walls(monkeypatch, name, limit):
    monkeypatch.setattr(series, "POLYNOMIAL_LIMIT", {"sparse": limit})
    op = nd.Operator(GRID, nd.Laplacian(), rate=30, mask=MASKS[name])
    rate = 1e5 * (ROWS < 2) + 0.1
    sol = nd.solve(op, U0, 0.1, reaction=lambda t, x, u: rate * (1 - u))
    exact = by_dense_steps(op, lambda u: rate.ravel() * (1 - u), lambda u: -rate.ravel(), 0.1)
    assert nd.relative_error(sol.u * op.mask, exact) < 3e-4
    assert "Rosenbrock" in sol.stats.method
    assert sol.stats.steps < 400  # Explicit steps would number three thousand.


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
@pytest.mark.parametrize("shape", [(2,), (23,), (7, 11), (3, 1, 8)])
def test_the_factors_invert_a_product_of_any_reach(shape, boundary):
    rng, grid = np.random.default_rng(1), nd.Grid(shape, spacing=1.0)
    op = nd.Operator(grid, nd.Laplacian(), boundary=boundary, mask=rng.random(shape) < 0.8)
    system = System({"a": op, "b": grid})

    def product(v):
        return v + np.array([9 * op(op(v[0])) + 0.3 * op.mask * v[1], 5 * op(v[0])])

    x = system.stack(rng.random((2, *shape)), np.empty((2, *shape)))
    inverse, reach = factors.factorise(system, product, x, 1)
    assert reach <= 2
    np.testing.assert_allclose(inverse(product(x)), x, atol=1e-12)
