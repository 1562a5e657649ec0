"""The equation du/dt = op(u, t) + f(t, x, u), as a stepper sees it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checks
from ._team import Team
from ._types import Field, Mask, Reaction

if TYPE_CHECKING:
    from .operator import Operator


class NotFiniteError(Exception):
    """The field holds NaN or infinity. All processes of a team raise this together."""


def read_only(u: Field) -> Field:
    view = u.view()
    view.flags.writeable = False
    return view


class System:
    """An operator and a reaction on the cells of this process.

    Steppers work on a state that is zero outside the mask, so that their arithmetic needs no mask.
    """

    def __init__(self, op: Operator, reaction: Reaction | None = None) -> None:
        if reaction is not None:
            _checks.function("reaction", reaction, "f(t, x, u)")
        self.op = op
        self.reaction = reaction
        self.team = Team()
        self.x = tuple(read_only(axis) for axis in op.grid.coords)
        self.mask: Mask | None = op.mask
        self.evaluations = 0

        exterior = [side.value for side in op.boundary if not isinstance(side, str)]
        self.exterior = sorted({float(value) for value in exterior if not callable(value)})
        self.moving_exterior = any(map(callable, exterior))
        # Whether anything but diffusion towards fixed values acts on the field.
        self.driven = reaction is not None or self.moving_exterior
        self.p: float = getattr(op.range_kernel, "p", 2.0)
        # Whether diffusion is known to keep a non-negative field non-negative.
        self.keeps_sign = not (
            self.moving_exterior
            or min(self.exterior, default=0.0) < 0
            or hasattr(op.range_kernel, "func")
        )

    @property
    def inside(self) -> Any:
        """The cells that count, for the `where` of a NumPy reduction."""
        return True if self.mask is None else self.mask

    def diffuse(self, t: float, u: Field) -> Field:
        """The integral term, as a new array."""
        self.evaluations += 1
        try:
            return self.op(u, t)
        except ValueError:
            if np.isfinite(u).all():
                raise
            raise NotFiniteError from None

    def react(self, t: float, u: Field) -> Any:
        """The reaction term. Outside the mask it may hold anything."""
        if self.reaction is None:
            return 0.0
        result = self.reaction(t, self.x, read_only(u))
        return _checks.broadcast("the result of reaction(t, x, u)", result, u.shape)

    def slope(self, t: float, u: Field, reaction_time: float | None = None) -> Field:
        """du/dt, as a new array."""
        slope = self.diffuse(t, u)
        if self.reaction is not None:
            growth = self.react(t if reaction_time is None else reaction_time, u)
            np.add(slope, growth, out=slope, where=self.inside)
        return slope

    def stable_dt(self, t: float, u: Field) -> float:
        return self.op.stable_dt(u, t)

    def linear_dt(self, u: Field) -> float:
        """The stable step of the linear problem: one over the largest total weight of a cell."""
        return 1 / self.op.rate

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
