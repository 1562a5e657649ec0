"""Problems of the fractional Laplacian whose solutions are known."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.sparse.linalg import cg, eigsh
from scipy.special import gamma

import nldiff as nd

ZERO = nd.Dirichlet(0)


def centred(n, ndim=1, half_width=1.0):
    return nd.Grid((n,) * ndim, spacing=2 * half_width / n, origin=-half_width)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def getoor_error(n, ndim, s):
    """The relative L¹ error of (−Δ)^s u = 1 in the unit ball, with u = 0 outside."""
    grid = centred(n, ndim)
    depth = grid.sample(lambda x: 1 - sum(a**2 for a in x))
    op = nd.Operator(grid, nd.Fractional(s), boundary=ZERO, mask=depth > 0)
    depth = depth[depth > 0]
    u, failed = cg(-op.as_linear_operator(), np.ones(depth.size), rtol=1e-8)
    assert not failed
    exact = depth**s * gamma(ndim / 2) / (4**s * gamma(1 + s) * gamma(ndim / 2 + s))
    return np.abs(u - exact).sum() / exact.sum()


@pytest.mark.parametrize(
    ("ndim", "s", "sizes", "error"),
    [
        (1, 0.25, (200, 400, 800), 5e-4),
        (1, 0.5, (200, 400, 800), 1.3e-3),
        (1, 0.75, (200, 400, 800), 2.5e-3),
        (2, 0.5, (64, 128, 256), 4.7e-3),
        (3, 0.5, (12, 24), 0.05),
    ],
)
def test_getoor(ndim, s, sizes, error):
    errors = [getoor_error(n, ndim, s) for n in sizes]
    assert errors[-1] < error
    # The solution's root at the rim limits the order to 1, and a staircase rim scatters it.
    assert orders(errors).mean() == pytest.approx(1, abs=0.05 if ndim == 1 else 0.3)


@pytest.mark.parametrize(("ndim", "n", "error"), [(1, 800, 1.3e-3), (2, 256, 4.7e-3)])
def test_getoor_as_a_steady_state(ndim, n, error):
    grid = centred(n, ndim)
    depth = np.maximum(grid.sample(lambda x: 1 - sum(a**2 for a in x)), 0)
    op = nd.Operator(grid, nd.Fractional(0.5), boundary=ZERO, mask=depth > 0)
    u = nd.steady(op, 0.0, reaction=lambda t, x, u: 1.0).u
    exact = np.sqrt(depth) * {1: 1, 2: 2 / np.pi}[ndim]
    assert np.abs(u - exact).sum() / exact.sum() < error


def test_the_first_eigenvalue_on_an_interval():
    values = []
    for n in (125, 250, 500):
        op = nd.Operator(centred(n), nd.Fractional(0.5), boundary=ZERO)
        start = op.grid.sample(lambda x: np.sqrt(1 - x[0] ** 2))
        values.append(-eigsh(op.as_linear_operator(), 1, which="LA", v0=start, tol=1e-9)[0][0])
    assert orders(1.1577739 - np.array(values)) == pytest.approx(1, abs=0.02)
    assert 2 * values[2] - values[1] == pytest.approx(1.1577739, abs=1e-5)


def test_heat_spreads_as_the_cauchy_density():
    def cauchy(grid, t):
        return grid.sample(lambda x: t / (np.pi * (t**2 + x[0] ** 2)))

    errors = []
    for n in (1000, 2000, 4000):
        grid = centred(n, half_width=100)
        op = nd.Operator(grid, nd.Fractional(0.5), boundary=ZERO)
        u = nd.solve(op, cauchy(grid, 1), 1.0, stepper=nd.Adaptive(1e-7)).u
        # The far cells lack what the line beyond the grid would send them.
        errors.append(
            np.abs(u - cauchy(grid, 2))[np.abs(grid.coords[0]) < 10].max() / cauchy(grid, 2).max()
        )
    assert errors[-1] < 1e-4
    assert orders(errors) == pytest.approx(2, abs=0.05)


def test_the_fractional_p_laplacian_converges_to_its_integral():
    s, x = 0.4, 0.6

    def flux(z):
        differences = np.exp(-((x + np.array([z, -z])) ** 2)) - np.exp(-(x**2))
        return (np.abs(differences) * differences).sum() * z ** (-1 - 2 * s)

    c = 4**s * gamma(0.5 + s) * s / (np.sqrt(np.pi) * gamma(1 - s))
    exact = c * (quad(flux, 0, 2 * x)[0] + quad(flux, 2 * x, np.inf)[0])
    errors = []
    for h in (0.1, 0.05, 0.025):
        grid = nd.Grid(round(12 / h), spacing=h, origin=-6 - h / 2)
        op = nd.Operator(grid, nd.Fractional(s), nd.PLaplacian(3), boundary=ZERO, scheme=nd.Ptw())
        result = op(grid.sample(lambda x: np.exp(-(x[0] ** 2))))
        errors.append(abs(result[round((6 + x) / h)] / exact - 1))
    assert errors[-1] < 2e-4
    # A(s) = |s| s has a kink in its slope, so the order only tends to 2.
    assert orders(errors).min() > 1.7
