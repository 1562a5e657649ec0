"""The equation on one rank's rows of the grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._support import checks
from .._support.types import Field
from ..grid import Grid
from ..kernels import Pairwise
from ..operator import Operator
from ..operator.base import OnGrid
from ..operator.evaluator import Evaluator, Settings
from ..schemes import FFT, RR
from ..steppers.species import Model
from ..steppers.system import NotFiniteError, System, is_overflow
from ._halo import Halo
from ._team import MpiTeam

# A reaction that makes a new convolution at each call must not fill the memory with them.
_MOST_PARTS = 48


def own_rows(team: MpiTeam, grid: Grid) -> slice:
    """This rank's rows of axis 0."""
    if team.size > grid.shape[0]:
        raise ValueError(
            f"{team.size} ranks cannot share the {grid.shape[0]} rows of a grid of shape "
            f"{grid.shape}; use fewer ranks, or make the longest axis the first"
        )
    rows = team.rows(grid.shape[0])
    return slice(rows.start, rows.stop)


class _Part:
    """An operator or a convolution on this rank's rows, and the way to the rows that it reads."""

    def __init__(self, team: MpiTeam, settings: Settings) -> None:
        scheme = settings.scheme
        if (
            isinstance(settings.spatial, Pairwise)
            and isinstance(scheme, RR)
            and scheme.kernel_levels
        ):
            raise ValueError(
                f"{scheme!r} rounds a Pairwise kernel by its largest weight on the whole grid, "
                "which no rank sees; leave out kernel_levels"
            )
        rows, count = own_rows(team, settings.grid), settings.grid.shape[0]
        shared_threads = team.threads()
        settings = replace(settings, threads=settings.threads or shared_threads)
        self.evaluator = Evaluator(settings, rows=(rows.start, rows.stop))
        self.halo = Halo(team, count, np.arange(*self.evaluator.input_rows) % count)


class SlabSystem(System):
    """A `System` for this rank's rows. All ranks make theirs, and call it, together."""

    team: MpiTeam

    def __init__(self, team: MpiTeam, op: Model, reaction: Any) -> None:
        super().__init__(op, reaction, team)
        self._parts: dict[OnGrid, _Part] = {}
        for species in self.species:
            for term in species.terms:
                self._part(term)

    def _own_rows(self) -> slice:
        return own_rows(self.team, self.grid)

    @property
    def slab(self) -> Grid:
        """The slab as a grid of its own, with the coordinates that it has in the whole."""
        whole = self.grid
        origin = (whole.origin[0] + self.rows.start * whole.spacing[0], *whole.origin[1:])
        slab = Grid(self.shape, spacing=whole.spacing, origin=origin, crs=whole.crs)
        return slab if whole._map_unit is None else slab._as_map(whole._map_unit)

    def evaluator(self, term: Operator) -> Evaluator:
        return self._part(term).evaluator

    def evaluate(self, term: Operator, t: float, u: Field) -> Field:
        part = self._part(term)
        extended = part.halo.extend(u)
        try:
            return part.evaluator(extended, t, self._level_range(part, extended, t))
        except ValueError as error:
            if not is_overflow(error, extended):
                raise
            # Other ranks may not have overflowed. They learn of it at the next exchange.
            return np.full_like(u, np.nan)

    def react(self, t: float, state: Field) -> Sequence[NDArray[Any]]:
        try:
            return super().react(t, state)
        except ValueError as error:
            if "shape" not in str(error):
                raise
            raise ValueError(
                f"{str(error).strip()}; under MPI the reaction gets a slab of shape {self.shape}, "
                "so make its arrays from x"
            ) from error

    def _call_on_cells(self, called: OnGrid, u: ArrayLike, t: float, convolves: bool) -> Field:
        part = self._part(called)
        extended = part.halo.extend(checks.field("u", u, self.shape))
        try:
            if convolves:
                return part.evaluator.convolve(extended, t)
            return part.evaluator(extended, t, self._level_range(part, extended, t))
        except ValueError as error:
            if self.forgives_overflow and is_overflow(error, extended):
                raise NotFiniteError from None
            raise

    def _term_stable_dt(self, term: Operator, t: float, u: Field) -> float:
        part = self._part(term)
        value_range = self._value_range(part, part.halo.extend(u), t)
        return min(self.team.share(part.evaluator.stable_dt(*value_range)))

    def _part(self, called: OnGrid) -> _Part:
        part = self._parts.get(called)
        if part is None:
            if called.grid != self.grid:
                raise ValueError(f"{called!r} must be on the operator's {self.grid!r}")
            part = _Part(self.team, called._settings)
            if len(self._parts) < _MOST_PARTS * len(self.species):
                self._parts[called] = part
        return part

    def _level_range(self, part: _Part, extended: Field, t: float) -> tuple[float, float] | None:
        """The range for a scheme with levels. The others are spared that exchange."""
        has_levels = isinstance(part.evaluator.settings.scheme, RR | FFT)
        return self._value_range(part, extended, t) if has_levels else None

    def _value_range(self, part: _Part, extended: Field, t: float) -> tuple[float, float]:
        """The range of the values in all ranks' sums."""
        try:
            seen = part.evaluator.value_range(extended, t)
        except ValueError as error:
            if not (self.forgives_overflow and is_overflow(error, extended)):
                raise
            seen = (-math.inf, math.inf)
        lows, highs = zip(*self.team.share(seen), strict=True)
        if max(highs) - min(lows) == math.inf:
            raise NotFiniteError
        return min(lows), max(highs)
