"""Probes of a state: its sizes, and the reaction's derivatives by finite differences."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.native import core
from .._support.types import Field, Mask
from .method import Point
from .system import System

# A cell is perturbed as if its value were at least this share of the species' largest. Smaller
# perturbations would drown in the round-off of the reaction's other terms.
LEAST_RELATIVE_VALUE = 1e-3


def magnitudes(system: System, state: Field) -> list[float]:
    """Each species' largest absolute value, or 1 for a field of zeros."""
    return [system.team.largest(u) or 1.0 for u in state]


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
    derivatives = np.empty((len(state), *state.shape), state.dtype)
    for j, moved, terms in _perturbed_reactions(system, t, state, uniform):
        for i, term in enumerate(terms):
            core.difference_quotient(derivatives[i, j], term, point.reaction[i], moved, state[j])
            system.species[i].zero_outside(derivatives[i, j])
    return derivatives


def own_derivatives(
    system: System, t: float, point: Point, uniform: bool = True, only: Sequence[int] | None = None
) -> Field:
    """∂f/∂u of each species by itself, as a state. `only` these species are filled in."""
    assert point.reaction is not None
    state, derivatives = point.u, np.empty_like(point.u)
    for i, moved, terms in _perturbed_reactions(system, t, state, uniform, only):
        core.difference_quotient(derivatives[i], terms[i], point.reaction[i], moved, state[i])
        del moved, terms  # The next species' probe need not find these still held.
    return derivatives


def _perturbed_reactions(
    system: System, t: float, state: Field, uniform: bool, only: Sequence[int] | None = None
) -> Iterator[tuple[int, Field, Sequence[NDArray[Any]]]]:
    """For each species, its index, its perturbed field, and the reaction with that."""
    share = math.sqrt(np.finfo(state.dtype).eps)
    for index in range(len(state)) if only is None else only:
        moved, u = state.copy(), state[index]
        magnitude = system.team.largest(u) or 1.0
        # Upwards, since many reactions are not defined below zero.
        size = magnitude if uniform else np.maximum(np.abs(u), LEAST_RELATIVE_VALUE * magnitude)
        moved[index] += share * size
        system.species[index].zero_outside(moved[index])
        yield index, moved[index], system.react(t, moved)
