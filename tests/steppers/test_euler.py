import math
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nldiff as nd
from fuzzing import examples


def chain(cells, range_kernel=None, **options):
    grid = nd.Grid(cells, spacing=1.0)
    kernel = range_kernel or nd.Linear()
    return nd.Operator(grid, nd.Stencil([1, 0, 1]), kernel, scheme=nd.Ptw(), **options)


def named_step(caught):
    (warning,) = caught
    return float(re.search(r"dt <= ([-+.e\d]+\d)", str(warning.message))[1])


def test_a_step_is_the_defining_sum():
    sol = nd.solve(chain(3, nd.PLaplacian(3)), [0, 1, 3], 0.05, stepper=nd.Euler(0.05))
    np.testing.assert_allclose(sol.u, [0.05, 1.15, 2.8], rtol=1e-15)
    assert (sol.stats.steps, sol.stats.evaluations) == (1, 1)


def test_is_first_order():
    exact = 0.5 + 0.5 * math.exp(-2) * np.array([1, -1])
    errors = [
        nd.relative_error(nd.solve(chain(2), [1, 0], 1, stepper=nd.Euler(dt)).u, exact)
        for dt in (0.01, 0.005)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("when", "expected"), [("start", 0.375), ("middle", 0.5), ("end", 0.625)])
def test_reaction_time(when, expected):
    stepper = nd.Euler(0.25, reaction_time=when)
    sol = nd.solve(chain(2), 0, 1, reaction=lambda t, x, u: t, stepper=stepper)
    assert list(sol.u) == [expected] * 2


def test_time_does_not_drift():
    times = np.arange(31) * 0.1
    sol = nd.solve(
        chain(2), 0, 3, reaction=lambda t, x, u: 1, stepper=nd.Euler(0.001), save_at=times
    )
    assert list(sol.times) == list(times)
    assert sol.stats.steps == 3000
    np.testing.assert_allclose(sol.frames[:, 0], times, rtol=1e-12)


def test_frames_on_whole_steps_change_no_bit():
    op, u0, stepper = chain(5), [0, 1, 0, 3, 0], nd.Euler(0.01)
    often = nd.solve(op, u0, 1, stepper=stepper, save_at=np.linspace(0, 1, 11))
    assert np.array_equal(often.u, nd.solve(op, u0, 1, stepper=stepper).u)


@examples(60)
@given(st.floats(0.01, 0.5), st.integers(1, 40), st.sampled_from([0, 1e-9, -1e-9, 0.3, 0.99]))
def test_lands_with_no_sliver(dt, count, rest):
    t_end, seen = (count + rest) * dt, [0.0]
    sol = nd.solve(
        chain(2),
        0,
        t_end,
        reaction=lambda t, x, u: 1,
        stepper=nd.Euler(dt),
        callback=lambda t, u: seen.append(t),
    )
    assert seen[-1] == sol.t == t_end
    assert sol.stats.steps == count + (rest > 0.1)
    assert np.diff(seen).min() > 0.29 * dt
    assert sol.u[0] == pytest.approx(t_end, rel=1e-13)


def test_warns_once_at_the_caller_with_a_safe_step():
    op = chain(3, rate=1.13)
    with pytest.warns(nd.StabilityWarning) as caught:
        nd.solve(op, [0, 1, 0], 5, stepper=nd.Euler(1))
    assert caught[0].filename == __file__
    safe = named_step(caught)
    assert 0.99 <= safe * 2 * 1.13 <= 1
    sol = nd.solve(op, [0, 1, 0], safe, stepper=nd.Euler(safe))
    assert sol.u.min() >= 0


def test_warns_when_the_field_outgrows_the_step():
    op = chain(2, nd.PLaplacian(3))
    with pytest.warns(nd.StabilityWarning, match=r"at t = 0\.\d"):
        nd.solve(op, [0, 0], 0.4, reaction=lambda t, x, u: [0, 80], stepper=nd.Euler(0.1))


@pytest.mark.parametrize("p", [1, 1.5])
def test_small_p_warns_only_of_visible_chatter(p):
    op, u0 = chain(4, nd.PLaplacian(p), rate=3), [0, 0.3, 1, 0.1]
    with pytest.warns(nd.StabilityWarning, match="chatter") as caught:
        nd.solve(op, u0, 1, stepper=nd.Euler(0.1))
    assert np.ptp(nd.solve(op, u0, 1.5, stepper=nd.Euler(named_step(caught))).u) < 0.005


def test_divergence_keeps_the_last_finite_step():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nd.StabilityWarning)
        with pytest.raises(nd.DivergenceError, match="smaller dt") as caught:
            nd.solve(chain(3, nd.PLaplacian(3)), [0, 9, 0], 100, stepper=nd.Euler(1))
    sol = caught.value.solution
    assert np.isfinite(sol.u).all()
    assert np.abs(sol.u).max() > 1e100
    assert sol.t == sol.stats.steps == sol.times[-1]


def test_refuses_a_run_that_cannot_end():
    with pytest.raises(ValueError, match=r"1e\+12 steps"):
        nd.solve(chain(2), 0, 1, stepper=nd.Euler(1e-12))
    sol = nd.solve(chain(2), 0, 1e10, stepper=nd.Euler(0.1), callback=lambda t, u: True)
    assert sol.t == 0.1


@pytest.mark.parametrize("dt", [0, -1, math.nan, math.inf, "0.1", None, True])
def test_refuses_a_bad_step(dt):
    with pytest.raises((TypeError, ValueError), match="dt must be"):
        nd.Euler(dt)


def test_refuses_an_unknown_reaction_time():
    with pytest.raises(ValueError, match="'middle'"):
        nd.Euler(0.1, reaction_time="mid")
