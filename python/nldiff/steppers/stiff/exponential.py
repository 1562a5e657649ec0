"""Krogstad's exponential Runge-Kutta method, which takes the linear parts exactly.

With u' = L u + N(t, u), it replaces N by a parabola in time and integrates the rest by the
functions φ_k(dt L). It works on the change of u, so a steady state and an offset cost no accuracy.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Field
from ...operator import Operator
from ..method import Method, Stages
from ..tolerance import round_up
from .diagnosis import Diagnosis
from .krogstad import Row, weights
from .krylov import mix
from .propagators import Propagator, Scalar, Spectral, Sum, Terms
from .series import TAIL_ACCURACY, Damped, Polynomial, Rational, polynomial_limit

# Each series may err by this share of the step's tolerance.
SERIES_SHARE = 0.1
# One that is alone may err more if no mass can leave, since the field then outlasts its errors.
LONE_SERIES_SHARE = 0.5
# Only a run's first step starts flat, so its error does not add up. It may be rtol times the jump
# to the exterior, which is this share of the forecast.
FLAT_SERIES_SHARE = 5.0
# That holds while the step crosses at most this share of the jump.
FLAT_CROSSING = 2 / 3
# Where a step leaves a range of under this many such errors, it is retaken with far finer series.
FAINT = 300
# Those may err by this share of the tolerance.
FAINT_SHARE = 1e-8
# The error of a step is at most this share of the parabola's misfit at a quarter of the step.
MISFIT_SHARE = 0.4
# With no linear part it is at most this share.
EXPLICIT_MISFIT_SHARE = 0.2
# This share serves for a species that is held near a balance, as far as its errors fade.
BALANCED_MISFIT_SHARE = 0.04
# A linear part with radius · dt below this goes with N.
EXPLICIT_LIMIT = 2.7
# Beyond this radius · dt, a plain series would magnify the round-off of du/dt from step to step.
VAST_SPAN = 1e10
# Steps that differ by the round-off of the time share their tables.
SAME_STEP = 1e-12


class Exponential(Method):
    """It keeps the tables of its last step, for another of the same length."""

    name = "exponential Runge-Kutta 4(3)"
    error_order = 4
    growth_error = (1 / 120, 4)

    def __init__(self, diagnosis: Diagnosis) -> None:
        self._diagnosis, self._system = diagnosis, diagnosis.system
        system = self._system
        self._levels_out = not system.is_driven and all(
            species.levels_out and species.is_linear for species in system.species
        )
        self._dt = 0.0
        self._propagators: list[Propagator] = []
        self._shifts: list[float] = []

    @property
    def product_work(self) -> float:
        """The work of a counted product in the last step, in evaluations."""
        series = [p for p in self._propagators if isinstance(p, Polynomial | Rational)]
        return max(
            (propagator.product_work for propagator in series), default=Propagator.product_work
        )

    def _prepare(self, dt: float) -> None:
        if not math.isclose(dt, self._dt, rel_tol=SAME_STEP):
            self._propagators = []  # The old tables go before the new ones are made.
            self._shifts = [self._diagnosis.shift(i, dt) for i in range(len(self._system.species))]
            self._propagators = [self._propagator(i, dt) for i in range(len(self._shifts))]
            self._dt = dt

    def _propagator(self, index: int, dt: float) -> Propagator:
        diagnosis, shift = self._diagnosis, self._shifts[index]
        part = diagnosis.exponential_part(index)

        def functions(eigenvalues: NDArray[Any]) -> NDArray[Any]:
            if self._levels_out:
                return np.atleast_2d(np.expm1(dt * eigenvalues))
            return weights(dt * (eigenvalues + shift), dt)

        if part is None or (part.likely_radius * dt < EXPLICIT_LIMIT and not self._levels_out):
            return Scalar(functions)
        if diagnosis.has_tails(index):
            polynomial = Polynomial(part, functions, dt)
            polynomial.relative_accuracy = TAIL_ACCURACY
            return polynomial
        if part.exact_symbol is not None:
            return Spectral(functions, part.exact_symbol)
        if part.radius * dt > VAST_SPAN and not self._levels_out:
            return Damped(part, functions, dt)
        is_short = part.radius * dt < polynomial_limit(part)
        return (Polynomial if is_short else Rational)(part, functions, dt)

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        self._prepare(dt)
        step = _Step(stages, dt, self._propagators, self._shifts, self._diagnosis)
        u, estimate = step.levelling() if self._levels_out else step.forced()
        for species, propagator, row in zip(
            self._system.species, self._propagators, estimate, strict=True
        ):
            if propagator.excess:
                np.add(np.abs(row), propagator.excess, out=row, where=species.inside)
                propagator.excess = 0.0
        return u, estimate


class _Step:
    """One trial step. A list of sums has one for each species."""

    def __init__(
        self,
        stages: Stages,
        dt: float,
        propagators: Sequence[Propagator],
        shifts: Sequence[float],
        diagnosis: Diagnosis,
    ) -> None:
        self._stages, self._start, self._dt = stages, stages.start, dt
        self._propagators, self._shifts = propagators, shifts
        self._diagnosis = diagnosis
        self._system, self._invariants = stages.system, diagnosis.invariants
        # N holds these species' whole exchange. Of the others it holds the terms that are not in L,
        # and the inflow of those that are; each is kept with its value at the start.
        self.explicit = [i for i, p in enumerate(propagators) if isinstance(p, Scalar)]
        self._remainders: dict[int, tuple[list[Operator], Field]] = {}
        self._inflows: dict[int, tuple[list[Operator], Field]] = {}
        t = stages.time(self._start.t)
        for index, species in enumerate(self._system.species):
            if index not in self.explicit and (part := diagnosis.exponential_part(index)):
                u, others = self._start.u[index], [x for x in species.terms if x not in part.terms]
                if others:
                    self._remainders[index] = others, self._system.sum_of(others, t, u)
                if species.has_moving_exterior:
                    self._inflows[index] = part.terms, self._system.sum_of(part.terms, t, 0 * u)
        # The mass that the reaction makes, by Simpson's rule.
        self._gains: Any = 0.0
        if self._invariants and self._start.reaction is not None:
            self._gains = dt / 6 * self._invariants.masses(self._start.reaction)
        self._allow(SERIES_SHARE)

    def _allow(self, share: float) -> None:
        """Let each series from now on err by this share of the step's tolerance."""
        self._allowed = [share * allowed for allowed in self._stages.allowed]
        inexact = (index for index in range(len(self._allowed)) if index not in self.explicit)
        self._stages.truncation = {index: self._allowed[index] for index in inexact}

    def levelling(self) -> tuple[Field, Field]:
        """With no N, the change is (exp(dt L) − 1)(u − c) for a constant c that is steady.

        Unlike the general form, this has no round-off that grows with the step.
        """
        system, u = self._system, self._start.u
        bounds = [system.bounds(index, field) for index, field in enumerate(u)]
        spreads = [s.spread(*each) for s, each in zip(system.species, bounds, strict=True)]
        usual = LONE_SERIES_SHARE if all(s.is_closed for s in system.species) else SERIES_SHARE
        share = FLAT_SERIES_SHARE if all(low == high for low, high in bounds) else usual
        while True:
            self._allow(share)
            change = self._levelling_change([low for low, _ in bounds])
            if share == FAINT_SHARE:
                break
            left = [
                s.spread(*system.bounds(i, u[i] + change[i])) for i, s in enumerate(system.species)
            ]
            if np.less(left, np.multiply(FAINT * usual, self._stages.allowed)).any():
                share = FAINT_SHARE
            elif share > usual and self._crosses_most(change, spreads):
                share = usual
            else:
                break
            del change
        return self._end(change), np.zeros_like(change)

    def _crosses_most(self, change: Field, jumps: Sequence[float]) -> bool:
        """Whether a flat field's mean goes most of the way to its exterior."""
        system = self._system
        moved = system.sums(change)
        parts = zip(system.species, moved, jumps, strict=True)
        return any(abs(total) > FLAT_CROSSING * s.cells * jump for s, total, jump in parts)

    def _end(self, change: Field) -> Field:
        """The state after this change, once it has the right masses."""
        if self._invariants:
            self._invariants.restore(change, self._gains)
        change += self._start.u
        return change

    def _levelling_change(self, lows: Sequence[float]) -> Field:
        system, sums = self._system, []
        for index, (species, u) in enumerate(zip(system.species, self._start.u, strict=True)):
            level = sum(species.exterior or [lows[index]])
            offsets = u
            if level:
                offsets = np.subtract(u, level, out=np.zeros_like(u), where=species.inside)
            propagator, allowed = self._propagators[index], self._allowed[index]
            propagator.choose_precision(offsets, allowed)
            sums += propagator.add(offsets, [0], [None], allowed)
        return self._fields(sums)

    def forced(self) -> tuple[Field, Field]:
        start = self._start
        for propagator, rhs, allowed in zip(
            self._propagators, start.rhs, self._allowed, strict=True
        ):
            propagator.choose_precision(rhs, allowed)
        rows = [Row.START_TO_QUARTER, Row.START_TO_HALF, Row.START_TO_END]
        quarter, half, fourth = self._add(list(start.rhs), rows, [None] * 3)
        end = [total.copy() for total in fourth]
        rows = [Row.MIDDLE_TO_QUARTER, Row.MIDDLE_TO_END]

        second = self._mixed(self._change_of_forcing(1 / 2, half, weight=1 / 3))
        self._add(second, [*rows, Row.SECOND_TO_THIRD], [quarter, end, half])
        third = self._mixed(self._change_of_forcing(1 / 2, half, weight=1 / 3))
        del half
        self._add(third, [*rows, Row.THIRD_TO_FOURTH], [quarter, end, fourth])
        last = self._mixed(self._change_of_forcing(1, fourth, weight=1 / 6))
        del fourth
        self._add(last, [Row.FOURTH_TO_QUARTER, Row.FOURTH_TO_END], [quarter, end])

        misfits = self._change_of_forcing(1 / 4, quarter, weight=0)
        del quarter
        for index, terms in enumerate(misfits):
            terms += [(-3 / 8, second[index]), (-3 / 8, third[index]), (1 / 8, last[index])]
            share = self._misfit_share(index)
            terms[:] = [(share * factor, v) for factor, v in terms]
        misfit = self._mixed(misfits)
        del second, third, last, misfits, terms
        u = self._end(self._fields(end)) if self._invariants else self._fields(end, start.u)
        del end
        (estimate,) = self._add(misfit, [Row.START_TO_END], [None])
        return u, self._fields(estimate)

    def _misfit_share(self, index: int) -> float:
        share = EXPLICIT_MISFIT_SHARE if index in self.explicit else MISFIT_SHARE
        fading, allowed = self._diagnosis.fadings[index], self._stages.allowed
        if fading is None or not (self._shifts[index] and self._diagnosis.is_balanced[index]):
            return share
        passed = MISFIT_SHARE * fading.passed(allowed[index], allowed)
        return min(share, round_up(BALANCED_MISFIT_SHARE + passed))

    def _add(
        self, fields: Sequence[Field], rows: Sequence[int], sums: Sequence[Any]
    ) -> list[list[Sum]]:
        """Add the rows' functions of L, times the fields, onto lists of sums. None starts one."""
        lists = [[None] * len(fields) if totals is None else totals for totals in sums]
        for index, propagator in enumerate(self._propagators):
            old = [totals[index] for totals in lists]
            new = propagator.add(fields[index], rows, old, self._allowed[index])
            for totals, total in zip(lists, new, strict=True):
                totals[index] = total
        return lists

    def _fields(self, sums: Sequence[Sum], base: Field | None = None) -> Field:
        state = np.empty_like(self._start.u)
        for index, species in enumerate(self._system.species):
            first = None if base is None else base[index]
            self._propagators[index].write(sums[index], first, state[index], species.mask)
        return state

    def _mixed(self, forcings: Sequence[Terms]) -> list[Field]:
        """Each species' sum of terms, in the precision of its propagator."""
        parts = zip(self._propagators, forcings, self._system.species, strict=True)
        return [
            mix(propagator.precision, [c for c, _ in terms], [v for _, v in terms], species.mask)
            for propagator, terms, species in parts
        ]

    def _change_of_forcing(self, node: float, sums: Sequence[Sum], weight: float) -> list[Terms]:
        """N at a stage, less N at the start. `weight` is the stage's in Simpson's rule."""
        system, start = self._system, self._start
        t, state = start.t + node * self._dt, self._fields(sums, start.u)
        system.evaluations += 1
        growth = [] if start.reaction is None else self._stages.react(t, state)
        if self._invariants and growth and weight:
            masses = self._invariants.masses(system.stack(growth, state))
            self._gains = self._gains + weight * self._dt * masses
        forcings = []
        for index in range(len(state)):
            terms: Terms = []
            if growth:
                terms.append((1.0, np.ascontiguousarray(growth[index], state.dtype)))
            if index in self.explicit:
                if system.species[index].terms:
                    exchange = system.exchange_of(index, self._stages.time(t), state[index])
                    terms.append((1.0, exchange))
                terms.append((-1.0, start.rhs[index]))
            elif start.reaction is not None:
                terms.append((-1.0, start.reaction[index]))
            if shift := self._shifts[index]:
                terms += [(-shift, state[index]), (shift, start.u[index])]
            for parts, factor in ((self._remainders, 1), (self._inflows, 0)):
                if index in parts:
                    operators, first = parts[index]
                    now = system.sum_of(operators, self._stages.time(t), factor * state[index])
                    terms += [(1.0, now), (-1.0, first)]
            forcings.append(terms or [(0.0, state[index])])
        return forcings
