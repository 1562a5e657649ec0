"""The nonlocal Allen-Cahn equation (Du, Ju, Li and Qiao)."""

import numpy as np
import pytest

import nldiff as nd

JUMP = 1.8028


def operator(grid, horizon):
    return nd.Operator(grid, nd.Peridynamic(horizon, 1), rate=0.01, boundary="periodic")


def double_well(t, x, u):
    return u - u**3


# The tolerance bounds the mean error, and single cells may err by more.
@pytest.mark.parametrize(
    ("horizon", "stepper", "excess"),
    [
        (0.8, nd.Adaptive(), 0),
        (0.2, nd.Adaptive(), 2e-3),
        (0.2, nd.Adaptive(method="stiff"), 1e-3),
        (0.2, nd.Adaptive(1e-7), 1e-5),
    ],
)
def test_the_field_stays_within_the_wells_and_its_energy_falls(horizon, stepper, excess):
    op = operator(nd.Grid((64, 64), length=2 * np.pi), horizon)
    peaks, energies = [], []

    def watch(t, u):
        peaks.append(np.abs(u).max())
        energies.append(np.mean((1 - u**2) ** 2 / 4 - u * op(u) / 2))

    u0 = np.random.default_rng(0).uniform(-0.9, 0.9, op.grid.shape)
    nd.solve(op, u0, 15, reaction=double_well, stepper=stepper, callback=watch)
    assert 0.9 < max(peaks) <= 1 + excess
    assert np.diff(energies).max() < 1e-7 * energies[0]
    assert energies[-1] < energies[0] / 2


def largest_jump(cells, horizon):
    op = operator(nd.Grid((cells, 2), spacing=2 * np.pi / cells), horizon)
    return np.abs(np.diff(nd.solve(op, lambda x: np.sin(x[0]), 20, reaction=double_well).u.T)).max()


def test_a_flat_interface_keeps_a_jump_under_a_wide_horizon_only():
    coarse, fine = largest_jump(256, 0.8), largest_jump(512, 0.8)
    assert coarse == pytest.approx(JUMP, abs=0.015)
    # The cells beside the interface lie half a cell from it, which is an error of first order.
    assert 2 * fine - coarse == pytest.approx(JUMP, abs=0.002)
    assert largest_jump(512, 0.2) < 0.6 * largest_jump(256, 0.2)
