"""Steady states, against dense solves, closed forms and long runs of SciPy's integrators."""

import numpy as np
import pytest
from scipy import integrate, optimize

import nldiff as nd

ZERO = nd.Dirichlet(0)
LINE = nd.Grid(40, length=10.0)
X = LINE.coords[0]
PLANE = nd.Grid((12, 9), spacing=1)
ROUGH = np.random.default_rng(0).random(PLANE.shape)
HOLES = np.random.default_rng(1).random(PLANE.shape) > 0.15
TWO_ISLANDS = np.abs(X - 4) > 1


def one(t, x, u):
    return 1.0


def logistic(t, x, u):
    return u * (1 - u)


def bistable(t, x, u):
    return u * (1 - u) * (u - 0.3)


def dense(op):
    """The matrix of a linear operator over all cells, and its value at zero."""
    offset = op(np.zeros(op.grid.shape))
    units = np.eye(op.grid.size).reshape(-1, *op.grid.shape)
    return np.array([(op(unit) - offset).ravel() for unit in units]).T, offset.ravel()


def long_run(op, u0, reaction, t_end):
    (matrix, offset), x = dense(op), op.grid.coords

    def rhs(t, u):
        return matrix @ u + offset + reaction(t, x, u)

    return integrate.solve_ivp(rhs, (0, t_end), u0, "LSODA", rtol=1e-10, atol=1e-13).y[:, -1]


def pair(rule):
    return lambda t, x, u: dict(zip("ab", rule(u["a"], u["b"]), strict=True))


KERNELS = {
    "laplacian": nd.Laplacian(),
    "fractional": nd.Fractional(0.4),
    "wind": nd.Gaussian(1.0, shift=(0.8, -0.3)),
    "signed": nd.Stencil([[-0.1, 1, -0.1], [1, 0, 1], [-0.1, 1, -0.1]]),
    "pairwise": nd.Pairwise(lambda x, y: 1 + x[0] + y[0] + 20, 1.5),
}
BOUNDARIES = {
    "zero": ZERO,
    "data": nd.Dirichlet(lambda t, x: np.cos(x[0])),
    "mixed": (nd.Dirichlet(2), "periodic"),
    "closed": "neumann",
}


@pytest.mark.parametrize("mask", [None, HOLES], ids=["box", "mask"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_linear_problem_has_the_dense_solution(kernel, boundary, mask):
    if (kernel, boundary) == ("fractional", "data"):
        boundary = "zero"
    op = nd.Operator(PLANE, KERNELS[kernel], boundary=BOUNDARIES[boundary], mask=mask)
    inside = np.ones(PLANE.shape, bool) if mask is None else mask
    u = nd.steady(op, 5 * ROUGH, reaction=lambda t, x, u: ROUGH - 0.1 * u).u
    matrix, offset = dense(op)
    exact = np.linalg.solve(0.1 * np.eye(PLANE.size) - matrix, offset + ROUGH.ravel())
    np.testing.assert_allclose(u[inside], exact[inside.ravel()], atol=1e-6)
    np.testing.assert_array_equal(u[~inside], 5 * ROUGH[~inside])


@pytest.mark.parametrize("rtol", [1e-3, 1e-8, 1e-11])
@pytest.mark.parametrize("roughness", [0, 1e6])
def test_rtol_bounds_the_residual_by_the_source_whatever_the_start(rtol, roughness):
    op = nd.Operator(PLANE, nd.Peridynamic(2.0), boundary=ZERO)
    op = op + nd.Operator(PLANE, nd.Fractional(0.5), boundary=ZERO)
    u = nd.steady(op, roughness * ROUGH, reaction=one, rtol=rtol).u
    assert np.sqrt(np.mean((op(u) + 1) ** 2)) <= rtol


def test_the_iterations_in_a_disc_hardly_grow_with_the_grid():
    counts = []
    for n in (64, 256):
        grid = nd.Grid((n, n), length=2.0, origin=-1.0)
        disc = grid.sample(lambda x: np.hypot(*x)) < 0.9
        op = nd.Operator(grid, nd.Peridynamic(6 / n), boundary=ZERO, mask=disc)
        sol = nd.steady(op, 0.0, reaction=one)
        assert np.sqrt(np.mean((op(sol.u) + 1)[disc] ** 2)) <= 1e-8
        counts.append(sol.stats.evaluations)
    assert counts[1] < 1.5 * counts[0]


def test_a_tolerance_below_round_off_ends_at_round_off():
    grid = nd.Grid(2000)
    op = nd.Operator(grid, nd.Laplacian(), boundary=ZERO)
    h, x = grid.spacing[0], grid.coords[0]
    u = nd.steady(op, 0.0, reaction=one, rtol=1e-16).u
    np.testing.assert_allclose(u, (x + h / 2) * (1 + h / 2 - x) / 2, atol=1e-12)


def test_the_result_is_one_frame_in_the_start_s_precision(tmp_path):
    op = nd.Operator(LINE, nd.Gaussian(0.5), boundary=ZERO)
    single = nd.steady(op, np.full(40, 0.1, np.float32), reaction=logistic)
    assert single.u.dtype == np.float32
    np.testing.assert_allclose(single.u, nd.steady(op, 0.1, reaction=logistic).u, rtol=2e-7)
    single.save(tmp_path / "out.nc")
    np.testing.assert_array_equal(nd.load(tmp_path / "out.nc").frames, [single.u])


@pytest.mark.parametrize("start", [1e-200, 1e-9, 1e9])
@pytest.mark.parametrize("kernel", [nd.Laplacian(), nd.Gaussian(0.5, shift=0.2)], ids=repr)
def test_a_population_reaches_the_stable_state(kernel, start):
    op = nd.Operator(LINE, kernel, boundary=ZERO)
    exact = long_run(op, np.ones(40), logistic, 100)
    np.testing.assert_allclose(nd.steady(op, start, reaction=logistic).u, exact, atol=1e-7)


@pytest.mark.parametrize("share", [0.5, 0.999, 1.001])
def test_a_population_lives_only_above_the_critical_growth(share):
    op = nd.Operator(LINE, nd.Fractional(0.7), boundary=ZERO)
    growth = -share * np.linalg.eigvalsh(dense(op)[0]).max()
    u = nd.steady(op, 0.01, reaction=lambda t, x, u: u * (growth - u)).u
    assert (u > 1e-6).all() if share > 1 else not u.any()


@pytest.mark.parametrize("reaction", [logistic, lambda t, x, u: u * (1 - u) * (u + 0.3)])
def test_an_empty_island_stays_empty_and_a_seed_fills_its_own(reaction):
    op = nd.Operator(LINE, nd.Laplacian(), mask=TWO_ISLANDS)
    for seed in (0.0, 1e-25):
        u = nd.steady(op, np.where(X < 4, 0.5, seed), reaction=reaction).u
        np.testing.assert_allclose(u[TWO_ISLANDS], np.where(X < 4, 1, seed > 0)[TWO_ISLANDS])


@pytest.mark.parametrize("width", [0.25, 0.75, 1.0, 2.0])
def test_a_bistable_nucleus_ends_as_its_run_does(width):
    op, u0 = nd.Operator(LINE, nd.Laplacian(), rate=0.3), 1.0 * (width > X)
    exact = long_run(op, u0, bistable, 500)
    np.testing.assert_allclose(nd.steady(op, u0, reaction=bistable).u, exact, atol=1e-8)


@pytest.mark.parametrize(("offset", "end"), [(1e-7, 1), (-1e-7, 0)])
def test_a_saddle_that_the_run_passes_is_left(offset, end):
    op = nd.Operator(LINE, nd.Laplacian(), rate=1e4)
    u = nd.steady(op, 0.3 + offset + 0.01 * np.cos(0.4 * np.pi * X), reaction=bistable).u
    np.testing.assert_allclose(u, end, atol=1e-9)


def test_a_grid_lets_each_cell_find_its_own_basin():
    u = nd.steady(LINE, X / 10, reaction=bistable).u
    np.testing.assert_allclose(u, X > 3, atol=1e-12)


def test_the_lower_branch_of_bratu_s_problem():
    grid = nd.Grid(199, spacing=1 / 200)
    op = nd.Operator(grid, nd.Laplacian(), boundary=ZERO)
    theta = optimize.brentq(lambda theta: theta - 2 * np.cosh(theta / 4), 0, 4)
    u = nd.steady(op, 0.0, reaction=lambda t, x, u: 2 * np.exp(u)).u
    assert u.max() == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-4)


@pytest.mark.parametrize("a", [nd.Linear(), nd.PLaplacian(3), nd.PLaplacian(1)], ids=repr)
@pytest.mark.parametrize(("radius", "islands"), [(1.0, [X < 4, X > 4]), (2.6, [X > 0])])
def test_each_island_keeps_its_mass(a, radius, islands):
    u = nd.steady(nd.Operator(LINE, nd.Box(radius), a, mask=TWO_ISLANDS), X**2).u
    for island in islands:
        np.testing.assert_allclose(u[island & TWO_ISLANDS], np.mean(X[island & TWO_ISLANDS] ** 2))


@pytest.mark.parametrize(
    "op",
    [
        nd.Operator(LINE, nd.Stencil([1, 0, 0, 0, 1]), boundary="periodic"),
        nd.Operator(LINE, nd.Pairwise(lambda x, y: 1.0 * ((x[0] < 3) == (y[0] < 3)), 0.6)),
        nd.Operator(LINE, nd.Stencil([1, 0, 1.5]), mask=TWO_ISLANDS),
        nd.Operator(LINE, nd.Stencil([0, 0, 1]), mask=TWO_ISLANDS),
        nd.Operator(LINE, nd.Gaussian(0.4, shift=0.3)),
    ],
    ids=["sublattices", "barrier", "wind", "one way", "shifted"],
)
def test_mass_goes_where_the_run_takes_it(op):
    u0 = X + np.arange(40) % 2
    u = nd.steady(op, u0).u
    np.testing.assert_allclose(u, long_run(op, u0, lambda t, x, u: 0, 1e5), atol=1e-5)
    assert u.sum() == pytest.approx(u0.sum(), rel=1e-13)
    assert u.min() >= 0


def test_an_island_that_no_open_side_reaches_keeps_its_mass():
    mask = np.ones(PLANE.shape, bool)
    mask[[3, 8]] = False
    op = nd.Operator(PLANE, nd.Laplacian(), boundary=(nd.Dirichlet(2), "neumann"), mask=mask)
    u = nd.steady(op, ROUGH).u
    np.testing.assert_allclose(u[4:8], ROUGH[4:8].mean())
    np.testing.assert_allclose(u[:3], 2)


def test_a_balanced_source_keeps_the_mass():
    op, source = nd.Operator(LINE, nd.Laplacian()), np.cos(np.pi * X / 10)
    u = nd.steady(op, 3.0, reaction=lambda t, x, u: source).u
    np.testing.assert_allclose(u, 3 + source / (8 * np.sin(np.pi / 80)) ** 2, atol=1e-7)


@pytest.mark.parametrize("p", [1.2, 1.5, 3, 6])
def test_the_p_poisson_problem_has_its_known_fluxes(p):
    op = nd.Operator(nd.Grid(60, spacing=1), nd.Laplacian(), nd.PLaplacian(p), boundary=ZERO)
    fluxes = 30 - np.arange(60.0)
    exact = np.cumsum(np.sign(fluxes) * np.abs(fluxes) ** (1 / (p - 1)))
    np.testing.assert_allclose(nd.steady(op, 0.0, reaction=one).u, exact, atol=1e-7 * exact.max())


@pytest.mark.parametrize(("p", "residual"), [(3, 1e-8), (1.5, 1e-4)])
@pytest.mark.parametrize("scheme", [nd.Auto(0.1), nd.RR(8)], ids=repr)
def test_the_residual_of_a_nonlinear_exchange_is_the_exact_sum_s(scheme, p, residual):
    def op(scheme):
        return nd.Operator(LINE, nd.Fractional(0.5), nd.PLaplacian(p), scheme=scheme, boundary=ZERO)

    u = nd.steady(op(scheme), 0.0, reaction=one).u
    assert np.sqrt(np.mean((op(nd.Ptw())(u) + 1) ** 2)) < residual


@pytest.mark.parametrize("p", [1.3, 1.5, 3])
def test_a_symmetric_problem_with_ties_has_the_least_energy(p):
    grid = nd.Grid((6, 6), spacing=1)
    op = nd.Operator(grid, nd.Laplacian(), nd.PLaplacian(p), boundary=ZERO)

    along = np.diff(np.eye(8), axis=0)[:, 1:-1]  # with zeros outside
    differences = np.vstack([np.kron(along, np.eye(6)), np.kron(np.eye(6), along)])

    def energy(values):
        return (np.abs(differences @ values) ** p).sum() / p - values.sum()

    least = optimize.minimize(energy, np.ones(36), tol=1e-10)
    u = nd.steady(op, 0.0, reaction=one).u.ravel()
    assert energy(u) <= least.fun + 1e-12
    np.testing.assert_allclose(u, least.x, atol=1e-2)


def test_an_operator_inside_the_reaction_is_exact_too():
    def op(scheme):
        return nd.Operator(LINE, nd.Gaussian(1.0), nd.PLaplacian(3), scheme=scheme)

    rough = op(nd.Auto(0.1))
    u = nd.steady(LINE, 0.0, reaction=lambda t, x, u: rough(u) + np.sin(X) - u).u
    assert np.abs(op(nd.Ptw())(u) + np.sin(X) - u).max() < 1e-12


def test_a_convolution_inside_the_reaction():
    op, crowd = nd.Operator(LINE, nd.Laplacian(), boundary=ZERO), nd.Convolution(LINE, nd.Box(1))

    def reaction(t, x, u):
        return u * (1 - crowd(u))

    exact = long_run(op, np.full(40, 0.1), reaction, 200)
    np.testing.assert_allclose(nd.steady(op, 1e-30, reaction=reaction).u, exact, atol=1e-7)


def test_a_threshold_inside_a_convolution_leaves_amari_s_bump():
    grid = nd.Grid(1000, length=10.0, origin=-5.0)
    hat = nd.Radial(lambda r: 3.5 * np.exp(-1.8 * r) - 3 * np.exp(-1.52 * r), 10, normalize=False)
    w = nd.Convolution(grid, hat)
    u0 = np.where(np.abs(grid.coords[0]) < 0.8, 0.1, -0.05)
    u = nd.steady(grid, u0, reaction=lambda t, x, u: w(1.0 * (u > 0)) - u).u
    np.testing.assert_allclose(u, w(1.0 * (u > 0)), atol=1e-14)
    assert np.count_nonzero(u > 0) / 100 == pytest.approx(2.28978, abs=0.1)


def test_a_decay_that_ends_in_finite_time():
    op = nd.Operator(LINE, nd.Gaussian(0.5))
    assert not nd.steady(op, 1.0, reaction=lambda t, x, u: -np.sign(u)).u.any()


def test_a_square_root_leaves_a_dead_core():
    grid = nd.Grid(199, spacing=0.01, origin=0.005)
    op = nd.Operator(grid, nd.Laplacian(), boundary=nd.Dirichlet(1))
    u = nd.steady(op, 1.0, reaction=lambda t, x, u: -48 * np.sqrt(u)).u
    exact = np.maximum(2 * np.abs(grid.coords[0] - 1) - 1, 0) ** 4
    np.testing.assert_allclose(u, exact, atol=1e-4)


@pytest.mark.parametrize(("rate", "power"), [(1, 1), (1e6, 1), (1, 2)])
def test_species_keep_their_total_on_each_island(rate, power):
    op = nd.Operator(LINE, nd.Laplacian(), mask=TWO_ISLANDS)
    reaction = pair(lambda a, b: (power * rate * (b - a**power), rate * (a**power - b)))
    sol = nd.steady({"a": op, "b": op + op}, {"a": X, "b": 0.0}, reaction=reaction)
    for island in (X < 3, X > 5):
        total = X[island].mean()
        a = total / 2 if power == 1 else (np.sqrt(1 + 8 * total) - 1) / 4
        np.testing.assert_allclose(sol["a"].u[island], a, rtol=1e-8)
        np.testing.assert_allclose(sol["b"].u[island], a**power, rtol=1e-8)


@pytest.mark.parametrize(("seed", "end"), [(0.0, (1, 0)), (1e-14, (0, 1))])
def test_the_stronger_competitor_wins_from_any_seed(seed, end):
    op = nd.Operator(LINE, nd.Gaussian(0.5))
    reaction = pair(lambda a, b: (a * (1 - a - 2 * b), b * (1 - b - a / 2)))
    sol = nd.steady({"a": op, "b": op}, {"a": 1 + X / 10, "b": seed}, reaction=reaction)
    np.testing.assert_allclose([sol["a"].u, sol["b"].u], np.outer(end, np.ones(40)), rtol=1e-12)


def test_an_epidemic_has_its_final_size():
    ops = {"a": LINE, "b": nd.Operator(LINE, nd.Gaussian(0.5))}
    sol = nd.steady(
        ops, {"a": 1.0, "b": 1e-3}, reaction=pair(lambda a, b: (-2 * a * b, 2 * a * b - b))
    )
    left = optimize.brentq(lambda s: np.log(s) + 2 * (1.001 - s), 0.01, 0.9)
    np.testing.assert_allclose(sol["a"].u, left, rtol=1e-3)


def test_a_turing_unstable_state_gives_way_to_a_pattern():
    ops = {name: nd.Operator(LINE, nd.Laplacian(), rate=d) for name, d in (("a", 1), ("b", 20))}
    reaction = pair(lambda a, b: (2 - 4 * a + a * a * b, 3 * a - a * a * b))
    u0 = {"a": 2 + 1e-9 * np.cos(0.2 * np.pi * X), "b": 1.5}
    sol = nd.steady(ops, u0, reaction=reaction)
    u0["a"] = 2 + 1e-2 * np.cos(0.2 * np.pi * X)
    run = nd.solve(ops, u0, 300, reaction=reaction)
    assert np.ptp(run["a"].u) > 1
    np.testing.assert_allclose(sol["a"].u, run["a"].u, atol=1e-3)


@pytest.mark.parametrize(
    ("boundary", "reaction", "reason"),
    [
        ("neumann", one, "mass of a closed domain"),
        ("periodic", lambda t, x, u: 0 * u - 1, "mass of a closed domain"),
        (ZERO, lambda t, x, u: 1 + u, "linear and unstable"),
        (ZERO, lambda t, x, u: np.exp(u), "blows up"),
        (ZERO, lambda t, x, u: np.hypot(1, u), "without bound"),
    ],
)
def test_no_steady_state_is_an_error_with_the_residual(boundary, reaction, reason):
    op = nd.Operator(LINE, nd.Gaussian(0.5), boundary=boundary)
    with pytest.raises(nd.DivergenceError, match=f"residual of u is .*{reason}") as caught:
        nd.steady(op, 0.5, reaction=reaction)
    assert np.isfinite(caught.value.solution.u).all()


@pytest.mark.parametrize(
    "rule", [lambda a, b: (1 - 4 * a + a * a * b, 3 * a - a * a * b), lambda a, b: (b, -a)]
)
def test_a_lasting_oscillation_is_an_error(rule):
    op = nd.Operator(nd.Grid(4), nd.Laplacian(), rate=0.01)
    with pytest.raises(nd.DivergenceError, match=r"residual of .*keeps oscillating"):
        nd.steady({"a": op, "b": op}, {"a": 1.0, "b": 2.0}, reaction=pair(rule))


def test_a_damped_oscillation_is_not():
    grid, reaction = nd.Grid(1), pair(lambda a, b: (1 - 2.9 * a + a * a * b, 1.9 * a - a * a * b))
    sol = nd.steady({"a": grid, "b": grid}, {"a": 1.0, "b": 1.0}, reaction=reaction)
    assert (sol["a"].u[0], sol["b"].u[0]) == pytest.approx((1, 1.9), rel=1e-10)


def test_bad_arguments_are_named():
    op = nd.Operator(LINE, nd.Laplacian(), boundary=ZERO)
    for rtol in (0, 1, np.nan):
        with pytest.raises(ValueError, match="rtol"):
            nd.steady(op, 0.0, rtol=rtol)
    with pytest.raises(ValueError, match="needs them constant"):
        nd.steady(op, 0.0, reaction=lambda t, x, u: np.sin(2 * np.pi * t))
    with pytest.raises(ValueError, match="needs them constant"):
        nd.steady(nd.Operator(LINE, nd.Laplacian(), boundary=nd.Dirichlet(lambda t, x: t)), 0.0)
    with pytest.raises(nd.DivergenceError, match="NaN"):
        nd.steady(op, -1.0, reaction=lambda t, x, u: np.sqrt(u))
