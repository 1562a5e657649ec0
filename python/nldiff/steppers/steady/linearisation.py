"""The matrix 1/τ − J for times τ so long that it is all but −J, and solves with it."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.types import Field, Float64
from ..method import Point
from ..stiff.diagnosis import Diagnosis
from ..stiff.jacobian import ShiftedJacobian, times
from ..stiff.krylov import Linear, NoConvergenceError, conjugate_gradients, gmres, norm
from .equation import Equation, per_species
from .freedom import Freedom
from .preconditioner import exchange_inverse

MOST_ITERATIONS = 400
# Without a symbol, conjugate gradients take about as many iterations as cells span the grid.
ITERATIONS_PER_ROW = 10
RESTART = 25


class Linearisation(ShiftedJacobian):
    """The whole Jacobian at a point, on the changes that `freedom` allows.

    `units` has a typical value of each species. With `is_source`, the reaction has no Jacobian.
    """

    def __init__(
        self,
        equation: Equation,
        diagnosis: Diagnosis,
        point: Point,
        tau: float,
        freedom: Freedom,
        units: Float64,
        is_source: bool = False,
    ) -> None:
        if is_source:
            point = Point(point.t, point.u, point.rhs, None)
        super().__init__(diagnosis, 0.0, point, tau)
        self._equation, self._freedom = equation, freedom
        self._units = per_species(units, point.u)
        species = self._system.species
        self._implicit = [index for index, each in enumerate(species) if each.terms]
        self._is_nonlocal = diagnosis.coupling > 0
        self.is_symmetric = len(species) == 1 and species[0].is_even and not self._is_nonlocal
        self.was_indefinite = False

    @property
    def local_growth(self) -> float:
        """A bound on the growth that a pointwise reaction can give, by Gershgorin's theorem."""
        if self._derivatives is None:
            return 0.0
        sizes, every = np.abs(self._derivatives), range(len(self._derivatives))
        for index in every:
            sizes[index, index] = self._derivatives[index, index]
        live, team = self._freedom.live, self._system.team
        # Each bound holds in its own norm: that of the largest value, or of the total.
        rows = np.einsum("ij...,j->i...", sizes, self._units.ravel()) / self._units
        bounds = (rows, sizes.sum(axis=0))
        if not all(species.is_even for species in self._system.species):
            bounds = bounds[1:]  # type: ignore[assignment]
        return min(team.max(sums.max(where=live, initial=-math.inf)) for sums in bounds)

    def inverse(self, b: Field, rtol: float) -> Field:
        """x with (1 − τJ) x = b, to a residual of `rtol` times b in the species' units."""
        team, freedom = self._system.team, self._freedom
        b = freedom.project(b.copy())
        if self.is_symmetric:
            most = MOST_ITERATIONS + ITERATIONS_PER_ROW * max(self._system.grid.shape)
            return conjugate_gradients(
                team, self._allowed_product, self._near_inverse, b, rtol, most, by_residual=True
            )
        b /= self._units
        if (size := float(self._equation.sizes(b).max())) == 0:
            return b
        b /= size

        def product(v: Field) -> Field:
            image = self._allowed_product(self._near_inverse(v * self._units))
            image /= self._units
            return image

        y = gmres(team, product, b, rtol * norm(team, b), MOST_ITERATIONS, RESTART)
        return self._near_inverse(y * (size * self._units))

    def any_inverse(self, b: Field, rtol: float) -> Field:
        """`inverse`, also where a symmetric matrix is not definite."""
        try:
            return self.inverse(b, rtol)
        except NoConvergenceError:
            if not self.is_symmetric:
                raise
        self.is_symmetric, self.was_indefinite = False, True
        return self.inverse(b, rtol)

    def _allowed_product(self, v: Field) -> Field:
        return self._freedom.project(self.product(v))

    def _near_inverse(self, residual: Field) -> Field:
        """Each cell's own small system, corrected by the symbol for what couples the cells."""
        smoothers, local = self._factors
        if len(residual) > 1:
            x = np.stack([smooth(row) for smooth, row in zip(smoothers, residual, strict=True)])
            x = times(local, x)
        elif local.size > 1:
            x = local * smoothers[0]((local * residual)[0])
        else:
            x = smoothers[0](residual[0])[None]
            x *= local**2
        return self._freedom.project(x)

    @cached_property
    def _factors(self) -> tuple[list[Linear], Any]:
        system, tau = self._system, self._tau
        smoothers, diagonals = [], []
        for index, species in enumerate(system.species):
            loss: Any = 0.0
            if self._derivatives is not None:
                loss = np.abs(self._derivatives[index, index])
            mean = system.team.sum(np.sum(loss)) / max(species.cells, 1)
            probed = None
            if self._is_nonlocal or index in self._differenced:
                probed = self._probed_symbol(index)
            smoother, diagonal = exchange_inverse(
                self._equation.parts[index], mean, 1 / tau, probed
            )
            smoothers.append(smoother)
            diagonals.append(diagonal)
        if len(smoothers) > 1:
            return smoothers, self._invert_locally(diagonals)
        # Half on each side keeps the preconditioner symmetric and definite.
        return smoothers, 1 / np.sqrt(np.asarray(1 + tau * (diagonals[0] + loss))[None])
