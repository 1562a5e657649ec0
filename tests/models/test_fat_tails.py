"""Invasions that are pulled by values far below a transform's round-off."""

import numpy as np
import pytest

import nldiff as nd


def logistic(t, x, u):
    return u * (1 - u)


def front(grid, u):
    """Where u falls through one half."""
    i = np.argmax(u < 0.5)
    return np.interp(0.5, u[[i, i - 1]], grid.coords[0][[i, i - 1]])


def runge_kutta(rate, u, dt, steps):
    for _ in range(steps):
        a = rate(u)
        b = rate(u + dt / 2 * a)
        c = rate(u + dt / 2 * b)
        u = u + dt / 6 * (a + 2 * b + 2 * c + rate(u + dt * c))
    return u


GRID = nd.Grid((3000,), spacing=4.0)
FAT = nd.Radial(lambda r: np.exp(-np.sqrt(r)), 12000)
START = (GRID.coords[0] < 12).astype(float)
# From direct sums with the classical Runge-Kutta method, after Garnier's accelerating fronts.
FRONTS = {20: 507, 40: 1755, 60: 3808, 100: 10316}


@pytest.mark.parametrize("scheme", [nd.Auto(), nd.Ptw()], ids=repr)
def test_a_fat_tailed_invasion_keeps_accelerating(scheme):
    op = nd.Operator(GRID, FAT, scheme=scheme)
    assert "Fourier" in op.explain(START)
    sol = nd.solve(op, START, 100, reaction=logistic, save_at=list(FRONTS))
    fronts = [front(GRID, u) for u in sol.frames]
    np.testing.assert_allclose(fronts, list(FRONTS.values()), rtol=0.01)


def test_the_same_invasion_through_a_convolution():
    spread = nd.Convolution(GRID, FAT)
    losses = spread(np.ones(GRID.shape))
    u = runge_kutta(lambda u: spread(u) - losses * u + u * (1 - u), START, 0.5, 200)
    assert front(GRID, u) == pytest.approx(FRONTS[100], rel=0.01)


def test_a_front_with_a_light_tail_runs_as_under_direct_sums():
    grid = nd.Grid((3000,), spacing=0.05)
    spatial = nd.Radial(lambda r: np.exp(-r), 30)
    start = (grid.coords[0] < 3).astype(float)
    op, weights = nd.Operator(grid, spatial), spatial.weights(grid)
    assert "Fourier" in op.explain(start)
    losses = np.convolve(np.ones(grid.shape), weights, "same")
    ours = runge_kutta(lambda u: op(u) + u * (1 - u), start, 0.5, 80)
    direct = runge_kutta(
        lambda u: np.convolve(u, weights, "same") - losses * u + u * (1 - u), start, 0.5, 80
    )
    assert 80 < front(grid, direct) < 140
    np.testing.assert_allclose(ours, direct, rtol=1e-5)
