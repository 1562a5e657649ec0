"""The matrix 1/τ − J for times τ so long that it is all but −J, and solves with it."""

import math
from functools import cached_property

import numpy as np

from ..._support.types import Field, Float64
from ..method import Point
from ..stiff.diagnosis import Diagnosis
from ..stiff.jacobian import ShiftedJacobian, times
from ..stiff.krylov import Linear, NoConvergenceError, conjugate_gradients, gmres, norm
from .equation import Equation, per_species
from .freedom import Freedom
from .preconditioner import coupled_inverse, exchange_inverse

MOST_ITERATIONS = 400
# Without a symbol, conjugate gradients take about as many iterations as cells span the grid.
ITERATIONS_PER_ROW = 10
RESTART = 25
# The relative error of a derivative by differences.
DIFFERENCE_ERROR = 1e-7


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
        sizes = np.abs(self._derivatives) * (1 - DIFFERENCE_ERROR)
        for index in range(len(sizes)):
            sizes[index, index] = self._derivatives[index, index]
        live, team = self._freedom.live, self._system.team
        # Each bound holds in its own norm: that of the largest value, or of the total.
        rows = np.einsum("ij...,j->i...", sizes, self._units.ravel()) / self._units
        is_even = all(species.is_even for species in self._system.species)
        bounds = [sizes.sum(axis=0), rows] if is_even else [sizes.sum(axis=0)]
        return min(team.max(sums.max(where=live, initial=-math.inf)) for sums in bounds)

    def inverse(self, b: Field, rtol: float) -> Field:
        """x with (1 − τJ) x = b, to a residual of `rtol` times b in the species' units."""
        team, freedom = self._system.team, self._freedom
        b = freedom.project(b.copy())
        if self.is_symmetric:
            most = MOST_ITERATIONS + ITERATIONS_PER_ROW * max(self._system.grid.shape)
            return conjugate_gradients(
                team, self._allowed_product, self._near_inverse, b, rtol, most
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
        return self._freedom.project(self._preconditioner(residual))

    @cached_property
    def _preconditioner(self) -> Linear:
        """Each cell's own small system, corrected by the symbol for what couples the cells."""
        count = len(self._point.u)
        if count == 1:
            smooth, diagonal = self._exchange_inverse(0)
            if self._derivatives is None:
                return lambda residual: smooth(residual[0])[None] / (1 + self._tau * diagonal)
            # Half on each side keeps the preconditioner symmetric and definite.
            half = (1 + self._tau * (diagonal + np.abs(self._derivatives[0]))) ** -0.5
            return lambda residual: half * smooth((half * residual)[0])
        if (found := self._coupled_inverse()) is None:
            smoothers, diagonals = zip(*map(self._exchange_inverse, range(count)), strict=True)
            found = (
                lambda v: np.stack([each(row) for each, row in zip(smoothers, v, strict=True)]),
                list(diagonals),
            )
        couple, local = found[0], self._invert_locally(found[1])
        return lambda residual: times(local, couple(residual))

    def _mean(self, index: int, values: Field) -> float:
        return self._system.team.sum(values.sum()) / max(self._system.species[index].cells, 1)

    def _exchange_inverse(self, index: int) -> tuple[Linear, float]:
        loss, probed = 0.0, None
        if self._derivatives is not None:
            loss = self._mean(index, np.abs(self._derivatives[index, index]))
        if self._is_nonlocal or index in self._differenced:
            probed = self._probed_symbol(index)
        return exchange_inverse(self._equation.parts[index], loss, 1 / self._tau, probed)

    def _coupled_inverse(self) -> tuple[Linear, list[float]] | None:
        if self._derivatives is None or self._is_nonlocal or self._differenced:
            return None
        mean = [[self._mean(i, each) for each in row] for i, row in enumerate(self._derivatives)]
        return coupled_inverse(self._equation.parts, np.array(mean), 1 / self._tau)
