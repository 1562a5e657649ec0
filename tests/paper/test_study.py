import numpy as np
import pytest

import nldiff as nd
from nldiff import paper


def test_euler_is_first_order_with_the_known_constant():
    study = paper.convergence(paper.gaussian_problem(0.05), n=40, dt=[0.02, 0.01, 0.005])
    np.testing.assert_allclose(study.errors, 0.162 * np.array(study.dt), rtol=0.01)
    np.testing.assert_allclose(study.orders, 1, atol=0.01)
    assert f"{study.errors[1]:.3e} |  1.00" in str(study)


def test_the_box_is_second_order_in_space():
    study = paper.convergence(
        paper.box_problem(0.1), n=[40, 80, 160], dt=0.002, reaction_time="middle"
    )
    np.testing.assert_allclose(study.orders, 2, atol=0.3)


def test_the_nearest_level_is_first_order():
    scheme = nd.FFT(span=(0, 16), interpolate=False)
    study = paper.convergence(paper.gaussian_problem(0.05), scheme, n=40, levels=[20, 40])
    assert study.orders[0] == pytest.approx(1, abs=0.2)


def test_without_a_known_solution_an_accurate_run_stands_in():
    study = paper.convergence(paper.p_laplacian_problem(0.05), n=20, dt=[0.002, 0.001])
    assert study.orders[0] == pytest.approx(1, abs=0.1)


def test_a_scheme_of_ones_own():
    problem = paper.box_problem(0.1)
    study = paper.convergence(
        problem, lambda grid, dt: problem.exact(grid) * (1 + dt**3), dt=[1, 0.5]
    )
    np.testing.assert_allclose([*study.errors, *study.orders], [1, 0.125, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give a list"),
        ({"n": [10, 20], "dt": [0.1, 0.2, 0.3]}, "one length"),
        ({"dt": [0.1, 0.1]}, "same step"),
        ({"levels": [10, 20]}, "no levels"),
        ({"n": [10, 20]}, "known solution"),
    ],
)
def test_a_study_that_has_no_answer_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        paper.convergence(paper.p_laplacian_problem(0.05), **options)
