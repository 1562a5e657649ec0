"""What lies beyond the domain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from numpy.typing import ArrayLike

from ._support import checks
from ._support.types import Coords


@dataclass(frozen=True)
class Dirichlet:
    """A boundary beyond which the field is given.

    Parameters
    ----------
    value : float or callable
        A number, or a function g(t, x) of the time and of a tuple of coordinate arrays. It must be
        finite as far outside the domain as the kernel reaches.

    Examples
    --------
    Whatever jumps out of a domain with hostile surroundings is lost:

    >>> op = nd.Operator(nd.Grid(4), nd.Stencil([1, 0, 1]), boundary=nd.Dirichlet(0))
    >>> op([1, 1, 1, 1])
    array([-1.,  0.,  0., -1.])
    """

    value: float | Callable[[float, Coords], ArrayLike]

    def __post_init__(self) -> None:
        if not callable(self.value):
            checks.settle(self, value=checks.number)


Side: TypeAlias = Literal["neumann", "periodic"] | Dirichlet
Boundary: TypeAlias = Side | Sequence[Side]


def check_side(name: str, value: Any) -> Side:
    if isinstance(value, Dirichlet):
        return value
    if isinstance(value, str) and value in ("neumann", "periodic"):
        return "neumann" if value == "neumann" else "periodic"
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be 'neumann', 'periodic' or Dirichlet(value), got {value!r}")


def native_side(side: Side) -> int:
    """The number of a side in the core's `Boundary`."""
    kind = "dirichlet" if isinstance(side, Dirichlet) else side
    return ("neumann", "periodic", "dirichlet").index(kind)


def mask_boundary(sides: tuple[Side, ...]) -> Dirichlet | None:
    """What the cells outside a mask hold: the one Dirichlet of all axes, if there is one."""
    first = sides[0]
    return first if isinstance(first, Dirichlet) and all(s == first for s in sides) else None
