"""Makes a preconditioner on the box vanish at the edge of a mask that has Dirichlet data.

The box's inverse knows nothing of that edge, so the iterations would grow as the square root of the
cells across. Sources in some of the cells just outside the mask cancel it there. Their strengths
come from the capacitance matrix, which is the Green's function between those cells.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Field, Float64, Mask
from ..stiff.krylov import Linear
from ..stiff.linear_part import LinearPart

# It doubles the transforms, which pays only if the eigenvalues span at least this factor.
LEAST_CONDITION = 300.0
# The matrix has at most this many entries for each cell of the grid, and at most this many rows.
ENTRIES_PER_CELL = 1.5
MOST_SOURCES = 2500


def pinned_preconditioner(part: LinearPart, eigenvalues: Float64) -> Linear | None:
    """`part.preconditioner`, held at zero around the mask; None where that does not help."""
    mask, transform = part.species.mask, part.transform
    is_held = any(term._settings.held for term in part.species.terms)
    if mask is None or not is_held or set(transform.bases) != {"sine"}:
        return None
    if eigenvalues.max() < LEAST_CONDITION * eigenvalues.min() or not len(cells := _rim(mask)):
        return None
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    try:
        factor = cho_factor(_green(1 / eigenvalues, cells), overwrite_a=True, check_finite=False)
    except LinAlgError:
        return None
    on_box, places = part.preconditioner(eigenvalues, masked=False), tuple(cells.T)

    def precondition(residual: Field) -> Field:
        sources = residual.copy()
        sources[places] = -cho_solve(factor, on_box(residual)[places], check_finite=False)
        result = on_box(sources)
        part.species.zero_outside(result)
        return result

    return precondition


def _rim(mask: Mask) -> NDArray[np.intp]:
    """An even sample of the cells that share a face with the mask."""
    near = np.zeros_like(mask)
    for axis in range(mask.ndim):
        inside, grown = np.moveaxis(mask, axis, 0), np.moveaxis(near, axis, 0)
        grown[1:] |= inside[:-1]
        grown[:-1] |= inside[1:]
    sample = cells = np.argwhere(near & ~mask)
    most, block = min(math.sqrt(ENTRIES_PER_CELL * mask.size), MOST_SOURCES), 1
    while len(sample) > most:
        block += 1
        blocks = np.ravel_multi_index(tuple((cells // block).T), mask.shape)
        sample = cells[np.unique(blocks, return_index=True)[1]]
    return sample


def _green(gains: Float64, cells: NDArray[np.intp]) -> Float64:
    """Between these cells, the matrix that has these gains in the sine transform, by images."""
    import scipy.fft

    table = scipy.fft.dctn(np.pad(gains, (1, 0)), 1, overwrite_x=True)
    table /= math.prod(2 * n for n in gains.shape)
    matrix = np.zeros((len(cells), len(cells)))
    distances = []
    for i, n in zip(cells.T.astype(np.int32), gains.shape, strict=True):
        mirrored = i[:, None] + i + 1
        distances.append((np.abs(i[:, None] - i), np.minimum(mirrored, 2 * n - mirrored)))
    for images in itertools.product((0, 1), repeat=gains.ndim):
        values = table[tuple(pair[image] for pair, image in zip(distances, images, strict=True))]
        (np.subtract if sum(images) % 2 else np.add)(matrix, values, out=matrix)
    return matrix
