"""The equation du/dt = op(u, t) + f(t, x, u), as a stepper sees it."""

import math
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.team import Team
from .._support.types import Field, Mask, Reaction
from ..operator import Operator
from ..ranges import PLaplacian, RangeFunction, RangeKernel

_Real = TypeVar("_Real", bound=np.floating[Any])


class NotFiniteError(Exception):
    """The field holds NaN or infinity. All processes of a team raise this together."""


def is_overflow(error: ValueError, u: Field) -> bool:
    """Whether an operator refused `u` because its values have left the range of numbers."""
    return isinstance(error.__context__, OverflowError) or not np.isfinite(u).all()


def read_only(u: NDArray[_Real]) -> NDArray[_Real]:
    view = u.view()
    view.flags.writeable = False
    return view


def _exponent(kernel: RangeKernel) -> float:
    """The p for which A(s) goes as |s|^(p−1) near zero."""
    if isinstance(kernel, PLaplacian):
        return kernel.p
    if isinstance(kernel, RangeFunction):
        small, large = map(float, kernel([1e-9, 1e-8]))
        if 0 < small < math.inf and 0 < large < math.inf:
            return max(round(1 + math.log10(large) - math.log10(small), 2), 1.0)
    return 2.0


class System:
    """An operator and a reaction on the cells of this process.

    Steppers work on a state that is zero outside the mask, so that their arithmetic needs no mask.
    """

    def __init__(self, op: Operator, reaction: Reaction | None = None) -> None:
        if not isinstance(op, Operator):
            raise TypeError(f"op must be an Operator, as Operator(grid, kernel) is, got {op!r}")
        if reaction is not None:
            checks.function("reaction", reaction, "f(t, x, u)")
        self.op = op
        self.reaction = reaction
        self.team = Team()
        self.rows = slice(0, op.grid.shape[0])
        self.x = tuple(read_only(axis) for axis in op.grid.coords)
        self.mask: Mask | None = op.mask
        self.evaluations = 0

        exterior = [side.value for side in op.boundary if not isinstance(side, str)]
        self.exterior = sorted({float(value) for value in exterior if not callable(value)})
        self.moving_exterior = any(map(callable, exterior))
        # Whether anything but diffusion towards fixed values acts on the field.
        self.driven = reaction is not None or self.moving_exterior
        self.p = _exponent(op.range_kernel)
        # Whether diffusion is known to keep a non-negative field non-negative.
        self.keeps_sign = not (
            self.moving_exterior
            or min(self.exterior, default=0.0) < 0
            or isinstance(op.range_kernel, RangeFunction)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.x)

    @cached_property
    def cells(self) -> int:
        """The number of cells in the domain, over all processes."""
        own = math.prod(self.shape) if self.mask is None else int(np.count_nonzero(self.mask))
        return int(self.team.sum(own))

    @property
    def inside(self) -> Any:
        """The cells that count, for the `where` of a NumPy reduction."""
        return True if self.mask is None else self.mask

    def diffuse(self, t: float, u: Field) -> Field:
        """The integral term, as a new array."""
        self.evaluations += 1
        try:
            return self.op(u, t)
        except ValueError as error:
            if is_overflow(error, u):
                raise NotFiniteError from None
            raise

    def react(self, t: float, u: Field) -> Any:
        """The reaction term. Outside the mask it may hold anything."""
        if self.reaction is None:
            return 0.0
        result = self.reaction(t, self.x, read_only(u))
        return checks.broadcast("the result of reaction(t, x, u)", result, u.shape)

    def slope(self, t: float, u: Field, reaction_time: float | None = None) -> Field:
        """du/dt, as a new array."""
        slope = self.diffuse(t, u)
        if self.reaction is not None:
            growth = self.react(t if reaction_time is None else reaction_time, u)
            np.add(slope, growth, out=slope, where=self.inside)
        return slope

    def stable_dt(self, t: float, u: Field) -> float:
        return self.op.stable_dt(u, t)

    def exchange_rate(self) -> float:
        """The largest total weight of a cell's neighbours, times the operator's rate."""
        return self.op.rate * self.op._evaluator.neighbour_mass

    def bounds(self, u: Field) -> tuple[float, float]:
        """The least and the greatest value in the domain; both NaN unless all are finite."""
        low = float(u.min(where=self.inside, initial=math.inf))
        high = float(u.max(where=self.inside, initial=-math.inf))
        lows, highs = zip(*self.team.share((low, high)), strict=True)
        if not all(-math.inf < a and b < math.inf for a, b in zip(lows, highs, strict=True)):
            return math.nan, math.nan
        return (min(lows), max(highs)) if min(lows) <= max(highs) else (0.0, 0.0)

    def spread(self, low: float, high: float) -> float:
        """The range of a field with these bounds, with the fixed values outside the domain."""
        return max([high, *self.exterior]) - min([low, *self.exterior])
