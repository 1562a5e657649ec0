"""The table of weights of a Pairwise kernel."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.limits import require_memory
from .._support.native import core
from .._support.types import Coords, Float64, Mask
from ..boundary import Side
from ..grid import Grid
from ..kernels import Pairwise
from .surroundings import Surroundings

_SMALLER = (
    "use a smaller radius or fewer cells, or a convolution kernel if J depends on y - x alone"
)


def half_offsets(kernel: Pairwise, grid: Grid, sides: tuple[Side, ...]) -> list[list[int]]:
    """One of each two opposite offsets within the radius."""
    radius = kernel.radius * (1 + 1e-12)
    reaches = [
        min(radius / h, n - 1 if side == "neumann" else math.inf)
        for h, n, side in zip(grid.spacing, grid.shape, sides, strict=True)
    ]
    require_memory(
        200 * math.prod(2 * r + 1 for r in reaches), f"the offsets of {kernel!r}", _SMALLER
    )
    axes = [np.arange(-int(r), int(r) + 1) for r in reaches]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, grid.ndim)
    later = offsets[len(offsets) // 2 + 1 :]
    within: list[list[int]] = later[np.linalg.norm(later * grid.spacing, axis=1) <= radius].tolist()
    return within


def pair_weights(
    kernel: Pairwise,
    offsets: list[list[int]],
    cells: Surroundings,
    rows: tuple[int, int],
    kernel_levels: int | None,
) -> Float64:
    """hᵈJ(x, x + offset) for each offset and each of the cells; 0 for the pairs not in use."""
    grid = cells.grid
    require_memory(
        8 * (len(offsets) + 8) * math.prod(cells.shape), f"the weights of {kernel!r}", _SMALLER
    )
    present = cells.present()
    own = np.zeros(cells.shape, bool)
    bounds = [rows, *((0, n) for n in grid.shape[1:])]
    own[
        tuple(slice(*np.searchsorted(i, b)) for i, b in zip(cells.indices, bounds, strict=True))
    ] = True
    weights = np.zeros((len(offsets), *cells.shape))
    largest = 0.0
    # Nearest first, so that round-off at the rim is judged by the weights in the middle.
    for k, offset in sorted(enumerate(offsets), key=lambda pair: math.hypot(*pair[1])):
        axes = list(zip(offset, cells.shape, strict=True))
        here = tuple(slice(max(-d, 0), max(n - max(d, 0), 0)) for d, n in axes)
        there = tuple(slice(max(d, 0), max(n - max(-d, 0), 0)) for d, n in axes)
        used = present[here] & present[there] & (own[here] | own[there])
        if used.any():
            weights[k][here] = _checked_values(kernel, cells, here, offset, used, largest)
            largest = max(largest, weights[k].max())
    if kernel_levels is not None and weights.any():
        centres = grid._centres(cells.indices)
        diagonal = _values(kernel, centres, centres, own & present)
        largest = max(weights.max(), diagonal.max(initial=0, where=np.isfinite(diagonal)))
        core.round_weights(weights, largest, kernel_levels)
    weights *= grid.cell_volume
    return weights


def _values(kernel: Pairwise, x: Coords, y: Coords, used: Mask) -> Float64:
    with np.errstate(all="ignore"):
        values = checks.broadcast("the result of func(x, y)", kernel.func(x, y), used.shape)
    return np.where(used, values, 0.0)


def _checked_values(
    kernel: Pairwise,
    cells: Surroundings,
    here: tuple[slice, ...],
    offset: list[int],
    used: Mask,
    largest: float,
) -> Float64:
    """J between the cells `here` and those at `offset` from them, if it is a valid kernel."""
    grid = cells.grid

    def ends(indices: list[NDArray[Any]]) -> tuple[Coords, Coords]:
        first = [index[part] for index, part in zip(indices, here, strict=True)]
        moved = [index + d for index, d in zip(first, offset, strict=True)]
        return grid._centres(first), grid._centres(moved)

    x, y = ends(cells.indices)
    values = _values(kernel, x, y, used)

    noise = 1e-9 * values.max(initial=largest, where=np.isfinite(values))

    def require(holds: Mask, problem: str, other: Float64 | None = None) -> None:
        if holds.all():
            return
        index = checks.first_index(~holds)
        at = [tuple(float(a.flat[i]) for a, i in zip(end, index, strict=True)) for end in (x, y)]
        found = f"func(x, y) is {values[index]:g} at x = {at[0]}, y = {at[1]}"
        raise ValueError(found + problem.format(other=None if other is None else other[index]))

    def require_equal(other: Float64, problem: str) -> None:
        require(np.abs(values - other) <= noise, problem, other)

    require(np.isfinite(values) & (values >= -noise), "; a kernel must be finite and non-negative")
    require_equal(
        _values(kernel, y, x, used),
        ", but {other:g} with the two swapped; J must be symmetric, as (J(x, y) + J(y, x)) / 2 is",
    )
    if "periodic" in cells.sides:
        require_equal(
            _values(kernel, *ends(cells.wrapped_indices), used),
            ", but {other:g} with both a period away; on a periodic axis J must be periodic, and "
            "must not jump at exactly a whole number of cells (let radius cut it off instead)",
        )
    return np.maximum(values, 0)
