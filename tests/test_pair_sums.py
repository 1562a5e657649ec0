"""Auto's pair sums, which leave out pairs and cheapen A, keep their bounds and their mass."""

import os
import re
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import nldiff as nd
from nldiff.operator.evaluator import Evaluator
from reference import assert_close, defining_sum

SIGMA = 1.5


def variable_exponent(s):
    return np.abs(s) ** (1 / (1 + s**2) - 0.5) * s


# Each form of A, and the words by which `explain` names the way that suits it.
FORMS = {
    "sign": (nd.PLaplacian(1), "single precision"),
    "steep cusp": (nd.PLaplacian(1.05), "single precision"),
    "root": (nd.PLaplacian(1.5), "single precision"),
    "general power": (nd.PLaplacian(2.3), "single precision"),
    "half power": (nd.PLaplacian(2.5), "single precision"),
    "square": (nd.PLaplacian(3), "single precision"),
    "whole power": (nd.PLaplacian(5), "single precision"),
    "high power": (nd.PLaplacian(9), "next to no flux"),
    "function": (nd.RangeFunction(variable_exponent), "table of cubics"),
}


def bump(shape, width=5.0):
    """A smooth bump off the centre, whose tail fills most of the grid."""
    squares = sum((x - 0.4 * n) ** 2 for x, n in zip(np.indices(shape), shape, strict=True))
    return 3.7 * np.exp(-squares / (2 * width**2))


def operator(u, kernel, spatial=None, **options):
    return nd.Operator(
        nd.Grid(u.shape, spacing=1), spatial or nd.Gaussian(SIGMA), kernel, **options
    )


def assert_within_bound(u, kernel, words="", tol=1e-4, spatial=None, **model):
    """Auto takes the pair sum with these words, and errs by no more than its own bound.

    A sum with a rough outer ring has no bound, and is held to the tolerance.
    """
    op = operator(u, kernel, spatial, scheme=nd.Auto(tol), **model)
    exact, result = operator(u, kernel, spatial, scheme=nd.Ptw(), **model)(u), op(u)
    how = op.explain(u)
    if re.search(rf"pairs of neighbours .*{words}.*roughly", how):
        assert nd.relative_error(result, exact) <= tol, how
        return result
    bound = re.search(rf"pairs of neighbours .*{words}.*below (\S+)\.$", how)
    assert bound, how
    assert nd.relative_error(result, exact) <= 1.05 * float(bound[1]) + 1e-14 <= tol, how
    return result


@pytest.mark.parametrize("p", [1.5, 2.5, 3.5, 5, 6, 7.5, 12])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_whole_and_half_powers_are_exact(p, dtype, tol):
    u = np.random.default_rng(0).standard_normal((19, 23)).astype(dtype)
    op = operator(u, nd.PLaplacian(p), nd.Box(3.0), scheme=nd.Ptw())
    assert_close(op(u), defining_sum(op.grid, op.spatial, op.range_kernel, u.astype(float)), tol)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_keeps_its_bound_its_mass_and_its_bits(form):
    u, spatial = bump((70, 90)), nd.Gaussian(2.0 if form == "sign" else SIGMA)
    result = assert_within_bound(u, *FORMS[form], spatial=spatial, threads=1)
    assert abs(result.sum()) <= 1e-13 * np.abs(result).sum()
    np.testing.assert_array_equal(operator(u, FORMS[form][0], spatial, threads=3)(u), result)


@pytest.mark.parametrize("form", ["sign", "root", "general power", "square", "function"])
@pytest.mark.parametrize("boundary", ["neumann", "periodic", nd.Dirichlet(0.5)], ids=str)
def test_masks_and_boundaries(form, boundary):
    u = np.roll(bump((61, 75)), -22, axis=0)
    mask = np.random.default_rng(1).random(u.shape) > 0.1
    assert_within_bound(u, FORMS[form][0], boundary=boundary, mask=mask)


@pytest.mark.parametrize("form", ["sign", "root", "square"])
@pytest.mark.parametrize("shape", [(3001,), (21, 18, 27), (1, 70, 65)], ids=str)
def test_one_and_three_axes(form, shape):
    spatial = nd.Gaussian({1: 30.0, 3: SIGMA if 1 in shape else 1.0}[len(shape)])
    u = bump(shape, 100 if len(shape) == 1 else 3)
    assert_within_bound(u, FORMS[form][0], spatial=spatial)


def test_rows_of_one_cell():
    assert_within_bound(bump((70, 65, 1), 3), *FORMS["root"])


@pytest.mark.parametrize("form", ["sign", "root", "square", "function"])
def test_slabs(form):
    u = bump((90, 80))
    op = operator(u, FORMS[form][0], boundary="periodic")
    parts = []
    for rows in [(0, 37), (37, 90)]:
        slab = Evaluator(op._settings, rows)
        part, how = slab.apply(u.take(np.arange(*slab.input_rows), axis=0, mode="wrap"), 0.0)
        assert re.search("pairs of neighbours.*error is", how)
        parts.append(part)
    exact = operator(u, FORMS[form][0], boundary="periodic", scheme=nd.Ptw())(u)
    assert nd.relative_error(np.concatenate(parts), exact) <= 1e-4


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_holds_where_it_is_nearly_reached(seed):
    """Between flat patches of two values no flux cancels, and a block's range has no slack."""
    rng = np.random.default_rng(seed)
    patches = rng.random((5, 6)) < 0.5
    u = np.kron(patches, np.ones((16, 16)))[: rng.integers(65, 81), : rng.integers(81, 97)]
    u = rng.lognormal(0, 2) * u + rng.normal()
    spatial = nd.Gaussian(tuple(rng.uniform(1, 2, 2)))
    kernel = nd.PLaplacian(rng.choice([1.3, 1.5, 2.3, 3, 4.2, 6.7]))
    assert_within_bound(u, kernel, tol=10 ** rng.uniform(-4.5, -3), spatial=spatial)


@pytest.mark.parametrize("spatial", [nd.Gaussian(SIGMA), nd.Ball(5.0)], ids=repr)
def test_a_degenerate_flux_is_left_out_only_where_it_is_negligible(spatial):
    u = bump((120, 130))
    u[100, 110] = 2  # a sample would miss it
    result = assert_within_bound(u, nd.PLaplacian(3), spatial=spatial)
    assert not result[:10].any()
    assert result[100, 110] < -3


@pytest.mark.parametrize(
    "kernel", [nd.GaussianRange(1), nd.RangeFunction(np.tanh), nd.PLaplacian(1.8)], ids=repr
)
def test_a_tail_that_can_pull_a_front_keeps_its_relative_accuracy(kernel):
    u = np.tile(np.exp(-0.5 * np.arange(120)), (60, 1))
    result, exact = assert_within_bound(u, kernel), operator(u, kernel, scheme=nd.Ptw())(u)
    np.testing.assert_allclose(result[:, 10:100], exact[:, 10:100], rtol=1e-3)


def test_a_degenerate_front_moves_as_under_the_exact_sum():
    u = np.tile(1.0 * (np.arange(160) < 10), (48, 1))
    u[0, 0] = 0.5

    def mass(scheme):
        op = operator(u, nd.PLaplacian(2.25), scheme=scheme)
        return nd.solve(
            op, u, 30, reaction=lambda t, x, v: v * (1 - v), stepper=nd.Euler(0.5)
        ).u.sum()

    assert mass(nd.Auto()) == pytest.approx(mass(nd.Ptw()), rel=1e-3)


@pytest.mark.parametrize("p", [1, 1.05])
def test_the_smallest_differences_count_at_a_steep_cusp(p):
    rng = np.random.default_rng(2)
    u = rng.integers(-2, 3, (64, 70)) * (1 + np.finfo(float).eps * rng.integers(0, 3, (64, 70)))
    check = partial(assert_within_bound, kernel=nd.PLaplacian(p), spatial=nd.Gaussian(2.0))
    check(u, words="single precision")
    u[:, :30] = 1e-200 * rng.standard_normal((64, 30))
    check(u, words="single precision" if p == 1 else "no flux")


@pytest.mark.parametrize("share", [0, 0.9])
def test_ranks_that_threads_sort_in_bands_give_the_same_bits(share):
    """With most cells at one value, several bands are empty."""
    rng = np.random.default_rng(4)
    u = np.where(rng.random((90, 100)) < share, 0.25, rng.standard_normal((90, 100)))
    model = {"spatial": nd.Gaussian(2.0), "mask": rng.random(u.shape) > 0.1}
    result = assert_within_bound(u, nd.PLaplacian(1), "single precision", threads=1, **model)
    np.testing.assert_array_equal(operator(u, nd.PLaplacian(1), threads=4, **model)(u), result)


@pytest.mark.parametrize(
    "func",
    [np.sign, lambda s: s * (np.abs(s) < 1.37), lambda s: np.sin(300 * s)],
    ids=["jump at 0", "jump", "fast wave"],
)
def test_a_function_that_no_table_holds_is_summed_exactly(func):
    u = 3 * np.random.default_rng(3).random((50, 60))
    op = operator(u, nd.RangeFunction(func))
    assert "exact sum" in op.explain(u)


def test_a_table_calls_the_function_only_within_the_range_of_the_field():
    u, seen = bump((60, 70)), []

    def func(s):
        seen.append(np.abs(s).max())
        return np.tanh(s)

    op = operator(u, nd.RangeFunction(func))
    seen.clear()
    assert "table of cubics" in op.explain(u)
    assert max(seen) <= np.ptp(u)


@pytest.mark.skipif(
    not Path("/proc/self/task").exists(), reason="counts threads as Linux lists them"
)
def test_workers_end_soon_after_their_last_loop():
    u = bump((200, 200))
    op = operator(u, nd.PLaplacian(3), threads=4)
    op(u)
    time.sleep(0.05)
    before = len(os.listdir("/proc/self/task"))
    operator(u, nd.PLaplacian(3), scheme=nd.Ptw(), threads=16)(u)
    deadline = time.monotonic() + 10
    while len(os.listdir("/proc/self/task")) > before:
        assert time.monotonic() < deadline
        time.sleep(0.01)
