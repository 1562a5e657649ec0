"""Klausmeier's plants and water, where seeds disperse by a Laplace kernel."""

import numpy as np
import pytest

import nldiff as nd

RAIN, LOSS = 1.2, 0.45
WAVENUMBER, GROWTH = 0.42615, 0.068109


def reaction(t, x, u):
    uptake = u["water"] * u["plants"] ** 2
    return {"plants": uptake - LOSS * u["plants"], "water": RAIN - u["water"] - uptake}


def ripple(cells):
    """The growth rate of a small wave on the upper uniform state, and the steps that it took."""
    grid = nd.Grid(cells, length=2 * np.pi / WAVENUMBER)
    ops = {
        "plants": nd.Operator(grid, nd.Exponential(0.5**0.5), rate=2, boundary="periodic"),
        "water": nd.Operator(grid, nd.Laplacian(), rate=80, boundary="periodic"),
    }
    plants = (RAIN + np.sqrt(RAIN**2 - 4 * LOSS**2)) / (2 * LOSS)
    u0 = {"plants": lambda x: plants + 1e-4 * np.cos(WAVENUMBER * x[0]), "water": LOSS / plants}
    sol = nd.solve(ops, u0, 30, reaction=reaction, save_at=[10, 30])
    early, late = np.abs(np.fft.rfft(sol["plants"].frames)[:, 1])
    return np.log(late / early) / 20, sol.stats.steps


def test_the_mode_grows_at_its_rate_in_steps_that_the_grid_does_not_set():
    (coarse, few), (fine, many) = ripple(64), ripple(256)
    assert coarse == pytest.approx(GROWTH, rel=0.015)
    assert fine == pytest.approx(GROWTH, rel=0.003)
    assert many <= 2 * few < 200
