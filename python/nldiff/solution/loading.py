"""Reads a saved result back."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from .._support.limits import require_memory
from ..io.results.netcdf import ResultFile, StoredField
from .solutions import Solution, join
from .stats import Stats

# Beside the frames, loading holds the last field, and two copies of the one that is being read.
_WORKING_FIELDS = 3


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
