"""`steady` on the ranks of a communicator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, overload

from .._support import checks
from .._support.types import Initial, Reaction, SpeciesReaction
from ..errors import DivergenceError
from ..grid import Grid
from ..operator import Operator
from ..solution import Solution, SpeciesSolution
from ..steady import record_steady
from ..steppers.species import Model
from ..steppers.steady.search import DEFAULT_RTOL, checked_rtol
from ._launch import require_same, warn_if_unjoined
from ._scatter import gathered, own_data, with_joint_cost
from ._slab import SlabSystem
from ._team import together


@overload
def steady(
    op: Operator | Grid,
    u0: Initial,
    *,
    reaction: Reaction | None = ...,
    rtol: float = ...,
    comm: Any = ...,
    gather: bool = ...,
) -> Solution | None: ...


@overload
def steady(
    op: Mapping[str, Operator | Grid],
    u0: Mapping[str, Initial],
    *,
    reaction: SpeciesReaction | None = ...,
    rtol: float = ...,
    comm: Any = ...,
    gather: bool = ...,
) -> SpeciesSolution | None: ...


def steady(
    op: Model,
    u0: Initial | Mapping[str, Initial],
    *,
    reaction: Reaction | SpeciesReaction | None = None,
    rtol: float = DEFAULT_RTOL,
    comm: Any = None,
    gather: bool = True,
) -> Solution | SpeciesSolution | None:
    """`nldiff.steady`, with each rank of `comm` taking a slab of axis 0.

    Parameters
    ----------
    op : Operator, Grid or dict
        Made on the whole grid, as in `nldiff.mpi.solve`.
    u0 : array_like, callable or dict
        The start, as in `nldiff.mpi.solve`.
    reaction : callable, optional
        ``f(t, x, u)`` on this rank's slab. It may not change with `t`.
    rtol : float
        The bound on the residual, as in `nldiff.steady`.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work; by default all.
    gather : bool
        If true, rank 0 gets the whole solution. If false, each rank gets its slab, on a grid with
        the slab's coordinates, and none holds the whole field.

    Returns
    -------
    Solution, SpeciesSolution or None
        None on the ranks other than 0, if `gather` is true.

    Examples
    --------
    >>> import nldiff.mpi
    >>> op = nd.Operator(nd.Grid(100), nd.Fractional(0.5), boundary=nd.Dirichlet(0))
    >>> sol = nldiff.mpi.steady(op, 0.0, reaction=lambda t, x, u: 1.0)
    >>> if sol is not None:
    ...     print(round(sol.u.max(), 1))
    0.5
    """
    with together(comm) as team:
        if comm is None:
            warn_if_unjoined(team)
        gather, rtol = checks.flag("gather", gather), checked_rtol(rtol)
        require_same(team, species=list(op) if isinstance(op, Mapping) else None)
        system = SlabSystem(team, op, reaction)
        require_same(team, grid=system.grid, rtol=rtol, gather=gather)
        slab, failure = record_steady(system, system.slab, own_data(system, u0), rtol)
        slab = with_joint_cost(team, slab)
        solution = gathered(system, slab) if gather else slab
    if failure is not None:
        raise DivergenceError(failure, solution or slab)
    return solution
