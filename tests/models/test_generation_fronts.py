"""Invasions in generations (Kot, Lewis and van den Driessche; Neubert and Caswell)."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import nldiff as nd

GRID = nd.Grid(9000, spacing=0.1)
TIMES = np.arange(100, 401, 20)


def speed(frames):
    """The speed of a front that starts at the left end, and lags by a multiple of log t."""
    position = frames.sum(axis=1) * GRID.cell_volume / frames[-1, 1000]
    terms = np.column_stack([TIMES, np.log(TIMES), TIMES**-0.5, np.ones(len(TIMES))])
    return np.linalg.lstsq(terms, position, rcond=None)[0][0]


def invade(op, u0, reaction):
    return nd.solve(op, u0, 400, reaction=reaction, stepper=nd.Generations(), save_at=TIMES)


@pytest.mark.parametrize(
    ("kernel", "known"),
    [
        (nd.Gaussian(1), 1.17741),
        (nd.Exponential(1), 1.89899),
        (nd.Gaussian(1, shift=0.5), 1.17741 + 0.5),
    ],
    ids=repr,
)
def test_a_beverton_holt_front_has_its_speed(kernel, known):
    sol = invade(nd.Operator(GRID, kernel), lambda x: x[0] < 3, lambda t, x, u: 2 * u / (1 + u))
    assert speed(sol.frames) == pytest.approx(known, rel=5e-4)


def test_stages_invade_at_the_speed_of_their_projection_matrix():
    def year(t, x, u):
        recruits = 0.3 * u["seeds"] / (1 + u["seeds"])
        return {"seeds": 6 * u["adults"], "adults": 0.5 * u["adults"] + recruits}

    def linear_speed(k):
        matrix = [[0, 6 * np.exp(k**2 / 2)], [0.3, 0.5]]
        return np.log(np.abs(np.linalg.eigvals(matrix)).max()) / k

    ops = {"seeds": nd.Operator(GRID, nd.Gaussian(1)), "adults": GRID}
    sol = invade(ops, {"seeds": 0, "adults": lambda x: x[0] < 3}, year)
    known = minimize_scalar(linear_speed, bounds=(0.1, 4)).fun
    assert [speed(frames) for frames in sol.frames.values()] == pytest.approx([known] * 2, 5e-4)
