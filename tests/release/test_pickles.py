"""The release's pickles name private classes, and lack every attribute that came later."""

import pickle

import numpy as np
import pytest

import nldiff as nd

from . import samples
from .samples import assert_close

RESULTS = dict(np.load(samples.DATA / "results.npz"))
# Two results that are each within `Auto`'s default tolerance differ by at most this.
OPERATOR_ERROR = 2e-4
RUN_ERROR = 1e-3


def unpickled(name):
    return pickle.loads((samples.DATA / "pickles" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", samples.operators())
def test_operators(name):
    old, new, u = unpickled(name), samples.operators()[name], samples.field()
    for op in (old, new, pickle.loads(pickle.dumps(old))):
        assert_close(op(u, samples.TIME), RESULTS[name], OPERATOR_ERROR)
    assert old.stable_dt(u) == pytest.approx(new.stable_dt(u))
    assert old.explain(u) == new.explain(u)
    for member in ("grid", "spatial", "range_kernel", "scheme", "boundary", "rate", "shortcuts"):
        assert repr(getattr(old, member)) == repr(getattr(new, member))
    assert old.threads == new.threads
    np.testing.assert_array_equal(old.mask, new.mask)


@pytest.mark.parametrize("name", [name for name in samples.operators() if name != "pairwise"])
def test_kernels_serve_a_new_operator(name):
    old, new, u = unpickled(name), samples.operators()[name], samples.field()
    np.testing.assert_array_equal(old.spatial.weights(old.grid), new.spatial.weights(new.grid))
    again = nd.Operator(
        old.grid,
        old.spatial,
        old.range_kernel,
        scheme=old.scheme,
        boundary=old.boundary,
        mask=old.mask,
        rate=old.rate,
    )
    assert_close(again(u, samples.TIME), RESULTS[name], OPERATOR_ERROR)


def test_a_convolution():
    assert_close(unpickled("convolution")(samples.field()), RESULTS["convolution"], 1e-12)


def test_steppers():
    op = unpickled("ball")
    for old, new in zip(unpickled("steppers"), samples.steppers(), strict=True):
        assert (old, repr(old)) == (new, repr(new))
        np.testing.assert_array_equal(samples.run(op, old).frames, samples.run(op, new).frames)
    assert_close(samples.run(op, nd.Adaptive()).frames, RESULTS["frames"], RUN_ERROR)


@pytest.mark.parametrize("source", ["pickle", "file"])
def test_a_solution(source, tmp_path):
    old = unpickled("solution") if source == "pickle" else nd.load(samples.DATA / "solution.nc")
    old.save(tmp_path / "again.nc")
    op = samples.operators()["ball"]
    for solution in (old, nd.load(tmp_path / "again.nc")):
        np.testing.assert_array_equal(solution.frames, RESULTS["frames"])
        np.testing.assert_array_equal(solution.u, RESULTS["frames"][-1])
        np.testing.assert_array_equal(solution.mask, op.mask)
        assert (solution.t, solution.times.tolist()) == (1, [0, samples.TIME, 1])
        assert solution.grid == op.grid
        assert 0 < solution.stats.steps < solution.stats.evaluations
    assert "Solution" in repr(old)
    np.testing.assert_array_equal(old.to_xarray().u, RESULTS["frames"])
    assert old.plot().axes
