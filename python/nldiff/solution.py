"""What a run returns, and its way to and from a file."""

import dataclasses
import os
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
from .io.results.netcdf import AXES, ResultFile, result_layout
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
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

    def __repr__(self) -> str:
        return f"<Solution at t={self.t:g}: {len(self.times)} frames of shape {self.grid.shape}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `load` and xarray read.

        Parameters
        ----------
        path : str or os.PathLike
            The name of the file. An old file is replaced only when the new one is complete.

        See Also
        --------
        load : Reads the file back, and has an example.
        """
        expected = (len(self.times), *self.grid.shape)
        if self.frames.shape != expected or self.u.shape != self.grid.shape:
            raise ValueError(
                f"frames has shape {self.frames.shape} and u has {self.u.shape}, but the times "
                f"and the grid ask for {expected} and {self.grid.shape}"
            )
        fields: dict[str, Callable[[slice], ArrayLike]] = {
            name: values.__getitem__ for name, values in self._fixed_fields().items()
        }
        with Store.draft(path, self._layout(), self.grid, fields) as store:
            for t, frame in zip(self.times, self.frames, strict=True):
                store.append(t, frame)
            store.publish()

    def plot(self) -> "Figure":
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
        from .plotting import plot_frames

        if self._ends_on_a_frame():
            return plot_frames(self.grid, self.times, self.frames, self.mask)
        times = np.append(self.times, self.t)
        return plot_frames(self.grid, times, [*self.frames, self.u], self.mask)

    def to_xarray(self) -> "Dataset":
        """Give the frames labelled axes. This needs xarray.

        Returns
        -------
        xarray.Dataset
            What xarray would read from the saved file. It shares this solution's arrays.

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
        values: dict[str, Any] = {"time": self.times, "u": self.frames, **self._fixed_fields()}
        values.update((axis, x.ravel()) for axis, x in zip(AXES, self.grid.coords, strict=False))
        layout = self._layout()
        variables = {name: (v.dimensions, values[name]) for name, v in layout.variables.items()}
        return xarray.Dataset(variables, attrs=dict(layout.attributes))

    def _ends_on_a_frame(self) -> bool:
        if not len(self.times) or self.times[-1] != self.t:
            return False
        return np.array_equal(self.frames[-1], self.u, equal_nan=True)

    def _fixed_fields(self) -> dict[str, Field | Mask]:
        fields: dict[str, Field | Mask] = {} if self.mask is None else {"mask": self.mask}
        return fields if self._ends_on_a_frame() else {**fields, "u_last": self.u}

    def _layout(self) -> Layout:
        # The format has no 64-bit integers; doubles count exactly up to 2**53.
        attributes = {name: float(value) for name, value in self.stats.items()}
        last = not self._ends_on_a_frame()
        if last:
            attributes["t_last"] = float(self.t)
        dtype = checks.field_dtype(self.u.dtype)
        return result_layout(self.grid, dtype, attributes, mask=self.mask is not None, last=last)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a result that `Solution.save` or ``nldiff run`` wrote.

    Parameters
    ----------
    path : str or os.PathLike
        The name of the file. A run that was stopped, or is still going, gives its saved frames.

    Returns
    -------
    Solution
        The result, with all its frames in memory.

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
        require_memory(
            (len(result) + _WORKING_FIELDS) * result.grid.size * result.dtype.itemsize,
            f"loading the {len(result)} frames of {result.path}",
            "open it with xarray.open_dataset, which reads frames on demand",
        )
        t, u = result.last()
        frames = np.empty((len(result), *result.grid.shape), result.dtype)
        for index in range(len(result)):
            frames[index] = result[index]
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
            mask=result.mask(),
        )
