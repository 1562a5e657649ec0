"""Switches and pulses in time are found, whether or not `stops` names them."""

import functools
import math

import numpy as np
import pytest

import nldiff as nd
from nldiff._support.introspection import reads_first_argument

OP = nd.Operator(nd.Grid(4, spacing=1.0), nd.Stencil([1, 0, 1]))


@pytest.mark.parametrize("rtol", [1e-4, 1e-5])
@pytest.mark.parametrize("t_end", [10, 20, 50])
def test_a_quarter_of_each_year(t_end, rtol):
    def harvest(t, x, u):
        return -0.4 * u * (0.5 <= t % 1 < 0.75)

    sol = nd.solve(OP, 1, t_end, reaction=harvest, stepper=nd.Adaptive(rtol))
    np.testing.assert_allclose(sol.u, math.exp(-0.1 * t_end), rtol=rtol)


@pytest.mark.parametrize("seed", range(12))
def test_any_month_of_twenty_years(seed):
    rng = np.random.default_rng(seed)
    year, days = rng.choice([1, 12, 365, 3.2e7]), rng.integers(28, 32)
    first, cell = rng.uniform(0, 365 - days), rng.integers(4)
    # The season may come on top of a smooth one, and may act in one cell.
    wave, where = rng.choice([0, 2.0]), np.arange(4) == cell if seed % 2 else np.ones(4)

    def source(t, x, u):
        day = 365 * (t / year % 1)
        return (
            where * (first <= day < first + days) + wave * math.sin(2 * math.pi * t / year)
        ) / year

    op = nd.Operator(OP.grid, OP.spatial, rate=0.1 / year)
    sol = nd.solve(op, [0, 1, 2, 3], 20 * year, reaction=source)
    assert sol.u.sum() - 6 == pytest.approx(20 * days / 365 * where.sum(), rel=1e-3)


@pytest.mark.parametrize("centre", np.linspace(1.03, 18.9, 7))
@pytest.mark.parametrize("shape", ["box", "bell", "tent"])
def test_one_pulse_of_a_month(shape, centre):
    def pulse(t, x, u):
        s = 12 * (t - centre)
        bell = math.exp(-8 * s * s) * math.sqrt(8 / math.pi)
        return 12 * {"box": abs(s) < 0.5, "bell": bell, "tent": max(2 - 4 * abs(s), 0)}[shape]

    np.testing.assert_allclose(nd.solve(OP, 1, 20, reaction=pulse).u, 2, rtol=5e-4)


def test_a_boundary_that_switches():
    flood = nd.Dirichlet(lambda t, x: 1.0 * (0.25 <= t % 1 < 1 / 3))
    op = nd.Operator(nd.Grid(1), nd.Stencil([0.05, 0, 0.05]), boundary=flood)
    exact = sum(math.exp(-0.1 * (20 - k - 1 / 3)) * -math.expm1(-0.1 / 12) for k in range(20))
    assert nd.solve(op, 0, 20).u[0] == pytest.approx(exact, rel=1e-4)


def test_frames_on_the_switches():
    sol = nd.solve(
        OP, 0, 5, reaction=lambda t, x, u: 1.0 * (t % 1 > 0.5), save_at=np.arange(11) / 2
    )
    np.testing.assert_allclose(sol.frames[:, 0], np.arange(11) // 2 / 2, atol=1e-6)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize(
    "stepper", [nd.Adaptive(), nd.Euler(0.3), nd.Euler(0.3, reaction_time="end")]
)
def test_stops_catch_an_hour_in_each_year(stepper, closed):
    starts, hour, seen = np.arange(20) + 0.4, 1 / 8760, []

    def dose(t, x, u):
        during = (
            (starts <= t) & (t <= starts + hour) if closed else (starts < t) & (t < starts + hour)
        )
        return during.any() / hour

    stops = [*starts, *(starts + hour), 99.0]
    sol = nd.solve(
        OP, 0, 20, reaction=dose, stepper=stepper, stops=stops, callback=lambda t, u: seen.append(t)
    )
    np.testing.assert_allclose(sol.u, 20, rtol=1e-8)
    assert set(stops[:-1]) <= set(seen)
    assert list(sol.times) == [0, 20]


def test_a_reaction_that_ignores_time_is_never_probed():
    calls = []

    def logistic(t, x, u):
        calls.append(None)
        return u * (1 - u)

    sol = nd.solve(OP, [0.1, 0.2, 0.3, 0.4], 5, reaction=lambda t, x, u: logistic(t, x, u))
    assert len(calls) <= sol.stats.evaluations + 2


def still(t, x, u, rate=1):
    return rate * u


def moving(t, x, u):
    return t * u


class Model:
    def __call__(self, t, x, u):
        return u

    def seasonal(self, t, x, u):
        return math.cos(t)


@pytest.mark.parametrize(
    ("func", "reads"),
    [
        (still, False),
        (lambda t, x, u: 2 * still(t, x, u), False),
        (functools.partial(still, rate=2), False),
        (functools.partial(lambda a, t, x, u: a * u, 2), False),
        (Model(), False),
        (moving, True),
        (Model().seasonal, True),
        (functools.partial(lambda a, t, x, u: a * t, 2), True),
        (lambda t, x, u: moving(t, x, u), True),
        (lambda t, x, u: still(x, x, t), True),
        (lambda t, x, u: still(t, x, t), True),
        (lambda t, x, u: (moving if x else still)(t, x, u), True),
        (lambda t, x, u: [t * k for k in u], True),
        (lambda t, x, u: math.sin(t), True),
        (lambda t, x, u: eval("t"), True),
        (lambda *arguments: arguments[0], True),
        (np.add, True),
    ],
)
def test_only_certainty_counts_as_ignoring_time(func, reads):
    assert reads_first_argument(func) == reads
