"""What is shown of one frame of a field, and how it is drawn into panels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.crs import DEGREES
from .._support.types import Float64, Mask
from ..grid import Grid
from ..io.results.netcdf import AXES
from ..io.results.time_units import time_label
from .scales import MARGIN, Cuts, Limits, limits_of, widen

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# An animation has at most this many frames, and a map over space and time this many rows.
MOST_SAMPLES = 100
# A 1-D run of at least this many frames also gets a map over space and time.
_LEAST_HISTORY_FRAMES = 10
# A profile of fewer cells than this shows each as a dot.
_MARKED_CELLS = 30
# A map is drawn to scale unless one side is more than this many times the other.
_LARGEST_ASPECT = 5
MISSING_COLOUR = "0.85"
# The coordinates of a map have many digits, so an axis has room for only this many.
_MOST_MAP_TICKS = 3
# A map with more cells along an axis than a picture can show is drawn from means over blocks.
_MOST_MAP_CELLS = 2000
# Values are clipped to this, since Matplotlib overflows on the last frame of a run that diverged.
_LARGEST = 1e300


class Series(NamedTuple):
    """A field to draw. `frames` is indexed one frame at a time."""

    frames: Any
    mask: Mask | None = None
    name: str = "u"


class View:
    """Reads frames one at a time, and keeps only the lines or planes that are drawn."""

    def __init__(
        self, grid: Grid, times: ArrayLike, series: Series, time_units: str | None
    ) -> None:
        self.time_units = time_units
        frames = series.frames
        self.grid, self.frames, self.mask = grid, frames, series.mask
        # Matplotlib reads what lies between two dollar signs as a formula.
        self.name = series.name.replace("$", r"\$")
        self.times = np.asarray(times, dtype=np.float64)
        if self.times.ndim != 1 or len(self.times) != len(frames):
            raise ValueError(f"got {self.times.size} times for {len(frames)} frames")
        if not len(frames):
            raise ValueError("there is no saved frame to plot")
        # An axis of one cell has nothing to show.
        self.axes = [axis for axis, n in enumerate(grid.shape) if n > 1] or [0]
        self.is_volume = len(self.axes) == 3
        self.planes = [(0, 1), (0, 2), (1, 2)] if self.is_volume else [tuple(self.axes)]
        self.has_history = len(self.axes) == 1 and len(self.times) >= _LEAST_HISTORY_FRAMES
        self.crossing = self._find_crossing() if self.is_volume else ()

    def spaced_indices(self, most: int) -> list[int]:
        """The indices of up to `most` evenly spaced frames, from the first to the last."""
        count = len(self.times)
        return [round(i) for i in np.linspace(0, count - 1, min(most, count))]

    def _frame(self, index: int) -> Float64:
        frame = np.array(self.frames[index], dtype=np.float64)
        if frame.shape != self.grid.shape:
            raise ValueError(f"a frame has shape {frame.shape}, but the grid {self.grid.shape}")
        frame[~np.isfinite(frame)] = np.nan
        if self.mask is not None:
            frame[~self.mask] = np.nan
        return np.clip(frame, -_LARGEST, _LARGEST, out=frame)

    def _find_crossing(self) -> tuple[int, ...]:
        """The cell where the slices meet: the centre, or the peak if they would miss the field."""
        centre = tuple(n // 2 for n in self.grid.shape)
        for index in self.spaced_indices(2):
            frame = self._frame(index)
            low, high = limits_of([frame])
            if high > low:
                seen = limits_of([frame.take([i], axis) for axis, i in enumerate(centre)])
                if seen[1] - seen[0] >= (high - low) / 2:
                    break
                peak = np.nanargmax(np.abs(frame - np.nanmedian(frame)))
                return tuple(int(i) for i in np.unravel_index(peak, frame.shape))
        return centre

    def cuts(self, index: int) -> Cuts:
        """What is drawn of a frame: three slices of a volume, or else the whole of it."""
        frame = self._frame(index)
        if self.is_volume:
            return [frame.take([self.crossing[axis]], axis).squeeze(axis) for axis in (2, 1, 0)]
        if self.grid._is_map and len(self.axes) == 2:
            return [_block_means(frame)]
        return [frame.reshape([self.grid.shape[axis] for axis in self.axes])]

    def extent(self, axis: int) -> Limits:
        return self.grid.origin[axis], self.grid.origin[axis] + self.grid.length[axis]

    def centres(self, axis: int) -> Float64:
        return self.grid.coords[axis].ravel()

    def label(self, index: int) -> str:
        # A steady state is stored as a lone frame at t = 0, and has no time to tell.
        is_timeless = len(self.times) == 1 and self.times[0] == 0
        return "" if is_timeless else time_label(self.times[index], self.time_units)

    def axis_label(self, axis: int) -> str:
        unit = self.grid._map_unit
        if unit == DEGREES:
            return ("longitude (°E)", "latitude (°N)")[axis]
        if unit is None:
            return AXES[axis]
        return ("easting", "northing")[axis] + (f" ({unit.replace('_', ' ')})" if unit else "")

    def aspect(self, plane: Sequence[int]) -> Any:
        """The height of a unit of the second axis, in units of the first."""
        ratio = self.grid.length[plane[0]] / self.grid.length[plane[1]]
        if not 1 / _LARGEST_ASPECT <= ratio <= _LARGEST_ASPECT:
            return "auto"
        if self.grid._map_unit != DEGREES:
            return "equal"
        # The meridians close in toward the poles.
        return 1 / max(math.cos(math.radians(sum(self.extent(1)) / 2)), 1 / _LARGEST_ASPECT)

    def panel_size(self) -> tuple[float, float]:
        """The width and the height of a panel, in inches."""
        if len(self.axes) != 2:
            return (3.2, 2.8) if self.is_volume else (3.8, 2.8)
        width, height = (self.grid.length[axis] for axis in self.axes)
        return 3.9, 0.8 + 2.5 * min(max(height / width, 0.4), 1.6)

    def draw(self, panels: list[Axes], index: int, cuts: Cuts, limits: Limits) -> Any:
        """Draw one frame, a cut to a panel. Returns what a colour bar can describe, or None."""
        from matplotlib import colormaps

        image = None
        for panel, plane, cut in zip(panels, self.planes, cuts, strict=True):
            title = self.label(index)
            panel.set_xlabel(self.axis_label(plane[0]))
            if len(plane) == 1:
                marker = "." if cut.size < _MARKED_CELLS else ""
                panel.plot(self.centres(plane[0]), cut, marker=marker)
                panel.set(ylabel=self.name, xlim=self.extent(plane[0]), ylim=widen(limits, MARGIN))
            else:
                low, high = widen(limits, 0.0)
                image = panel.imshow(
                    cut.T,
                    origin="lower",
                    extent=(*self.extent(plane[0]), *self.extent(plane[1])),
                    aspect=self.aspect(plane),
                    cmap=colormaps["viridis"].with_extremes(bad=MISSING_COLOUR),
                    vmin=low,
                    vmax=high,
                )
                panel.set_ylabel(self.axis_label(plane[1]))
                if self.grid._is_map:
                    _mark_coordinates(panel)
            if self.is_volume:
                normal = 3 - sum(plane)
                title += f",  {AXES[normal]} = {self.centres(normal)[self.crossing[normal]]:.3g}"
            panel.set_title(title, fontsize="medium")
        return image


def _mark_coordinates(panel: Axes) -> None:
    """Write a map's coordinates out in full, as a GIS shows them."""
    panel.ticklabel_format(style="plain", useOffset=False)
    panel.locator_params(nbins=_MOST_MAP_TICKS)
    panel.tick_params(labelsize="small")


def _block_means(frame: Float64) -> Float64:
    """A frame with at most `_MOST_MAP_CELLS` along each axis. A block of gaps stays a gap."""
    if max(frame.shape) <= _MOST_MAP_CELLS:
        return frame
    known = ~np.isnan(frame)
    sums, counts = np.where(known, frame, 0.0), known
    for axis, n in enumerate(frame.shape):
        starts = np.linspace(0, n, min(n, _MOST_MAP_CELLS), endpoint=False).astype(np.intp)
        sums = np.add.reduceat(sums, starts, axis)
        counts = np.add.reduceat(counts, starts, axis, np.int32)
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
