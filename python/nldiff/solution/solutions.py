"""The result of a run with one field, and of one with several species."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from .._support import checks
from .._support.types import Field, Float64, Mask
from ..grid import Grid
from .result import Result
from .stats import Stats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """The result of a run, as `solve` and `load` return it.

    Attributes
    ----------
    grid : Grid
        The grid of the fields.
    u : numpy.ndarray
        The last field.
    t : float
        The time of `u`. It is `t_end`, unless the run was stopped or diverged.
    times : numpy.ndarray
        The times of the saved frames, in increasing order.
    frames : numpy.ndarray
        The saved fields. ``frames[k]`` is the field at ``times[k]``.
    stats : Stats
        What the run cost.
    mask : numpy.ndarray or None
        True inside the domain, where the operator has a mask.
    name : str
        What plots call the field: the name of its species, or "u".
    time_units : str or None
        The unit of the times, such as "days since 2020-01-01", for plots and for the saved file.
        A case file gives it, or else ``dataclasses.replace``.

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
    >>> solution = nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0, save_at=[0.0, 0.5, 1.0])
    >>> solution.t, solution.frames.shape
    (1.0, (3, 50))
    """

    grid: Grid
    u: Field
    t: float
    times: Float64
    frames: Field
    stats: Stats
    mask: Mask | None = None
    name: str = "u"
    time_units: str | None = None

    def __repr__(self) -> str:
        return f"<Solution at t={self.t:g}: {len(self.times)} frames of shape {self.grid.shape}>"

    def _by_species(self) -> Mapping[str | None, Solution]:
        return {None: self}


class SpeciesSolution(Result, Mapping[str, Solution]):
    """The result of a run with species: a mapping from each name to its `Solution`.

    It has `save`, `plot` and `to_xarray` for all the species together.

    Parameters
    ----------
    species : dict of Solution
        The species by name, on one grid and with the same times.

    Attributes
    ----------
    grid, t, times, stats, time_units
        As in a `Solution`. The species share them.
    u, frames : dict of numpy.ndarray
        Each species' last field and saved fields. `u` can start another run.

    Examples
    --------
    >>> grid = nd.Grid(50)
    >>> ops = {"adults": nd.Operator(grid, nd.Gaussian(0.1)), "eggs": grid}
    >>> def reaction(t, x, u):
    ...     return {"adults": u["eggs"] - u["adults"], "eggs": u["adults"] - u["eggs"]}
    >>> sol = nd.solve(ops, {"adults": lambda x: x[0] < 0.5, "eggs": 0}, 1.0, reaction=reaction)
    >>> list(sol), sol["eggs"].frames.shape
    (['adults', 'eggs'], (2, 50))
    """

    # A mapping would compare its entries, and could not be hashed. A `Solution` does neither.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(self, species: Mapping[str, Solution]) -> None:
        entries = species.items() if isinstance(species, Mapping) else []
        if not entries or not all(
            isinstance(name, str) and name and isinstance(one, Solution) for name, one in entries
        ):
            raise TypeError(f"species must be a dict of Solutions by name, got {species!r}")
        self._species = {name: dataclasses.replace(one, name=name) for name, one in entries}
        first, *others = self._species.values()
        self.grid, self.t, self.times, self.stats = first.grid, first.t, first.times, first.stats
        self.time_units = first.time_units
        for other in others:
            same_times = other.t == self.t and np.array_equal(other.times, self.times)
            if other.grid != self.grid or not same_times:
                raise ValueError(
                    f"species {other.name!r} differs from {first.name!r} in its grid or its times; "
                    "take all species from one run"
                )

    @property
    def u(self) -> dict[str, Field]:
        """Each species' last field."""
        return {name: one.u for name, one in self.items()}

    @property
    def frames(self) -> dict[str, Field]:
        """Each species' saved fields."""
        return {name: one.frames for name, one in self.items()}

    def __getitem__(self, name: str) -> Solution:
        if name not in self._species:
            raise KeyError(f"there is no species {name!r}; {checks.suggest(str(name), self)}")
        return self._species[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._species)

    def __len__(self) -> int:
        return len(self._species)

    def __repr__(self) -> str:
        return (
            f"<SpeciesSolution of {', '.join(self)} at t={self.t:g}: "
            f"{len(self.times)} frames of shape {self.grid.shape}>"
        )

    def _by_species(self) -> Mapping[str | None, Solution]:
        return dict(self._species.items())


def join(fields: Mapping[str | None, Solution]) -> Solution | SpeciesSolution:
    """The result with these species, or with the single field that comes under None."""
    if None in fields:
        return fields[None]
    return SpeciesSolution({str(name): field for name, field in fields.items()})
