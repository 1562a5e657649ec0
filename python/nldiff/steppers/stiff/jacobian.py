"""The matrix 1 − τJ of a linearly implicit step, which is applied and solved but never formed."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..._support.native import core
from ..._support.types import Field
from ..differences import local_derivatives, probe_sizes
from ..method import Point, combine
from ..species import is_linear
from .diagnosis import Diagnosis
from .factors import MOST_REACH, factorise, may_factorise
from .krylov import RESTART, Linear, NoConvergenceError, gmres, norm
from .linear_part import damping
from .pieces import Pieces
from .resolvent import chebyshev_iteration
from .series import TAIL_ACCURACY, Polynomial, polynomial_limit, polynomial_sums

# A term is left out of J while τ times its radius is below this. The method's order allows that.
EXPLICIT_LIMIT = 0.87
# The coupling shows only a part of its radius, so its limit is lower.
COUPLING_LIMIT = 0.2
# From this τ times radius on, a reaction is stiff enough to spoil the product of the two inverses.
STIFF_REACTION = 5.0
# A solve leaves at most this share of its first residual, however small that is.
LEAST_REDUCTION = 0.05
# A solve fails after this many iterations.
MOST_ITERATIONS = 120
# Behind walls it gives way to a sparse factorisation after this many.
PATIENT_ITERATIONS = 25
# There its plain residual, which bounds the error, may be this many times the error allowed.
MOST_RESIDUAL = 10.0
# If it is larger, the solve goes on until that should be this many times smaller than it must.
TIGHTENING = 3.0
# The accuracy of a series that stands for (1 − τL)⁻¹ in the preconditioner.
SMOOTHER_RTOL = 0.1
# In Jacobi's step, the diagonal of the exchange is taken as this share of its radius.
JACOBI_SHARE = 0.6
# A polynomial for (1 − τL)⁻¹ needs as many terms as one for the exponential of this many τ.
RESOLVENT_DURATION = 10


class ShiftedJacobian:
    """1 − τJ at a point. J holds the reaction, and each exchange that is stiff over the time τ."""

    def __init__(self, diagnosis: Diagnosis, t: float, point: Point, tau: float) -> None:
        self._diagnosis, self._system = diagnosis, diagnosis.system
        self._t, self._point, self._tau = t, point, tau
        count = len(point.u)
        self._implicit = [
            i for i in range(count) if tau * diagnosis.implicit_radius(i) > EXPLICIT_LIMIT
        ]
        self._is_nonlocal = tau * diagnosis.implicit_coupling > COUPLING_LIMIT
        self._derivatives = None
        if point.reaction is not None:
            self._derivatives = local_derivatives(self._system, t, point, diagnosis.coupling > 0)

    def losing_species(self) -> list[int]:
        """Those whose ∂f/∂u is nowhere positive."""
        derivatives, team = self._derivatives, self._system.team
        if derivatives is None:
            return []
        return [i for i in range(len(derivatives)) if team.max(derivatives[i, i].max()) <= 0]

    @cached_property
    def _local_inverse(self) -> Any:
        return self._invert_locally([0.0] * len(self._point.u))

    def solve(self, b: Field, allowed: list[float], restart: int = RESTART) -> Field:
        """x with (1 − τJ) x = b, to a root-mean-square error of `allowed` in each species."""
        if not self._implicit and not self._is_nonlocal:
            return times(self._local_inverse, b)
        system = self._system
        units = np.reshape(allowed, (-1,) + (1,) * len(system.shape))
        # With a unit that is not far below its values, no square of a species can overflow.
        sizes = np.reshape([system.team.largest(row) for row in b], units.shape)
        units = np.maximum(units, np.finfo(b.dtype).eps ** 2 * sizes).astype(b.dtype)

        diagnosis = self._diagnosis
        if diagnosis.factored_reach is None and self._has_walls and may_factorise(system):
            try:
                return self._iterate(b, units, PATIENT_ITERATIONS, restart)
            except NoConvergenceError:
                diagnosis.factored_reach = 1
        return self._iterate(b, units, MOST_ITERATIONS, restart)

    def _iterate(self, b: Field, units: Field, most_iterations: int, restart: int) -> Field:
        """The solution by GMRES, to a root-mean-square error of about `units`."""
        team = self._system.team
        factors = None if self._diagnosis.factored_reach is None else self._factors
        precondition = factors or self._precondition

        def product(v: Field) -> Field:
            image = precondition(self.product(v * units))
            image /= units
            return image

        first = precondition(b) / units
        unit = math.sqrt(sum(species.cells for species in self._system.species))
        size = norm(team, first)
        # Differences are only so accurate, and a solve cannot be more so.
        least = self._accuracy * size
        atol = max(min(unit, LEAST_REDUCTION * size), least)
        x = gmres(team, product, first, atol, most_iterations, restart)
        # A symbol takes the slow modes behind walls for fast ones, and hides their residual.
        while factors is None and self._has_blind_smoother:
            residual = times(self._local_inverse, b - self.product(x * units))
            residual /= units
            if (excess := norm(team, residual) / (MOST_RESIDUAL * unit)) <= 1:
                break
            del residual
            if not atol > least:
                raise NoConvergenceError
            atol = max(atol / (TIGHTENING * excess), least)
            x = gmres(team, product, first, atol, most_iterations, restart, x)
        x *= units
        return x

    @cached_property
    def _factors(self) -> Linear | None:
        diagnosis, reach = self._diagnosis, self._diagnosis.factored_reach
        assert reach is not None
        found = factorise(self._system, self.product, self._point.u, reach)
        diagnosis.factored_reach = MOST_REACH + 1 if found is None else found[1]
        return None if found is None else found[0]

    @cached_property
    def _has_walls(self) -> bool:
        diagnosis = self._diagnosis
        is_hidden = self._is_nonlocal and any(mask is not None for mask in diagnosis.hidden_masks)
        return is_hidden or any(diagnosis.parts[index].has_walls for index in self._smoothers)

    @cached_property
    def _has_blind_smoother(self) -> bool:
        """Whether there are walls, and a smoother that rests on a symbol."""
        return self._has_walls and not all(map(self._has_series, self._smoothers))

    def _has_series(self, index: int) -> bool:
        """Whether a species' smoother is a series in L, which keeps to tails and sees walls."""
        diagnosis, part = self._diagnosis, self._diagnosis.parts[index]
        if self._is_nonlocal or index in self._differenced or not part.has_real_spectrum:
            return False
        is_short = part.is_narrow and self._tau * part.radius < polynomial_limit(part)
        return diagnosis.has_tails(index) or (part.has_walls and is_short)

    @cached_property
    def _accuracy(self) -> float:
        eps = float(np.finfo(self._point.u.dtype).eps)
        return eps ** (1 / 3) if self._is_nonlocal or self._differenced else math.sqrt(eps) / 10

    def product(self, v: Field) -> Field:
        """(1 − τJ) v."""
        image = self.reaction_product(v)
        for index in self._implicit:
            image[index] += self._exchange_product(index, v[index])
        return combine(v, [-self._tau], [image], out=image)

    def reaction_product(self, v: Field) -> Field:
        """The reaction's part of J v."""
        if self._derivatives is None:
            return np.zeros_like(v)
        if not self._is_nonlocal:
            return times(self._derivatives, v)
        system, (raised, base) = self._system, self._raised
        step = max(system.team.largest(row) / p for row, p in zip(v, self._probes, strict=True))
        if not step > 0:
            return v * step
        moved = combine(raised, [1 / step], [v])
        return combine(None, [step, -step], [system.stack(system.react(self._t, moved), v), base])

    @cached_property
    def _probes(self) -> list[float]:
        return probe_sizes(self._system, self._point.u)

    @cached_property
    def _raised(self) -> tuple[Field, Field]:
        """A state from which no perturbation goes below the point's, and the reaction there."""
        system, raised = self._system, self._point.u.copy()
        for species, row, probe in zip(system.species, raised, self._probes, strict=True):
            np.add(row, probe, out=row, where=species.inside)
        return raised, system.stack(system.react(self._t, raised), raised)

    @cached_property
    def _differenced(self) -> dict[int, Field]:
        """The exact sums of the nonlinear terms, for each implicit species that has such."""
        nonlinear = (i for i in self._implicit if not self._system.species[i].is_linear)
        return {index: self._nonlinear_exchange(index, self._point.u[index]) for index in nonlinear}

    def _nonlinear_exchange(self, index: int, u: Field) -> Field:
        system = self._system
        system.evaluations += 1
        terms = [term for term in system.species[index].terms if not is_linear(term)]
        sums = [system.evaluate(system.exact(term), self._t, u) for term in terms]
        return combine(None, [1.0] * len(sums), sums, out=sums[0])

    def _exchange_product(self, index: int, v: Field) -> Field:
        part = self._diagnosis.parts[index]
        image = part(v) if part.terms else np.zeros_like(v)
        if index in self._differenced:
            image += self._nonlinear_product(index, v)
        return image

    def _nonlinear_product(self, index: int, v: Field) -> Field:
        system, u = self._system, self._point.u[index]
        # A sum over differences goes with the field's range, and not with its offset.
        spread = system.species[index].spread(*system.bounds(index, u))
        eps = float(np.finfo(u.dtype).eps)
        probe = max(eps ** (1 / 2) * spread, eps ** (1 / 3) * self._probes[index])
        step = system.team.largest(v) / probe or 1.0
        return (self._nonlinear_exchange(index, u + v / step) - self._differenced[index]) * step

    def _invert_locally(self, rates: list[float]) -> Any:
        """In each cell the inverse of 1 + τ (rate − ∂f/∂u)."""
        diagonal, shape = [1 + self._tau * rate for rate in rates], self._system.shape
        if self._derivatives is None:
            inverse = np.diag(np.reciprocal(diagonal)).astype(self._point.u.dtype)
            return inverse.reshape(inverse.shape + (1,) * len(shape))
        inverse = np.empty_like(self._derivatives)
        core.invert_cells(self._derivatives, -self._tau, diagonal, inverse)
        return inverse

    def _precondition(self, residual: Field) -> Field:
        """The inverse of the reaction's local part, and then of what couples the cells."""
        x = times(self._local_inverse, residual)
        for index, smoother in self._smoothers.items():
            x[index] = smoother(x[index])
        if self._jacobi is not None:
            # Where the reaction is the stiffer, that product damps rough modes twice.
            x += times(self._jacobi, residual - self.product(x))
        return x

    @cached_property
    def _jacobi(self) -> Any:
        diagnosis = self._diagnosis
        if self._is_nonlocal or self._tau * diagnosis.reaction_radius < STIFF_REACTION:
            return None
        radii = [diagnosis.exchange_radius(index) for index in range(len(diagnosis.parts))]
        return self._invert_locally([JACOBI_SHARE * radius for radius in radii])

    @cached_property
    def _smoothers(self) -> dict[int, Linear]:
        every = range(len(self._point.u))
        return {i: self._smoother(i) for i in (every if self._is_nonlocal else self._implicit)}

    def _smoother(self, index: int) -> Linear:
        """About a (a − τL)⁻¹, where a is the least of the local part and L couples the cells."""
        system, part, local = self._system, self._diagnosis.parts[index], 1.0
        if self._derivatives is not None and len(self._derivatives) == 1:
            local = max(1 - self._tau * system.bounds(index, self._derivatives[0, 0])[1], 1.0)
        tau = self._tau / local
        if self._has_series(index) and self._diagnosis.has_tails(index):
            series = Polynomial(part, lambda z: 1 / (1 - tau * z[None]), RESOLVENT_DURATION * tau)
            series.relative_accuracy = math.sqrt(TAIL_ACCURACY)
            return lambda v: series.add(v, [0], [None], math.inf)[0].astype(v.dtype, copy=False)
        if self._has_series(index):
            terms = [chebyshev_iteration(tau * part.radius, SMOOTHER_RTOL)]

            def by_series(v: Field) -> Field:
                wide, unit = v.astype(np.float64, copy=False), system.team.largest(v) or 1.0
                x: Field = polynomial_sums(part, wide, unit, terms, [None], is_local=True)[0]
                return x

            return by_series
        symbol = part.symbol if index in self._implicit else 0.0
        if self._is_nonlocal or index in self._differenced:
            symbol = symbol + self._probed_symbol(index)
        span = tau * self._diagnosis.exchange_radius(index)
        smooth = part.rough_resolvent(np.atleast_1d(1 - tau * symbol), span)
        mask = self._diagnosis.hidden_masks[index] if self._is_nonlocal else None
        if mask is None or index in self._implicit:
            return smooth

        def leaks(v: Field) -> Field:
            state = np.zeros_like(self._point.u)
            state[index] = v
            local = 0.0 if self._derivatives is None else self._derivatives[index, index] * v
            flows: Field = tau * (self.reaction_product(state)[index] - local)
            return flows

        within = Pieces(system.team, mask, leaks).correct(lambda v: mask * smooth(v), 1.0)
        return lambda v: np.where(mask, within(v * mask), v)

    def _probed_symbol(self, index: int) -> Any:
        """The symbol of what is only differenced, from its response to an impulse in one cell."""
        system, u = self._system, self._point.u[index]
        # The cell is where that is stiffest, or the field most extreme, away from the edges.
        middle = tuple(slice(n // 4, n - n // 4) for n in u.shape)
        if index in self._differenced:
            score = np.abs(self._differenced[index])
        else:
            score = np.abs(u - u.mean())
        inside = np.broadcast_to(system.species[index].inside, u.shape)
        if self._is_nonlocal and (mask := self._diagnosis.hidden_masks[index]) is not None:
            from scipy.ndimage import binary_erosion

            inside = binary_erosion(mask, iterations=MOST_REACH - 1)
            inside = inside if inside[middle].any() else mask
        score = np.where(inside, score, -1)[middle]
        cell = np.add(np.unravel_index(np.argmax(score), score.shape), [s.start for s in middle])
        impulse = np.zeros_like(self._point.u)
        impulse[(index, *cell)] = 1
        system.species[index].zero_outside(impulse[index])
        response = np.zeros_like(u)
        if self._is_nonlocal:
            response += self.reaction_product(impulse)[index]
        if index in self._differenced:
            response += self._nonlinear_product(index, impulse[index])
        reach = np.minimum(cell, np.subtract(u.shape, cell) - 1)
        weights = response[tuple(slice(c - r, c + r + 1) for c, r in zip(cell, reach, strict=True))]
        weights = (weights + np.flip(weights)).astype(np.float64) / 2
        return damping(self._diagnosis.parts[index].transform.symbol(weights))


def times(matrix: Field, v: Field) -> Field:
    """In each cell, a matrix over the species times their vector."""
    if matrix.shape[1:] == v.shape and matrix.dtype == v.dtype and v.dtype.kind == "f":
        product = np.empty(v.shape, v.dtype)
        core.multiply_cells(matrix, v, product)
        return product
    result: Field = matrix[:, 0] * v[0]
    for column in range(1, len(v)):
        result += matrix[:, column] * v[column]
    return result
