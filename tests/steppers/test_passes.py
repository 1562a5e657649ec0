"""The core's passes over a state against NumPy, and the runs that rest on them."""

import numpy as np
import pytest
from scipy.linalg import expm

import nldiff as nd
from nldiff._support.native import core


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("cells", [1, 37, 20_003])
def test_a_stage_and_its_survey(cells, dtype):
    rng = np.random.default_rng(cells)
    mask = (rng.random(cells) > 0.3) | (np.arange(cells) == 0)
    inside = np.stack([np.ones(cells, bool), mask])
    u, first, exchange = (rng.random((3, 2, cells)) * inside).astype(dtype)
    u[0] += 9
    u[1, 0] = -9
    # A reaction may be broadcast, of another precision, and NaN outside the mask.
    reaction = [np.broadcast_to(0.5, cells), np.where(mask, rng.random(cells), np.nan)]
    added = np.where(inside, reaction, 0).astype(dtype)
    slope, kept = exchange.copy(), np.empty_like(u)
    passes = core.Passes([None, mask], cells, 2)

    new, negative = passes.advance(u, 0.5, (2.0, -1.0), [first, slope], reaction, kept)
    np.testing.assert_array_equal(kept, added)
    np.testing.assert_array_equal(slope, exchange + added)
    np.testing.assert_allclose(new, u + first - slope / 2, atol=20 * np.finfo(dtype).eps)
    assert negative
    assert not passes.advance(None, 0.5, [1.0], [first], None, None)[1]

    values, errors = new[1, mask].astype(float), first[1].astype(float)
    sums = [values - 0.25, abs(values - 0.25), abs(values - u[1, mask]), errors]
    expected = [values.min(), values.max(), *map(np.sum, sums), errors.max()]
    np.testing.assert_allclose(passes.survey(1, u, new, first, 0.25), expected, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("cells", [1, 37, 50_003])
def test_the_correction_of_a_multistep_step(cells, dtype):
    predicted, new, old = np.random.default_rng(cells).standard_normal((3, 1, cells), dtype)
    one, two = (
        core.Passes([None], cells, threads).correct(predicted, 0.5, [2.0, -1.0], [new, old])
        for threads in (1, 2)
    )
    expected = new - old / 2, predicted + new - old / 2, abs(new).sum(dtype=float)
    slack = 20 * np.finfo(dtype).eps
    for found, shared, right in zip(one, two, expected, strict=True):
        np.testing.assert_allclose(found, right, rtol=slack, atol=slack)
        np.testing.assert_array_equal(shared, found)
    assert one[2] == pytest.approx(expected[2], rel=1e-13)


def test_passes_refuse_arrays_that_do_not_fit():
    passes, state = core.Passes([None], 4, 1), np.zeros((1, 4))
    with pytest.raises(ValueError, match="3 values, not 4"):
        passes.add(state, [np.zeros(3)], None)
    with pytest.raises(TypeError, match="contiguous"):
        passes.add(np.zeros((1, 8))[:, ::2], [np.zeros(4)], None)
    with pytest.raises(IndexError):
        passes.survey(1, state, state, state, 0.0)


def test_a_large_run_has_the_same_bits_on_any_number_of_threads():
    grid = nd.Grid(300_001, spacing=1.0)
    u0 = grid.sample(lambda x: np.sin(x[0] / 50) > 0.9)
    one, three = (
        nd.solve(
            nd.Operator(grid, nd.Stencil([1, 0, 1]), threads=threads),
            u0,
            0.3,
            reaction=lambda t, x, u: u * (1 - u),
        )
        for threads in (1, 3)
    )
    assert one.u.tobytes() == three.u.tobytes()


@pytest.mark.parametrize(("t_end", "most"), [(0.5, 180), (4, 270), (40, 490)])
@pytest.mark.parametrize("growth", [0, 0.3])
def test_many_frames_are_cheap_and_accurate(t_end, most, growth):
    op = nd.Operator(nd.Grid(30), nd.Gaussian(0.05))
    u0, times = 1.0 * (op.grid.coords[0] < 0.3), np.linspace(0, t_end, 81)
    matrix = np.array([op(row) for row in np.eye(30)]) + growth * np.eye(30)
    reaction = (lambda t, x, u: growth * u) if growth else None
    sol = nd.solve(op, u0, t_end, reaction=reaction, save_at=times)
    step, exact = expm(times[1] * matrix), u0
    for frame in sol.frames:
        assert nd.relative_error(frame, exact) < 3e-4
        exact = step @ exact
    assert sol.stats.evaluations <= most


def test_a_reaction_may_keep_its_fields_and_reuse_its_result():
    seen, result = [], np.empty(200)

    def logistic(t, x, u):
        seen.append((u, u.copy()))
        return np.multiply(u, 1 - u, out=result)

    op = nd.Operator(nd.Grid(200, length=100.0), nd.Gaussian(1.0))
    sol = nd.solve(op, lambda x: x[0] < 3, 20, reaction=logistic)
    plain = nd.solve(op, lambda x: x[0] < 3, 20, reaction=lambda t, x, u: u * (1 - u))
    assert "Dormand-Prince" in sol.stats.method
    assert sol.u.tobytes() == plain.u.tobytes()
    assert all(np.array_equal(u, copy) for u, copy in seen)
