"""Adams' method on nonlinear diffusion: few evaluations, and an error within the promise."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import nldiff as nd
from nldiff import paper
from nldiff.steppers import smoothing
from nldiff.steppers.adams import PREDICTORS, Adams
from nldiff.steppers.loop import march
from nldiff.steppers.method import Point, Stages
from nldiff.steppers.sign import SignGuard
from nldiff.steppers.system import System

GRID = nd.Grid((24, 24))
DATUM = GRID.sample(paper.two_bumps)
NOISY = 100 + 60 * (GRID.coords[0] > 0.4) + 10 * np.random.default_rng(0).standard_normal((24, 24))
VARIABLE = nd.RangeFunction(lambda s: np.abs(s) ** (1 / (1 + s**2) - 0.5) * s)


@pytest.fixture(autouse=True)
def however_small_the_grid(monkeypatch):
    monkeypatch.setattr(smoothing, "LEAST_TERMS", 0)


def diffusion(kernel, **options):
    kernel = nd.PLaplacian(kernel) if isinstance(kernel, int | float) else kernel
    return nd.Operator(GRID, nd.Gaussian(0.05, truncate=3), kernel, scheme=nd.Ptw(), **options)


def by_scipy(op, u0, times):
    def slope(t, y):
        return op(y.reshape(u0.shape)).ravel()

    run = solve_ivp(slope, (0, times[-1]), u0.ravel(), t_eval=times, rtol=1e-7, atol=1e-7)
    return run.y.T.reshape(-1, *u0.shape)


def by_euler(op, u, t_end, count):
    for _ in range(count):
        u = u + t_end / count * op(u)
    return u


@pytest.mark.parametrize("order", [2, 3])
def test_order_on_uneven_steps(order):
    op, u0 = diffusion(4), DATUM / 100
    exact = solve_ivp(
        lambda t, y: op(y.reshape(u0.shape)).ravel(), (0, 1), u0.ravel(), rtol=1e-11, atol=1e-12
    ).y[:, -1]

    def error(count):
        system, method, state = System(op), Adams(order), u0[None]
        point = Point(0.0, state, system.rhs(0.0, state), None)
        for t in np.expm1(np.linspace(0, math.log(2), count + 1))[1:]:
            stages = Stages(system, point, point.t, t, SignGuard(system, []))
            method.trial(stages, t - point.t)
            point = stages.end
        return np.abs(point.u.ravel() - exact).sum()

    assert order - 0.2 < math.log2(error(100) / error(200)) < order + 0.5


@pytest.mark.parametrize(
    ("kernel", "u0", "t_end", "most"),
    [(2.3, DATUM, 1, 22), (3, DATUM, 1, 36), (3, NOISY, 1, 45), (5, DATUM / 50, 1, 45)],
)
def test_a_smooth_power(kernel, u0, t_end, most):
    op = diffusion(kernel)
    (exact,) = by_scipy(op, u0, [t_end])
    sol, tight = (nd.solve(op, u0, t_end, stepper=nd.Adaptive(rtol)) for rtol in (1e-4, 1e-5))
    assert sol.stats.method == "Adams 3"
    assert sol.stats.evaluations <= most
    assert nd.relative_error(tight.u, exact) < nd.relative_error(sol.u, exact) / 2 < 3e-4
    assert sol.u.sum() == pytest.approx(u0.sum(), rel=1e-13)


@pytest.mark.parametrize(
    ("kernel", "u0", "t_end", "most"),
    [
        (1, DATUM, 1, 400),
        (1, NOISY, 30, 200),
        (1.2, DATUM, 1, 70),
        (1.5, DATUM, 10, 60),
        (1.8, NOISY, 10, 50),
    ],
)
def test_a_cusp(kernel, u0, t_end, most):
    op = diffusion(kernel)
    sol = nd.solve(op, u0, t_end)
    exact = 2 * by_euler(op, u0, t_end, 1200) - by_euler(op, u0, t_end, 600)
    assert sol.stats.method.startswith("Adams")
    assert sol.stats.evaluations <= most
    assert nd.relative_error(sol.u, exact) < 1e-3


@pytest.mark.parametrize(("p", "t_end"), [(1.1, 0.1), (1.3, 0.5), (1.5, 2)])
def test_mass_crosses_a_flat_area_under_a_narrow_kernel(p, t_end):
    grid = nd.Grid(48, spacing=1.0)
    op = nd.Operator(grid, nd.Gaussian(1.0, truncate=3), nd.PLaplacian(p), scheme=nd.Ptw())
    u0 = 1.0 * (np.abs(grid.coords[0] - 12) < 4)
    assert nd.relative_error(nd.solve(op, u0, t_end).u, by_euler(op, u0, t_end, 20_000)) < 1e-3


def test_a_variable_exponent():
    op = nd.Operator(nd.Grid(60), nd.Gaussian(0.03), VARIABLE, scheme=nd.Ptw())
    u0 = op.grid.sample(lambda x: 9 * np.exp(-((8 * x[0] - 3) ** 2)))
    sol = nd.solve(op, u0, 10)
    assert sol.stats.method == "Adams 3"
    assert nd.relative_error(sol.u, by_scipy(op, u0, [10])[0]) < 5e-4


def test_every_frame_and_every_state_of_a_callback_is_accurate():
    op, seen = diffusion(3), {}
    nd.solve(op, DATUM, 1, callback=seen.__setitem__)
    framed = nd.solve(op, DATUM, 1, save_at=np.geomspace(1e-3, 1, 7))
    for times, fields in ((list(seen), seen.values()), (framed.times, framed.frames)):
        assert max(map(nd.relative_error, fields, by_scipy(op, DATUM, times))) < 1e-3


@pytest.mark.parametrize("p", [1.5, 3])
@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (-1, 0), (0.02, 300)])
def test_units_and_offset_do_not_matter(p, scale, offset):
    plain = nd.solve(diffusion(p), DATUM, 1)
    other = nd.solve(diffusion(p, rate=abs(scale) ** (2 - p)), offset + scale * DATUM, 1)
    assert nd.relative_error((other.u - offset) / scale, plain.u) < 1e-4


@pytest.mark.parametrize(
    ("op", "u0"),
    [
        (diffusion(1.5), DATUM - DATUM.mean()),
        (diffusion(3, boundary=nd.Dirichlet(0)), DATUM),
        (diffusion(nd.RangeFunction(lambda s: s / (1 + s * s))), DATUM),
    ],
    ids=["no mean", "open", "sharpening"],
)
def test_steps_stay_strict_where_errors_may_outgrow_the_field(op, u0):
    assert "Adams" not in nd.solve(op, u0, 0.1).stats.method


@pytest.mark.parametrize("p", [1, 1.5, 1.9])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_islands_come_to_rest(p, dtype):
    mask = np.arange(15) != 7
    op = nd.Operator(nd.Grid(15), nd.Stencil([1, 0, 1]), nd.PLaplacian(p), mask=mask)
    sol = nd.solve(op, np.arange(15, dtype=dtype), 1e9)
    np.testing.assert_allclose(sol.u[mask], np.repeat([3, 11], 7), atol=2e-3)
    assert sol.stats.steps < 3000


def test_stiffness_is_still_noticed():
    op = nd.Operator(nd.Grid(60), nd.Laplacian(), nd.PLaplacian(3))
    u0 = 1 + np.cos(np.pi * op.grid.coords[0])
    sol = nd.solve(op, u0, 5)
    assert "Adams" in sol.stats.method
    assert "Chebyshev" in sol.stats.method
    assert nd.relative_error(sol.u, by_scipy(op, u0, [5])[0]) < 1e-3


@pytest.mark.parametrize(
    ("p", "reaction", "frames", "method"),
    [
        (3, None, 6, "Adams"),
        (1.2, None, 6, "Adams"),
        (2, lambda t, x, u: u * (1 - u / 300), 40, "Ralston"),
    ],
)
def test_a_restart_gives_the_same_bits(p, reaction, frames, method):
    def run(u, resume):
        saved = []

        def sink(t, frame, checkpoint):
            saved.append((frame, (t, json.loads(json.dumps(checkpoint)))))

        system, times = System(diffusion(p), reaction), np.linspace(0, 0.5, frames)
        return march(system, u, 0.5, nd.Adaptive(), times, sink, resume=resume), saved

    whole, saved = run(DATUM[None], None)
    assert method in whole.stats.method
    for frame, resume in saved[:: frames // 5]:
        rest, _ = run(frame, resume)
        assert rest.u.tobytes() == whole.u.tobytes()
        assert rest.stats.evaluations == whole.stats.evaluations


@pytest.mark.parametrize("steps", [7, 23, 47])
def test_short_pairs_see_a_switch_late_in_their_step(steps):
    def run(reaction):
        return nd.solve(nd.Grid(4), 0.1, 1, reaction=reaction, save_at=np.linspace(0, 1, steps + 1))

    capped = run(lambda t, x, u: 1.0 * (u < 0.5))
    assert "Ralston" in capped.stats.method
    np.testing.assert_allclose(capped.u, 0.5, rtol=1e-3)
    faster = run(lambda t, x, u: np.where(u < 0.57, 1.0, 3.0))
    np.testing.assert_allclose(faster.u, 0.57 + 3 * 0.53, rtol=1e-3)


@pytest.mark.parametrize(
    ("order", "depth", "limit"), [(2, 2, 2), (2, 3, 2.7), (2, 4, 3.4), (3, 3, 1.18), (3, 4, 1.74)]
)
def test_each_predictor_has_its_order_and_its_stable_step(order, depth, limit):
    predictor = np.array(PREDICTORS[order, depth])
    assert predictor.sum() == pytest.approx(1, abs=1e-14)
    assert order == 2 or predictor @ -np.arange(depth) == pytest.approx(0.5, abs=1e-14)
    # The predicted states follow a multistep formula with these weights.
    corrector = [1 / 2, 1 / 2] if order == 2 else [9 / 24, 19 / 24, -5 / 24, 1 / 24]
    weights = np.convolve(predictor, [1, -1]) + np.pad(corrector, (0, depth + 1 - len(corrector)))

    def growth(z):
        return np.abs(np.roots(np.r_[1, z * weights - np.eye(depth + 1)[0]])).max()

    assert max(map(growth, np.linspace(0.01, 0.98 * limit, 50))) < 1 < growth(1.02 * limit)


@pytest.mark.parametrize(("p", "u0"), [(3, DATUM), (3, NOISY), (4, DATUM / 5)])
def test_a_looser_tolerance_is_not_much_dearer(p, u0):
    usual = nd.solve(diffusion(p), u0, 1)
    for rtol in (1e-3, 1e-2, 0.5):
        loose = nd.solve(diffusion(p), u0, 1, stepper=nd.Adaptive(rtol))
        assert loose.stats.evaluations <= 1.3 * usual.stats.evaluations
        assert nd.relative_error(loose.u, usual.u) < 1e-2
