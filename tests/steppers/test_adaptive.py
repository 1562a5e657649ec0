import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize_scalar

import nldiff as nd
from fuzzing import examples
from nldiff.steppers import pace

ROUGH = np.sin(np.arange(24) / 3) + (np.arange(24) > 10)


def line(cells, p=2, weights=(1, 0, 1), kind=nd.Operator, **options):
    grid, kernel = nd.Grid(cells, spacing=1.0), nd.Linear() if p == 2 else nd.PLaplacian(p)
    return kind(grid, nd.Stencil(weights), kernel, scheme=nd.Ptw(), **options)


def wide(p, **options):
    return line(24, p, np.ones(13) / 13, **options)


def logistic(t, x, u):
    return u * (1 - u)


def reference(op, u0, t_end):
    def slope(t, y):
        return op(y.reshape(u0.shape)).ravel()

    return solve_ivp(slope, (0, t_end), u0.ravel(), rtol=1e-8, atol=1e-9).y[:, -1].reshape(u0.shape)


@pytest.mark.parametrize("atol", [None, 1e-12])
@pytest.mark.parametrize("u0", [np.ones(24), 1.0 * (np.arange(24) < 3)])
def test_exponential_growth_does_not_hide_from_the_estimate(u0, atol):
    sol = nd.solve(line(24), u0, 20, reaction=lambda t, x, u: u, stepper=nd.Adaptive(1e-4, atol))
    assert sol.u.mean() == pytest.approx(u0.mean() * math.exp(20), rel=2e-3)


def test_every_cell_of_a_large_field_is_rounded_alike():
    sol = nd.solve(nd.Grid(60_001), 0.3, 0.1, reaction=lambda t, x, u: -u)
    assert np.ptp(sol.u) == 0
    assert sol.u[0] == pytest.approx(0.3 * math.exp(-0.1), rel=1e-8)


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("absolute", [False, True])
def test_meets_the_tolerance(rtol, absolute):
    op = line(24)
    exact = expm(3 * np.array([op(row) for row in np.eye(24)])) @ ROUGH
    sol = nd.solve(op, ROUGH, 3, stepper=nd.Adaptive(rtol, rtol if absolute else None))
    assert np.abs(sol.u - exact).max() < 5 * rtol


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (-1, 0), (1, 1e8)])
def test_units_and_offset_do_not_matter(scale, offset):
    plain, other = (nd.solve(line(24), u0, 3) for u0 in (ROUGH, ROUGH * scale + offset))
    np.testing.assert_allclose((other.u - offset) / scale, plain.u, atol=1e-5)
    assert abs(other.stats.steps - plain.stats.steps) <= 1


def test_the_p_laplacian_takes_few_evaluations():
    def normal(x, mean, width):
        return np.exp(-(((x - mean) / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))

    grid = nd.Grid((48, 48))
    x, y = grid.coords
    u0 = normal(x, 0.55, 0.05) * normal(y, 0.5, 0.1)
    u0 += normal(x, 0.45, 0.025) * normal(y, 0.5, 0.025)
    op = nd.Operator(grid, nd.Gaussian(0.05, truncate=4), nd.PLaplacian(3), scheme=nd.Ptw())
    sol = nd.solve(op, u0, 1)
    assert nd.relative_error(sol.u, reference(op, u0, 1)) < 3e-4
    assert sol.stats.evaluations <= 66
    assert sol.u.min() > -1e-4 * u0.max()


def test_noise_in_the_operator_costs_little():
    class Noisy(nd.Operator):
        def __call__(self, u, t=0.0):
            exact = super().__call__(u, t)
            return exact + 1e-4 * np.abs(exact).mean() * random.standard_normal(exact.shape)

    random = np.random.default_rng(0)
    clean, noisy = (nd.solve(wide(3, kind=kind), 50 * ROUGH, 5) for kind in (nd.Operator, Noisy))
    assert nd.relative_error(noisy.u, clean.u) < 2e-4
    assert noisy.stats.evaluations <= 1.2 * clean.stats.evaluations


@pytest.mark.parametrize(("p", "exact"), [(1, 0.4), (1.5, 0.7**2)])
def test_small_p_follows_the_two_cell_solution(p, exact):
    sol = nd.solve(line(2, p), [0, 1], 5, save_at=[0.3, 5])
    assert np.ptp(sol.frames[0]) == pytest.approx(exact, rel=1e-4)
    assert sol.u[0] == sol.u[1] == pytest.approx(0.5, rel=1e-12)


@pytest.mark.parametrize("p", [1, 1.5])
def test_small_p_agrees_with_tiny_euler_steps(p):
    fine = nd.solve(wide(p), ROUGH, 1, stepper=nd.Euler(2e-4))
    assert nd.relative_error(nd.solve(wide(p), ROUGH, 1).u, fine.u) < 1.5e-3


@pytest.mark.parametrize(
    ("p", "steps", "dtype"),
    [
        (1, 3000, float),
        (1.5, 200, float),
        (1.5, 200, np.float32),
        (1.9, 600, float),
        (2, 600, float),
    ],
)
def test_a_field_that_goes_flat_ends_the_work(p, steps, dtype):
    sol = nd.solve(wide(p), ROUGH.astype(dtype), 1e9)
    np.testing.assert_allclose(sol.u, ROUGH.mean(), rtol=1e-9 if dtype is float else 1e-5)
    assert sol.t == 1e9
    assert sol.stats.steps < steps


def test_a_variable_exponent_goes_flat_too():
    kernel = nd.RangeFunction(lambda s: np.sign(s) * np.abs(s) ** (0.3 + np.tanh(np.abs(s))))
    sol = nd.solve(nd.Operator(nd.Grid(24), nd.Box(0.25), kernel), ROUGH, 1e6)
    assert np.ptp(sol.u) == 0
    assert sol.u[0] == pytest.approx(ROUGH.mean())
    assert sol.stats.steps < 600


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_islands_settle_at_their_own_means(p):
    mask = np.arange(7) != 3
    sol = nd.solve(line(7, p, mask=mask), [0, 1, 2, 0, 5, 3, 4], 1e9)
    np.testing.assert_allclose(sol.u[mask], [1, 1, 1, 4, 4, 4], atol=5e-4)
    assert sol.stats.steps < 3000


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_a_flat_field_settles_at_the_value_outside(p):
    sol = nd.solve(wide(p, boundary=nd.Dirichlet(2.0)), 0, 1e9, stepper=nd.Adaptive(1e-3))
    np.testing.assert_allclose(sol.u, 2, rtol=1e-8)


def test_slow_exchange_is_not_taken_for_rest():
    # Even and odd cells level out at once among themselves, and slowly with each other.
    weak = 1e-3
    op = line(4, weights=[1, weak, 0, weak, 1], boundary="periodic")
    sol = nd.solve(op, [2, 0, 0, 0], 400)
    assert sol.u[0] - sol.u[1] == pytest.approx(math.exp(-4 * weak * 400), abs=1e-3)


@pytest.mark.parametrize("p", [1, 1.5])
def test_a_reaction_carries_a_flattened_field_cheaply(p):
    u0 = 0.3 + 0.1 * ROUGH
    sol = nd.solve(wide(p), u0, 100, reaction=lambda t, x, u: 0.01 * u)
    np.testing.assert_allclose(sol.u, u0.mean() * math.e, rtol=1e-4)
    assert sol.stats.steps < 3000


@pytest.mark.parametrize("growth", [1, 10])
def test_a_front_has_its_speed_and_no_negative_tail(growth):
    def reaction(t, x, u):
        assert u.min() >= 0
        return growth * logistic(t, x, u)

    op, t_end = line(1500, weights=np.ones(21) / 21), 60 / growth
    speeds = []
    for stepper in (nd.Adaptive(), nd.Adaptive(1e-8)):
        u0, times = np.arange(1500) < 10, [t_end / 2, t_end]
        sol = nd.solve(op, u0, t_end, reaction=reaction, stepper=stepper, save_at=times)
        speeds.append(np.diff(sol.frames.sum(axis=1))[0] / (t_end / 2))
    assert speeds[0] == pytest.approx(speeds[1], rel=0.01)
    # A pulled front nears the linear spreading speed from below, as 1/t.
    limit = minimize_scalar(
        lambda k: (np.cosh(k * np.arange(-10, 11)).mean() - 1 + growth) / k, bounds=(0.01, 2)
    ).fun
    assert 0.95 * limit < speeds[0] < limit


def test_nothing_seeds_the_empty_state():
    sol = nd.solve(line(1001), np.arange(1001) < 10, 60, reaction=logistic)
    assert np.abs(sol.u[500:]).max() < 1e-30
    assert sol.u[:100].min() > 0.99


def test_a_root_of_the_field_stays_finite():
    sol = nd.solve(line(9), np.arange(9) == 0, 5, reaction=lambda t, x, u: -np.sqrt(u))
    assert 0 <= sol.u.min() <= sol.u.max() < 1e-12


@pytest.mark.parametrize(
    ("options", "reaction", "exact"),
    [
        ({}, lambda t, x, u: -1 - u, 2 * math.exp(-3) - 1),
        ({"boundary": nd.Dirichlet(-1.0)}, lambda t, x, u: -u, (5 * math.exp(-9) - 2) / 3),
        (
            {"boundary": nd.Dirichlet(lambda t, x: -1.0)},
            lambda t, x, u: -u,
            (5 * math.exp(-9) - 2) / 3,
        ),
    ],
)
def test_a_field_that_should_turn_negative_does(options, reaction, exact):
    sol = nd.solve(line(1, **options), 1, 3, reaction=reaction)
    assert sol.u[0] == pytest.approx(exact, abs=1e-4)


@examples(30)
@given(
    st.lists(st.sampled_from([0.0, 0.0, 1e-9, 0.5, 1.0, 40.0]), min_size=2, max_size=30),
    st.sampled_from([1.5, 2, 3]),
    st.floats(0.01, 10),
)
def test_diffusion_keeps_mass_and_sign(values, p, t_end):
    lows = []
    sol = nd.solve(line(len(values), p), values, t_end, callback=lambda t, u: lows.append(u.min()))
    assert sol.u.sum() == pytest.approx(sum(values), rel=1e-12)
    assert min(lows) >= -2e-4 * max(values)


@pytest.mark.parametrize(
    ("u0", "reaction", "exact"),
    [
        (0, lambda t, x, u: float(t > 0.5), 1.5),
        (1, lambda t, x, u: float(t > 0.5), 2.5),
        (0, lambda t, x, u: 7 * t**6, 128),
        (1, lambda t, x, u: -5 * u, math.exp(-10)),
        (1e-12, logistic, 1e-12 * math.exp(2)),
    ],
)
def test_a_flat_field_follows_its_reaction(u0, reaction, exact):
    assert nd.solve(line(2), u0, 2, reaction=reaction).u[0] == pytest.approx(exact, rel=1e-3)


def test_max_dt_catches_a_short_pulse():
    def pulse(t, x, u):
        return math.exp(-(((t - 43.21) / 0.05) ** 2))

    sol = nd.solve(line(1), 1, 50, reaction=pulse, stepper=nd.Adaptive(max_dt=0.1))
    assert sol.u[0] == pytest.approx(1 + 0.05 * math.sqrt(math.pi), rel=1e-4)


@pytest.mark.parametrize(
    ("reaction", "t_last"),
    [
        (lambda t, x, u: u * u, 1),
        (lambda t, x, u: np.exp(u), math.exp(-1)),
        (lambda t, x, u: u * math.nan, 0),
        (lambda t, x, u: math.nan if t > 0.5 else 0, 0.5),
        (lambda t, x, u: math.inf if t > 0 else 0, 0),
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_divergence_is_prompt(reaction, t_last, dtype):
    with pytest.raises(nd.DivergenceError) as caught:
        nd.solve(line(3), np.ones(3, dtype), 2, reaction=reaction)
    sol = caught.value.solution
    assert sol.t == pytest.approx(t_last, abs=1e-3)
    assert np.isfinite(sol.u).all()
    assert sol.stats.evaluations < 2000


def test_a_crawl_is_reported(monkeypatch):
    def stiff(rate):
        return lambda t, x, u: -rate * (u - math.cos(t))

    explicit = nd.Adaptive(method="explicit")
    monkeypatch.setattr(pace, "PATIENT_STEPS", 200)
    monkeypatch.setattr(pace, "PACE_STEPS", 100)
    with pytest.raises(nd.DivergenceError, match="stiff"):
        nd.solve(line(1), 1, 1, reaction=stiff(1e10), stepper=explicit)
    with pytest.warns(nd.StabilityWarning, match="crawling") as caught:
        nd.solve(
            line(1), 1, 1, reaction=stiff(1e6), stepper=explicit, callback=lambda t, u: t > 0.002
        )
    assert len(caught) == 1


@pytest.mark.parametrize(
    "options",
    [{"rtol": 0}, {"rtol": 1}, {"rtol": "1"}, {"atol": -1}, {"atol": math.nan}, {"max_dt": 0}],
)
def test_refuses_bad_settings(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        nd.Adaptive(**options)
