"""Whole runs with all defaults on one thread, over the power of A and the width of J.

The paper's datum runs to T = 1, as in Experiment 3. The photograph runs for eight times as long as
a difference of the size of its noise takes to relax, which for p = 1 is the suite's T = 80.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import nldiff as nd
from contest import within
from explicit_contests import NOISE, VARIABLE_EXPONENT, noisy_photograph
from harness import describe_machine, duration, heading, row
from nldiff import paper
from peers import Array

SIGMAS = (1, 2, 3, 6, 12, 25, 50)
RANGE_KERNELS = {
    **{f"p = {p}": nd.PLaplacian(p) for p in (1, 1.2, 1.5, 1.8, 2.3, 3, 5)},
    "p(s)": VARIABLE_EXPONENT,
}
RELAXATIONS = 8
TIME_LIMIT = 60.0
DEFAULT_TOLERANCE = 1e-4

Kernel = nd.PLaplacian | nd.RangeFunction


def relaxation_time(kernel: Kernel) -> float:
    return RELAXATIONS * NOISE / float(kernel(NOISE))


def solve(u0: Array, kernel: Kernel, sigma: float, t_end: float, tol: float) -> nd.Solution:
    grid = nd.Grid(u0.shape, spacing=1.0)
    op = nd.Operator(grid, nd.Gaussian(sigma), kernel, scheme=nd.Auto(tol), threads=1)
    return nd.solve(op, u0, t_end, stepper=nd.Adaptive(tol))


def measure(name: str, u0: Array, end: Callable[[Kernel], float], check: bool) -> Array:
    """The seconds of each run, which are printed with its evaluations."""
    heading(f"{name}: time (evaluations)", ["A", *(f"σ = {sigma}" for sigma in SIGMAS)])
    times = np.empty((len(RANGE_KERNELS), len(SIGMAS)))
    for i, (label, kernel) in enumerate(RANGE_KERNELS.items()):
        cells = []
        for j, sigma in enumerate(SIGMAS):
            run = partial(solve, u0, kernel, sigma, end(kernel))
            solution, times[i, j] = within(TIME_LIMIT, partial(run, DEFAULT_TOLERANCE))
            if solution is None:
                cells.append(f"over {duration(TIME_LIMIT)}")
                continue
            cells.append(f"{duration(times[i, j])} ({solution.stats.evaluations})")
            if check:
                cells[-1] += f" {nd.relative_error(solution.u, run(DEFAULT_TOLERANCE / 10).u):.0e}"
        row(label, *cells)
    return times


def draw(results: dict[str, Array], path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True)
    scale = LogNorm(np.min(list(results.values())), np.max(list(results.values())))
    for axes, (name, times) in zip(panels, results.items(), strict=True):
        image = axes.imshow(times, norm=scale, cmap="YlOrRd", aspect="auto")
        for (i, j), seconds in np.ndenumerate(times):
            colour = "white" if scale(seconds) > 0.7 else "black"
            axes.text(j, i, f"{seconds:.2g}", ha="center", va="center", color=colour)
        axes.set_xticks(range(len(SIGMAS)), map(str, SIGMAS))
        axes.set_yticks(range(len(RANGE_KERNELS)), RANGE_KERNELS)
        axes.set(title=name, xlabel="σ in cells")
    figure.colorbar(image, ax=panels, label="seconds on one thread")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("sweep.png"))
    parser.add_argument(
        "--check",
        action="store_true",
        help="also print the distance from a run with a tenth of both tolerances",
    )
    arguments = parser.parse_args()
    describe_machine()
    fields = {
        "The datum, 300²": (nd.Grid((300, 300)).sample(paper.two_bumps), lambda kernel: 1.0),
        "A noisy photograph, 256²": (noisy_photograph(), relaxation_time),
    }
    draw(
        {name: measure(name, *field, arguments.check) for name, field in fields.items()},
        arguments.plot,
    )


if __name__ == "__main__":
    main()
