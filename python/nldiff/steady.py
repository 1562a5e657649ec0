"""Find the state that a run settles on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import overload

import numpy as np

from ._support.types import Initial, Reaction, SpeciesReaction
from .errors import DivergenceError
from .grid import Grid
from .operator import Operator
from .solution import Solution, SpeciesSolution
from .solve import make_solution
from .steppers.loop import initial_state
from .steppers.species import Model
from .steppers.steady.search import DEFAULT_RTOL, checked_rtol, search
from .steppers.system import System


@overload
def steady(
    op: Operator | Grid, u0: Initial, *, reaction: Reaction | None = ..., rtol: float = ...
) -> Solution: ...


@overload
def steady(
    op: Mapping[str, Operator | Grid],
    u0: Mapping[str, Initial],
    *,
    reaction: SpeciesReaction | None = ...,
    rtol: float = ...,
) -> SpeciesSolution: ...


def steady(
    op: Model,
    u0: Initial | Mapping[str, Initial],
    *,
    reaction: Reaction | SpeciesReaction | None = None,
    rtol: float = DEFAULT_RTOL,
) -> Solution | SpeciesSolution:
    r"""Solve op(u) + reaction(t, x, u) = 0 for the state that a run from `u0` settles on.

    That is a stable state, in whose basin `u0` lies. It has each mass that the equation conserves,
    and a species that is absent from an island stays so.

    Parameters
    ----------
    op : Operator, Grid or dict
        The exchange between cells, as in `solve`. The residual is that of the exact sum, whatever
        the scheme.
    u0 : array_like, callable or dict
        The start, as in `solve`. For float32 the work is done in float64, and the result rounded.
    reaction : callable, optional
        ``f(t, x, u)``, as in `solve`. Neither it nor the boundary data may change with `t`.
    rtol : float
        The residual to reach, as a share of the reaction at the result. The start plays no part in
        that bound.

    Returns
    -------
    Solution or SpeciesSolution
        Its `u` is the steady state, which is also its one frame, at t = 0. ``stats.method`` tells
        how it was found.

    Raises
    ------
    DivergenceError
        If no steady state is found, as when the run oscillates or grows for ever. The message has
        the residual, and `solution` the last state.
    ValueError
        If the reaction or the boundary data are seen to change with time.

    See Also
    --------
    solve : The run itself.

    Notes
    -----
    With its reaction f at the result, each species ends with

    .. math:: \|\operatorname{op}(u) + f\|_2 \le \mathrm{rtol} \cdot \|f\|_2.

    That can be out of reach: where f is zero, where round-off is larger, and where a slope is
    infinite or zero at the root, as for p < 2. The manual's page on steady states says what holds
    then.

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(100, length=10.0), nd.Gaussian(0.5), boundary=nd.Dirichlet(0))
    >>> sol = nd.steady(op, 1e-6, reaction=lambda t, x, u: u * (1 - u))
    >>> round(float(sol.u.max()), 3)
    1.0
    """
    system = System(op, reaction)
    solution, failure = record_steady(system, system.grid, u0, checked_rtol(rtol))
    if failure is not None:
        raise DivergenceError(failure, solution)
    return solution


def record_steady(
    system: System, grid: Grid, u0: Initial | Mapping[str, Initial], rtol: float
) -> tuple[Solution | SpeciesSolution, str | None]:
    """The solution on `grid`, and why it is no steady state if so."""
    end = search(system, initial_state(system, u0), rtol)
    times, frames = np.array([end.t]), end.u[:, None].copy()
    return make_solution(system, grid, end.t, end.u, times, frames, end.stats), end.failure
