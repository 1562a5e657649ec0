"""What lies beyond the domain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._support import checks
from ._support.types import Coords, Float64, Mask
from .grid import Grid


@dataclass(frozen=True)
class Dirichlet:
    """The field outside the domain is `value`: a number, or a function g(t, x)."""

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
    return 2 if isinstance(side, Dirichlet) else ("neumann", "periodic").index(side)


def mask_boundary(sides: tuple[Side, ...]) -> Dirichlet | None:
    """What the cells outside a mask hold: the one Dirichlet of all axes, if there is one."""
    first = sides[0]
    return first if isinstance(first, Dirichlet) and all(s == first for s in sides) else None


class Surroundings:
    """The cells that sums run over: the grid, or a slab of it, and what the kernel reaches."""

    def __init__(
        self,
        grid: Grid,
        sides: tuple[Side, ...],
        mask: Mask | None,
        start: Sequence[int],
        shape: Sequence[int],
    ) -> None:
        self.grid = grid
        self.sides = sides
        self.shape = tuple(shape)
        self.indices = [np.arange(a, a + n) for a, n in zip(start, shape, strict=True)]
        self._wrapped = [
            index % n if side == "periodic" else index
            for index, n, side in zip(self.indices, grid.shape, sides, strict=True)
        ]
        self._mask = mask
        self._parts = self._exterior_parts()
        self._moves = any(callable(side.value) for side, _, _ in self._parts)
        self._fixed: tuple[Float64, float, float] | None = None

    def present(self) -> Mask:
        """Which cells take part in the sums."""
        if self._mask is None or mask_boundary(self.sides):
            return np.ones(self.shape, bool)
        return ~self._masked_out()

    def exterior(self, t: float) -> tuple[Float64, float, float] | None:
        """The Dirichlet values at time t, with their least and greatest. Other cells are unset."""
        if not any(isinstance(side, Dirichlet) for side in self.sides):
            return None
        if self._fixed is not None:
            return self._fixed
        values = np.empty(self.shape)
        lo, hi = np.inf, -np.inf
        for side, part, used in self._parts:
            values[part] = self._evaluate(side, t, part, used)
        # Only now, since at corners one part overwrites another.
        for _, part, used in self._parts:
            lo = values[part].min(initial=lo, where=used)
            hi = values[part].max(initial=hi, where=used)
        result = values, float(lo), float(hi)
        self._fixed = None if self._moves else result
        return result

    def moving_values(self, t: float) -> Float64:
        """The values at time t of the cells whose Dirichlet data are a function."""
        blocks = [
            np.asarray(self._evaluate(side, t, part, used))[used].ravel()
            for side, part, used in self._parts
            if callable(side.value)
        ]
        return np.concatenate([np.empty(0), *blocks])

    def _masked_out(self) -> Mask:
        assert self._mask is not None
        axes = list(zip(self._wrapped, self.grid.shape, strict=True))
        out: Mask = ~self._mask[np.ix_(*(np.clip(index, 0, n - 1) for index, n in axes))]
        for on_grid in np.meshgrid(
            *((i >= 0) & (i < n) for i, n in axes), indexing="ij", sparse=True
        ):
            out &= on_grid
        return out

    def _exterior_parts(self) -> list[tuple[Dirichlet, tuple[slice, ...], Any]]:
        """Blocks of cells, each with its data and with which of its cells lie outside."""
        everything = (slice(None),) * self.grid.ndim
        parts: list[tuple[Dirichlet, tuple[slice, ...], Any]] = []
        if self._mask is not None and (held := mask_boundary(self.sides)):
            parts.append((held, everything, self._masked_out()))
        # Last axis first, so that a corner takes the data of its first axis.
        for axis, side in reversed(list(enumerate(self.sides))):
            if not isinstance(side, Dirichlet):
                continue
            first, last = np.searchsorted(self.indices[axis], [0, self.grid.shape[axis]])
            for beyond in (slice(0, first), slice(last, self.shape[axis])):
                if beyond.stop > beyond.start:
                    parts.append(
                        (side, (*everything[:axis], beyond, *everything[axis + 1 :]), True)
                    )
        return parts

    def _evaluate(
        self, side: Dirichlet, t: float, part: tuple[slice, ...], used: Any
    ) -> float | NDArray[Any]:
        if not callable(side.value):
            return side.value
        indices = [index[cells] for index, cells in zip(self._wrapped, part, strict=True)]
        x = self.grid._centres(indices)
        with np.errstate(all="ignore"):
            values = side.value(t, x)
        values = checks.broadcast("the result of g(t, x)", values, tuple(map(len, indices)))
        bad = ~np.isfinite(values) & used
        if bad.any():
            index = checks.first_index(bad)
            where = tuple(float(axis.flat[i]) for axis, i in zip(x, index, strict=True))
            raise ValueError(
                f"the Dirichlet data g(t, x) is {values[index]} at t = {t:g}, x = {where}; it must "
                "be finite wherever the kernel reaches outside the domain"
            )
        return values
