import numba
import numpy as np
import pytest
from scipy import integrate, stats

import nldiff as nd
from nldiff import paper


def test_the_data_are_products_of_normal_densities():
    x, y = nd.Grid((40, 30)).coords
    pdf = stats.norm.pdf
    bumps = pdf(x, 0.55, 0.05) * pdf(y, 0.5, 0.1) + pdf(x, 0.45, 0.025) * pdf(y, 0.5, 0.025)
    np.testing.assert_allclose(paper.two_bumps((x, y)), bumps)
    np.testing.assert_allclose(paper.one_bump((x, y)), pdf(x, 0.5, 0.1) * pdf(y, 0.5, 0.1))


@pytest.mark.parametrize("cell", [(4, 5), (7, 1), (2, 8)])
def test_the_box_problems_solution_satisfies_the_equation(cell):
    grid, problem, t, radius = nd.Grid((10, 10)), paper.box_problem(0.3), 0.4, 0.3
    u = problem.exact(grid, t)
    x, y = ((index + 0.5) / 10 for index in cell)
    integral, _ = integrate.dblquad(
        lambda b, a: np.exp(-t / 2) * paper.two_bumps((a, b)) - u[cell],
        *np.clip([x - radius, x + radius, y - radius, y + radius], 0, 1),
    )
    slope = integral / (2 * radius) ** 2 + problem.reaction(grid)(t, grid.coords, u)[cell]
    assert slope == pytest.approx(-u[cell] / 2, abs=1e-7)


def test_problems_refuse_what_they_cannot_answer():
    with pytest.raises(ValueError, match="unit square"):
        paper.box_problem(0.1).exact(nd.Grid((4, 4), 2.0))
    with pytest.raises(ValueError, match="no known solution"):
        paper.p_laplacian_problem(0.05).exact(nd.Grid((4, 4)))


def test_periodize_averages_opposite_faces_and_all_corners():
    u = np.array([[0, 1, 2], [3, 40, 5], [6, 9, 12]])
    assert paper.periodize(u).tolist() == [[5, 5, 5], [4, 40, 4], [5, 5, 5]]
    assert paper.periodize([1, 7, 2]).tolist() == [1.5, 7, 1.5]
    assert u[0, 0] == 0


@numba.njit(fastmath=True)
def sweep(source, target, weights, forcing, dt):
    """One Euler step in row order. It is in place if source and target are the same array."""
    n, reach = len(source), len(weights) // 2
    for i in range(n):
        for j in range(n):
            total, centre = 0.0, source[i, j]
            low, high = max(j - reach, 0), min(j + reach + 1, n)
            for k in range(max(i - reach, 0), min(i + reach + 1, n)):
                values, row = source[k, low:high], weights[k - i + reach, low - j + reach :]
                for m in range(high - low):
                    total += row[m] * (values[m] - centre)
            target[i, j] = centre + dt * (total + forcing[i, j])


@pytest.mark.parametrize(
    ("sigma", "in_place", "digits"),
    [(0.01, True, "1.11e-03"), (0.05, True, "1.93e-03"), (0.01, False, "1.62e-03")],
)
def test_a_sweep_in_place_gives_the_published_pointwise_errors(sigma, in_place, digits):
    grid, problem, dt = nd.Grid((100, 100)), paper.gaussian_problem(sigma), 0.01
    u, reaction = grid.sample(problem.initial), problem.reaction(grid)
    weights = np.array(problem.spatial.weights(grid))
    for step in range(1, 101):
        sweep(u if in_place else u.copy(), u, weights, reaction(step * dt, grid.coords, u), dt)
    assert f"{nd.relative_error(u, problem.exact(grid)):.2e}" == digits
