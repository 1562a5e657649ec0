"""The semi-implicit multistep method, and the errors that it and others may take to fade."""

import json
import math

import numpy as np
import pytest
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nldiff as nd
from nldiff.steppers.loop import march
from nldiff.steppers.method import Point, Stages
from nldiff.steppers.sign import SignGuard
from nldiff.steppers.stiff import series
from nldiff.steppers.stiff.choice import Choice, Kind
from nldiff.steppers.stiff.diagnosis import Diagnosis
from nldiff.steppers.stiff.linear_part import LinearPart
from nldiff.steppers.stiff.multistep import Past, SemiImplicitBdf
from nldiff.steppers.stiff.resolvent import chebyshev_iteration
from nldiff.steppers.system import System
from nldiff.steppers.tolerance import Tolerance

LINE = nd.Grid(48, length=30.0)
(X,) = LINE.coords
START = {"plants": 2 + 0.5 * np.cos(0.42 * X), "water": np.full(48, 0.2)}


def matrix_of(op):
    return np.transpose([op(unit) for unit in np.eye(op.grid.size)])


def vegetation(t, x, u):
    uptake = u["plants"] ** 2 * u["water"]
    return {"plants": uptake - 0.45 * u["plants"], "water": 1.2 - u["water"] - uptake}


def landscape(mask=None):
    return {
        "plants": nd.Operator(LINE, nd.Gaussian(1), rate=2, mask=mask),
        "water": nd.Operator(LINE, nd.Laplacian(), rate=80, mask=mask),
    }


@pytest.mark.parametrize("span", [0.3, 5, 4000])
@pytest.mark.parametrize("rtol", [0.04, 1e-3])
def test_chebyshevs_iteration_leaves_a_small_residual_in_every_mode(span, rtol):
    x = np.cos(np.linspace(0, math.pi, 2001))
    residual = 1 - (1 + span * (1 - x) / 2) * chebyshev.chebval(x, chebyshev_iteration(span, rtol))
    assert rtol / 15 < np.abs(residual).max() <= rtol


def test_the_order_is_three_and_the_estimate_is_the_error_of_a_substep():
    op = nd.Operator(nd.Grid(4), nd.Laplacian(), rate=1e-9)
    system = System(op, lambda t, x, u: u)

    def point(t):
        u = np.full((1, 4), math.exp(t))
        return Point(t, u, u.copy(), u.copy())

    def run(count):
        dt, start = 1 / count, point(0.0)
        diagnosis = Diagnosis(system, [LinearPart(system, 0)], 0.0, start)
        past = [Past.of(point(-age * dt), diagnosis) for age in (0.4, 0.7)]
        # With this rtol an error counts once.
        method = SemiImplicitBdf(diagnosis, [Tolerance(system, 0, start.u, 0.2**3, None)], past)
        for _ in range(count):
            stages = Stages(system, start, start.t, start.t + dt, SignGuard(system, []), [1.0])
            u, estimate = method.trial(stages, dt)
            start = stages.end
        constant, order = method.growth_error
        return 1 - math.log(u[0, 0]), constant * dt**order, estimate[0, 0] / u[0, 0] * 3 * count

    (coarse, _, _), (fine, forecast, estimated) = run(20), run(40)
    assert math.log2(coarse / fine) == pytest.approx(3, abs=0.1)
    assert fine == pytest.approx(forecast, rel=0.05)
    assert fine == pytest.approx(estimated, rel=0.08)


@pytest.mark.parametrize("way", ["symbol", "polynomial", "solves"])
def test_vegetation_is_that_of_a_dense_implicit_method(monkeypatch, way):
    mask = None if way == "symbol" else (X > 2) & (np.abs(X - 20) > 0.4)
    if way == "solves":
        monkeypatch.setattr(series, "POLYNOMIAL_LIMIT", {"sparse": 0})
    ops, inside = landscape(mask), 1 if mask is None else mask
    matrices = [matrix_of(op) for op in ops.values()]

    def rhs(t, y):
        fields = dict(zip(ops, y.reshape(2, -1), strict=True))
        terms = zip(matrices, fields.values(), vegetation(t, None, fields).values(), strict=True)
        return np.concatenate([inside * (matrix @ u + f) for matrix, u, f in terms])

    exact = solve_ivp(rhs, (0, 25), np.ravel([*START.values()]), "LSODA", rtol=1e-8, atol=1e-10)
    sol = nd.solve(ops, START, 25, reaction=vegetation)
    assert "BDF" in sol.stats.method
    for name, u in zip(ops, exact.y[:, -1].reshape(2, -1), strict=True):
        assert nd.relative_error(sol[name].u * inside, u * inside) < 2e-4


def test_a_restart_within_multistep_steps_gives_the_same_bits():
    def run(u, resume):
        saved, times = [], np.array([10.0, 30.0])

        def sink(t, frame, checkpoint):
            saved.append((t, frame, json.loads(json.dumps(checkpoint))))

        system = System(landscape(), vegetation)
        return march(system, u, 30.0, nd.Adaptive(), times, sink, resume=resume), saved[0]

    whole, (t, frame, checkpoint) = run(np.stack([*START.values()]), None)
    assert Choice(*checkpoint["run"][2]).kind == Kind.MULTISTEP
    rest, _ = run(frame, (t, checkpoint))
    assert rest.u.tobytes() == whole.u.tobytes()
    assert rest.stats.evaluations == whole.stats.evaluations


def test_a_loss_that_is_another_species_gain_is_not_taken_to_fade():
    grid = nd.Grid(40)
    a, b = (nd.Operator(grid, nd.Laplacian(), rate=rate) for rate in (0.002, 0.02))
    u0, swap = 1 + np.cos(np.pi * grid.coords[0]), 3 * np.eye(40)
    matrix = np.block([[matrix_of(a) - swap, swap], [swap, matrix_of(b) - swap]])
    exact = expm(15 * matrix) @ np.tile(u0, 2)

    def reaction(t, x, u):
        flow = 3 * (u["b"] - u["a"])
        return {"a": flow, "b": -flow}

    for save_at in ([], np.arange(1, 16)):  # Close frames leave the run to exponential steps.
        sol = nd.solve({"a": a, "b": b}, {"a": u0, "b": u0}, 15, reaction=reaction, save_at=save_at)
        found = np.append(sol["a"].u, sol["b"].u)
        assert ("BDF" in sol.stats.method) == (len(save_at) == 0)
        assert nd.relative_error(found, exact) < 3e-4
        assert found.sum() == pytest.approx(2 * u0.sum(), rel=1e-13)


@pytest.mark.parametrize(
    ("reaction", "t_end"),
    [
        (lambda x, u: 4 * (x < 0.5) * (1 + x - u * u), 40),
        (lambda x, u: -u * u - 0.3 * u, 30),
        (lambda x, u: 0.2 * u * (1 + x - u) + 0.02 * (u.mean() > 1.3), 30),
    ],
    ids=["a loss in one half", "a loss that wanes", "a sudden source"],
)
def test_errors_that_last(reaction, t_end):
    grid = nd.Grid(60)
    op, (x,) = nd.Operator(grid, nd.Laplacian(), rate=0.02), grid.coords
    u0, matrix = 1 + np.cos(3 * x), matrix_of(op)
    exact = solve_ivp(
        lambda t, u: matrix @ u + reaction(x, u), (0, t_end), u0, "LSODA", rtol=1e-8, atol=1e-14
    )
    sol = nd.solve(op, u0, t_end, reaction=lambda t, _, u: reaction(x, u))
    assert nd.relative_error(sol.u, exact.y[:, -1]) < 6e-4


@pytest.mark.parametrize(
    ("start", "length", "rate"), [(0.55, 0.3, 3), (0.3, 0.2, 4), (0.4, 0.1, 8)]
)
def test_a_pulse_adds_its_whole_mass(start, length, rate):
    grid = nd.Grid(64)
    op, (x,) = nd.Operator(grid, nd.Laplacian(), rate=0.1), grid.coords
    wave, ripple = 0.9 * np.cos(np.pi * x), 0.5 * np.cos(2 * np.pi * x)

    def source(t, _, u):
        return wave + ripple * math.sin(10 * t) + rate * (start < t < start + length)

    sol = nd.solve(op, 1 + wave, 1.5, reaction=source)
    assert sol.u.mean() == pytest.approx(1 + rate * length, rel=3e-5)


def test_a_slow_collapse_comes_at_the_right_time():
    ops = landscape()
    plants, water = map(matrix_of, ops.values())

    def drought(t, x, u):
        rates = vegetation(t, x, u)
        return {**rates, "water": rates["water"] - 0.5}

    def rhs(t, y):
        rates = drought(t, X, {"plants": y[:48], "water": y[48:]})
        return np.append(plants @ y[:48] + rates["plants"], water @ y[48:] + rates["water"])

    exact = solve_ivp(
        rhs, (0, 25), np.concatenate([*START.values()]), "LSODA", rtol=1e-9, atol=1e-14
    )
    sol = nd.solve(ops, START, 25, reaction=drought)
    assert "BDF" in sol.stats.method
    assert nd.relative_error(sol["plants"].u, exact.y[:48, -1]) < 3e-4


def test_the_kinks_of_allen_and_cahn_drift_at_the_right_speed():
    op = nd.Operator(LINE, nd.Laplacian(), rate=6)
    u0, matrix = np.tanh((X - 8) / 3) * np.tanh((23 - X) / 3), matrix_of(op)
    exact = solve_ivp(
        lambda t, u: matrix @ u + u - u**3, (0, 25), u0, "LSODA", rtol=1e-9, atol=1e-12
    )
    sol = nd.solve(op, u0, 25, reaction=lambda t, x, u: u - u**3)
    assert "exponential" in sol.stats.method
    assert nd.relative_error(sol.u, exact.y[:, -1]) < 3e-4
