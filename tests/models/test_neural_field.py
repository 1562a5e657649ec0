"""Amari's neural field, du/dt = −u + w∗H(u), with near excitation and far inhibition."""

import numpy as np
import pytest

import nldiff as nd

WIDTH = 2.28978


def coupling(r):
    return 3.5 * np.exp(-1.8 * r) - 3 * np.exp(-1.52 * r)


def integral(z):
    """The integral of the coupling from 0 to z."""
    return np.sign(z) * (3 / 1.52 * np.expm1(-1.52 * abs(z)) - 3.5 / 1.8 * np.expm1(-1.8 * abs(z)))


@pytest.mark.parametrize("start", [1.6, 3.0])
def test_a_narrow_and_a_wide_bump_settle_on_the_known_one(start):
    grid = nd.Grid(2400, spacing=0.005, origin=-6)
    synapses = nd.Convolution(grid, nd.Radial(coupling, 12, normalize=False))
    sol = nd.solve(
        grid,
        lambda x: 0.1 * (start / 2 - abs(x[0])),
        150,
        reaction=lambda t, x, u: synapses(u > 0) - u,
    )
    # The edges stick to the cells, within a few of them on either side of the true width.
    width = np.count_nonzero(sol.u > 0) * grid.cell_volume
    assert width == pytest.approx(WIDTH, abs=0.035)
    (x,) = grid.coords
    np.testing.assert_allclose(sol.u, integral(x + width / 2) - integral(x - width / 2), atol=1e-4)
