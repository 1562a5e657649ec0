"""What every result can do: be saved, drawn, or handed to xarray."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Float64
from ..grid import Grid
from ..io.results.classic import Layout
from ..io.results.names import Contents
from ..io.results.netcdf import AXES, result_contents, result_layout
from ..io.results.on_map import as_stored
from ..io.results.store import Store
from .stats import Stats

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

    from .solutions import Solution


class Result(ABC):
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
        >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
        >>> solution = nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0, save_at=[0.0, 0.5, 1.0])
        >>> solution.plot().savefig("profiles.png")
        """
        from ..plotting import Series, plot_frames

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
