"""Auto's pair sum with a rough form of A at a Gaussian's small weights."""

import numpy as np
import pytest

import nldiff as nd
from hard_fields import hard_fields
from nldiff.operator.evaluator import Evaluator
from reference import defining_sum

GRID = nd.Grid((140, 150), spacing=1)
SPATIAL = nd.Gaussian(2)
FIELDS = hard_fields(nd.Grid(GRID.shape))
NOISY = FIELDS["peaks"] / 50 + FIELDS["noise"] / 5
RANGES = {
    "cusp": nd.PLaplacian(1.2),
    "degenerate": nd.PLaplacian(2.3),
    "function": nd.RangeFunction(lambda s: s / (1 + np.abs(s))),
}


def checked(u, kernel, grid=GRID, spatial=SPATIAL, **model):
    """Auto's result, which must have a rough ring and be within the default tolerance."""
    op = nd.Operator(grid, spatial, kernel, **model)
    exact = nd.Operator(grid, spatial, kernel, scheme=nd.Ptw(), **model)(u)
    result, how = op(u), op.explain(u)
    assert "roughly at the small weights" in how
    assert nd.relative_error(result, exact) <= 1e-4, how
    return result


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("p", [1.05, 2.3])
def test_any_field_keeps_its_tolerance(name, p):
    exact = nd.Operator(GRID, SPATIAL, nd.PLaplacian(p), scheme=nd.Ptw())(FIELDS[name])
    for tol in (1e-3, 1e-4):
        op = nd.Operator(GRID, SPATIAL, nd.PLaplacian(p), scheme=nd.Auto(tol))
        assert nd.relative_error(op(FIELDS[name]), exact) <= tol, op.explain(FIELDS[name])


@pytest.mark.parametrize("form", RANGES)
def test_each_form_keeps_its_mass_and_its_bits(form):
    op = nd.Operator(GRID, SPATIAL, RANGES[form], threads=3)
    result = checked(NOISY, RANGES[form], threads=1)
    assert abs(result.sum()) <= 1e-14 * np.abs(result).sum()
    np.testing.assert_array_equal(op(NOISY), result)


def test_against_the_sum_in_numpy():
    grid, spatial, u = nd.Grid(8000, spacing=1), nd.Gaussian(25), NOISY.ravel()[:8000]
    expected = defining_sum(grid, spatial, RANGES["cusp"], u)
    assert nd.relative_error(checked(u, RANGES["cusp"], grid, spatial), expected) <= 1e-4


@pytest.mark.parametrize("boundary", ["periodic", nd.Dirichlet(0.5)], ids=str)
def test_masks_and_boundaries(boundary):
    mask = np.random.default_rng(1).random(GRID.shape) > 0.2
    checked(NOISY, RANGES["cusp"], boundary=boundary, mask=mask)


def test_three_axes():
    u = np.random.default_rng(2).random((27, 30, 35))
    checked(u, RANGES["cusp"], nd.Grid(u.shape, spacing=1), nd.Gaussian((1, 1.2, 0.9)))


def test_slabs():
    op = nd.Operator(GRID, SPATIAL, RANGES["cusp"])
    exact = nd.Operator(GRID, SPATIAL, RANGES["cusp"], scheme=nd.Ptw())(NOISY)
    for rows in [(0, 67), (67, 140)]:
        slab = Evaluator(op._settings, rows)
        part, how = slab.apply(NOISY[slice(*slab.input_rows)], 0.0)
        assert "roughly" in how
        assert nd.relative_error(part, exact[slice(*rows)]) <= 1e-4


def test_a_flat_region_stays_flat():
    u = NOISY.copy()
    u[:, 120:] = 0.3
    assert not checked(u, RANGES["cusp"])[:, 120 + 12 :].any()


def test_a_pulled_front_moves_as_under_the_exact_sum():
    u = np.tile(1.0 * (np.arange(300) < 10), (40, 1))
    u[0, 0] = 0.5
    model = (nd.Grid(u.shape, spacing=1), SPATIAL, nd.PLaplacian(1.9))
    rough, exact = (
        nd.solve(
            nd.Operator(*model, scheme=scheme),
            u,
            10,
            reaction=lambda t, x, v: v * (1 - v),
            stepper=nd.Euler(0.5),
        ).u
        for scheme in (nd.Auto(), nd.Ptw())
    )
    assert "roughly" in nd.Operator(*model).explain(rough)
    assert nd.relative_error(rough, exact) <= 1e-4
