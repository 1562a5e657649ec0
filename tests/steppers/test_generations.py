import numpy as np
import pytest

import nldiff as nd

GENERATIONS = nd.Generations()
GRID = nd.Grid(24, spacing=1.0)
RANDOM = np.random.default_rng(0).random((3, 24))
WIND = [0.0, 0.1, 0.2, 0.3, 0.4]


def beverton_holt(t, x, u):
    return 20 * u / (1 + u)


def dispersal(weights, rate, boundary, mask):
    """The matrix of a generation's dispersal, made by sending each cell's shares on their way."""
    matrix = np.diag(mask * 1.0)
    for source in np.flatnonzero(mask):
        for jump, weight in enumerate(weights, -(len(weights) // 2)):
            target = (source + jump) % 24 if boundary == "periodic" else source + jump
            lands = 0 <= target < 24 and mask[target]
            if lands:
                matrix[target, source] += rate * weight
            if lands or boundary == nd.Dirichlet(0):
                matrix[source, source] -= rate * weight
    return matrix


@pytest.mark.parametrize("boundary", ["neumann", "periodic", nd.Dirichlet(0)], ids=str)
@pytest.mark.parametrize("mask", [None, RANDOM[0] > 0.2], ids=["whole", "masked"])
def test_stages_follow_their_projection_and_their_own_dispersal(boundary, mask):
    settings = {"seeds": (WIND, 1.0), "adults": ([0.25, 0.5, 0.25], 0.3)}
    ops = {
        name: nd.Operator(GRID, nd.Stencil(weights), rate=rate, boundary=boundary, mask=mask)
        for name, (weights, rate) in settings.items()
    }

    def year(t, x, u):
        return {
            "seeds": (3 + t) * u["adults"] / (1 + u["adults"]),
            "adults": 0.5 * u["adults"] + 0.2 * u["bank"],
            "bank": 0.4 * u["bank"] + u["seeds"] * x[0] / 24,
        }

    inside = np.ones(24, bool) if mask is None else mask
    u = {"seeds": RANDOM[1] * inside, "adults": RANDOM[2] * inside, "bank": np.zeros(24)}
    sol = nd.solve(ops | {"bank": GRID}, u, 5, reaction=year, stepper=GENERATIONS, save_at=range(6))
    for t in range(5):
        u = year(t, GRID.coords, u)
        for name, (weights, rate) in settings.items():
            u[name] = dispersal(weights, rate, boundary, inside) @ u[name]
        for name, values in u.items():
            np.testing.assert_allclose(sol[name].frames[t + 1], values, atol=1e-13)
    assert (sol.stats.steps, sol.stats.method) == (5, "generations")


def test_without_a_reaction_the_mass_is_kept_in_float32():
    op = nd.Operator(GRID, nd.Stencil(WIND))
    sol = nd.solve(op, RANDOM[0].astype("f4"), 40, stepper=GENERATIONS)
    assert sol.u.dtype == np.float32
    assert sol.u.sum() == pytest.approx(RANDOM[0].sum(), rel=1e-5)
    assert sol.u[-3:].sum() > 0.9 * sol.u.sum()


def test_a_grid_alone_iterates_the_map():
    sol = nd.solve(GRID, 1.0, 10, reaction=lambda t, x, u: 2 * u, stepper=GENERATIONS)
    np.testing.assert_array_equal(sol.u, 1024)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    ("shape", "kernel"),
    [
        (3000, nd.Gaussian(20, shift=300)),
        ((300, 24), nd.Gaussian(2, shift=(24, 0))),
        ((500, 400), nd.Gaussian(12, shift=(150, 9))),
    ],
)
def test_a_strong_wind_leaves_nothing_behind(shape, kernel, dtype):
    grid = nd.Grid(shape, spacing=1.0)
    u0 = np.zeros(shape, dtype)
    u0[5:9] = np.random.default_rng(0).uniform(1, 2, u0[5:9].shape)
    op = nd.Operator(grid, kernel, boundary=nd.Dirichlet(0))
    sol = nd.solve(op, u0, 2, reaction=beverton_holt, stepper=GENERATIONS, save_at=[1, 2])
    assert not sol.frames[:, :9].any()
    assert sol.frames.min() == 0 < 0.5 < sol.frames.max()


def test_the_tail_that_the_wind_leaves_is_exact():
    weights = np.array([0, 0, 1e-20, 1e-12, 1 - 1e-12])
    op = nd.Operator(GRID, nd.Stencil(weights), boundary=nd.Dirichlet(0))
    u = np.arange(24) == 1
    sol = nd.solve(op, u, 3, stepper=GENERATIONS)
    for _ in range(3):
        u = np.convolve(u, weights, "same")
    np.testing.assert_allclose(sol.u, u, rtol=1e-9)


def test_a_laplacian_at_its_limit_keeps_the_sign():
    grid = nd.Grid((9, 9), spacing=0.3)
    u0 = np.indices(grid.shape).sum(axis=0) % 2 * np.random.default_rng(0).random(grid.shape)
    op = nd.Operator(grid, nd.Laplacian(), rate=0.3**2 / 4 * (1 + 1e-12))
    sol = nd.solve(op, u0, 1, stepper=GENERATIONS)
    assert sol.u.min() == 0
    assert sol.u.sum() == pytest.approx(u0.sum(), rel=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": 2.5}, "t_end has the time 2.5"),
        ({"save_at": [1, 1.5]}, "save_at has the time 1.5"),
        ({"stops": [0.25]}, "stops has the time 0.25"),
        ({"t_end": 1e12}, "1e\\+12 steps"),
    ],
)
def test_times_must_be_whole_generations(options, message):
    with pytest.raises(ValueError, match=message):
        nd.solve(GRID, 1.0, **{"t_end": 3} | options, stepper=GENERATIONS)


def test_a_share_above_one_warns_once():
    ops = {"moths": nd.Operator(GRID, nd.Stencil([0.5, 0, 0.5]), rate=3)}
    with pytest.warns(nd.StabilityWarning, match="3 times a cell's moths") as caught:
        sol = nd.solve(ops, {"moths": np.arange(24) == 9}, 1, stepper=GENERATIONS)
    assert len(caught) == 1
    assert sol["moths"].u[9] == -2


def test_an_overflow_keeps_the_last_finite_generation():
    def square(t, x, u):
        return {"a": u["a"], "b": u["b"] ** 2}

    with pytest.raises(nd.DivergenceError, match="t = 9: the reaction made b NaN") as caught:
        nd.solve({"a": GRID, "b": GRID}, {"a": 1, "b": 2}, 20, reaction=square, stepper=GENERATIONS)
    np.testing.assert_array_equal(caught.value.solution["b"].u, 2.0**512)
