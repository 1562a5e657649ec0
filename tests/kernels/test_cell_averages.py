"""The weights of Radial and Displacement against closed forms, where sampling alone would fail."""

import functools
import math

import numpy as np
import pytest
from scipy.integrate import dblquad, quad
from scipy.special import erf

import nldiff as nd

SPHERE = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}
SPACING = (1.0, 0.8, 1.1)


def cells(ndim):
    return nd.Grid((5,) * ndim, spacing=SPACING[:ndim])


def as_displacement(func, radius, **options):
    return nd.Displacement(lambda z: func(np.sqrt(sum(a**2 for a in z))), radius, **options)


def edges(weights, grid):
    sizes = zip(weights.shape, grid.spacing, strict=True)
    return [(np.arange(n + 1) - n / 2) * h for n, h in sizes]


def outer(factors):
    return functools.reduce(np.multiply.outer, factors)


def over_cells(antiderivative, weights, grid):
    """The integrals of the function whose mixed derivative along all axes is given."""
    values = antiderivative(*np.ix_(*edges(weights, grid)))
    for axis in range(grid.ndim):
        values = np.diff(values, axis=axis)
    return values


both = pytest.mark.parametrize("kernel", [nd.Radial, as_displacement])
each_dimension = pytest.mark.parametrize("ndim", [1, 2, 3])


@pytest.mark.parametrize(("a", "radius", "leaving"), [(0.1, 600, 0.177), (0.01, 20, 0.0175)])
def test_a_peak_inside_the_home_cell(a, radius, leaving):
    grid = nd.Grid((5, 5), spacing=1)
    weights = nd.Radial(lambda r: (1 + (r / a) ** 2) ** -1.5, radius).weights(grid)
    assert 1 - weights.max() == pytest.approx(leaving, rel=2e-3)
    mass = 2 * np.pi * (1 - (1 + (radius / a) ** 2) ** -0.5)
    exact = over_cells(
        lambda x, y: np.arctan(x * y / (a * np.sqrt(a**2 + x**2 + y**2))) / mass, weights, grid
    )
    # Every cell within the rim is right, the far ones included.
    x, y = np.ix_(*[np.arange(-radius, radius + 1)] * 2)
    inside = np.hypot(x, y) < radius - 1
    np.testing.assert_allclose(weights[inside], exact[inside], rtol=1e-3)


@each_dimension
@pytest.mark.parametrize("sigma", [1e-6, 0.02, 0.3])
def test_a_narrow_normal_density_on_a_background(ndim, sigma):
    def func(r):
        return 0.01 + np.exp(-((r / sigma) ** 2) / 2) / (sigma * math.sqrt(2 * np.pi)) ** ndim

    grid = cells(ndim)
    weights = nd.Radial(func, 4, normalize=False).weights(grid)
    exact = outer([np.diff(erf(e / sigma / math.sqrt(2))) / 2 for e in edges(weights, grid)])
    middle = tuple(slice(n // 2 - 1, n // 2 + 2) for n in weights.shape)
    np.testing.assert_allclose(weights[middle], exact[middle] + 0.01 * grid.cell_volume, rtol=2e-3)


@each_dimension
@pytest.mark.parametrize("seed", range(3))
def test_a_peak_at_a_displaced_point(ndim, seed):
    grid, sigma = cells(ndim), 0.02
    # The last peak straddles the faces of cells.
    at = np.random.default_rng(seed).uniform(-1, 1, ndim) if seed else np.divide(grid.spacing, 2)

    def peak(z):
        return np.exp(-sum((a - b) ** 2 for a, b in zip(z, at, strict=True)) / (2 * sigma**2))

    weights = nd.Displacement(peak, 2).weights(grid)
    sides = zip(edges(weights, grid), at, strict=True)
    exact = outer([np.diff(erf((e - b) / sigma / math.sqrt(2))) / 2 for e, b in sides])
    np.testing.assert_allclose(weights, exact, atol=2e-4)


@pytest.mark.parametrize(
    ("kernel", "ndim", "width"),
    [(nd.Radial, 1, 1e-3), (nd.Radial, 2, 1e-3), (nd.Radial, 3, 1e-3), (as_displacement, 2, 0.01)],
)
def test_a_thin_ring_is_shared_as_its_sphere_is(kernel, ndim, width):
    grid, radius = cells(ndim), 2.3
    weights = kernel(lambda r: np.exp(-(((r - radius) / width) ** 2)), 3).weights(grid)
    # These points are evenly spread on the sphere.
    share = (np.arange(400_000) + 0.5) / 400_000
    if ndim == 3:
        turn, height = np.pi * (1 + 5**0.5) * np.arange(len(share)), 2 * share - 1
        points = [height, *(np.sqrt(1 - height**2) * f(turn) for f in (np.cos, np.sin))]
    else:
        points = [np.cos(2 * np.pi * share), np.sin(2 * np.pi * share)]
    points = radius * np.transpose(points if ndim > 1 else [np.sign(points[0])])
    exact = np.histogramdd(points, edges(weights, grid))[0] / len(share)
    np.testing.assert_allclose(weights, exact, atol=4e-3 * exact.max())


@both
def test_a_pole_at_the_centre_has_its_cell_integrals(kernel):
    grid = nd.Grid((20, 20), spacing=(0.05, 0.03))
    weights = kernel(lambda r: 1 / r, 0.3).weights(grid)
    exact = over_cells(
        lambda x, y: x * np.arcsinh(y / abs(x)) + y * np.arcsinh(x / abs(y)), weights, grid
    )
    np.testing.assert_allclose(weights[2:-2, 5:-5], exact[2:-2, 5:-5] / (0.6 * np.pi), rtol=1e-3)


@both
@each_dimension
@pytest.mark.parametrize("excess", [0.1, 0.001])
def test_the_mass_of_a_strong_pole(kernel, ndim, excess):
    weights = kernel(lambda r: r ** (excess - ndim), 1.7, normalize=False).weights(cells(ndim))
    assert weights.sum() == pytest.approx(SPHERE[ndim] * 1.7**excess / excess, rel=3e-4)


def test_the_home_cell_of_a_strong_pole():
    weights = nd.Radial(lambda r: r**-1.9, 3, normalize=False).weights(nd.Grid((5, 5), spacing=1))
    home = 8 * quad(lambda angle: (0.5 / math.cos(angle)) ** 0.1 / 0.1, 0, np.pi / 4)[0]
    beside = dblquad(lambda x, y: math.hypot(x, y) ** -1.9, -0.5, 0.5, 0.5, 1.5)[0]
    assert weights[3, 3:5] == pytest.approx([home, beside], rel=5e-4)


def test_the_diffusivity_of_a_strong_pole_converges():
    errors = []
    for n in (64, 256, 1024):
        along = nd.Radial(lambda r: r**-1.9, 0.1).weights(nd.Grid((n, n))).sum(axis=1)
        x = (np.arange(len(along)) - len(along) // 2) / n
        errors.append(abs(along @ x**2 / (0.1**2 * 0.1 / 2.1 / 2) - 1))
    assert errors[0] < 0.02
    assert errors[1] < errors[0] / 8
    assert errors[2] < 2e-4


@each_dimension
def test_a_pole_with_a_logarithm(ndim):
    kernel = nd.Radial(lambda r: r**-ndim / np.log(r / 10) ** 2, 4, normalize=False)
    assert kernel.weights(cells(ndim)).sum() == pytest.approx(SPHERE[ndim] / np.log(2.5), rel=1e-3)


@both
@each_dimension
@pytest.mark.parametrize(
    "pole",
    [
        lambda r, d: r**-d,
        lambda r, d: r ** -(d + 1),
        lambda r, d: r**-d / np.log(10 / r),
        lambda r, d: 1 + 1e-9 * r ** -(d + 1),
        lambda r, d: r**-40,
    ],
    ids=["borderline", "steeper", "logarithmic", "faint", "overflowing"],
)
def test_a_pole_of_infinite_mass_is_refused(kernel, ndim, pole):
    with pytest.raises(ValueError, match=r"infinite mass.*Fractional.*Peridynamic"):
        nd.Operator(cells(ndim), kernel(lambda r: pole(r, ndim), 1))


def test_poles_away_from_the_centre():
    grid = cells(1)
    for kernel, fold in [
        (nd.Radial(lambda r: abs(r - 2) ** -0.5, 3.5, normalize=False), abs),
        (nd.Displacement(lambda z: abs(z[0] - 2) ** -0.5, 3.5, normalize=False), lambda x: x),
    ]:
        weights = kernel.weights(grid)
        x = fold(np.arange(-3.0, 4)) - 2
        exact = np.diff([2 * np.sign(e) * np.sqrt(abs(e)) for e in (x - 0.5, x + 0.5)], axis=0)[0]
        np.testing.assert_allclose(np.delete(weights, 3), np.delete(exact, 3), rtol=5e-4)
    with pytest.raises(ValueError, match="pole at distance 2 whose mass is infinite"):
        nd.Radial(lambda r: 1 / abs(r - 2), 3.5).weights(grid)


@pytest.mark.parametrize(
    "func",
    [lambda r: (1 - np.cos(r)) / r**2, lambda r: (np.expm1(r) - r) / r**2],
    ids=["cosine", "exponential"],
)
def test_a_formula_that_loses_its_digits_at_the_centre(func):
    weights = nd.Radial(func, 0.5, normalize=False).weights(nd.Grid(100))
    assert weights[50] == pytest.approx(0.5 * 0.01, rel=2e-3)


@each_dimension
def test_jumps_along_the_axes(ndim):
    grid, lo, hi = cells(ndim), (-0.37, 0.123, -1.2), (1.21, 0.97, 0.04)
    weights = nd.Displacement(
        lambda z: math.prod((a > p) & (a < q) for a, p, q in zip(z, lo, hi, strict=False)),
        2.5,
        normalize=False,
    ).weights(grid)
    sides = zip(edges(weights, grid), lo, hi, strict=False)
    exact = outer([np.diff(np.clip(e, p, q)) for e, p, q in sides])
    np.testing.assert_allclose(weights, exact, rtol=3e-3)


@pytest.mark.parametrize(
    ("kernel", "ndim"), [(nd.Radial, 1), (nd.Radial, 2), (nd.Radial, 3), (as_displacement, 2)]
)
def test_a_jump_along_a_sphere(kernel, ndim):
    weights = kernel(lambda r: r < 2.37, 4, normalize=False).weights(cells(ndim))
    assert weights.sum() == pytest.approx(SPHERE[ndim] * 2.37**ndim / ndim, rel=3e-4)
    ball = nd.Ball(2.37).weights(cells(ndim))
    ball = np.pad(ball, [((n - m) // 2,) for n, m in zip(weights.shape, ball.shape, strict=True)])
    np.testing.assert_allclose(weights / weights.sum(), ball, atol=5e-3 * ball.max())


def test_a_steep_tail_keeps_its_relative_accuracy():
    grid = nd.Grid((5, 5), spacing=1)
    weights = nd.Radial(lambda r: np.exp(-((r / 30) ** 2)), 600).weights(grid)
    side = np.array([math.erfc((k - 0.5) / 30) - math.erfc((k + 0.5) / 30) for k in range(420)])
    np.testing.assert_allclose(weights[600:1020, 600:1020], outer([side / 2] * 2), rtol=1.5e-3)


def test_a_signed_kernel_is_taken_as_given():
    kernel = nd.Radial(lambda r: np.cos(3 * r), 4.5, normalize=False)
    grid = nd.Grid(5, spacing=1)
    exact = np.diff(np.sin(3 * np.arange(-4.5, 5))) / 3
    np.testing.assert_allclose(kernel.weights(grid), exact, rtol=1e-4)
    with pytest.raises(ValueError, match="normalize=False"):
        nd.Radial(kernel.func, 4.5).weights(grid)


@pytest.mark.parametrize(
    "func",
    [
        lambda z: np.exp(-(z[0] ** 2) - z[0] * z[1] - z[1] ** 2),
        lambda z: np.cos(2 * np.arctan2(z[1], z[0]) + 1) * np.exp(-np.hypot(*z)),
        lambda z: abs(z[0] - z[1]) < 0.3,
        lambda z: (z[0] ** 2 + z[0] * z[1] + z[1] ** 2) ** -0.8,
    ],
    ids=["tilted", "signed", "strip", "pole"],
)
def test_an_even_function_has_exactly_even_weights(func):
    weights = nd.Displacement(func, 2.2, normalize=False).weights(cells(2))
    np.testing.assert_array_equal(weights, np.flip(weights))
    assert not np.allclose(weights, weights[::-1])


def test_a_faint_wind_is_not_taken_for_round_off():
    weights = nd.Displacement(lambda z: 1 + 1e-8 * z[0], 2.5).weights(nd.Grid(5, spacing=1))
    assert weights @ np.arange(-2, 3) == pytest.approx(2e-8, rel=1e-6)


@both
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_change_nothing(kernel, unit):
    def weights(length):
        grid = nd.Grid((5, 5), spacing=(length, 2 * length))
        return kernel(lambda r: (r / length) ** -1.5, 3.3 * length).weights(grid)

    np.testing.assert_allclose(weights(unit), weights(1), rtol=1e-6)


@both
def test_a_function_is_asked_only_inside_its_ball(kernel):
    def dome(r):
        assert r.min() > 0
        assert r.max() < 1.5
        return np.sqrt(1.5**2 - r**2)

    weights = kernel(dome, 1.5, normalize=False).weights(cells(2))
    assert weights.sum() == pytest.approx(2 / 3 * np.pi * 1.5**3, rel=5e-4)


def test_an_axis_that_is_wider_than_the_ball():
    grid = nd.Grid((50, 1), spacing=(0.1, 7))
    with pytest.warns(nd.ResolutionWarning):
        nd.Radial(np.exp, 1).weights(nd.Grid((50, 2), spacing=(0.1, 7)))
    weights = nd.Radial(lambda r: np.exp(-((r / 0.1) ** 2)), 1).weights(grid)
    exact = np.diff(erf(np.arange(-10.5, 11))) / 2
    np.testing.assert_allclose(weights, exact[:, None], atol=3e-4)
