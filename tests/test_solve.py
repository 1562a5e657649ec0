import math
import pickle
import tracemalloc

import numpy as np
import pytest

import nldiff as nd

either_stepper = pytest.mark.parametrize("stepper", [nd.Euler(0.03), nd.Adaptive()], ids=repr)


def chain(cells, **options):
    return nd.Operator(nd.Grid(cells, spacing=1.0), nd.Stencil([1, 0, 1]), **options)


@pytest.mark.parametrize("u0", [[0.5, 1.5], np.array([1.5, 0.5], ">f8")[::-1], lambda x: x[0]])
def test_the_start_and_the_end_are_saved(u0):
    sol = nd.solve(chain(2), u0, 1)
    assert list(sol.times) == [0, 1]
    assert np.array_equal(sol.frames, [[0.5, 1.5], sol.u])
    np.testing.assert_allclose(sol.u, 1 + np.array([-0.5, 0.5]) * math.exp(-2), rtol=1e-4)


@either_stepper
@pytest.mark.parametrize("t_end", [0, 1])
@pytest.mark.parametrize("values", [[1.0, 1.0], [0.0, 1.0]])
def test_the_result_shares_nothing_with_the_input(stepper, t_end, values):
    u0 = np.array(values)
    sol = nd.solve(chain(2), u0, t_end, stepper=stepper)
    sol.u[:] = sol.frames[:] = 7
    assert list(u0) == values
    assert len(sol.times) == 1 + t_end


@either_stepper
def test_lands_exactly_and_calls_nothing_past_the_end(stepper):
    called = []

    def one(t, x, u=None):
        called.append(t)
        return t if u is None else 1

    times = [0.1, 1 / 3, 1 / 3 + 1e-16, 0.34, 0.7]
    op = chain(4, boundary=nd.Dirichlet(one))
    sol = nd.solve(op, 0, 0.9, reaction=one, stepper=stepper, save_at=times)
    assert list(sol.times) == times
    assert sol.t == 0.9 >= max(called)
    np.testing.assert_allclose(sol.frames, np.outer(times, np.ones(4)), rtol=1e-9)
    np.testing.assert_allclose(sol.u, 0.9, rtol=1e-9)


@pytest.mark.parametrize(
    ("save_at", "times"),
    [([0.2, 0.1, 0.2], [0.1, 0.2]), (0.2, [0.2]), ([], []), ([3 * 0.1], [0.3]), (range(1), [0])],
)
def test_forms_of_save_at(save_at, times):
    sol = nd.solve(chain(2), [0, 1], 0.3, save_at=save_at)
    assert list(sol.times) == times
    assert sol.frames.shape == (len(times), 2)


def test_a_nonlocal_reaction():
    grid = nd.Grid(16)
    op = nd.Operator(grid, nd.Box(0.1), boundary="periodic")
    crowding = nd.Convolution(grid, nd.Gaussian(0.1), boundary="periodic")
    sol = nd.solve(op, 0.1, 1, reaction=lambda t, x, u: u * (1 - crowding(u)))
    np.testing.assert_allclose(sol.u, 0.23197, atol=5e-6)


@either_stepper
def test_float32_stays_float32(stepper):
    def reaction(t, x, u):
        return x[0] - u

    u0 = np.array([0, 1, 5], np.float32)
    single, double = (
        nd.solve(chain(3), u, 1, reaction=reaction, stepper=stepper) for u in (u0, u0.astype(float))
    )
    assert single.u.dtype == single.frames.dtype == np.float32
    np.testing.assert_allclose(single.u, double.u, rtol=1e-5)


@either_stepper
@pytest.mark.parametrize("hidden", [math.nan, math.inf, -1e300])
def test_masked_cells_are_left_alone_and_never_count(stepper, hidden):
    def reaction(t, x, u):
        return np.log(u)

    masked = chain(5, mask=np.arange(5) < 3, scheme=nd.Ptw())
    sol = nd.solve(masked, [1, 2, 4, hidden, hidden], 1, reaction=reaction, stepper=stepper)
    alone = nd.solve(chain(3, scheme=nd.Ptw()), [1, 2, 4], 1, reaction=reaction, stepper=stepper)
    np.testing.assert_allclose(sol.u[:3], alone.u, rtol=1e-13)
    np.testing.assert_array_equal([*sol.frames[:, 3:], sol.u[3:]], hidden)


@pytest.mark.parametrize("form", [lambda m: m, list], ids=["array", "rows"])
def test_the_gaps_of_a_masked_array_are_outside_the_domain(form):
    habitat = np.ma.masked_equal([[1.0, 9999.0, 1.0, 0.0]] * 2, 9999.0)
    assert (habitat > 0).data[0, 1]
    grid, inside = nd.Grid((2, 4), spacing=1.0), [[True, False, True, False]] * 2
    for kind in (nd.Operator, nd.Convolution):
        assert kind(grid, nd.Box(1), mask=form(habitat > 0)).mask.tolist() == inside
    smooth = nd.bilateral(habitat.data, 1, 1e6, mask=form(habitat > 0))
    np.testing.assert_allclose(smooth, habitat.data)
    with pytest.raises(ValueError, match="u0 is nan"):
        nd.solve(nd.Operator(grid, nd.Box(1)), form(habitat), 1)


@pytest.mark.parametrize("kind", ["convolution", "operator", "math"])
def test_overflow_in_a_trial_step_is_retried(kind):
    grid = nd.Grid(16)
    op = nd.Operator(grid, nd.Box(0.1), boundary="periodic")
    crowding = nd.Convolution(grid, nd.Gaussian(0.1), boundary="periodic")
    loss = {
        "convolution": lambda u: crowding(np.exp(u)),
        "operator": lambda u: np.exp(u) + op(np.exp(u)),
        "math": lambda u: math.exp(u[0]),
    }[kind]
    sol = nd.solve(op, 0, 1, reaction=lambda t, x, u: 1000 * (t > 0.5) - loss(u))
    np.testing.assert_allclose(sol.u, math.log(1000), rtol=1e-4)
    # The first step of this long run is far too long.
    sol = nd.solve(op, 0, 1e4, reaction=lambda t, x, u: 1000 - loss(u), callback=lambda t, u: t > 1)
    np.testing.assert_allclose(sol.u, math.log(1000), rtol=1e-4)


def test_missing_data_in_a_reaction_is_still_named():
    crowding = nd.Convolution(nd.Grid(2, spacing=1.0), nd.Box(1))
    with pytest.raises(ValueError, match=r"nan at index \(1,\)"):
        nd.solve(chain(2), 1, 1, reaction=lambda t, x, u: crowding(u * [1, math.nan]))


@either_stepper
def test_a_callback_sees_every_step_and_can_stop(stepper):
    seen = []

    def watch(t, u):
        seen.append((t, u))
        return u[0] > 0.4

    sol = nd.solve(chain(2), [0, 1], 9, stepper=stepper, callback=watch)
    assert len(seen) == sol.stats.steps
    assert seen[-2][1][0] <= 0.4 < sol.u[0]
    assert list(sol.times) == [0, sol.t] == [0, seen[-1][0]]


def test_a_stop_on_a_saved_time_keeps_that_frame():
    sol = nd.solve(chain(2), [0, 1], 2, save_at=[1, 2], callback=lambda t, u: t == 1)
    assert list(sol.times) == [1]


@pytest.mark.parametrize("role", ["reaction", "callback"])
def test_users_functions_cannot_change_the_state(role):
    with pytest.raises(ValueError, match="read-only"):
        nd.solve(chain(2), [0, 1], 1, **{role: lambda *arguments: arguments[-1].fill(0)})


def test_progress_goes_to_standard_error(capsys):
    nd.solve(chain(2), [0, 1], 1, stepper=nd.Euler(0.1))
    assert capsys.readouterr() == ("", "")
    nd.solve(chain(2), [0, 1], 1, stepper=nd.Euler(0.1), progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "10 steps" in err


def test_divergence_error_pickles():
    with pytest.raises(nd.DivergenceError) as caught:
        nd.solve(chain(2), 1, 2, reaction=lambda t, x, u: u * u, save_at=[0.5, 1.5])
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    np.testing.assert_allclose(copy.solution.frames, [[2, 2]], rtol=1e-4)


@pytest.mark.parametrize(("stepper", "fields"), [(nd.Euler(0.3), 6), (nd.Adaptive(), 13)])
def test_working_memory(stepper, fields):
    op, u0 = chain(400_000), np.random.default_rng(0).random(400_000)
    tracemalloc.start()
    nd.solve(op, u0, 1, stepper=stepper, save_at=[])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < fields * u0.nbytes


def test_refuses_what_cannot_fit_before_sampling_the_data():
    def u0(x):
        raise AssertionError

    with pytest.raises(nd.MemoryLimitError, match="1000000 frames"):
        nd.solve(chain(10**7), u0, 1, save_at=np.linspace(0, 1, 10**6))
    with pytest.raises(nd.MemoryLimitError, match="save_at"):
        nd.solve(chain(2), u0, 1e15, save_at=range(10**15))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"op": abs}, "op must be an Operator"),
        ({"t_end": math.nan}, "t_end must be finite"),
        ({"t_end": -1}, "t_end must be at least 0"),
        ({"u0": [0, math.nan]}, r"index \(1,\).*mask"),
        ({"u0": [1, 2, 3]}, r"shape \(3,\)"),
        ({"u0": [1j, 0]}, "real numbers"),
        ({"save_at": [2]}, "save_at holds 2"),
        ({"save_at": [math.nan]}, "save_at holds nan"),
        ({"save_at": [[0.5]]}, "list of times"),
        ({"stops": [math.nan]}, "stops holds nan"),
        ({"stops": -1}, "stops holds -1"),
        ({"stops": [[0.5]]}, "stops must be a list"),
        ({"stepper": "euler"}, "stepper must be"),
        ({"stepper": nd.Adaptive}, "stepper must be"),
        ({"reaction": 1}, r"f\(t, x, u\)"),
        ({"reaction": lambda t, x, u: None}, "reaction.*None"),
        ({"reaction": lambda t, x, u: [1, 2, 3]}, "reaction.*broadcast"),
        ({"callback": 1}, "callback must be"),
        ({"callback": lambda t, u: u > 1}, "return True"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_refuses_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nd.solve(**{"op": chain(2), "u0": [0, 1], "t_end": 1, **options})
