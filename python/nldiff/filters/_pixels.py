"""Hands channels to the compiled filter, as they are where it can read them, or else as floats."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.native import core
from .._support.types import Mask
from ..grid import Grid

# For each kind and size of number, the dtype of the compiled loop that holds it exactly.
_LOOPS = {"b1": "u1", "u1": "u1", "i1": "i2", "u2": "u2", "i2": "i2"}
_LOOPS |= {"f2": "f4", "f4": "f4", "f8": "f8"}
# Integers up to this size, and their differences, are exact in float64.
_LARGEST_EXACT_INTEGER = 2**52
# Data whose size lies between these powers of two need no scaling. Larger data are scaled down no
# further than that, or ordinary values beside a no-data marker of 1e308 would underflow.
_LEAST_EXPONENT, _LARGEST_EXPONENT = -20, 96
# The scaled sigma_range is held within these bounds, so that it and its reciprocal stay finite.
_LEAST_SIGMA, _LARGEST_SIGMA = 1e-300, 1e300
# Channels are converted in slabs of about this many values, or of this many radii of the window if
# that is more, since a slab's halo is filtered twice.
_SLAB_VALUES = 2**22
_SLAB_RADII = 6


@dataclass(frozen=True)
class Channels:
    """Some channels of an image, with a row for each cell, and their names in messages."""

    values: NDArray[Any]
    names: list[str]

    def __getitem__(self, chosen: slice) -> "Channels":
        return Channels(self.values[:, chosen], self.names[chosen])

    def at(self, cells: slice) -> "Channels":
        return Channels(self.values[cells], self.names)

    def ends(self, shape: tuple[int, ...], inside: Mask | None) -> list[tuple[Any, Any, int]]:
        """The `_ends` of each channel. Values that cannot be filtered raise an error."""
        return [
            _ends(name, column.reshape(shape), inside)
            for name, column in zip(self.names, self.values.T, strict=True)
        ]

    @property
    def is_native(self) -> bool:
        """Whether the compiled filter reads them without a copy."""
        return self.loop is not None and self.loop == self.values.dtype

    @property
    def loop(self) -> np.dtype[Any] | None:
        """The dtype that the compiled filter takes them in, if it has one."""
        name = _LOOPS.get(f"{self.values.dtype.kind}{self.values.itemsize}")
        return None if name is None else np.dtype(name)


@dataclass(frozen=True)
class Filter:
    """The checked settings of one call."""

    grid: Grid
    inside: Mask | None
    sigma_spatial: float
    sigma_range: float
    truncate: float
    tol: float
    threads: int

    def apply(self, image: Channels, guide: Channels | None, out: NDArray[Any]) -> None:
        """Filter the channels with one weight, into `out`, which has their layout."""
        sources = [image] if guide is None else [image, guide]
        if all(s.is_native for s in sources) and self._apply_unscaled(image, guide, out):
            return
        rows = self.grid.shape[0]
        halo = math.ceil(self.truncate * self.sigma_spatial / self.grid.spacing[0])
        values = sum(s.values.size for s in sources)
        height = max(math.ceil(rows * _SLAB_VALUES / values), _SLAB_RADII * halo)
        if height >= rows:
            self._apply_converted(image, guide, out)
            return
        for source in sources:
            source.ends(self.grid.shape, self.inside)  # An error names its place in the whole.
        for first in range(0, rows, height):
            self._apply_to_slab(image, guide, out, range(rows)[first : first + height], halo)

    def _apply_to_slab(
        self, image: Channels, guide: Channels | None, out: NDArray[Any], rows: range, halo: int
    ) -> None:
        """A slab's range lies within the image's, so it keeps to `tol` as well."""
        extent, *others = self.grid.shape
        lo, hi = max(rows.start - halo, 0), min(rows.stop + halo, extent)
        pitch = math.prod(others)
        cells = slice(lo * pitch, hi * pitch)
        inside = None if self.inside is None else self.inside[lo:hi]
        # The compiled filter writes in the layout that it reads, which a copy of a view may lack.
        slab = Channels(np.ascontiguousarray(image.values[cells]), image.names)
        smooth = slab.values.copy()
        if inside is None or inside.any():
            grid = Grid((hi - lo, *others), spacing=self.grid.spacing)
            replace(self, grid=grid, inside=inside)._apply_converted(
                slab, None if guide is None else guide.at(cells), smooth
            )
        wanted = smooth[(rows.start - lo) * pitch : (rows.stop - lo) * pitch]
        out[rows.start * pitch : rows.stop * pitch] = wanted

    def _apply_converted(self, image: Channels, guide: Channels | None, out: NDArray[Any]) -> None:
        if not self._apply_unscaled(image, guide, out):
            self._apply_scaled(image, guide, out)

    def _apply_unscaled(self, image: Channels, guide: Channels | None, out: NDArray[Any]) -> bool:
        if image.loop is None or (guide is not None and guide.loop is None):
            return False
        values = image.values.astype(image.loop, copy=False)
        guiding = None if guide is None else guide.values.astype(guide.loop, copy=False)
        smooth = out if values is image.values else np.empty_like(values)
        if not self._run(values, guiding, smooth, self.sigma_range):
            return False
        if smooth is not out:
            out[...] = smooth
        return True

    def _apply_scaled(self, image: Channels, guide: Channels | None, out: NDArray[Any]) -> None:
        scaled = _Scaled(image, self.grid.shape, self.inside, together=guide is None)
        guiding = scaled
        if guide is not None:
            guiding = _Scaled(guide, self.grid.shape, self.inside, together=True)
        with np.errstate(all="ignore"):
            sigma_range = float(np.ldexp(self.sigma_range, -guiding.exponents[0]))
        smooth = np.empty_like(scaled.values)
        if not self._run(
            scaled.values, None if guide is None else guiding.values, smooth, sigma_range
        ):
            raise AssertionError("the filter refused finite values of an ordinary size")
        scaled.restore(smooth, out)

    def _run(
        self, image: NDArray[Any], guide: NDArray[Any] | None, out: NDArray[Any], sigma_range: float
    ) -> bool:
        """False, with nothing done, if a value is not finite, or a channel is huge or tiny."""
        return core.bilateral(
            core.Grid(self.grid.shape, self.grid.spacing),
            image,
            guide,
            self.inside,
            out,
            self.sigma_spatial,
            min(max(sigma_range, _LEAST_SIGMA), _LARGEST_SIGMA),
            self.truncate,
            self.tol,
            self.threads,
        )


class _Scaled:
    """Channels in float64, moved towards 0 and scaled by a power of two where need be.

    Both are exact, and keep huge, tiny and offset data from overflow and round-off. Channels that
    make up one distance are scaled `together`.
    """

    def __init__(
        self, channels: Channels, shape: tuple[int, ...], inside: Mask | None, *, together: bool
    ) -> None:
        self._columns = channels.values.T
        self._where = np.True_ if inside is None else inside.ravel()
        self._ends = channels.ends(shape, inside)
        sizes = [max(abs(lo), abs(hi)) for lo, hi, _ in self._ends]
        exponents = [int(np.frexp(max(sizes) if together else size)[1]) for size in sizes]
        self.exponents = [
            e if e < _LEAST_EXPONENT else max(e - _LARGEST_EXPONENT, 0) for e in exponents
        ]
        self.values = np.empty(channels.values.shape)
        with np.errstate(all="ignore"):
            for c, (column, exponent) in enumerate(zip(self._columns, self.exponents, strict=True)):
                offset = self._ends[c][2]
                moved = column - offset if offset else column
                wide = moved.astype(np.promote_types(moved.dtype, np.float64), copy=False)
                self.values[:, c] = np.ldexp(wide, -exponent) if exponent else wide

    def restore(self, smooth: NDArray[Any], out: NDArray[Any]) -> None:
        """Write the filtered values to `out` in the channels' own units and dtype."""
        for c, (column, exponent) in enumerate(zip(self._columns, self.exponents, strict=True)):
            lo, hi, offset = self._ends[c]
            values = smooth[:, c].astype(np.promote_types(out.dtype, np.float64), copy=False)
            with np.errstate(all="ignore"):
                if exponent:
                    np.ldexp(values, exponent, out=values)
                if out.dtype.kind in "iu":
                    np.rint(values, out=values)
                out[:, c] = np.clip(values, lo, hi, out=values)
            if offset:
                out[:, c] += offset
            np.copyto(out[:, c], column, where=~self._where)


def _ends(name: str, channel: NDArray[Any], inside: Mask | None) -> tuple[Any, Any, int]:
    """The least and the greatest value, less an offset, and that offset."""
    used = channel if inside is None else channel[inside]
    lo, hi = used.min().item(), used.max().item()
    if not (math.isfinite(lo) and math.isfinite(hi)):
        checks.finite(name, channel, inside)
    # Only 64-bit integers can be too large for their own differences to survive as floats.
    if channel.dtype.kind not in "iu" or max(-lo, hi) <= _LARGEST_EXACT_INTEGER:
        return lo, hi, 0
    if hi - lo > _LARGEST_EXACT_INTEGER:
        raise ValueError(
            f"{name} spans {hi - lo} levels, more than float64 can tell apart; "
            "convert it to float64 first"
        )
    return 0, hi - lo, lo
