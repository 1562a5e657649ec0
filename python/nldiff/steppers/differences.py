"""Probes of a state: its sizes, and the reaction's derivatives by finite differences."""

import math

import numpy as np

from .._support.native import core
from .._support.types import Field, Mask
from .method import Point
from .system import System

# A cell is perturbed as if its value were at least this share of the species' largest. Smaller
# perturbations would drown in the round-off of the reaction's other terms.
LEAST_RELATIVE_VALUE = 1e-3


def magnitudes(system: System, state: Field) -> list[float]:
    """Each species' largest absolute value, or 1 for a field of zeros."""
    return [system.team.max(core.largest(u)) or 1.0 for u in state]


def probe_sizes(system: System, state: Field) -> list[float]:
    """The size of each species' perturbation, for a product with a Jacobian by differences."""
    share = float(np.finfo(state.dtype).eps) ** (1 / 3)
    return [share * size for size in magnitudes(system, state)]


def unevenness(system: System, index: int, values: Field) -> float:
    """The mean deviation of a field from its mean."""
    species = system.species[index]
    cells, inside = max(species.cells, 1), species.inside
    low, high = system.bounds(index, values)
    if low == high:  # The mean of equal values may differ from them by round-off.
        return 0.0
    mean = system.team.sum(values.sum(where=inside, dtype=np.float64)) / cells
    return system.team.sum(np.abs(values - np.float64(mean)).sum(where=inside)) / cells


def pattern(system: System, seed: int | None) -> Mask:
    """A fixed random half of the cells, which does not depend on how processes share them."""
    stream = np.random.PCG64(0 if seed is None else seed + 1)
    stream.advance(system.rows.start * math.prod(system.shape[1:]))
    chosen: Mask = stream.random_raw(system.shape) >= 2**63
    return chosen


def local_derivatives(system: System, t: float, point: Point, uniform: bool) -> Field:
    """∂f_i/∂u_j in each cell, as entry [i, j], with 0 where it is not finite.

    All cells are perturbed at once. A nonlocal reaction needs that to be `uniform`, and then these
    are the row sums of its Jacobian.
    """
    assert point.reaction is not None
    state = point.u
    share = math.sqrt(np.finfo(state.dtype).eps)
    derivatives = np.empty((len(state), *state.shape), state.dtype)
    for index, magnitude in enumerate(magnitudes(system, state)):
        moved, u = state.copy(), state[index]
        # Upwards, since many reactions are not defined below zero.
        size = magnitude if uniform else np.maximum(np.abs(u), LEAST_RELATIVE_VALUE * magnitude)
        np.add(u, share * size, out=moved[index], where=system.species[index].inside)
        change = system.stack(system.react(t, moved), state) - point.reaction
        np.divide(change, moved[index] - u, out=derivatives[:, index])
    derivatives[~np.isfinite(derivatives)] = 0
    return derivatives


def own_derivatives(system: System, t: float, point: Point, uniform: bool = True) -> Field:
    """∂f/∂u of each species by itself, as a state."""
    derivatives = local_derivatives(system, t, point, uniform)
    return np.stack([derivatives[index, index] for index in range(len(derivatives))])
