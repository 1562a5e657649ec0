"""The cells that this process holds, and how the species' fields lie in a state."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._support.team import Team
from .._support.types import Field
from .species import Fields, Model, species_of

_Real = TypeVar("_Real", bound=np.floating[Any])


def read_only(u: NDArray[_Real]) -> NDArray[_Real]:
    view = u.view()
    view.setflags(write=False)
    return view


class Cells:
    """The species of a model, on this process's `rows` of their grid.

    Steppers work on a state: the fields of the species, stacked along a first axis. It is zero
    outside the masks, so that their arithmetic needs no mask.
    """

    def __init__(self, op: Model, team: Team) -> None:
        self.species = species_of(op)
        # The names of the species, or none for a single field.
        self.names = [species.name for species in self.species if species.name is not None]
        self.team = team
        self.grid = self.species[0].grid
        self.rows = self._own_rows()
        x = [read_only(axis) for axis in self.grid.coords]
        self.x = (x[0][self.rows], *x[1:])
        # The shape of one species' field.
        self.shape = tuple(axis.size for axis in self.x)
        for species in self.species:
            own = math.prod(self.shape)
            if species.mask is not None:
                species.mask = species.mask[self.rows]
                own = int(np.count_nonzero(species.mask))
            species.cells = int(self.team.sum(own))

    def _own_rows(self) -> slice:
        return slice(0, self.grid.shape[0])

    def fields(self, state: Field) -> Any:
        """What the user's functions get for a state, read-only."""
        if self.names:
            fields = read_only(state)
            return Fields(zip(self.names, fields, strict=True))
        field = state[0]
        field.setflags(write=False)
        return field

    def stack(self, terms: Sequence[NDArray[Any]], like: Field) -> Field:
        """What `react` gave, as a new state."""
        state = np.empty_like(like)
        for species, row, term in zip(self.species, state, terms, strict=True):
            row[...] = term
            species.zero_outside(row)
        return state

    def bounds(self, index: int, u: Field) -> tuple[float, float]:
        """The least and the greatest value in the domain; both NaN unless all are finite."""
        inside = self.species[index].inside
        low = float(u.min(where=inside, initial=math.inf))
        high = float(u.max(where=inside, initial=-math.inf))
        return join_bounds(self.team.share((low, high)))

    def sums(self, fields: Iterable[Field]) -> list[float]:
        """The sum of each field over the cells of all processes, in double precision."""
        return self.team.totals([field.sum(dtype=np.float64) for field in fields])


def join_bounds(parts: Sequence[Sequence[float]]) -> tuple[float, float]:
    """The bounds of a field from those of its parts, which come first in each entry."""
    if not all(-math.inf < part[0] and part[1] < math.inf for part in parts):
        return math.nan, math.nan
    low, high = min(part[0] for part in parts), max(part[1] for part in parts)
    return (low, high) if low <= high else (0.0, 0.0)
