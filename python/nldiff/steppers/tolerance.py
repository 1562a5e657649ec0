"""The size of error that a step may make in one species.

The rules are in the core (cpp/bindings/tolerance.hpp), since they run at every step. This joins
them to a system and its team of processes.
"""

import math

import numpy as np

from .._support.native import core
from .._support.types import Field
from .cells import join_bounds
from .system import NotFiniteError, System

# Empty space dilutes a mean, so no cell may err by more than this many rtol of the range.
CELL_FACTOR = 20.0
# A reaction gets less, since steps at its limit of stability would overshoot its stable states.
REACTION_CELL_FACTOR = 3.0
# Steps that are unstable ring, and a ringing that grows large costs more steps than it has saved.
# So no cell is held to a looser rtol than this, except at a cusp, whose chatter stays bounded.
LOOSEST_CELL_RTOL = 2.5e-3
# The round-off of a field, in units of its last place.
ROUND_OFF = {4: 2.0, 8: 64.0}
# The last two of the numbers that a survey gives.
_SUM_OF_ERRORS, _LARGEST_ERROR = -2, -1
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
        self._most_cell_looseness = math.inf if species.has_cusp else LOOSEST_CELL_RTOL / rtol
        self.describe(state)

    def describe(self, state: Field) -> None:
        """Set `field` for a state that no step has led to."""
        bounds = self._system.passes.survey(self._index, state, state, state, 0.0)[:2]
        self.field = core.Survey(*join_bounds(self._system.team.share(bounds)))
        for _ in range(2):  # The first pass finds the mean, and the second the deviation from it.
            self.field = self.survey(state, state, state)

    def survey(self, state: Field, new: Field, error: Field, looseness: float = 1.0) -> core.Survey:
        """This species in a new state, whose `error` counts `looseness` times less.

        Raises `NotFiniteError` unless the state is finite.
        """
        system = self._system
        sums = system.passes.survey(self._index, state, new, error, self.mean)
        most = self._most_cell_looseness
        sums[_SUM_OF_ERRORS] /= looseness
        sums[_LARGEST_ERROR] /= looseness if looseness < most else most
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
