"""What a run warns of, and how it fails."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .solution import Solution


class StabilityWarning(RuntimeWarning):
    """The time step puts the result, or the end of the run, at risk."""


class DivergenceError(ArithmeticError, RuntimeError):
    """A run cannot go on. `solution` holds everything up to its last finite step.

    That is a `SpeciesSolution` where the run has species.
    """

    def __init__(self, message: str, solution: "Solution | Any") -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (str(self), self.solution), self.__dict__
