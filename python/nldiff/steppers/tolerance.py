"""The size of error that a step may make in one species.

The rules are in the core (cpp/bindings/tolerance.hpp), since they run at every step. This joins
them to a system and its team of processes.
"""

import math

import numpy as np

from .._support.native import core
from .._support.types import Field
from .system import NotFiniteError, System, join_bounds

# Empty space dilutes a mean, so no cell may err by more than this many rtol of the range.
# A reaction gets less, since steps at its limit of stability would overshoot its stable states.
CELL_FACTOR = 20.0
REACTION_CELL_FACTOR = 3.0
# The round-off of a field, in units of its last place.
ROUND_OFF = {4: 2.0, 8: 64.0}
LARGEST = core.largest_remembered
round_up = core.round_up


class Tolerance(core.Tolerance):
    """`rtol` and `atol`, as they apply to one species. `field` describes the present state."""

    def __init__(
        self, system: System, index: int, state: Field, rtol: float, atol: float | None
    ) -> None:
        species, limits = system.species[index], np.finfo(state.dtype)
        round_off = ROUND_OFF[state.itemsize] * float(limits.eps)
        reacts = system.reaction is not None and not species.has_cusp
        self._cell_factor = REACTION_CELL_FACTOR if reacts else CELL_FACTOR
        facts = core.SpeciesFacts(
            cells=species.cells,
            p=species.p,
            exterior=species.exterior,
            levels_out=species.levels_out,
            is_driven=system.is_driven,
            stays_non_negative=species.keeps_sign and not system.is_driven,
            decay_is_certain=not system.is_driven
            or (len(state) == 1 and not system.depends_on_time),
            round_off=round_off,
            tiny=float(limits.tiny),
            cell_factor=self._cell_factor,
        )
        super().__init__(rtol, atol, facts)
        self.rtol = rtol
        self._system, self._index, self._species = system, index, species
        self._cell_rtol = max(rtol, round_off)
        self.describe(state)

    def describe(self, state: Field) -> None:
        """Set `field` for a state that no step has led to."""
        bounds = self._system.passes.survey(self._index, state, state, state, 0.0)[:2]
        self.field = core.Survey(*join_bounds(self._system.team.share(bounds)))
        for _ in range(2):  # The first pass finds the mean, and the second the deviation from it.
            self.field = self.survey(state, state, state)

    def survey(self, state: Field, new: Field, error: Field) -> core.Survey:
        """This species in a new state. Raises `NotFiniteError` unless it is finite."""
        system = self._system
        sums = system.passes.survey(self._index, state, new, error, self.mean)
        field = self.join(system.team.share(sums))
        if field is None:
            raise NotFiniteError
        return field

    @property
    def level(self) -> float:
        """The value to which diffusion flattens the field: that outside the domain, or the mean."""
        return self._species.exterior[0] if self._species.exterior else self.mean

    def cellwise_error(self, u: Field, u_new: Field, estimate: Field) -> float:
        """The root mean square of error / (atol + rtol |u|), as in SciPy. Overwrites `estimate`."""
        team = self._system.team
        sizes = np.maximum(np.abs(u), np.abs(u_new))
        estimate /= self.allowed(self.field) + self._cell_rtol * sizes
        worst = team.max(np.abs(estimate).max())
        if not 0 < worst < math.inf:
            return worst
        estimate /= worst
        squares = team.sum(np.square(estimate, out=estimate).sum())
        return worst * max(math.sqrt(squares / self._species.cells), 1 / self._cell_factor)
