"""One unknown field of a system, and what the steppers need to know of its exchange."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._support.checks import suggest
from .._support.types import Field, Mask
from ..boundary import Dirichlet
from ..grid import Grid
from ..operator import Operator
from ..ranges import Linear, PLaplacian, RangeFunction, RangeKernel

# What stands for the exchange: that of one field, or that of each species by name.
Model: TypeAlias = Operator | Grid | Mapping[str, Operator | Grid]
_LINEAR_KERNELS = (Linear(), PLaplacian(2))


def exponent(kernel: RangeKernel) -> float:
    """The p for which A(s) goes as |s|^(p−1) near zero."""
    if isinstance(kernel, PLaplacian):
        return kernel.p
    if isinstance(kernel, RangeFunction):
        small, large = map(float, kernel([1e-9, 1e-8]))
        if 0 < small < math.inf and 0 < large < math.inf:
            return max(round(1 + math.log10(large) - math.log10(small), 2), 1.0)
    return 2.0


def is_linear(term: Operator) -> bool:
    return term.range_kernel in _LINEAR_KERNELS


class Species:
    """`op` is None for a species that exchanges nothing. `mask` covers this process's cells."""

    def __init__(self, name: str | None, model: Operator | Grid) -> None:
        self.name = name
        self.op = None if isinstance(model, Grid) else model
        self.grid = model if isinstance(model, Grid) else model.grid
        self.mask: Mask | None = None if self.op is None else self.op.mask
        # The number of cells in the domain, over all processes. The system counts them.
        self.cells = 0
        self.terms = () if self.op is None else tuple(t for t in self.op._terms if t.rate > 0)

        sides = [side for term in self.terms for side in term.boundary]
        data = [side.value for side in sides if isinstance(side, Dirichlet)]
        # Whether the exchange conserves mass.
        self.is_closed = not data
        self.exterior = sorted({float(value) for value in data if not callable(value)})
        self.has_moving_exterior = any(map(callable, data))

        self.p = min((exponent(term.range_kernel) for term in self.terms), default=2.0)
        # Whether A is infinitely steep at zero, so that the field goes flat in finite time.
        self.has_cusp = self.p < 2
        self.is_linear = all(map(is_linear, self.terms))
        self.is_even = all(term._evaluator.is_even for term in self.terms)
        self.is_non_negative = all(term._evaluator.is_non_negative for term in self.terms)
        # Whether the exchange is known to keep a non-negative field non-negative.
        self.keeps_sign = self.is_non_negative and not (
            self.has_moving_exterior
            or min(self.exterior, default=0.0) < 0
            or any(isinstance(term.range_kernel, RangeFunction) for term in self.terms)
        )

    @property
    def label(self) -> str:
        """What messages call the field."""
        return "u" if self.name is None else self.name

    @property
    def inside(self) -> Any:
        """The cells that count, for the `where` of a NumPy reduction."""
        return True if self.mask is None else self.mask

    @property
    def levels_out(self) -> bool:
        """Whether the exchange leaves a flat field at rest, and brings others nearer to one."""
        fixed = len(self.exterior) <= 1 and not self.has_moving_exterior
        return fixed and self.is_even and self.is_non_negative

    def spread(self, low: float, high: float) -> float:
        """The range of a field with these bounds, with the fixed values outside the domain."""
        return max([high, *self.exterior]) - min([low, *self.exterior])

    def zero_outside(self, values: Any) -> None:
        if self.mask is not None:
            np.copyto(values, 0, where=self._outside)

    @cached_property
    def _outside(self) -> Mask:
        assert self.mask is not None
        return ~self.mask


def species_of(model: Model) -> tuple[Species, ...]:
    """The checked species of a model, which all lie on one grid."""
    if isinstance(model, Operator | Grid):
        return (Species(None, model),)
    if not isinstance(model, Mapping) or not model:
        raise TypeError(
            "op must be an Operator, as Operator(grid, kernel) is, a Grid, or a dict of those "
            f"with one entry for each species, got {model!r}"
        )
    for name, entry in model.items():
        if not isinstance(name, str) or not name:
            raise TypeError(f"op has the key {name!r}, but a species' name must be a string")
        if not isinstance(entry, Operator | Grid):
            raise TypeError(
                f"op[{name!r}] must be an Operator, or the Grid for a species that stays put, "
                f"got {entry!r}"
            )
    first, *others = (Species(name, entry) for name, entry in model.items())
    for other in others:
        if other.grid != first.grid:
            raise ValueError(
                f"species {other.name!r} is on {other.grid!r}, but {first.name!r} is on "
                f"{first.grid!r}; put all species on one grid"
            )
    return first, *others


def by_species(what: str, entries: Any, names: Sequence[str]) -> list[Any]:
    """The entries of a dict in the order of `names`, which must be exactly its keys."""
    if not isinstance(entries, Mapping):
        raise TypeError(
            f"{what} must be a dict with an entry for each of the species {', '.join(names)}, "
            f"got {type(entries).__name__}"
        )
    for key in entries:
        if key not in names:
            raise ValueError(f"{what} has {key!r}, which is no species; {suggest(str(key), names)}")
    for name in names:
        if name not in entries:
            raise ValueError(f"{what} has no entry for the species {name!r}; add one, if only 0")
    return [entries[name] for name in names]


class Fields(dict[str, Field]):
    """Each species' field by name, as the user's functions get them."""

    def __missing__(self, key: object) -> Field:
        raise KeyError(f"there is no species {key!r}; {suggest(str(key), self)}")
