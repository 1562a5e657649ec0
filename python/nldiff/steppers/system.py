"""The equation du/dt = op(u, t) + f(t, x, u), as a stepper sees it."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support import checks
from .._support.introspection import reads_first_argument
from .._support.native import core
from .._support.team import Team
from .._support.types import Field
from ..boundary import Dirichlet
from ..operator import Operator
from ..operator.base import OnGrid, reaction_host
from ..operator.evaluator import Evaluator, joint_step
from ..schemes import Ptw
from .cells import Cells
from .species import Model, by_species

# A reaction that makes a new operator at each call must not fill the memory with their twins.
_MOST_EXACT_TERMS = 64


class NotFiniteError(Exception):
    """The field holds NaN or infinity. All processes of a team raise this together."""


def is_overflow(error: ValueError, u: ArrayLike) -> bool:
    """Whether an operator refused `u` because its values have left the range of numbers."""
    return isinstance(error.__context__, OverflowError) or not np.isfinite(u).all()


class System(Cells):
    """The species' exchange and their reaction, on the cells of this process.

    `mpi/` replaces the methods that reach an operator.
    """

    def __init__(self, op: Model, reaction: Any = None, team: Team | None = None) -> None:
        super().__init__(op, team or Team())
        if reaction is not None:
            checks.function("reaction", reaction, "f(t, x, u)")
        self.reaction = reaction
        self.evaluations = 0
        self._exact: dict[Operator, Operator] = {}
        self._is_exact = False
        # Until the first state has been evaluated, a NaN in the reaction is the user's mistake.
        self.forgives_overflow = False

    @cached_property
    def is_driven(self) -> bool:
        """Whether anything but diffusion towards fixed values acts on the fields."""
        return self.reaction is not None or any(s.has_moving_exterior for s in self.species)

    @cached_property
    def reaction_reads_time(self) -> bool:
        return self.team.any(self.reaction is not None and reads_first_argument(self.reaction))

    @cached_property
    def timed_boundaries(self) -> list[tuple[int, Operator]]:
        """The terms whose Dirichlet data may depend on time, each with its species' index."""
        return [
            (index, term)
            for index, species in enumerate(self.species)
            for term in species.terms
            if self.team.any(
                any(
                    isinstance(side, Dirichlet)
                    and callable(side.value)
                    and reads_first_argument(side.value)
                    for side in term.boundary
                )
            )
        ]

    @cached_property
    def depends_on_time(self) -> bool:
        return self.reaction_reads_time or bool(self.timed_boundaries)

    @cached_property
    def passes(self) -> core.Passes:
        """The passes over a state, on as many threads as the operators have."""
        terms = [term for species in self.species for term in species.terms]
        threads = max((self.evaluator(term).threads for term in terms), default=1)
        return core.Passes([each.mask for each in self.species], math.prod(self.shape), threads)

    @cached_property
    def _direct_sums(self) -> list[core.Operator] | None:
        """The core's operator of each species, if a field is all that each of them needs."""
        if type(self).evaluate is not System.evaluate:
            return None
        sums = [
            species.terms[0]._evaluator._native
            for species in self.species
            if [type(term) for term in species.terms] == [Operator]
            and not species.has_moving_exterior
        ]
        return sums if len(sums) == len(self.species) else None

    def exchange(self, t: float, state: Field) -> Field:
        """The integral terms, as a new state."""
        self.evaluations += 1
        sums = self._direct_sums
        if sums is None and len(state) == 1:
            return self.exchange_of(0, t, state[0])[None]
        rhs = np.empty(state.shape, state.dtype)
        if sums is None:
            for index, u in enumerate(state):
                rhs[index] = self.exchange_of(index, t, u) if self.species[index].terms else 0
            return rhs
        try:
            if len(sums) == 1:
                sums[0].apply(state, rhs, None, None)
            else:
                for native, u, out in zip(sums, state, rhs, strict=True):
                    native.apply(u, out, None, None)
        except (core.NonFiniteField, OverflowError):
            raise NotFiniteError from None
        return rhs

    def exchange_of(self, index: int, t: float, u: Field) -> Field:
        """The integral term of one species, as a new array."""
        return self.sum_of(self.species[index].terms, t, u)

    def sum_of(self, terms: Sequence[Operator], t: float, u: Field) -> Field:
        """The sum of some plain operators, as a new array."""
        if not terms:
            return np.zeros_like(u)
        total = self.evaluate(terms[0], t, u)
        for term in terms[1:]:
            total += self.evaluate(term, t, u)
        return total

    def evaluate(self, term: Operator, t: float, u: Field) -> Field:
        """One plain operator, on this process's cells."""
        try:
            return term(u, t)
        except ValueError as error:
            if is_overflow(error, u):
                raise NotFiniteError from None
            raise

    def exact(self, term: Operator) -> Operator:
        """A term under the exact sum, which is smooth in u and can be differenced."""
        if term not in self._exact:
            self._exact[term] = term if isinstance(term.scheme, Ptw) else term._with(scheme=Ptw())
        return self._exact[term]

    def with_exact_sums(self) -> "System":
        """A twin with its own count, whose operators are all exact, also those in the reaction."""
        twin = copy.copy(self)
        twin.species = tuple(map(copy.copy, self.species))
        for species in twin.species:
            species.terms = tuple(map(self.exact, species.terms))
        twin.evaluations, twin._is_exact = 0, True
        twin.__dict__.pop("_direct_sums", None)
        return twin

    def evaluator(self, term: Operator) -> Evaluator:
        """What runs a term on this process's cells."""
        return term._evaluator

    def react(self, t: float, state: Field) -> Sequence[NDArray[Any]]:
        """Each species' reaction term. Outside its mask it may hold anything.

        The arrays may be the reaction's own, so they are good only until the next call.
        """
        token = reaction_host.set(self)
        try:
            result = self.reaction(t, self.x, self.fields(state))
        except (OverflowError, FloatingPointError):
            if not self.forgives_overflow:
                raise
            return [np.broadcast_to(math.nan, self.shape)] * len(state)
        finally:
            reaction_host.reset(token)
        return self._checked_terms(result)

    def direct_calls(self) -> tuple[Any, ...] | None:
        """For a single field, what the core may call in place of `exchange` and `react`."""
        sums = self._direct_sums
        if sums is None or self.names:
            return None
        return sums[0].apply, self.reaction, self.x, self._checked_terms

    def _checked_terms(self, result: Any) -> Sequence[NDArray[Any]]:
        what = "the result of reaction(t, x, u)"
        if not self.names:
            return (self._reaction_term(what, result),)
        terms = zip(self.names, by_species(what, result, self.names), strict=True)
        return [self._reaction_term(f"{name!r} in {what}", term) for name, term in terms]

    def _reaction_term(self, name: str, result: Any) -> NDArray[Any]:
        if type(result) is np.ndarray and result.shape == self.shape and result.dtype.kind == "f":
            return result
        return checks.broadcast(name, result, self.shape)

    def add(self, state: Field, terms: Sequence[NDArray[Any]]) -> None:
        """Add what `react` gave to a state."""
        self.passes.add(state, terms, None)

    def rhs(self, t: float, state: Field, reaction_time: float | None = None) -> Field:
        """du/dt, as a new state."""
        rhs = self.exchange(t, state)
        if self.reaction is not None:
            self.add(rhs, self.react(t if reaction_time is None else reaction_time, state))
        return rhs

    def apply(self, term: OnGrid, u: ArrayLike, t: float) -> Field:
        """An operator that the reaction calls."""
        if self._is_exact and isinstance(term, Operator):
            if len(self._exact) > _MOST_EXACT_TERMS:
                self._exact.clear()
            term = self.exact(term)
        return self._call_in_reaction(term, u, t, convolves=False)

    def convolve(self, convolution: OnGrid, u: ArrayLike, t: float) -> Field:
        """A convolution that the reaction calls."""
        return self._call_in_reaction(convolution, u, t, convolves=True)

    def _call_in_reaction(self, called: OnGrid, u: ArrayLike, t: float, convolves: bool) -> Field:
        try:
            return self._call_on_cells(called, u, t, convolves)
        except NotFiniteError:
            # A trial step has overflowed. The stepper must see that as NaN, and try a shorter one.
            return np.full(np.shape(u), math.nan)

    def _call_on_cells(self, called: OnGrid, u: ArrayLike, t: float, convolves: bool) -> Field:
        try:
            return called._evaluator.convolve(u, t) if convolves else called._evaluator(u, t)
        except ValueError as error:
            if self.forgives_overflow and is_overflow(error, u):
                raise NotFiniteError from None
            raise

    def stable_dt(self, index: int, t: float, u: Field) -> float:
        """The longest Euler step that keeps the comparison principle for a species' exchange."""
        return joint_step([self._term_stable_dt(term, t, u) for term in self.species[index].terms])

    def _term_stable_dt(self, term: Operator, t: float, u: Field) -> float:
        evaluator = term._evaluator
        return evaluator.stable_dt(*evaluator.value_range(u, t))

    def exchange_rate(self, term: Operator) -> float:
        """The largest total weight of a cell's neighbours, times the term's rate."""
        return term.rate * self.team.max(self.evaluator(term).neighbour_mass)
