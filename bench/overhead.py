"""What `solve` costs beside its evaluations on small grids, and what many frames cost."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import nldiff as nd
from harness import describe_machine, heading, race, row, verdict
from nldiff import paper
from peers import Array

MOST_MICROSECONDS = 20
FRAMES = 80


def logistic(t: float, x: Any, u: Array) -> Array:
    return u * (1 - u)


def overhead(
    name: str, op: nd.Operator, u0: Array, t_end: float, reaction: Callable[..., Any] | None
) -> None:
    """The time of a run, less that of the core's sums and the reaction on the same states."""
    states: list[Array] = []
    run = partial(nd.solve, op, u0, t_end, reaction=reaction)
    evaluations = run(callback=lambda t, u: states.append(u.copy())).stats.evaluations
    states = [states[k * len(states) // evaluations] for k in range(evaluations)]
    apply, out = op._evaluator._native.apply, np.empty_like(u0)

    def evaluate() -> None:
        for u in states:
            apply(u, out, None, None)
            if reaction is not None:
                reaction(0.0, None, u)

    whole, needed = (1e6 * seconds / evaluations for seconds in race(run, evaluate, rounds=15))
    rest = whole - needed
    row(name, evaluations, f"{needed:.1f}", f"{rest:.1f}", verdict(rest, most=MOST_MICROSECONDS))


def frames(name: str, op: nd.Operator, u0: Array, t_end: float, **options: Any) -> None:
    times = np.linspace(0, t_end, FRAMES + 1)
    run = partial(nd.solve, op, u0, t_end, **options)
    plain, framed, exact = run(), run(save_at=times), run(save_at=times, stepper=nd.Adaptive(1e-7))
    error = max(map(nd.relative_error, framed.frames, exact.frames))
    row(name, plain.stats.evaluations, framed.stats.evaluations, f"{error:.1e}")


def main() -> None:
    describe_machine()
    columns = ["Run", "Evaluations", "Sum and reaction", "Overhead", f"At most {MOST_MICROSECONDS}"]
    heading("Microseconds an evaluation", columns)
    for cells in (200, 2000):
        line = nd.Grid(cells, spacing=0.2)
        seed = 1.0 * (np.abs(line.coords[0] - cells / 10) < 3)
        linear = nd.Operator(line, nd.Gaussian(1), threads=1)
        overhead(f"Invasion, {cells} cells", linear, seed, cells / 20, logistic)
        cubic = nd.Operator(line, nd.Gaussian(1), nd.PLaplacian(3), threads=1)
        overhead(f"p = 3, {cells} cells", cubic, seed, 300, None)

    heading(f"Evaluations for {FRAMES} frames", ["Run", "No frames", "With them", "Largest error"])
    plane = nd.Grid((64, 64))
    datum = plane.sample(paper.two_bumps)
    for p in (2, 3):
        op = nd.Operator(plane, nd.Gaussian(0.05), nd.PLaplacian(p))
        frames(f"The datum, p = {p}", op, datum, 1)
    frames("Invasion to T = 5", linear, seed, 5, reaction=logistic)


if __name__ == "__main__":
    main()
