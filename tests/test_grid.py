import numpy as np
import pytest

import nldiff as nd


def test_centres_in_numpy_axis_order():
    grid = nd.Grid((2, 4), length=(1, 8), origin=(0, -4))
    x, y = grid.coords
    assert (grid.spacing, grid.cell_volume) == ((0.5, 2), 1)
    assert (x.tolist(), y.tolist()) == ([[0.25], [0.75]], [[-3, -1, 1, 3]])
    assert grid == nd.Grid((2, 4), spacing=(0.5, 2), origin=(0, -4))


def test_sample_fills_the_grid_and_average_resolves_a_jump():
    grid = nd.Grid((4, 2))
    assert grid.sample(lambda x: 3).tolist() == [[3, 3]] * 4
    np.testing.assert_allclose(grid.average(lambda x: x[0] < 0.3)[:, 0], [1, 0.2, 0, 0], atol=0.02)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"shape": (2, 2, 2, 2)}, ValueError, "1 to 3 axes"),
        ({"shape": (0, 2)}, ValueError, "at least 1, got 0"),
        ({"shape": 2.5}, TypeError, "whole number, got 2.5"),
        ({"shape": 2, "length": 1, "spacing": 1}, ValueError, "give one of them"),
        ({"shape": (2, 2), "length": (1, 2, 3)}, ValueError, "3 entries for 2 axes"),
        ({"shape": 2, "spacing": -1}, ValueError, "greater than 0"),
        ({"shape": 2, "origin": 1e300}, ValueError, "cannot be told apart at the origin 1e"),
        ({"shape": (2, 2), "spacing": 1, "origin": (0, -1e16)}, ValueError, "told apart"),
        ({"shape": 2, "crs": "EPSG:32631"}, ValueError, "a map has 2 axes"),
        ({"shape": (2, 2), "crs": "EPSG:1"}, ValueError, "'EPSG:1' is not known"),
        ({"shape": (2, 2), "crs": 32631}, TypeError, "crs must be text"),
    ],
)
def test_bad_grids(arguments, error, words):
    with pytest.raises(error, match=words):
        nd.Grid(**arguments)


def test_the_furthest_origin_still_has_distinct_centres():
    (x,) = nd.Grid(5, spacing=1, origin=2.0**52 - 6).coords
    assert (np.diff(x) > 0).all()
