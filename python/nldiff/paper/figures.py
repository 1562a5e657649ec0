"""The figures of Experiments 1 to 3."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..grid import Grid
from ..plotting import new_figure
from .problems import two_bumps
from .setups import REFERENCE_DT
from .tables import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Any]] = {
    "Ptw": {"color": "#0072B2", "marker": "o", "markersize": 7},
    "RR": {"color": "#D55E00", "marker": "s", "markersize": 5},
    "FFT": {"color": "#009E73", "marker": "^", "markersize": 5},
    "FFTO": {"color": "#CC79A7", "marker": "v", "markersize": 5},
}
_TITLES = {
    1: "Experiment 1: box kernel, linear A",
    2: "Experiment 2: box kernel, A as a power with p = 2",
    3: "Experiment 3: Gaussian kernel of radius 6σ, p = 3",
}


def draw_datum(path: Path) -> None:
    from matplotlib.colors import PowerNorm

    figure = new_figure(11, 3.3)
    plan, along_y, along_x = figure.subplots(1, 3)
    u = Grid((400, 400)).sample(two_bumps)
    # A root brings out the broad bump, which is an eighth as high as the sharp one.
    image = plan.imshow(u.T, origin="lower", extent=(0, 1, 0, 1), norm=PowerNorm(0.5))
    figure.colorbar(image, ax=plan, label="$u_0$")
    plan.set(xlabel="x", ylabel="y", title="Initial datum")
    line = np.linspace(0, 1, 801)
    along_y.plot(line, two_bumps((np.array(0.45), line)))
    along_y.set(xlabel="y", ylabel="$u_0$", title="Profile at x = 0.45")
    along_x.plot(line, two_bumps((line, np.array(0.5))))
    along_x.set(xlabel="x", ylabel="$u_0$", title="Profile at y = 0.5")
    figure.savefig(path)


def _series(
    figure: Figure, records: list[Record], ylabel: str
) -> Iterator[tuple[Axes, str, list[Record]]]:
    """Lays out a panel for each n and dt, and yields each scheme's records with their panel."""
    sizes = sorted({record["n"] for record in records})
    steps = sorted({record["dt"] for record in records}, reverse=True)
    settings = [(n, dt) for dt in steps for n in sizes]
    shape = (len(steps), len(sizes)) if len(sizes) > 1 else (1, len(steps))
    figure.set_size_inches(max(3.4 * shape[1] + 0.6, 6.4), 2.8 * shape[0] + 1.1)
    panels = figure.subplots(*shape, sharex=True, sharey="row", squeeze=False)
    for panel, (n, dt) in zip(panels.flat, settings, strict=True):
        title = f"n = {n}" + (f", τ = {dt:g}" if len(steps) > 1 else "")
        panel.set(title=title, xlabel="radius", ylabel=ylabel, yscale="log")
        panel.grid(alpha=0.3)
        panel.label_outer()
        for scheme in _STYLES:
            chosen = [r for r in records if (r["n"], r["dt"], r["scheme"]) == (n, dt, scheme)]
            if chosen:
                yield panel, scheme, chosen
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)


def _plot(panel: Axes, records: list[Record], column: str, **style: Any) -> None:
    shown = [record for record in records if 0 < record[column] < math.inf]
    panel.plot([record["radius"] for record in shown], [r[column] for r in shown], **style)


def _time_figure(records: list[Record]) -> tuple[Figure, str]:
    figure = new_figure(1, 1)
    for panel, scheme, chosen in _series(figure, records, "CPU seconds"):
        _plot(panel, chosen, "cpu_seconds", label=scheme, **_STYLES[scheme])
        scaled = [record for record in chosen if record["timing"] == "scaled"]
        _plot(panel, scaled, "cpu_seconds", linestyle="", mfc="white", **_STYLES[scheme])
    return figure, "Time of a run; open marks are scaled from sampled steps"


def _step_figure(records: list[Record]) -> tuple[Figure, str]:
    figure = new_figure(1, 1)
    one_dt = [record for record in records if record["dt"] == REFERENCE_DT]
    for panel, scheme, chosen in _series(figure, one_dt, "CPU seconds per step"):
        _plot(panel, chosen, "step_seconds", label=scheme, **_STYLES[scheme])
        _plot(panel, chosen, "literal_step_seconds", linestyle="--", alpha=0.6, **_STYLES[scheme])
    return figure, "Time of a step: nldiff (solid) and the literal baseline (dashed)"


def _error_figure(records: list[Record], is_difference: bool) -> tuple[Figure, str]:
    figure = new_figure(1, 1)
    distinct = [record for record in records if record["scheme"] != "FFTO"]
    ylabel = "relative difference" if is_difference else "relative error"
    for panel, scheme, chosen in _series(figure, distinct, ylabel):
        _plot(panel, chosen, "error", label=scheme.replace("FFT", "FFT, FFTO"), **_STYLES[scheme])
        for radius in (record["radius"] for record in chosen if math.isinf(record["error"])):
            panel.axvline(radius, color="0.5", linestyle=":")
    against = f"Difference from Ptw with τ = {REFERENCE_DT:g}" if is_difference else "Error"
    diverged = any(math.isinf(record["error"]) for record in records)
    return figure, f"{against} at t = 1" + ("; dotted where runs diverge" if diverged else "")


def draw_experiment(folder: Path, experiment: int, records: list[Record]) -> None:
    drawn = {"time": _time_figure(records), "step": _step_figure(records)}
    if experiment != 2:  # Its errors are those of Experiment 1.
        drawn["error"] = _error_figure(records, is_difference=experiment == 3)
    for name, (figure, caption) in drawn.items():
        figure.suptitle(f"{_TITLES[experiment]}\n{caption}", fontsize="medium")
        figure.savefig(folder / f"experiment{experiment}_{name}.png")
