"""A figure with some frames of each field."""

from __future__ import annotations

import functools
import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..grid import Grid
from .scales import limits_of, scales_for, widen
from .view import MISSING_COLOUR, MOST_SAMPLES, Series, View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure


# A map over space and time has at most this many columns.
_MOST_HISTORY_COLUMNS = 2000
# The panels of a field: three to a row, and a volume takes a row for each frame.
_COLUMNS = 3
_MOST_FRAMES, _MOST_VOLUME_FRAMES = 6, 4
# Several species lie one above the other, so each has fewer.
_MOST_SPECIES_FRAMES, _MOST_SPECIES_VOLUME_FRAMES = 3, 2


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


def _draw_history(panel: Axes, view: View, shared: bool) -> None:
    """A 1-D run as one map over space and time."""
    indices = view.spaced_indices(MOST_SAMPLES)
    stride = math.ceil(view.grid.size / _MOST_HISTORY_COLUMNS)
    rows = []
    for index in indices:
        row = view.cuts(index)[0][::stride].copy()
        low, high = widen(limits_of([row]), 0.0)
        rows.append(row if shared else (row - low) / (high - low))
    x = view.centres(view.axes[0])[::stride]
    mesh = panel.pcolormesh(x, view.times[indices], np.array(rows), rasterized=True)
    time_name = f"t ({view.time_units})" if view.time_units else "t"
    panel.set(xlabel=view.axis_label(view.axes[0]), ylabel=time_name, facecolor=MISSING_COLOUR)
    panel.figure.colorbar(
        mesh, ax=panel, label=view.name + ("" if shared else ", scaled at each time")
    )


def plot_frames(
    grid: Grid, times: ArrayLike, series: Sequence[Series], time_units: str | None = None
) -> Figure:
    """Some frames of each field, from the first to the last."""
    views = [View(grid, times, one, time_units) for one in series]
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
    figure: Figure | SubFigure, view: View, indices: list[int], rows: int, columns: int
) -> None:
    cuts = [view.cuts(index) for index in indices]
    scales = scales_for([limits_of(cut) for cut in cuts])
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
