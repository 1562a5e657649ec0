"""Each method has the order that it claims, and so has its estimate of the error."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nldiff as nd
from nldiff.steppers import runge_kutta
from nldiff.steppers.method import Point, Stages
from nldiff.steppers.sign import SignGuard
from nldiff.steppers.stiff import exponential, jacobian, series
from nldiff.steppers.stiff.diagnosis import Diagnosis
from nldiff.steppers.stiff.exponential import Exponential
from nldiff.steppers.stiff.linear_part import LinearPart
from nldiff.steppers.stiff.rosenbrock import Rosenbrock
from nldiff.steppers.stiff.stabilised import Stabilised
from nldiff.steppers.system import System

GRID = nd.Grid(8, spacing=1.0)
T_END = 0.125
U0 = 1 + np.random.default_rng(0).random(8)
LINEAR = nd.Operator(GRID, nd.Stencil([1, 0, 1]), boundary="periodic", scheme=nd.Ptw())
OPEN = nd.Operator(GRID, nd.Stencil([1, 2, 0, 2, 1]), boundary=nd.Dirichlet(0.5), rate=0.2)
CUBIC = nd.Operator(GRID, nd.Stencil([1, 0, 1]), nd.PLaplacian(4), scheme=nd.Ptw())
WINDY = nd.Operator(GRID, nd.Stencil([0.3, 0, 1]), boundary="periodic")

# The order of each method, how to make it from a diagnosis, and the operator to try it on.
METHODS = {
    "cash-karp": (5, lambda diagnosis: runge_kutta.CASH_KARP, LINEAR),
    "dormand-prince": (5, lambda diagnosis: runge_kutta.DORMAND_PRINCE, LINEAR),
    "ralston2": (2, lambda diagnosis: runge_kutta.RALSTON_SECOND_ORDER, LINEAR),
    "ralston3": (3, lambda diagnosis: runge_kutta.RALSTON_THIRD_ORDER, LINEAR),
    "ssp2": (2, lambda diagnosis: runge_kutta.SSP_SECOND_ORDER, LINEAR),
    "ssp3": (3, lambda diagnosis: runge_kutta.SSP_THIRD_ORDER, LINEAR),
    "exponential by symbol": (4, Exponential, LINEAR),
    "exponential by complex symbol": (4, Exponential, WINDY),
    "exponential by polynomial": (4, Exponential, OPEN),
    "exponential by solves": (4, Exponential, OPEN),
    "rosenbrock": (3, Rosenbrock, LINEAR),
    "rosenbrock with solves": (3, Rosenbrock, CUBIC),
    "stabilised": (2, lambda diagnosis: Stabilised(400), CUBIC),
}


@pytest.fixture(autouse=True)
def implicit_however_short_the_step(monkeypatch, name):
    monkeypatch.setattr(exponential, "EXPLICIT_LIMIT", 0)
    if "solves" in name:
        monkeypatch.setattr(series, "POLYNOMIAL_LIMIT", {"sparse": 0})
        monkeypatch.setattr(jacobian, "EXPLICIT_LIMIT", 0)


def reaction(t, x, u):
    return np.sin(3 * t + x[0]) - u * u


def step(make, op, reaction, t, u, dt):
    system = System(op, reaction)
    state = u[None]
    growth = system.stack(system.react(t, state), state)
    start = Point(t, state, system.rhs(t, state), growth)
    method = make(Diagnosis(system, [LinearPart(system, 0)], t, start))
    stages = Stages(system, start, t, t + dt, SignGuard(system, []), [1e-14])
    new, estimate = method.trial(stages, dt)
    return method, new[0], estimate[0]


@pytest.mark.parametrize("name", METHODS)
def test_order(name):
    order, make, op = METHODS[name]

    def rhs(t, u):
        return op(u, t) + reaction(t, GRID.coords, u)

    exact = solve_ivp(rhs, (0, T_END), U0, method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]

    def error(count):
        u, dt = U0, T_END / count
        for k in range(count):
            _, u, _ = step(make, op, reaction, k * dt, u, dt)
        return np.abs(u - exact).max()

    assert order - 0.2 < math.log2(error(6) / error(12)) < order + 0.5


@pytest.mark.parametrize("name", METHODS)
def test_order_of_the_estimate(name):
    _, make, op = METHODS[name]
    (method, _, long), (_, _, short) = (step(make, op, reaction, 0, U0, dt) for dt in (4e-3, 2e-3))
    found = math.log2(np.abs(long).max() / np.abs(short).max())
    assert found == pytest.approx(method.error_order, abs=0.15)


@pytest.mark.parametrize("name", METHODS)
def test_error_in_a_rate_of_growth(name):
    _, make, _ = METHODS[name]
    method, u, _ = step(make, LINEAR, lambda t, x, u: u, 0, np.ones(8), 0.1)
    constant, order = method.growth_error
    assert abs(math.log(u[0]) / 0.1 - 1) == pytest.approx(constant * 0.1**order, rel=0.3)
