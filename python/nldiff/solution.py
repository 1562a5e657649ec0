"""What a run returns, and its way to and from a file."""

from __future__ import annotations

import dataclasses
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._support import checks
from ._support.limits import require_memory
from ._support.types import Field, Float64, Mask
from .grid import Grid
from .io.results.classic import Layout
from .io.results.names import Contents
from .io.results.netcdf import AXES, ResultFile, StoredField, result_contents, result_layout
from .io.results.on_map import as_stored
from .io.results.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

# Beside the frames, loading holds the last field, and two copies of the one that is being read.
_WORKING_FIELDS = 3


@dataclass(frozen=True)
class Stats(Mapping[str, float]):
    """What a run cost. It is also a mapping, so ``stats.steps`` equals ``stats["steps"]``.

    Attributes
    ----------
    steps : int
        The number of accepted time steps.
    evaluations : int
        The number of evaluations of the operator, those of rejected steps included.
    cpu_seconds : float
        The processor time, summed over threads.
    wall_seconds : float
        The elapsed time.
    method : str
        The methods that took the steps, such as "Cash-Karp 5(4), exponential Runge-Kutta 4(3)". It
        is no entry of the mapping, and result files do not keep it.

    Examples
    --------
    >>> import nldiff as nd
    >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
    >>> nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0, stepper=nd.Euler(0.25)).stats.steps
    4
    """

    steps: int
    evaluations: int
    cpu_seconds: float
    wall_seconds: float
    method: str = dataclasses.field(default="", compare=False)

    def __getitem__(self, name: str) -> float:
        value: float = dataclasses.asdict(self)[name]
        return value

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in dataclasses.fields(self) if field.compare)

    def __len__(self) -> int:
        return len(list(iter(self)))


class _Result(ABC):
    """What the results of one field and of several species both do."""

    grid: Grid
    t: float
    times: Float64
    stats: Stats
    time_units: str | None

    @abstractmethod
    def _by_species(self) -> Mapping[str | None, Solution]:
        """Each species by name, or the single field under None."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `load` and xarray read.

        A result on a map is stored as (time, y, x) with NaN outside its mask, and a GIS shows it
        in place.

        Parameters
        ----------
        path : str or os.PathLike
            The name of the file. An old file is replaced only when the new one is complete.

        See Also
        --------
        load : Reads the file back.

        Examples
        --------
        >>> import nldiff as nd
        >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
        >>> nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0).save("result.nc")
        >>> nd.load("result.nc").t
        1.0
        """
        fields = self._by_species().values()
        expected = (len(self.times), *self.grid.shape)
        for field in fields:
            if field.frames.shape != expected or field.u.shape != self.grid.shape:
                raise ValueError(
                    f"frames has shape {field.frames.shape} and {field.name} has {field.u.shape}, "
                    f"but the times and the grid ask for {expected} and {self.grid.shape}"
                )
        contents, layout = self._declare()
        fixed: dict[str, Callable[[slice], ArrayLike]] = {
            name: array.__getitem__
            for name, array in self._arrays(contents, "mask", "last").items()
        }
        with Store.draft(path, layout, self.grid, fixed) as store:
            for index, t in enumerate(self.times):
                store.append(
                    t, (as_stored(self.grid, one.frames[index], one.mask) for one in fields)
                )
            store.publish()

    def plot(self) -> Figure:
        """Draw some frames from first to last: profiles in 1-D, maps in 2-D and slices in 3-D.

        Returns
        -------
        matplotlib.figure.Figure
            A figure that needs no display. A notebook shows it, and its ``savefig`` writes it.

        Examples
        --------
        >>> import nldiff as nd
        >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
        >>> solution = nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0, save_at=[0.0, 0.5, 1.0])
        >>> solution.plot().savefig("profiles.png")
        """
        from .plotting import Series, plot_frames

        ends = self._ends_on_a_frame()
        series = [
            Series(field.frames if ends else [*field.frames, field.u], field.mask, field.name)
            for field in self._by_species().values()
        ]
        times = self.times if ends else np.append(self.times, self.t)
        return plot_frames(self.grid, times, series, self.time_units)

    def to_xarray(self) -> Dataset:
        """Give the frames labelled axes. This needs xarray.

        Returns
        -------
        xarray.Dataset
            What xarray would read from the saved file. It shares this solution's arrays, unless
            that is on a map and has a mask. Its times stay numbers, whatever their units.

        Examples
        --------
        >>> import nldiff as nd
        >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
        >>> solution = nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0, save_at=[0.0, 0.5, 1.0])
        >>> solution.to_xarray().u.sel(time=0.5).dims
        ('x',)
        """
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray; get it with: pip install xarray") from None
        contents, layout = self._declare()
        arrays = self._arrays(contents, "frames", "mask", "last")
        values = {
            "time": self.times,
            **{name: as_stored(self.grid, a) for name, a in arrays.items()},
        }
        values.update((axis, x.ravel()) for axis, x in zip(AXES, self.grid.coords, strict=False))
        variables, coordinates = {}, []
        for name, declared in layout.variables.items():
            # On reading a file, xarray uses up these attributes.
            notes = {
                k: v for k, v in declared.attributes.items() if k not in ("dtype", "_FillValue")
            }
            coordinates += notes.pop("coordinates", "").split()
            variables[name] = (declared.dimensions, values.get(name, np.int32(0)), notes)
        return xarray.Dataset(variables, attrs=dict(layout.attributes)).set_coords(coordinates)

    def _ends_on_a_frame(self) -> bool:
        if not len(self.times) or self.times[-1] != self.t:
            return False
        fields = self._by_species().values()
        return all(np.array_equal(field.frames[-1], field.u, equal_nan=True) for field in fields)

    def _declare(self) -> tuple[Contents, Layout]:
        """The variables of the result's file, and its layout."""
        fields, last = self._by_species(), not self._ends_on_a_frame()
        # The format has no 64-bit integers; doubles count exactly up to 2**53.
        attributes = {name: float(value) for name, value in self.stats.items()}
        if last:
            attributes["t_last"] = float(self.t)
        dtype = checks.field_dtype(np.result_type(*(field.u for field in fields.values())))
        masked = {name: field.mask is not None for name, field in fields.items()}
        contents = result_contents(self.grid, masked, last)
        if not isinstance(units := self.time_units, str | None):
            raise TypeError(f'time_units must be text, such as "days", got {units!r}')
        return contents, result_layout(self.grid, dtype, attributes, contents, time_units=units)

    def _arrays(self, contents: Contents, *parts: str) -> dict[str, Any]:
        """These parts of all the fields, each under the name of its variable."""
        arrays = {}
        for name, field in self._by_species().items():
            own: dict[str, Any] = {"frames": field.frames, "mask": field.mask, "last": field.u}
            for part, variable in contents[name].items():
                if part in parts:
                    has_gaps = self.grid._is_map and field.mask is not None and part != "mask"
                    values = own[part]
                    arrays[variable] = np.where(own["mask"], values, np.nan) if has_gaps else values
        return arrays


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(_Result):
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
    >>> import nldiff as nd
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


class SpeciesSolution(_Result, Mapping[str, Solution]):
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


# With Any in place of SpeciesSolution, a program that reads a single field needs no cast.
def load(path: str | os.PathLike[str]) -> Solution | Any:
    """Read a result that `Solution.save` or ``nldiff run`` wrote.

    Parameters
    ----------
    path : str or os.PathLike
        The name of the file. A run that was stopped, or is still going, gives its saved frames.

    Returns
    -------
    Solution or SpeciesSolution
        The result, with all its frames in memory. On a map, axis 0 runs east as it did in the run,
        and the fields are NaN outside the mask.

    Raises
    ------
    ValueError
        If the file is damaged, or is no result of nldiff.
    MemoryLimitError
        If the frames do not fit. ``xarray.open_dataset`` reads them on demand.

    Examples
    --------
    >>> import nldiff as nd
    >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
    >>> solution = nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0, save_at=[0.0, 0.5, 1.0])
    >>> solution.save("result.nc")
    >>> nd.load("result.nc").times.tolist()
    [0.0, 0.5, 1.0]
    """
    with ResultFile(path) as result:
        cell_bytes = sum(field.dtype.itemsize for field in result.fields)
        require_memory(
            (len(result) + _WORKING_FIELDS) * result.grid.size * cell_bytes,
            f"loading the {len(result)} frames of {result.path}",
            "open it with xarray.open_dataset, which reads frames on demand",
        )
        return join({field.name: _load_field(result, field) for field in result.fields})


def _load_field(result: ResultFile, field: StoredField) -> Solution:
    t, u = field.last()
    frames = np.empty((len(result), *result.grid.shape), field.dtype)
    for index in range(len(result)):
        frames[index] = field[index]
    checkpoint = result.checkpoint()
    cost = result.attribute if checkpoint is None else checkpoint.__getitem__
    stats = Stats(
        steps=int(cost("steps")),
        evaluations=int(cost("evaluations")),
        cpu_seconds=float(cost("cpu_seconds")),
        wall_seconds=float(cost("wall_seconds")),
    )
    return Solution(
        grid=result.grid,
        u=u,
        t=t,
        times=result.times,
        frames=frames,
        stats=stats,
        mask=field.mask(),
        time_units=result.time_units,
    )
