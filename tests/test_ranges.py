import ctypes
import ctypes.util
import math

import numba
import numpy as np
import pytest
import scipy

import nldiff as nd
from reference import assert_close, defining_sum, range_function

GRID = nd.Grid((17, 21))
U = np.random.default_rng(0).standard_normal(GRID.shape)


@pytest.mark.parametrize("p", [1, 1.01, 1.5, 2, 2.3, 3, 3.7, 4, 7, 12.5])
def test_powers_are_accurate_at_every_magnitude(p):
    s = np.concatenate([[0], np.geomspace(1e-20, 1e20, 5001), -np.linspace(1, 2, 1000)])
    np.testing.assert_allclose(nd.PLaplacian(p)(s), range_function(nd.PLaplacian(p))(s), rtol=1e-14)


def test_gaussian_range_is_accurate_far_into_its_tail():
    s = np.concatenate([np.linspace(-90, 90, 5001), [1e10, -1e200]])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(nd.GaussianRange(3)(s), s * np.exp(-(s**2) / 18), rtol=1e-12)


def variable_exponent(s):
    return np.abs(s) ** (1.5 + 1 / (1 + s**2) - 2) * s


def libm_tanh():
    function = ctypes.CDLL(ctypes.util.find_library("m")).tanh
    function.restype, function.argtypes = ctypes.c_double, [ctypes.c_double]
    return function


@pytest.mark.parametrize("scheme", [nd.Ptw(), nd.RR(60), nd.FFT(20), nd.LowRank(1e-10)], ids=repr)
def test_variable_exponent_p_laplacian(scheme):
    expected = defining_sum(
        GRID, nd.Box(0.2), nd.RangeFunction(variable_exponent), U, scheme=scheme
    )
    compiled = numba.cfunc("float64(float64)")(variable_exponent)
    for func in (
        variable_exponent,
        compiled,
        compiled.ctypes,
        scipy.LowLevelCallable(compiled.ctypes),
    ):
        assert_close(
            nd.Operator(GRID, nd.Box(0.2), nd.RangeFunction(func), scheme=scheme)(U), expected, 1e-9
        )


def test_a_function_from_a_c_library():
    assert_close(nd.RangeFunction(libm_tanh())(U), np.tanh(U))


def test_a_formula_that_is_undefined_at_zero():
    assert_close(nd.RangeFunction(lambda s: np.abs(s) ** -0.5 * s)([-4, 0, 9]), [-2, 0, 3])


def test_odd_functions_that_overflow_far_out():
    assert_close(nd.RangeFunction(lambda s: np.expm1(2 * s) / (np.exp(2 * s) + 1))(U), np.tanh(U))
    assert_close(nd.RangeFunction(np.vectorize(math.sinh))(U), np.sinh(U))


def test_python_is_called_for_many_pairs_at_a_time():
    sizes = []
    kernel = nd.RangeFunction(lambda s: sizes.append(s.size) or np.tanh(s))
    sizes.clear()
    nd.Operator(GRID, nd.Box(0.3), kernel, scheme=nd.Ptw())(U)
    assert sum(sizes) > 10_000 * len(sizes)


def test_an_error_in_the_function_reaches_the_caller():
    def picky(s):
        if s.size > 1000:
            raise KeyError("mine")
        return s

    with pytest.raises(KeyError, match="mine"):
        nd.Operator(GRID, nd.Box(0.3), nd.RangeFunction(picky), scheme=nd.Ptw())(U)


@pytest.mark.parametrize(
    ("func", "error", "words"),
    [
        (np.abs, ValueError, r"not odd: A\(1\) = 1, but A\(-1\) = 1"),
        (lambda s: s + 1e-6, ValueError, "not odd"),
        (lambda s: np.clip(s, -100, 200), ValueError, "not odd"),
        (np.sqrt, ValueError, "not odd"),
        (math.tanh, TypeError, "NumPy functions"),
        (3, TypeError, "must be a function"),
        (ctypes.CDLL(ctypes.util.find_library("m")).sin, TypeError, "set its restype"),
    ],
)
def test_bad_functions(func, error, words):
    with pytest.raises(error, match=words):
        nd.RangeFunction(func)


def test_p_below_one():
    with pytest.raises(ValueError, match=r"p must be at least 1, got 0\.5"):
        nd.PLaplacian(0.5)
