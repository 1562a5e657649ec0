"""Errors and observed orders of a scheme as its steps shrink."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.types import Field, Float64
from ..grid import Grid
from ..metrics import relative_error
from ..operator import Operator
from ..schemes import FFT, RR, Ptw, Scheme
from ..solve import solve
from ..steppers import Adaptive, Euler, Stepper
from .problems import T_END, Problem
from .tables import markdown_table

_POINTWISE = Ptw()


@dataclass(frozen=True, eq=False)
class Convergence:
    """What `convergence` gives: errors and observed orders. It prints as a table.

    Attributes
    ----------
    n : tuple of int
        The cells along each axis, for each run.
    dt : tuple of float
        The time step of each run.
    levels : tuple of int or None
        The levels of each run, where they were given.
    errors : ndarray
        The relative L¹ error of each run.
    orders : ndarray
        The observed order, for each pair of successive runs.

    Examples
    --------
    >>> from nldiff import paper
    >>> study = paper.convergence(paper.gaussian_problem(0.05), n=20, dt=[0.1, 0.05, 0.025])
    >>> study.dt, len(study.errors), len(study.orders)
    ((0.1, 0.05, 0.025), 3, 2)
    """

    n: tuple[int, ...]
    dt: tuple[float, ...]
    levels: tuple[int | None, ...]
    errors: Float64
    orders: Float64

    def __str__(self) -> str:
        orders = ["", *(f"{order:.2f}" for order in self.orders)]
        runs = zip(self.n, self.dt, self.levels, self.errors, orders, strict=True)
        rows = [[str(n), f"{dt:g}", str(k or ""), f"{e:.3e}", order] for n, dt, k, e, order in runs]
        return markdown_table([["n", "dt", "levels", "error", "order"], *rows])


def final_field(
    problem: Problem,
    grid: Grid,
    scheme: Scheme,
    stepper: Stepper,
    callback: Callable[[float, Field], None] | None = None,
    **options: Any,
) -> Field:
    """The field at the paper's final time. `options` go to the operator."""
    op = Operator(grid, problem.spatial, problem.range_kernel, scheme=scheme, **options)
    reaction = problem.reaction(grid)
    return solve(
        op, problem.initial, T_END, reaction=reaction, stepper=stepper, callback=callback
    ).u


def _runs(n: Any, dt: Any, levels: Any) -> tuple[list[Any], Float64]:
    """The values of n, dt and levels in each run, and the step that orders refer to."""
    given = {"n": n, "dt": dt, "levels": levels}
    lists = {k: v for k, v in given.items() if checks.is_sequence(v) or isinstance(v, range)}
    lengths = {len(values) for values in lists.values()}
    if len(lengths) != 1 or min(lengths) < 2:
        raise ValueError(
            f"got n={n!r}, dt={dt!r} and levels={levels!r}; give a list of two or more values "
            "for one of them, or lists of one length for several"
        )
    n, dt, levels = (lists.get(name, [value] * min(lengths)) for name, value in given.items())
    n = tuple(checks.integer("n", value, 1) for value in n)
    dt = tuple(checks.positive("dt", value) for value in dt)
    if given["levels"] is not None:
        levels = [checks.integer("levels", value, 2) for value in levels]
    if "dt" in lists:
        steps = np.array(dt)
    else:
        steps = 1 / (np.array(n) if "n" in lists else np.array(levels) - 1)
    if (steps[1:] == steps[:-1]).any():
        raise ValueError(f"successive runs have the same step in {lists}; no order follows")
    return [n, dt, tuple(levels)], steps


def convergence(
    problem: Problem,
    scheme: Scheme | Callable[[Grid, float], ArrayLike] = _POINTWISE,
    *,
    n: int | Sequence[int] = 100,
    dt: float | Sequence[float] = 0.01,
    levels: int | Sequence[int] | None = None,
    reaction_time: str = "end",
) -> Convergence:
    r"""Relative errors at time 1 of Euler runs on n² cells, and the orders between them.

    Give a list for `dt`, `n` or `levels`. Several lists are refined together, and the orders refer
    to the first of these three that is a list.

    Parameters
    ----------
    problem : Problem
        One without a known solution is compared with an accurate run of `Ptw` on the same grid.
    scheme : Scheme or callable
        One of nldiff's, or your own ``scheme(grid, dt)`` that returns the field at time 1.
    n : int or sequence of int
        The cells along each axis.
    dt : float or sequence of float
        The time step.
    levels : int or sequence of int, optional
        In place of the levels of an `RR` or `FFT` scheme.
    reaction_time : {"end", "middle", "start"}
        When in a step the reaction is taken. The paper takes the end.

    Returns
    -------
    Convergence
        The errors and the orders.

    Notes
    -----
    Runs with the steps :math:`h_1, h_2` and the errors :math:`e_1, e_2` have the order

    .. math:: \frac{\log(e_1 / e_2)}{\log(h_1 / h_2)}.

    Examples
    --------
    >>> from nldiff import paper
    >>> paper.convergence(paper.gaussian_problem(0.05), n=20, dt=[0.05, 0.025]).orders.round(1)
    array([1.])
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be one such as box_problem(0.1), got {problem!r}")
    if not isinstance(scheme, Scheme) and (isinstance(scheme, type) or not callable(scheme)):
        raise TypeError(f"scheme must be such as RR(), or a function (grid, dt), got {scheme!r}")
    if levels is not None and not isinstance(scheme, RR | FFT):
        raise ValueError(f"{scheme!r} has no levels; use RR() or FFT(), or leave levels out")
    (sizes, dts, counts), steps = _runs(n, dt, levels)
    if problem.diffusion is None and len(set(sizes)) > 1:
        raise ValueError("the error in space needs a known solution; use box_problem, or one n")

    @functools.cache
    def truth(grid: Grid) -> Field:
        if problem.diffusion is not None:
            return problem.exact(grid)
        return final_field(problem, grid, _POINTWISE, Adaptive(rtol=1e-8))

    def error(size: int, step: float, count: int | None) -> float:
        grid = Grid((size, size))
        if not isinstance(scheme, Scheme):
            return relative_error(scheme(grid, step), truth(grid))
        chosen = scheme
        if count is not None and isinstance(scheme, RR | FFT):
            chosen = dataclasses.replace(scheme, levels=count)
        stepper = Euler(step, reaction_time=reaction_time)
        return relative_error(final_field(problem, grid, chosen, stepper), truth(grid))

    errors = np.array(list(map(error, sizes, dts, counts)))
    with np.errstate(divide="ignore", invalid="ignore"):
        orders = np.diff(np.log(errors)) / np.diff(np.log(steps))
    return Convergence(sizes, dts, counts, errors, orders)
