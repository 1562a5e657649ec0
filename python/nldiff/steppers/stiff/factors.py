"""A sparse factorisation of 1 − τJ, for walls that no symbol can precondition.

The matrix comes from a few products: cells that lie further apart than it reaches share one.
"""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from ..._support.types import Field
from ..differences import pattern
from ..system import System
from .krylov import Linear

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# The fill of the factors goes with the unknowns in a cross-section. Up to this many of those, and
# this many in all, it stays within a few hundred megabytes.
MOST_IN_SECTION = 1100
MOST_UNKNOWNS = 300_000
# A matrix that reaches further than this many cells is not sparse enough.
MOST_REACH = 3
# The matrix must give a product to this share.
MISFIT = 1e-3


def may_factorise(system: System) -> bool:
    """Whether the system is on one process, and small enough."""
    unknowns = len(system.species) * math.prod(system.shape)
    fits = unknowns <= MOST_UNKNOWNS and unknowns <= MOST_IN_SECTION * max(system.shape)
    return fits and system.team.size == 1


def factorise(
    system: System, product: Linear, like: Field, reach: int
) -> tuple[Linear, int] | None:
    """The inverse of `product` on states, and its reach, from `reach` on; None if it has none."""
    from scipy.sparse.linalg import splu

    if reach > MOST_REACH:
        return None
    probe = system.stack([pattern(system, index) - 0.3 for index in range(len(like))], like)
    image = product(probe).ravel()
    for tried in range(reach, MOST_REACH + 1):
        matrix = _assemble(system, product, like, tried)
        if np.linalg.norm(matrix @ probe.ravel() - image) <= MISFIT * np.linalg.norm(image):
            break
    else:
        return None
    try:
        # This ordering suits a symmetric pattern, and halves the fill of SuperLU's default.
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
    except RuntimeError:  # It is singular.
        return None
    return lambda b: system.stack(factors.solve(b.ravel().astype(float)).reshape(b.shape), b), tried


def _assemble(system: System, product: Linear, like: Field, reach: int) -> "csc_array":
    from scipy.sparse import csc_array

    shape, width = system.shape, 2 * reach + 1
    periods = [_period(n, width) for n in shape]
    colours = np.ravel_multi_index(tuple(np.indices(shape)), periods, mode="wrap")
    cells = np.arange(colours.size).reshape(shape)
    outside = np.flatnonzero([~np.broadcast_to(s.inside, shape) for s in system.species])
    rows, columns, values = [outside], [outside], [np.ones(len(outside))]
    # Each cell's neighbours, with every axis taken as periodic.
    offsets = list(itertools.product(*(range(-reach, min(width, n) - reach) for n in shape)))
    near = np.stack([np.roll(cells, offset, range(len(shape))).ravel() for offset in offsets])
    for index, species in enumerate(system.species):
        for colour in range(math.prod(periods)):
            impulses = np.zeros_like(like)
            impulses[index] = chosen = (colours == colour) & species.inside
            sources = np.flatnonzero(chosen)
            for other, response in enumerate(product(impulses)):
                entries = response.ravel()[near[:, sources]]
                neighbours, which = np.nonzero(entries)
                rows.append(other * cells.size + near[neighbours, sources[which]])
                columns.append(index * cells.size + sources[which])
                values.append(entries[neighbours, which])
    places = np.concatenate(rows), np.concatenate(columns)
    return csc_array((np.concatenate(values), places), shape=(like.size, like.size))


def _period(length: int, width: int) -> int:
    """The least that keeps cells of one colour `width` apart, also across a periodic end."""
    return next((p for p in range(width, length) if not 0 < length % p < width), length)
