"""What a run warns of, and how it fails."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .solution import Solution


class StabilityWarning(RuntimeWarning):
    """The time step puts the result, or the end of the run, at risk.

    A run gives it at most once: when an `Euler` step exceeds `Operator.stable_dt`, when a
    generation disperses more than a cell holds, or when `Adaptive` crawls. It names a remedy.

    Examples
    --------
    >>> import warnings
    >>> op = nd.Operator(nd.Grid(3), nd.Stencil([1, 0, 1]))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     sol = nd.solve(op, [0, 1, 0], t_end=2.0, stepper=nd.Euler(1.0))
    >>> caught[0].category.__name__
    'StabilityWarning'
    """


class DivergenceError(ArithmeticError, RuntimeError):
    """A run cannot go on, or `steady` finds no steady state.

    Parameters
    ----------
    message : str
        The cause, and a remedy.
    solution : Solution or SpeciesSolution
        Everything up to the last finite step. It is kept as the attribute `solution`.

    Examples
    --------
    The solution of u′ = u² from 1 blows up at t = 1:

    >>> try:
    ...     nd.solve(nd.Grid(1), 1.0, t_end=2.0, reaction=lambda t, x, u: u**2)
    ... except nd.DivergenceError as error:
    ...     print(round(error.solution.t, 2))
    1.0
    """

    def __init__(self, message: str, solution: Solution | Any) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), self.solution), self.__dict__
