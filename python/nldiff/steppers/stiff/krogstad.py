"""The weights of Krogstad's method, which are functions of the linear part L."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.native import core


class Row(IntEnum):
    """The functions of L that multiply du/dt at the start, and N's changes at the later stages."""

    START_TO_QUARTER = 0
    START_TO_HALF = 1
    START_TO_END = 2
    SECOND_TO_THIRD = 3
    THIRD_TO_FOURTH = 4
    MIDDLE_TO_QUARTER = 5
    MIDDLE_TO_END = 6
    FOURTH_TO_QUARTER = 7
    FOURTH_TO_END = 8


# Each row's multiples of dt φ₁, dt φ₂ and dt φ₃, each taken at these three shares of the step.
_SHARES = np.array([1 / 4, 1 / 2, 1])
_WEIGHTS = np.array(
    [
        [[1 / 4, 0, 0], [0, 0, 0], [0, 0, 0]],
        [[0, 1 / 2, 0], [0, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 1, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 2], [0, 0, 0]],
        [[0, 0, 0], [1 / 8, 0, 0], [-1 / 16, 0, 0]],
        [[0, 0, 0], [0, 0, 2], [0, 0, -4]],
        [[0, 0, 0], [-1 / 16, 0, 0], [1 / 16, 0, 0]],
        [[0, 0, 0], [0, 0, -1], [0, 0, 4]],
    ]
).reshape(len(Row), -1)


def phi(z: NDArray[Any]) -> NDArray[Any]:
    """φ₁, φ₂ and φ₃, where φ₀(z) = exp(z) and φ_(k+1)(z) = (φ_k(z) − 1/k!) / z."""
    values = np.empty((3, *z.shape), z.dtype)
    core.phi(z, values)
    return values


def weights(z: NDArray[Any], dt: float) -> NDArray[Any]:
    """The functions of `Row`, at z = dt λ."""
    values = phi(np.multiply.outer(_SHARES, z)).reshape(-1, len(z))
    rows: NDArray[Any] = np.einsum("ij,jk->ik", dt * _WEIGHTS, values)
    return rows
