"""Derivatives of the reaction, by finite differences."""

import math

import numpy as np

from .._support.types import Field
from .method import Point
from .system import System

# A cell is perturbed as if its value were at least this share of the species' largest. Smaller
# perturbations would drown in the round-off of the reaction's other terms.
LEAST_RELATIVE_VALUE = 1e-3


def magnitudes(system: System, state: Field) -> list[float]:
    """Each species' largest absolute value, or 1 for a field of zeros."""
    return [system.team.max(max(u.max(), -u.min())) or 1.0 for u in state]


def local_derivatives(system: System, t: float, point: Point) -> Field:
    """∂f_i/∂u_j in each cell, as entry [i, j], with 0 where it is not finite.

    All cells are perturbed at once. So for a nonlocal reaction these are the Jacobian's row sums.
    """
    assert point.reaction is not None
    state = point.u
    share = math.sqrt(np.finfo(state.dtype).eps)
    derivatives = np.empty((len(state), *state.shape), state.dtype)
    for index, magnitude in enumerate(magnitudes(system, state)):
        moved, u = state.copy(), state[index]
        # Upwards, since many reactions are not defined below zero.
        moved[index] += share * np.maximum(np.abs(u), LEAST_RELATIVE_VALUE * magnitude)
        change = system.stack(system.react(t, moved), state) - point.reaction
        np.divide(change, moved[index] - u, out=derivatives[:, index])
        for column in derivatives[:, index]:
            system.species[index].zero_outside(column)
    derivatives[~np.isfinite(derivatives)] = 0
    return derivatives
