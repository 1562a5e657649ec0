"""A horizon that shrinks with the cells must give the local problem's solution (Tian and Du)."""

import numpy as np
import pytest
from scipy.sparse.linalg import cg

import nldiff as nd


def poisson_error(grid, kernel, exact, source, rate=1.0):
    """The largest error of op(u) + source = 0, with the exact values outside."""
    op = nd.Operator(grid, kernel, boundary=nd.Dirichlet(lambda t, x: exact(x)), rate=rate)
    right = op(np.zeros(grid.shape)) + source
    u, failed = cg(-op.as_linear_operator(), right.ravel(), rtol=1e-12)
    assert not failed
    return np.abs(u - grid.sample(exact).ravel()).max()


def paraboloid(x):
    return -sum(a**2 for a in x) / (2 * len(x))


@pytest.mark.parametrize("shape", [(50,), (32, 32), (20, 33), (8, 9, 10)], ids=str)
@pytest.mark.parametrize("exponent", [0, 1, 2.5])
def test_a_horizon_of_three_cells_gives_the_paraboloid(shape, exponent):
    grid = nd.Grid(shape)
    kernel = nd.Peridynamic(3 * max(grid.spacing), exponent)
    assert poisson_error(grid, kernel, paraboloid, 1) < 1e-10


@pytest.mark.parametrize("shape", [(50,), (64, 64), (8, 9, 10)], ids=str)
def test_the_paraboloid_as_a_steady_state(shape):
    grid = nd.Grid(shape)
    outside = nd.Dirichlet(lambda t, x: paraboloid(x))
    op = nd.Operator(grid, nd.Peridynamic(3 * max(grid.spacing)), boundary=outside)
    u = nd.steady(op, 0.0, reaction=lambda t, x, u: 1.0).u
    assert np.abs(u - grid.sample(paraboloid)).max() < 1e-9


def test_a_ball_of_three_cells_stalls():
    for n in (32, 64):
        error = poisson_error(nd.Grid((n, n)), nd.Ball(3 / n), paraboloid, 1, rate=8 * (n / 3) ** 2)
        assert error == pytest.approx(3.7e-3, rel=0.05)


@pytest.mark.parametrize(
    "kernel", [lambda h: nd.Laplacian(), lambda h: nd.Peridynamic(3 * h, 1)], ids=["0h", "3h"]
)
def test_the_local_limit_is_of_second_order(kernel):
    def wave(x):
        return np.sin(3 * x[0]) * np.cos(2 * x[1])

    errors = []
    for n in (24, 48, 96):
        grid = nd.Grid((n, n * 3 // 2))
        errors.append(poisson_error(grid, kernel(1 / n), wave, 13 * grid.sample(wave)))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.1)
