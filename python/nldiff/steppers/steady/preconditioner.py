"""Approximate inverses of the exchange, for solves over an unlimited time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.native import core
from ..._support.types import Field, Float64
from ..stiff.jacobian import times
from ..stiff.krylov import Linear
from ..stiff.linear_part import LinearPart, damping
from ..stiff.symbol import Basis
from .capacitance import pinned_preconditioner

# An eigenvalue below this share of the largest is that of a constant, which the exchange keeps.
ZERO_SHARE = 1e-13
# From this Péclet number of the whole domain on, wind matters more than the kind of boundary.
WINDY = 10.0
# The mean reaction must be stable beside the exchange at this many wave numbers.
STABILITY_SAMPLES = 64


class SteadyPart(LinearPart):
    """Sines and cosines see only the even part of a kernel, so a windy axis gets Fourier modes."""

    def _bases(self, exact: bool) -> list[Basis]:
        bases = super()._bases(exact)
        return ["fourier" if windy else b for b, windy in zip(bases, self._windy, strict=True)]

    @cached_property
    def _windy(self) -> list[bool]:
        shape = self.system.shape
        drifts, spreads = np.zeros((2, len(shape)))
        for term in () if self.species.is_even else self.terms:
            if (stencil := term._evaluator.stencil) is not None:
                weights = term.rate * core.dense_weights(stencil)
                for axis, n in enumerate(weights.shape):
                    jumps, lines = np.arange(n) - n // 2, np.moveaxis(weights, axis, -1)
                    drifts[axis] += (lines @ jumps).sum()
                    spreads[axis] += (np.abs(lines) @ jumps**2).sum() / 2
        return list(np.abs(drifts) * shape > WINDY * spreads)


def exchange_inverse(
    part: LinearPart, loss: float, shift: float, other_symbol: Any = None
) -> tuple[Linear, float]:
    """About (a + d)(a − L)⁻¹ for a = loss + shift, and d, which is about the diagonal of −L.

    `other_symbol` is that of what couples the cells beside the linear terms.
    """
    symbol = part.symbol if other_symbol is None else part.symbol + other_symbol
    team = part.system.team
    diagonal = team.sum(-np.mean(np.real(symbol))) / team.size
    if not np.any(symbol):
        return np.copy, diagonal or part.radius / 2
    if loss == 0 or not part.species.is_closed:
        symbol = _without_zero(symbol)
    eigenvalues = (loss + shift - symbol) / (loss + shift + diagonal or 1.0)
    # The rim's sample would break the symmetries that keep neighbours exactly equal at a cusp.
    pinned = None if part.species.has_cusp else pinned_preconditioner(part, eigenvalues)
    return pinned or part.preconditioner(eigenvalues), diagonal


def coupled_inverse(
    parts: Sequence[LinearPart], mean: Float64, shift: float
) -> tuple[Linear, list[float]] | None:
    """As `exchange_inverse`, for species that a reaction with this `mean` Jacobian ties together.

    It is None if that reaction is unstable beside the exchange.
    """
    transform, team = max(parts, key=lambda part: part.radius).transform, parts[0].system.team
    symbols = [_without_zero(damping(part.symbol_in(transform))) for part in parts]
    rates = -np.stack(np.broadcast_arrays(*symbols), axis=-1)
    if team.any(rates.ndim == 1):
        return None
    modes, identity = rates.reshape(-1, len(parts)), np.eye(len(parts))
    ranks = np.geomspace(1, len(modes), STABILITY_SAMPLES).astype(int) - 1
    samples = modes[np.argsort(np.abs(modes).sum(axis=1))[ranks]]
    local = shift * identity - mean
    if team.any(np.linalg.eigvals(local + samples[..., None] * identity).real.min() <= 0):
        return None
    diagonals = [total / team.size for total in team.totals(modes.real.mean(axis=0))]
    gains = (local + np.diag(diagonals)) @ np.linalg.inv(local + rates[..., None] * identity)
    gains = np.ascontiguousarray(np.moveaxis(gains, (-2, -1), (0, 1)))

    def inverse(residual: Field) -> Field:
        spectra = times(gains, np.stack([transform.forward(row) for row in residual]))
        return np.stack([transform.backward(row) for row in spectra])

    return inverse, diagonals


def _without_zero(symbol: Any) -> Any:
    """The symbol with the box's constant mode, which nothing holds, like the slowest other."""
    sizes = np.abs(symbol)
    if not np.any(sizes):
        return symbol
    is_zero = sizes <= ZERO_SHARE * sizes.max()
    return np.where(is_zero, -sizes[~is_zero].min(), symbol)
