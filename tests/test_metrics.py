import math

import numpy as np
import pytest

import nldiff as nd


@pytest.mark.parametrize(
    ("u", "exact", "expected"),
    [
        ([1, -2, 4], [1, -3, 6], 0.3),
        (np.uint8([0, 200]), np.uint8([200, 200]), 0.5),
        ([1, 3], 2, 0.5),
        ([0, 0], [0, 0], 0),
        ([0, 1], [0, 0], math.inf),
    ],
)
def test_values(u, exact, expected):
    assert nd.relative_error(u, exact) == expected


def test_nan_is_not_hidden():
    assert math.isnan(nd.relative_error([1, math.nan], [1, 1]))


@pytest.mark.parametrize(("u", "exact"), [(np.ones((3, 1)), np.ones(3)), ([], [])])
def test_refuses_fields_that_do_not_compare(u, exact):
    with pytest.raises(ValueError, match="shape"):
        nd.relative_error(u, exact)
