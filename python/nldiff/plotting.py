"""Pictures of saved frames: profiles in 1-D, maps in 2-D and slices in 3-D."""

from __future__ import annotations

import functools
import io
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ._support.crs import DEGREES
from ._support.types import Float64, Mask
from .grid import Grid
from .io.results.netcdf import AXES
from .io.results.time_units import time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".gif")
# An animation has at most this many frames, and a map over space and time this many rows.
_MOST_SAMPLES = 100
_MOST_HISTORY_COLUMNS = 2000
# A 1-D run of at least this many frames also gets a map over space and time.
_LEAST_HISTORY_FRAMES = 10
# The panels of a field: three to a row, and a volume takes a row for each frame.
_COLUMNS = 3
_MOST_FRAMES, _MOST_VOLUME_FRAMES = 6, 4
# Several species lie one above the other, so each has fewer.
_MOST_SPECIES_FRAMES, _MOST_SPECIES_VOLUME_FRAMES = 3, 2
_MILLISECONDS_PER_FRAME = 120
# Frames share a scale unless one of them would fill less than this share of it.
_LEAST_SHARE = 0.2
# A range below this share of the values is round-off on a constant field, and no pattern.
_ROUND_OFF = 1e-12
# Limits are widened by this share around a profile, and around a constant field.
_MARGIN = 0.05
# A profile of fewer cells than this shows each as a dot.
_MARKED_CELLS = 30
# A map is drawn to scale unless one side is more than this many times the other.
_LARGEST_ASPECT = 5
_MISSING_COLOUR = "0.85"
# The coordinates of a map have many digits, so an axis has room for only this many.
_MOST_MAP_TICKS = 3
# A map with more cells along an axis than a picture can show is drawn from means over blocks.
_MOST_MAP_CELLS = 2000
# Values are clipped to this, since Matplotlib overflows on the last frame of a run that diverged.
_LARGEST = 1e300

_Limits = tuple[float, float]
_Cuts = list[Float64]


class Series(NamedTuple):
    """A field to draw. `frames` is indexed one frame at a time."""

    frames: Any
    mask: Mask | None = None
    name: str = "u"


class _View:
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
            low, high = _limits([frame])
            if high > low:
                seen = _limits([frame.take([i], axis) for axis, i in enumerate(centre)])
                if seen[1] - seen[0] >= (high - low) / 2:
                    break
                peak = np.nanargmax(np.abs(frame - np.nanmedian(frame)))
                return tuple(int(i) for i in np.unravel_index(peak, frame.shape))
        return centre

    def cuts(self, index: int) -> _Cuts:
        """What is drawn of a frame: three slices of a volume, or else the whole of it."""
        frame = self._frame(index)
        if self.is_volume:
            return [frame.take([self.crossing[axis]], axis).squeeze(axis) for axis in (2, 1, 0)]
        if self.grid._is_map and len(self.axes) == 2:
            return [_block_means(frame)]
        return [frame.reshape([self.grid.shape[axis] for axis in self.axes])]

    def extent(self, axis: int) -> _Limits:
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

    def draw(self, panels: list[Axes], index: int, cuts: _Cuts, limits: _Limits) -> Any:
        """Draw one frame, a cut to a panel. Returns what a colour bar can describe, or None."""
        from matplotlib import colormaps

        image = None
        for panel, plane, cut in zip(panels, self.planes, cuts, strict=True):
            title = self.label(index)
            panel.set_xlabel(self.axis_label(plane[0]))
            if len(plane) == 1:
                marker = "." if cut.size < _MARKED_CELLS else ""
                panel.plot(self.centres(plane[0]), cut, marker=marker)
                panel.set(
                    ylabel=self.name, xlim=self.extent(plane[0]), ylim=_widen(limits, _MARGIN)
                )
            else:
                low, high = _widen(limits, 0.0)
                image = panel.imshow(
                    cut.T,
                    origin="lower",
                    extent=(*self.extent(plane[0]), *self.extent(plane[1])),
                    aspect=self.aspect(plane),
                    cmap=colormaps["viridis"].with_extremes(bad=_MISSING_COLOUR),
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


def _limits(arrays: _Cuts) -> _Limits:
    known = np.concatenate([array[~np.isnan(array)] for array in arrays])
    return (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)


def _widen(limits: _Limits, margin: float) -> _Limits:
    low, high = limits
    size = max(abs(low), abs(high))
    pad = margin * (high - low) if high - low > _ROUND_OFF * size else _MARGIN * size or 1.0
    return low - pad, high + pad


def _scales(own: list[_Limits]) -> list[_Limits]:
    """One scale for all frames where each stays readable on it, else a scale for each."""
    low, high = min(pair[0] for pair in own), max(pair[1] for pair in own)
    readable = all(b - a >= _LEAST_SHARE * (high - low) for a, b in own if b > a)
    return [(low, high)] * len(own) if readable else own


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no display, leaves pyplot alone, and shows itself in a notebook."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained", dpi=110)
    vars(figure)["_repr_png_"] = functools.partial(_png, figure)
    return figure


def _draw_history(panel: Axes, view: _View, shared: bool) -> None:
    """A 1-D run as one map over space and time."""
    indices = view.spaced_indices(_MOST_SAMPLES)
    stride = math.ceil(view.grid.size / _MOST_HISTORY_COLUMNS)
    rows = []
    for index in indices:
        row = view.cuts(index)[0][::stride].copy()
        low, high = _widen(_limits([row]), 0.0)
        rows.append(row if shared else (row - low) / (high - low))
    x = view.centres(view.axes[0])[::stride]
    mesh = panel.pcolormesh(x, view.times[indices], np.array(rows), rasterized=True)
    time_name = f"t ({view.time_units})" if view.time_units else "t"
    panel.set(xlabel=view.axis_label(view.axes[0]), ylabel=time_name, facecolor=_MISSING_COLOUR)
    panel.figure.colorbar(
        mesh, ax=panel, label=view.name + ("" if shared else ", scaled at each time")
    )


def plot_frames(
    grid: Grid, times: ArrayLike, series: Sequence[Series], time_units: str | None = None
) -> Figure:
    """Some frames of each field, from the first to the last."""
    views = [_View(grid, times, one, time_units) for one in series]
    view = views[0]
    if len(views) == 1:
        most = _MOST_VOLUME_FRAMES if view.is_volume else _MOST_FRAMES
    else:
        most = _MOST_SPECIES_VOLUME_FRAMES if view.is_volume else _MOST_SPECIES_FRAMES
    indices = view.spaced_indices(most)
    count = len(indices) * len(view.planes)
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = math.ceil(count / columns) + view.has_history
    width, height = view.panel_size()
    # An inch is spare for a volume's colour bar, or to keep the maps of all species of one size.
    spare = view.is_volume or len(views) > 1
    figure = new_figure(columns * width + spare, len(views) * rows * height)
    if len(views) == 1:
        _draw_frames(figure, view, indices, rows, columns)
    else:
        for part, view in zip(
            figure.subfigures(len(views), squeeze=False).flat, views, strict=True
        ):
            _draw_frames(part, view, indices, rows, columns)
    return figure


def _draw_frames(
    figure: Figure | SubFigure, view: _View, indices: list[int], rows: int, columns: int
) -> None:
    cuts = [view.cuts(index) for index in indices]
    scales = _scales([_limits(cut) for cut in cuts])
    layout = figure.add_gridspec(rows, columns)
    cells = (figure.add_subplot(layout[divmod(k, columns)]) for k in range(rows * columns))
    for index, cut, limits in zip(indices, cuts, scales, strict=True):
        panels = [next(cells) for _ in view.planes]
        if (image := view.draw(panels, index, cut, limits)) is not None:
            figure.colorbar(image, ax=panels, label=view.name)
    shared = len(set(scales)) == 1
    if view.has_history:
        _draw_history(figure.add_subplot(layout[-1, :]), view, shared)
    if not shared:
        figure.suptitle("Each time has its own scale", fontsize="medium", color="0.35")


def _animation(views: Sequence[_View]) -> Iterator[Any]:
    """The pictures of an animation, with the species side by side, or volumes one above another."""
    from PIL import Image

    for pictures in zip(*map(_animate_field, views), strict=True):
        pixels = np.concatenate(pictures, axis=0 if views[0].is_volume else 1)
        yield Image.fromarray(pixels).convert("RGB").quantize()


def _animate_field(view: _View) -> Iterator[Any]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    indices = view.spaced_indices(_MOST_SAMPLES)
    scales = _scales([_limits(view.cuts(index)) for index in indices])
    count = len(view.planes)
    figure = new_figure(10.5 if view.is_volume else 5.6, 3.4 if view.is_volume else 4.2)
    # The layout is fixed, since labels of changing width would make the picture jump.
    figure.set_layout_engine("none")
    left, right = (0.07, 0.87) if view.is_volume else (0.15, 0.76 if len(view.axes) > 1 else 0.95)
    layout = {"left": left, "right": right, "bottom": 0.15, "top": 0.9, "wspace": 0.35}
    panels = list(figure.subplots(1, count, squeeze=False, gridspec_kw=layout)[0])
    canvas = FigureCanvasAgg(figure)
    bar = None
    for index, limits in zip(indices, scales, strict=True):
        for panel in panels:
            for artist in (*panel.images, *panel.lines):
                artist.remove()
            panel.set_prop_cycle(None)
        image = view.draw(panels, index, view.cuts(index), limits)
        if bar is not None:
            bar.update_normal(image)
        elif image is not None:
            slot = figure.add_axes((right + 0.03, 0.15, 0.04 / count, 0.75))
            bar = figure.colorbar(image, cax=slot, label=view.name)
        pixels, (width, height) = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
        yield np.frombuffer(pixels, np.uint8).reshape(height, width, -1)


def plot_format(path: str | os.PathLike[str]) -> str:
    """The format that a picture's name asks for, such as "png"."""
    suffix = Path(path).suffix.lower()
    if suffix not in PLOT_SUFFIXES:
        raise ValueError(f"cannot plot to {path}: end the name in {', '.join(PLOT_SUFFIXES)}")
    return suffix[1:]


def save_plot(
    path: str | os.PathLike[str],
    grid: Grid,
    times: ArrayLike,
    series: Sequence[Series],
    time_units: str | None = None,
) -> None:
    """Write `plot_frames` as .png, .pdf or .svg, or an animation of up to 100 frames as .gif."""
    file_format = plot_format(path)
    buffer = io.BytesIO()
    if file_format == "gif":
        pictures = _animation([_View(grid, times, one, time_units) for one in series])
        next(pictures).save(
            buffer,
            "GIF",
            save_all=True,
            append_images=pictures,
            duration=_MILLISECONDS_PER_FRAME,
            loop=0,
        )
    else:
        plot_frames(grid, times, series, time_units).savefig(buffer, format=file_format)
    Path(path).write_bytes(buffer.getvalue())
