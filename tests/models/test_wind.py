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
