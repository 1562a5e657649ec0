"""The equation on one rank's rows of the grid."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field, Reaction
from ..grid import Grid
from ..kernels import Pairwise
from ..operator import Operator
from ..operator.base import OnGrid, reaction_host
from ..operator.evaluator import Evaluator, Settings
from ..schemes import RR
from ..steppers.system import NotFiniteError, System, is_overflow
from ._halo import Halo
from ._team import MpiTeam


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
        rows, count = own_rows(team, settings.grid), settings.grid.shape[0]
        shared_threads = team.threads()
        settings = replace(settings, threads=settings.threads or shared_threads)
        self.evaluator = Evaluator(settings, rows=(rows.start, rows.stop))
        self.halo = Halo(team, count, np.arange(*self.evaluator.input_rows) % count)


class SlabSystem(System):
    """A `System` for this rank's rows. All ranks make theirs, and call it, together."""

    team: MpiTeam

    def __init__(self, team: MpiTeam, op: Operator, reaction: Reaction | None) -> None:
        super().__init__(op, reaction)
        if (
            isinstance(op.spatial, Pairwise)
            and isinstance(op.scheme, RR)
            and op.scheme.kernel_levels
        ):
            raise ValueError(
                f"{op.scheme!r} rounds a Pairwise kernel by its largest weight on the whole grid, "
                "which no rank sees; leave out kernel_levels"
            )
        self.team = team
        self.rows = own_rows(team, op.grid)
        self.x = (self.x[0][self.rows], *self.x[1:])
        self.mask = None if op.mask is None else op.mask[self.rows]
        self._operator = _Part(team, op._settings)
        self._convolutions: dict[OnGrid, _Part] = {}

    @property
    def grid(self) -> Grid:
        """The slab as a grid of its own, with the coordinates that it has in the whole."""
        whole = self.op.grid
        origin = (whole.origin[0] + self.rows.start * whole.spacing[0], *whole.origin[1:])
        return Grid(self.shape, spacing=whole.spacing, origin=origin)

    def diffuse(self, t: float, u: Field) -> Field:
        self.evaluations += 1
        extended, value_range = self._extend(t, u)
        try:
            return self._operator.evaluator(extended, t, value_range)
        except ValueError as error:
            if not is_overflow(error, extended):
                raise
            # Other ranks may not have overflowed. They learn of it at the next exchange.
            return np.full_like(u, np.nan)

    def react(self, t: float, u: Field) -> Any:
        token = reaction_host.set(self)
        try:
            return super().react(t, u)
        except ValueError as error:
            if "shape" not in str(error):
                raise
            raise ValueError(
                f"{str(error).strip()}; under MPI the reaction gets a slab of shape {u.shape}, so "
                "make its arrays from x"
            ) from error
        finally:
            reaction_host.reset(token)

    def stable_dt(self, t: float, u: Field) -> float:
        _, value_range = self._extend(t, u)
        return min(self.team.share(self._operator.evaluator.stable_dt(*value_range)))

    def exchange_rate(self) -> float:
        return self.op.rate * self.team.max(self._operator.evaluator.neighbour_mass)

    def apply(self, term: OnGrid, u: ArrayLike, t: float) -> Field:
        return term._evaluator(u, t)

    def convolve(self, convolution: OnGrid, u: ArrayLike, t: float) -> Field:
        part = self._convolutions.get(convolution)
        if part is None:
            if convolution.grid != self.op.grid:
                raise ValueError(f"{convolution!r} must be on the operator's {self.op.grid!r}")
            part = _Part(self.team, convolution._settings)
            # A reaction that makes a new one at each call must not fill the memory.
            if len(self._convolutions) < 32:
                self._convolutions[convolution] = part
        return part.evaluator.convolve(part.halo.extend(checks.field("u", u, self.shape)), t)

    def _extend(self, t: float, u: Field) -> tuple[Field, tuple[float, float]]:
        """The rows that the sums read, and the range of values in all ranks' sums."""
        extended = self._operator.halo.extend(u)
        try:
            seen = self._operator.evaluator.value_range(extended, t)
        except ValueError as error:
            if not is_overflow(error, extended):
                raise
            seen = (-math.inf, math.inf)
        lows, highs = zip(*self.team.share(seen), strict=True)
        if max(highs) - min(lows) == math.inf:
            raise NotFiniteError
        return extended, (min(lows), max(highs))
