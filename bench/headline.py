"""Experiment 3 (300², p = 3, T = 1) on one thread: error against time, for nldiff and a peer.

The peer is a Numba direct sum under SciPy's RK45, at the loosest tolerance that reaches an error
of 1e-3. Errors are relative L1 differences from a converged run of the exact sum.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.integrate
from matplotlib.figure import Figure

import nldiff as nd
from harness import describe_machine, duration, heading, row, timed, verdict
from nldiff import paper
from peers import Array, numba_sum

GOAL = 1e-3
PEER = "Numba + RK45"
DEFAULTS = "nldiff's defaults"

Points = dict[str, list[tuple[float, float]]]


class Experiment:
    def __init__(self, n: int, sigma: float) -> None:
        grid = nd.Grid((n, n))
        self.u0 = grid.sample(paper.two_bumps)
        self.weights = nd.Gaussian(sigma).weights(grid)
        self.operator = partial(nd.Operator, grid, nd.Gaussian(sigma), nd.PLaplacian(3))
        self.exact = self.operator(scheme=nd.Ptw())
        self.converged = nd.solve(self.exact, self.u0, 1.0, stepper=nd.Adaptive(1e-7)).u

    def error(self, u: Array) -> float:
        return nd.relative_error(u, self.converged)

    def ours(self, scheme: object, rtol: float) -> tuple[float, float]:
        op = self.operator(scheme=scheme, threads=1)
        solution, seconds = timed(lambda: nd.solve(op, self.u0, 1.0, stepper=nd.Adaptive(rtol)))
        return seconds, self.error(solution.u)

    def rk45(self, evaluate: object, rtol: float, atol: float) -> tuple[Array, int]:
        shape = self.u0.shape
        run = scipy.integrate.solve_ivp(
            lambda t, y: evaluate(y.reshape(shape)).ravel(),
            (0, 1),
            self.u0.ravel(),
            rtol=rtol,
            atol=atol,
        )
        return run.y[:, -1].reshape(shape), run.nfev

    def peer_settings(self) -> Iterator[tuple[int, float, float, float]]:
        """Evaluations, error, rtol and atol. A fast sum stands in for the peer's in this search."""
        fast = self.operator(scheme=nd.Auto(1e-5))
        for rtol in (3e-2, 1e-2, 3e-3, 1e-3, 1e-4):
            for atol in (1e-6, rtol, 10 * rtol):
                u, evaluations = self.rk45(fast, rtol, atol)
                yield evaluations, self.error(u), rtol, atol


def measure(n: int, sigma: float) -> Points:
    experiment = Experiment(n, sigma)
    peer = numba_sum(3, experiment.weights, experiment.u0)
    settings = sorted(experiment.peer_settings())
    _, _, rtol, atol = next(s for s in settings if s[1] <= GOAL)

    def defaults() -> nd.Solution:
        return nd.solve(experiment.operator(threads=1), experiment.u0, 1.0)

    # A whole run of ours follows each of the peer's evaluations, so both see the same machine.
    ours: list[float] = []

    def peer_then_ours(u: Array) -> Array:
        result = peer(u)
        ours.append(timed(defaults)[1])
        return result

    (u, evaluations), both = timed(lambda: experiment.rk45(peer_then_ours, rtol, atol))
    theirs, seconds, solution = both - sum(ours), float(np.mean(ours)), defaults()
    error, ratio = experiment.error(solution.u), theirs / seconds
    heading(f"{n}², σ = {sigma}", ["Method", "Evaluations", "Time", "Error", "Speed-up"])
    row(
        f"{PEER}, rtol = {rtol:g}, atol = {atol:g}",
        evaluations,
        duration(theirs),
        f"{experiment.error(u):.1e}",
        "1×",
    )
    floor = f" (floor 50×: {verdict(ratio if error <= GOAL else 0, 50)})" if sigma == 0.05 else ""
    row(
        DEFAULTS,
        solution.stats.evaluations,
        duration(seconds),
        f"{error:.1e}",
        f"{ratio:.0f}×{floor}",
    )

    # The peer's other points are its measured time per evaluation, times their evaluations.
    best = [s for s in settings if s[1] <= min(t[1] for t in settings if t[0] <= s[0])]
    points: Points = {
        DEFAULTS: [(seconds, error)],
        PEER: [(theirs * s[0] / evaluations, s[1]) for s in best],
    }
    sweeps = {
        "Ptw": [(nd.Ptw(), rtol) for rtol in (3e-3, 1e-4)],
        "RR": [(nd.RR(levels), 1e-3) for levels in (125, 2000)],
        "FFT": [(nd.FFT(levels), 1e-4) for levels in (20, 60, 150)],
        "LowRank": [(nd.LowRank(tol), tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5)],
        "Auto": [(nd.Auto(tol), tol) for tol in (1e-2, 1e-3, 1e-4, 1e-5)],
    }
    for name, runs in sweeps.items():
        points[name] = [experiment.ours(*run) for run in runs]
        for (scheme, rtol), (seconds, error) in zip(runs, points[name], strict=True):
            row(
                f"{scheme}, rtol = {rtol:g}",
                "",
                duration(seconds),
                f"{error:.1e}",
                f"{theirs / seconds:.3g}×",
            )
    return points


def draw(results: dict[float, Points], path: Path) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, len(results), sharex=True, sharey=True)
    for axes, (sigma, points) in zip(panels, results.items(), strict=True):
        for name, line in points.items():
            style = {DEFAULTS: {"marker": "*", "ms": 15, "c": "k", "ls": "", "zorder": 3}}
            axes.loglog(*np.transpose(line), label=name, **style.get(name, {"marker": "o"}))
        axes.axhline(GOAL, color="grey", linestyle=":")
        axes.set(title=f"σ = {sigma}", xlabel="seconds on one thread")
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("relative L¹ error at T = 1")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=300, help="cells along each side")
    parser.add_argument("--plot", type=Path, default=Path("error-against-time.png"))
    arguments = parser.parse_args()
    describe_machine()
    draw({sigma: measure(arguments.n, sigma) for sigma in (0.01, 0.05)}, arguments.plot)


if __name__ == "__main__":
    main()
