"""Writes a picture in the format that its name asks for."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from ..grid import Grid
from .animation import write_gif
from .figures import plot_frames
from .view import Series, View

PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".gif")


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
        write_gif(buffer, [View(grid, times, one, time_units) for one in series])
    else:
        plot_frames(grid, times, series, time_units).savefig(buffer, format=file_format)
    Path(path).write_bytes(buffer.getvalue())
