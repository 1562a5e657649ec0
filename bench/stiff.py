"""Stiff problems and steady states, with all defaults on one thread.

`python bench/stiff.py WORD` runs only the rows whose name has WORD.
"""

import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

import nldiff as nd
import stiff_peers as peers
from harness import describe_machine, duration, heading, race, row, timed, verdict
from stiff_models import (
    DISPERSAL_RATE,
    FRACTIONAL_END,
    FRACTIONAL_KERNEL,
    VEGETATION_END,
    WATER_RATE,
    Field,
    coast,
    fractional_heat,
    landscape,
    unit_disc,
    vegetation,
    wavy_start,
)

MAX_ERROR = 1e-3
# A peer is stopped after this many seconds.
TIME_LIMIT = 20.0
# A peer that takes this many times as long as the fastest is timed only once.
HOPELESS = 3.0

# These settings of the peers only just reach MAX_ERROR.
ETDRK2_STEPS = 225
IMEX_STEPS = 98
ISLAND_BDF_RTOL = 3e-2
BDF2_STEPS, BDF2_CG_RTOL = 13, 1e-3
# The methods with fixed steps have order 2, so a reference is about a hundred times as accurate.
REFINEMENT = 12

Run = Callable[[], Field]


@dataclass
class Contest:
    """Runs that each return the last state, with one species to a row."""

    ours: Run
    peers: dict[str, Run]
    reference: Run


def cut_at_four_sigma(weights: Field, sigma_in_cells: float) -> Field:
    excess = len(weights) // 2 - int(4 * sigma_in_cells)
    return weights[excess:-excess, excess:-excess]


def vegetation_weights(grid: nd.Grid) -> tuple[Field, Field]:
    return DISPERSAL_RATE * nd.Gaussian(1).weights(grid), WATER_RATE * nd.Laplacian().weights(grid)


def periodic_contest() -> Contest:
    grid = landscape(128)
    start = wavy_start(grid)
    etdrk2 = partial(peers.vegetation_etdrk2, *vegetation_weights(grid))
    return Contest(
        lambda: last_state(vegetation(128)),
        {"ETDRK2": partial(etdrk2, start.astype(np.float32), VEGETATION_END, ETDRK2_STEPS)},
        partial(etdrk2, start, VEGETATION_END, REFINEMENT * ETDRK2_STEPS),
    )


def island_contest() -> Contest:
    grid = landscape(128)
    start, mask = wavy_start(grid), coast(grid)
    dispersal, diffusion = vegetation_weights(grid)
    cut = cut_at_four_sigma(dispersal, 1 / grid.spacing[0]), diffusion, mask
    single = start.astype(np.float32)
    whole = dispersal, diffusion, mask
    return Contest(
        lambda: last_state(vegetation(128, island=True))[:, mask],
        {
            "IMEX, sparse LU": partial(peers.island_imex, *cut, single, VEGETATION_END, IMEX_STEPS),
            "SciPy's BDF": partial(peers.island_bdf, *cut, start, VEGETATION_END, ISLAND_BDF_RTOL),
        },
        partial(peers.island_imex, *whole, start, VEGETATION_END, REFINEMENT * IMEX_STEPS),
    )


def fractional_contest() -> Contest:
    grid, mask = unit_disc(256)
    weights = FRACTIONAL_KERNEL.weights(grid)

    def bdf2(dtype: type, steps: int, rtol: float) -> Field:
        start = mask.astype(dtype)
        return peers.fractional_bdf2(weights, mask, start, FRACTIONAL_END, steps, rtol)[None]

    return Contest(
        lambda: last_state(fractional_heat(256))[:, mask],
        {"BDF2, CG": partial(bdf2, np.float32, BDF2_STEPS, BDF2_CG_RTOL)},
        partial(bdf2, np.float64, REFINEMENT * BDF2_STEPS, 1e-7),
    )


def last_state(solution: nd.Solution | nd.SpeciesSolution) -> Field:
    if isinstance(solution, nd.Solution):
        return solution.u[None]
    return np.stack([solution[name].u for name in solution])


def within_time_limit(run: Run) -> tuple[Field | None, float]:
    """The result of a run and its time. The result is None if the run had to be stopped."""

    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, TIME_LIMIT)
    try:
        return timed(run)
    except TimeoutError:
        return None, TIME_LIMIT
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def compete(name: str, contest: Contest, floor: float) -> None:
    """Print a row for each peer. The verdict stands beside the fastest."""
    reference = contest.reference()

    def error(result: Field) -> float:
        return max(map(nd.relative_error, result, reference))

    def marked(error: float) -> str:
        return f"{error:.1e}" + ("" if error <= MAX_ERROR else " TOO LARGE")

    our_error = error(contest.ours())
    results, times = {}, {}
    for peer, run in contest.peers.items():
        results[peer], times[peer] = within_time_limit(run)
    bar = min(HOPELESS * min(times.values()), TIME_LIMIT)
    rivals = [peer for peer in times if times[peer] < bar]
    ours, *medians = race(contest.ours, *(contest.peers[peer] for peer in rivals))
    times.update(zip(rivals, medians, strict=True))

    for place, peer in enumerate(sorted(times, key=times.get)):
        result, ratio = results[peer], times[peer] / ours
        over, their_error = ("over ", "") if result is None else ("", marked(error(result)))
        theirs = peer, over + duration(times[peer]), their_error, f"{over}{ratio:.2f}×"
        if place == 0:
            outcome = verdict(ratio, floor) if our_error <= MAX_ERROR else "MISSED"
            row(name, duration(ours), marked(our_error), *theirs, f"{floor:g}×", outcome)
        else:
            row("", "", "", *theirs, "", "")


def table(title: str, columns: list[str], measure: Callable, cases: list[tuple], word: str) -> None:
    """Measure each case whose name, which comes first in it, has the word."""
    chosen = [case for case in cases if word.lower() in case[0].lower()]
    if chosen:
        heading(title, columns)
    for case in chosen:
        measure(*case)


def main(word: str = "") -> None:
    describe_machine()
    table(
        "Whole runs",
        ["Case", "nldiff", "Error", "Peer", "Time", "Error", "Ratio", "At least", ""],
        lambda name, contest, floor: compete(name, contest(), floor),
        [
            ("Vegetation, periodic", periodic_contest, 1),
            ("Vegetation on an island", island_contest, 3),
            ("Fractional heat", fractional_contest, 3),
        ],
        word,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
