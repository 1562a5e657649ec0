"""op1 + op2."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import nldiff as nd
from nldiff.case.case import Case
from nldiff.case.table import CaseError
from reference import assert_close, defining_sum, jump_matrix

GRID = nd.Grid((7, 6), spacing=1)
RNG = np.random.default_rng(0)
MASK = RNG.random(GRID.shape) > 0.2
U = np.where(MASK, RNG.random(GRID.shape), np.nan)
WIND = nd.Stencil(RNG.random((3, 5)))
CROSS = nd.Stencil([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
TERMS = [
    nd.Operator(GRID, WIND, boundary="periodic", mask=MASK, rate=0.5),
    nd.Operator(GRID, nd.Box(2), nd.PLaplacian(3), scheme=nd.RR(9), mask=MASK),
    nd.Operator(GRID, CROSS, boundary=nd.Dirichlet(lambda t, x: t), mask=MASK, rate=2),
]
LINEAR = TERMS[0] + nd.Operator(GRID, CROSS, boundary=nd.Dirichlet(0), mask=MASK, rate=2)
MATRIX = 0.5 * jump_matrix(GRID, WIND.weights(GRID), "periodic", MASK) + 2 * jump_matrix(
    GRID, CROSS.weights(GRID), nd.Dirichlet(0), MASK
)


def term_sum(term, u, t):
    boundary = term.boundary[0] if len(set(term.boundary)) == 1 else term.boundary
    model = {"scheme": term.scheme, "boundary": boundary, "mask": term.mask, "rate": term.rate}
    return defining_sum(term.grid, term.spatial, term.range_kernel, u, t=t, **model)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-12), (np.float32, 1e-6)])
def test_each_term_keeps_its_own_settings(dtype, tol):
    u = U.astype(dtype)
    result = sum(TERMS)(u, 0.7)
    assert result.dtype == dtype
    assert_close(result, sum(term_sum(term, u, 0.7) for term in TERMS), tol)


def test_a_sum_is_a_flat_operator():
    a, b, c = TERMS
    total = a + (b + c)
    assert isinstance(total, nd.Operator)
    assert total.terms == ((a + b) + c).terms == (a, b, c)
    assert a.terms == (a,)
    assert total.grid == GRID
    np.testing.assert_array_equal(total.mask, MASK)
    assert repr(total) == f"{a!r} + {b!r} + {c!r}"
    assert f"\nTerm 2, Box(radius=2.0) under {b.explain(U)}\nTerm 3" in total.explain(U)
    with pytest.raises(AttributeError, match=r"op.terms\[0\].rate"):
        _ = total.rate


def test_pickling():
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(LINEAR))(U), LINEAR(U))


def test_the_reciprocals_of_the_stable_steps_add():
    grid, neighbours = nd.Grid(5), nd.Stencil([1, 0, 1])
    u = [0, 5, 0, 0, 0]

    def term(p, rate=1):
        return nd.Operator(grid, neighbours, nd.PLaplacian(p), rate=rate)

    assert (term(2, 3) + term(3)).stable_dt(u) == pytest.approx(1 / (6 + 20))
    assert (term(2) + term(1.5)).stable_dt(u) == 0
    assert (term(2, 0) + term(3, 0)).stable_dt(u) == np.inf


def test_as_a_matrix():
    linear, identity = LINEAR.as_linear_operator(0.3), np.eye(len(MATRIX))
    assert_close(linear @ identity, MATRIX + 0.3 * identity)
    assert_close(linear.T @ identity, MATRIX.T + 0.3 * identity)
    with pytest.raises(ValueError, match="not linear with PLaplacian"):
        sum(TERMS).as_linear_operator()


@pytest.mark.parametrize(("stepper", "tol"), [(nd.Adaptive(1e-7), 1e-6), (nd.Euler(5e-4), 1e-3)])
def test_a_run_follows_the_matrix_exponential(stepper, tol):
    solution = nd.solve(LINEAR, U, 0.3, stepper=stepper)
    assert_close(solution.u[MASK], scipy.linalg.expm(0.3 * MATRIX) @ U[MASK], tol)


@pytest.mark.parametrize(
    ("other", "error", "words"),
    [
        (nd.Operator(nd.Grid((7, 6)), CROSS, mask=MASK), ValueError, "different grids"),
        (nd.Operator(GRID, CROSS), ValueError, "with a mask to one without"),
        (nd.Operator(GRID, CROSS, mask=~MASK), ValueError, r"42 cells, the first at index \(0, 0"),
        (nd.Convolution(GRID, CROSS, mask=MASK), TypeError, "got Convolution"),
        (1.0, TypeError, "go in the reaction"),
    ],
)
def test_what_cannot_be_added(other, error, words):
    with pytest.raises(error, match=words):
        TERMS[0] + other
    with pytest.raises(error, match=words):
        other + TERMS[0]


CASE = """
[grid]
shape = [9]
spacing = 1

[[operator]]
spatial = { kind = "stencil", weights = [0, 0, 1] }
boundary = "periodic"
threads = 1

[[operator]]
spatial = { kind = "box", radius = 2 }
range = { kind = "p-laplacian", p = 3 }
scheme = "ptw"
mask = { expression = "x > 2" }
rate = 3

[initial]
expression = "sin(x)"

[time]
end = 1
"""


def test_a_case_file_lists_the_terms(tmp_path):
    case = Case(CASE, tmp_path)
    u, mask = case.initial(), np.arange(9) >= 2
    drift = defining_sum(
        case.grid, nd.Stencil([0, 0, 1]), nd.Linear(), u, boundary="periodic", mask=mask
    )
    spread = defining_sum(case.grid, nd.Box(2), nd.PLaplacian(3), u, mask=mask, rate=3)
    assert_close(case.operator()(u), drift + spread)


def test_only_the_threads_of_a_term_may_change_when_a_run_resumes(tmp_path):
    recorded = Case(CASE, tmp_path).attributes()
    assert Case(CASE.replace("threads = 1", "threads = 2"), tmp_path).changes(recorded) == []
    changed = Case(CASE.replace("rate = 3", "rate = 4"), tmp_path)
    assert changed.changes(recorded) == ["operator[2].rate"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("rate = 3", "rat = 3", r"unknown key 'operator\[2\].rat'"),
        ("rate = 3", "rate = -3", r"operator\[2\]: rate must be at least 0"),
        ("threads = 1", "mask = { expression = 'x > 3' }", "share one mask"),
        ("threads = 1", "range = { kind = 'p-laplacian', p = 3 }", r"operator\[1\]: .*uneven"),
    ],
)
def test_mistakes_in_a_case_file_name_their_term(old, new, words, tmp_path):
    with pytest.raises(CaseError, match=words):
        Case(CASE.replace(old, new), tmp_path).operator()
