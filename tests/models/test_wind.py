"""An invasion with wind: J = N(0.5, 1) and f = u (1 − u)."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import nldiff as nd

DOWNWIND, UPWIND = 2.566801, 0.934578


def wind(z):
    return np.exp(-((z[0] - 0.5) ** 2) / 2)


def linear_speeds(kernel, h):
    """The least speeds of the exponential tails that the stencil carries each way."""
    weights = kernel.weights(nd.Grid(9, spacing=h))
    z = (np.arange(len(weights)) - len(weights) // 2) * h
    return [
        minimize_scalar(lambda k, z=way * z: weights @ np.exp(k * z) / k, bounds=(0.1, 3)).fun
        for way in (1, -1)
    ]


def test_the_stencils_have_the_speeds_of_the_kernel():
    assert linear_speeds(nd.Gaussian(1, shift=0.5), 0.4) == pytest.approx([DOWNWIND, UPWIND], 2e-6)
    # Averaging over cells widens the kernel, which is an error of second order.
    errors = [
        np.subtract(linear_speeds(nd.Displacement(wind, 9), h), [DOWNWIND, UPWIND])
        for h in (0.4, 0.2)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("kernel", [nd.Gaussian(1, shift=0.5), nd.Displacement(wind, 9)])
def test_fronts_move_at_their_speeds(kernel):
    grid, times = nd.Grid(3200, spacing=0.125, origin=-120), np.array([25, 50, 100.0])
    (x,) = grid.coords
    sol = nd.solve(
        nd.Operator(grid, kernel),
        1.0 * (np.abs(x) < 3),
        100,
        reaction=lambda t, x, u: u * (1 - u),
        stepper=nd.Adaptive(1e-6),
        save_at=times,
    )
    for way, speed in [(1, DOWNWIND), (-1, UPWIND)]:
        ahead = way * x > 0
        fronts = [u[ahead].sum() * 0.125 for u in sol.frames[-3:]]
        # A pulled front lags behind c t by a multiple of log t, which this difference removes.
        measured = (fronts[2] - 2 * fronts[1] + fronts[0]) / times[0]
        assert measured == pytest.approx(speed, rel=3e-3)
