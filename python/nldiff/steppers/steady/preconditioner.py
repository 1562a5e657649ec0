"""An approximate inverse of a species' exchange, for solves over an unlimited time."""

from typing import Any

import numpy as np

from ..stiff.krylov import Linear
from ..stiff.linear_part import LinearPart

# An eigenvalue below this share of the largest is that of a constant, which the exchange keeps.
ZERO_SHARE = 1e-13


def exchange_inverse(
    part: LinearPart, loss: float, shift: float, other_symbol: Any = None
) -> tuple[Linear, float]:
    """About (a + d)(a − L)⁻¹ for a = loss + shift, and d, which is about the diagonal of −L.

    `other_symbol` is that of what couples the cells beside the linear terms.
    """
    symbol = part.symbol if other_symbol is None else part.symbol + other_symbol
    sizes = np.abs(symbol)
    team = part.system.team
    diagonal = team.sum(np.mean(sizes)) / team.size
    if not np.any(sizes):
        return np.copy, diagonal or part.radius / 2
    eigenvalues = loss + shift - symbol
    if loss == 0:
        # Nothing holds the constant mode of the box, which is then no mode of the solution.
        is_zero = sizes <= ZERO_SHARE * sizes.max()
        eigenvalues[is_zero] += sizes[~is_zero].min()
    return part.preconditioner(eigenvalues / (loss + shift + diagonal)), diagonal
