"""Experiment 3 (300², p = 3, T = 1) on one thread: error against time, for each scheme.

Each run is timed once. The peer is the Numba sum of `suite.py` under SciPy's RK45. Its time is that
of one evaluation times their number, and a fast sum on its weights stands in for it in the run.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nldiff as nd
from contest import MAX_ERROR
from explicit_contests import Model, datum
from harness import describe_machine, duration, heading, race, row, timed
from peers import Array

PEER = "Numba + RK45"
PEER_CUT = 4
DEFAULTS = "nldiff's defaults"
# Each run is a scheme and the stepper's rtol.
RUNS = {
    DEFAULTS: [(nd.Auto(), 1e-4)],
    "Ptw": [(nd.Ptw(), 1e-4)],
    "RR": [(nd.RR(levels), 1e-3) for levels in (125, 2000)],
    "FFT": [(nd.FFT(levels), 1e-4) for levels in (20, 60, 150)],
    "LowRank": [(nd.LowRank(tol), tol) for tol in (1e-3, 1e-4, 1e-5)],
    "Auto": [(nd.Auto(tol), tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5)],
}

# The seconds and the error of each run of each method.
Points = dict[str, list[tuple[float, float]]]


def our_run(model: Model, scheme: object, rtol: float) -> tuple[float, Array]:
    op = model.operator(scheme=scheme, threads=1)
    run = partial(nd.solve, op, model.u0, model.t_end, stepper=nd.Adaptive(rtol))
    solution, seconds = timed(run)
    return seconds, solution.u


def peer_run(model: Model, seconds_each: float, tolerance: float) -> tuple[float, Array]:
    cut = nd.Gaussian(model.sigma, truncate=PEER_CUT)
    stand_in = nd.Operator(model.grid, cut, nd.PLaplacian(model.p), scheme=nd.Auto(1e-5))
    evaluations = 0

    def counted(u: Array) -> Array:
        nonlocal evaluations
        evaluations += 1
        return stand_in(u)

    u = model.rk45(counted, np.float64, tolerance, tolerance)()
    return evaluations * seconds_each, u


def measure(sigma: float) -> Points:
    model = datum(300, sigma, 3, 1)
    reference = model.reference()
    heading(f"σ = {sigma}", ["Method", "Setting", "Time", "Error"])
    points: Points = {}

    def note(name: str, setting: str, seconds: float, u: Array) -> None:
        error = nd.relative_error(u, reference)
        points.setdefault(name, []).append((seconds, error))
        row(name, setting, duration(seconds), f"{error:.1e}")

    for name, runs in RUNS.items():
        for scheme, rtol in runs:
            note(name, f"{scheme}, rtol = {rtol:g}", *our_run(model, scheme, rtol))
    peer = model.numba_sum(PEER_CUT, np.float32)
    (seconds_each,) = race(partial(peer, model.u0.astype(np.float32)), seconds=2)
    for tolerance in (1e-3, 1e-4):
        note(PEER, f"rtol = atol = {tolerance:g}", *peer_run(model, seconds_each, tolerance))
    return points


def draw(results: dict[float, Points], path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, len(results), sharex=True, sharey=True)
    for axes, (sigma, points) in zip(panels, results.items(), strict=True):
        for name, line in points.items():
            style = {DEFAULTS: {"marker": "*", "ms": 15, "c": "k", "ls": "", "zorder": 3}}
            axes.loglog(*np.transpose(line), label=name, **style.get(name, {"marker": "o"}))
        axes.axhline(MAX_ERROR, color="grey", linestyle=":")
        axes.set(title=f"σ = {sigma}", xlabel="seconds on one thread")
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("relative L¹ error at T = 1")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("error-against-time.png"))
    arguments = parser.parse_args()
    describe_machine()
    draw({sigma: measure(sigma) for sigma in (0.01, 0.05)}, arguments.plot)


if __name__ == "__main__":
    main()
