"""For p < 2, the exchange as a sparse matrix with the weights w A(s) / s of the present state.

Nearly equal neighbours are tied together far more stiffly than the rest, and no symbol sees which
those are. Solving with this matrix is Kačanov's iteration, or iteratively reweighted least squares.
"""

import numpy as np

from ..._support.native import core
from ..._support.types import Field, Float64
from ...operator import Operator
from ..differences import local_derivatives
from ..method import Point
from ..stiff.krylov import Linear
from .equation import Equation
from .islands import Cells, jump

# The factors stay small for a stencil with at most this many weights, on at most this many cells in
# one, two and three dimensions. A wider stencil may have this many pairs of cells in all.
MOST_WEIGHTS = 50
MOST_CELLS = {1: 10**6, 2: 3 * 10**5, 3: 2 * 10**4}
MOST_PAIRS = 2 * 10**5
# A difference counts as at least this share of the largest value.
LEAST_DIFFERENCE = 1e-14
# This share of the diagonal is added, since a closed island would make the matrix singular.
SHIFT = 1e-13


def can_factorise(equation: Equation) -> bool:
    """Whether the one species has a cusp, and a matrix that is cheap to factorise."""
    system, (species,) = equation.system, equation.system.species
    stencils = [term._evaluator.stencil for term in species.terms]
    if not (species.has_cusp and species.is_non_negative) or system.team.size > 1:
        return False
    if any(stencil is None for stencil in stencils):
        return False
    weights = sum(stencil.size for stencil in stencils if stencil is not None)
    is_narrow = weights <= MOST_WEIGHTS and species.cells <= MOST_CELLS.get(len(system.shape), 0)
    return is_narrow or weights * species.cells <= MOST_PAIRS


def secant_inverse(equation: Equation, point: Point) -> Linear:
    """The inverse of the matrix at a point, with the reaction's slope on its diagonal."""
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import splu

    system, (species,) = equation.system, equation.system.species
    inside = np.broadcast_to(species.inside, system.shape)
    u, least = point.u[0][inside], LEAST_DIFFERENCE * (equation.sizes(point.u)[0] or 1.0)
    numbers = np.full(system.shape, -1)
    numbers[inside] = np.arange(u.size)

    def secants(term: Operator, differences: Float64) -> Float64:
        sizes = np.maximum(np.abs(differences), least)
        return term.range_kernel(sizes) / sizes

    diagonal, rows, columns, entries = np.zeros(u.size), [], [], []
    if point.reaction is not None:
        diagonal += np.abs(local_derivatives(system, 0.0, point, uniform=False)[0, 0][inside])
    linear = equation.parts[0].as_if_linear
    for term, twin in zip(species.terms, linear.homogeneous, strict=True):
        assert term._evaluator.stencil is not None
        weights = term.rate * core.dense_weights(term._evaluator.stencil)
        offsets = np.argwhere(weights) - np.array(weights.shape) // 2
        others = _neighbours(numbers, offsets, term)
        jumps, cells = np.nonzero((others >= 0) & (others != np.arange(u.size)))
        rows.append(cells)
        columns.append(others[jumps, cells])
        entries.append(weights[weights != 0][jumps] * secants(term, u[cells] - u[columns[-1]]))
        losses = np.maximum(-system.evaluate(twin, 0.0, inside.astype(np.float64))[inside], 0)
        diagonal += losses * secants(term, u - (species.exterior or [0.0])[0])
    places = np.concatenate(rows), np.concatenate(columns)
    links = coo_array((np.concatenate(entries), places), shape=(u.size, u.size))
    diagonal = (diagonal + links.sum(axis=1)) * (1 + SHIFT)
    matrix = (diags_array(np.where(diagonal > 0, diagonal, 1.0)) - links).tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def inverse(residual: Field) -> Field:
        result = np.zeros_like(residual)
        result[0][inside] = factors.solve(residual[0][inside])
        return result

    return inverse


def _neighbours(numbers: Cells, offsets: Cells, term: Operator) -> Cells:
    """For each offset and each numbered cell, the number of the cell there, or −1."""
    cells, exists = jump(term, np.argwhere(numbers >= 0), offsets)
    return np.where(exists, numbers.ravel()[cells], -1)
