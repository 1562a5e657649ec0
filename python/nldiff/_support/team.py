"""Agreement among the processes that share a field."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

from .native import core
from .types import Field

_T = TypeVar("_T")


class Team:
    """One process on its own. MPI replaces `share`; every global decision rests on that."""

    rank = 0
    size = 1

    def share(self, value: _T) -> list[_T]:
        """Every process's `value`, in the order of their ranks."""
        return [value]

    def any(self, value: object) -> bool:
        return any(self.share(bool(value)))

    def sum(self, value: float) -> float:
        return sum(self.share(float(value)))

    def totals(self, values: Sequence[Any]) -> list[float]:
        """The sum over all processes of each of these numbers."""
        own = list(map(float, values))
        return own if self.size == 1 else list(map(sum, zip(*self.share(own), strict=True)))

    def max(self, value: float) -> float:
        """The largest value, or NaN if there is one."""
        values = self.share(float(value))
        return math.nan if any(map(math.isnan, values)) else max(values)

    def largest(self, values: Field) -> float:
        """The largest absolute value on any process, or NaN unless all are finite."""
        own = core.largest(values)
        return own if self.size == 1 else self.max(own)
