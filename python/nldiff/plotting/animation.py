"""An animation of the frames."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from .figures import new_figure
from .scales import limits_of, scales_for
from .view import MOST_SAMPLES, View

_MILLISECONDS_PER_FRAME = 120


def write_gif(file: BinaryIO, views: Sequence[View]) -> None:
    pictures = _pictures(views)
    next(pictures).save(
        file,
        "GIF",
        save_all=True,
        append_images=pictures,
        duration=_MILLISECONDS_PER_FRAME,
        loop=0,
    )


def _pictures(views: Sequence[View]) -> Iterator[Any]:
    """The pictures of an animation, with the species side by side, or volumes one above another."""
    from PIL import Image

    for pictures in zip(*map(_animate_field, views), strict=True):
        pixels = np.concatenate(pictures, axis=0 if views[0].is_volume else 1)
        yield Image.fromarray(pixels).convert("RGB").quantize()


def _animate_field(view: View) -> Iterator[Any]:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    indices = view.spaced_indices(MOST_SAMPLES)
    scales = scales_for([limits_of(view.cuts(index)) for index in indices])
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
