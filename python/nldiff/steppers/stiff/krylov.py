"""Krylov solvers whose sums go through the team, so that they work on the slabs of MPI."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..._support.native import core
from ..._support.team import Team
from ..._support.types import Field, Mask
from ..method import combine
from ..system import NotFiniteError
from ..tolerance import round_up

Linear: TypeAlias = Callable[[Field], Field]

# GMRES keeps this many vectors. More would converge faster, at the cost of memory.
RESTART = 5
# It gives up after a cycle that leaves this share of the residual.
STAGNATION = 0.98
# Smaller Ritz values are lost in the round-off of a preconditioner in single precision.
LEAST_RITZ_VALUE = 1e-7


class NoConvergenceError(NotFiniteError):
    """A linear solve has failed. As after an overflow, a shorter step may do better."""


def mix(
    dtype: Any, factors: Sequence[float], terms: Sequence[Field], mask: Mask | None = None
) -> Field:
    """Σ factor · term for terms of either precision, as a new array that is 0 outside `mask`."""
    result = np.empty(terms[0].shape, dtype)
    core.mix(result, factors, list(terms), mask)
    return result


def inner(team: Team, a: Field, b: Field) -> float:
    return team.sum(core.inner(a, b))


def norm(team: Team, a: Field) -> float:
    return math.sqrt(inner(team, a, a))


@dataclass
class Spectrum:
    """What solves have shown of the least eigenvalue of a preconditioned matrix, up to 1.

    A symbol knows nothing of a mask's walls, so it takes the slow modes behind them for fast ones.
    """

    least: float = 1.0

    def include(self, lengths: Sequence[float], turns: Sequence[float]) -> None:
        """Take in the Ritz values of Lanczos's matrix, from the numbers of conjugate gradients."""
        inverse, turned = np.reciprocal(lengths), np.maximum(turns, 0)
        matrix = np.diag(inverse + np.append(0, turned * inverse[:-1]))
        matrix += np.diag(np.sqrt(turned) * inverse[:-1], -1)
        ritz = max(float(np.linalg.eigvalsh(matrix)[0]), LEAST_RITZ_VALUE)
        self.least = min(self.least, round_up(ritz))


def conjugate_gradients(
    team: Team,
    product: Linear,
    precondition: Linear,
    b: Field,
    rtol: float,
    most_iterations: int,
    spectrum: Spectrum | None = None,
) -> Field:
    """The solution of a symmetric positive definite system.

    It stops once the residual is `rtol` of b. With a `spectrum`, which it updates, it stops once
    the error is about `rtol` of the solution.
    """
    unit = team.largest(b)  # Squares of the values themselves might overflow.
    if unit == 0:
        return np.zeros_like(b)
    residual, x = b / unit, np.zeros_like(b)
    goal = rtol * norm(team, residual) if spectrum is None else 0.0
    lengths: list[float] = []
    turns: list[float] = []
    direction = precondition(residual)
    energy = inner(team, residual, direction)
    for _ in range(most_iterations):
        image = product(direction)
        curvature = inner(team, direction, image)
        if not curvature > 0:
            break
        length = energy / curvature
        combine(x, [length], [direction], out=x)
        combine(residual, [-length], [image], out=residual)
        if spectrum is None and norm(team, residual) <= goal:
            return np.multiply(x, unit, out=x)
        correction = precondition(residual)
        lengths.append(length)
        if spectrum is not None:
            size, goal = norm(team, correction), rtol * norm(team, x)
            if size <= spectrum.least * goal:
                spectrum.include(lengths, turns)
            if size <= spectrum.least * goal:
                # A step as long as the last needs no product, and removes much of the error.
                return combine(None, [unit, unit * min(length, 1.0)], [x, correction], out=x)
        # Polak and Ribière's formula tolerates a preconditioner in single precision.
        turn = -length * inner(team, correction, image) / energy
        turns.append(turn)
        energy = inner(team, residual, correction)
        direction = combine(correction, [turn], [direction], out=direction)
        del image, correction  # The next product is where the memory peaks.
    raise NoConvergenceError


def gmres(
    team: Team,
    product: Linear,
    b: Field,
    atol: float,
    most_iterations: int,
    restart: int = RESTART,
    guess: Field | None = None,
) -> Field:
    """The solution of a system that is near the identity, to a residual whose norm is `atol`."""
    x, size = b.copy() if guess is None else guess, math.inf
    while most_iterations > 0:
        residual = b - product(x)
        before, size = size, norm(team, residual)
        if size <= atol:
            return x
        if not size < STAGNATION * before:
            break
        residual /= size
        basis: list[Field] = [residual]
        hessenberg = np.zeros((restart + 1, restart))
        start = np.zeros(restart + 1)
        start[0] = size
        for k in range(restart):
            most_iterations -= 1
            image = product(basis[k])
            for j, vector in enumerate(basis):
                hessenberg[j, k] = inner(team, vector, image)
                combine(image, [-hessenberg[j, k]], [vector], out=image)
            hessenberg[k + 1, k] = norm(team, image)
            if not np.isfinite(hessenberg[k + 1, k]):
                raise NoConvergenceError
            small = hessenberg[: k + 2, : k + 1]
            weights = np.linalg.lstsq(small, start[: k + 2])[0]
            converged = np.linalg.norm(small @ weights - start[: k + 2]) <= atol
            if converged or hessenberg[k + 1, k] == 0:
                break
            image /= float(hessenberg[k + 1, k])
            basis.append(image)
        combine(x, weights.tolist(), basis[: len(weights)], out=x)
        if converged:
            return x
    raise NoConvergenceError
