"""Stiff problems and steady states, with all defaults on one thread.

`python bench/stiff.py WORD` runs only the rows whose name has WORD, such as island, binding,
scaling or steps.
"""

import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import nldiff as nd
import stiff_models as models
import stiff_peers as peers
from harness import describe_machine, duration, heading, in_new_process, race, row, timed, verdict
from stiff_peers import Field

MAX_ERROR = 1e-3
# A steady state is judged by its residual instead, relative to f in the 2-norm.
RESIDUAL = 1e-8
# A peer is stopped after this many seconds.
TIME_LIMIT = 20.0
# A peer that takes this many times as long as the fastest is timed only once.
HOPELESS = 3.0

# These settings of the peers only just reach MAX_ERROR.
ETDRK2_STEPS = 225
IMEX_STEPS = 98
ISLAND_BDF_RTOL = 3e-2
BDF2_STEPS, BDF2_CG_RTOL = 13, 1e-3
# Each pair is rtol and atol.
CVODE_TOLERANCES = 1e-3, 3e-4
BINDING_BDF_TOLERANCES = 5e-3, 1e-3
# The methods with fixed steps have order 2, so a reference is about a hundred times as accurate.
REFINEMENT = 12

Run = Callable[[], Field]


@dataclass
class Contest:
    """Runs of one problem, and the measure of their results."""

    ours: Run
    peers: dict[str, Run]
    error: Callable[[Field], float]
    max_error: float = MAX_ERROR


def cut_at_four_sigma(kernel: nd.Gaussian, grid: nd.Grid) -> Field:
    weights = kernel.weights(grid)
    excess = len(weights) // 2 - int(4 * kernel.sigma / grid.spacing[0])
    return weights[excess:-excess, excess:-excess]


def vegetation_weights(grid: nd.Grid) -> tuple[Field, Field]:
    dispersal = models.DISPERSAL_RATE * models.PLANT_KERNEL.weights(grid)
    return dispersal, models.WATER_RATE * nd.Laplacian().weights(grid)


def periodic_contest() -> Contest:
    grid = models.landscape(128)
    start = models.wavy_start(grid)
    etdrk2 = partial(peers.vegetation_etdrk2, *vegetation_weights(grid))
    return Contest(
        lambda: last_state(models.vegetation(128)),
        {"ETDRK2": partial(etdrk2, start.astype(np.float32), models.VEGETATION_END, ETDRK2_STEPS)},
        error_from(etdrk2(start, models.VEGETATION_END, REFINEMENT * ETDRK2_STEPS)),
    )


def island_contest() -> Contest:
    grid = models.landscape(128)
    start, mask = models.wavy_start(grid), models.coast(grid)
    dispersal, diffusion = vegetation_weights(grid)
    cut = models.DISPERSAL_RATE * cut_at_four_sigma(models.PLANT_KERNEL, grid)

    def run(peer: Callable, weights: Field, dtype: type, setting: float) -> Field:
        return peer(weights, diffusion, mask, start.astype(dtype), models.VEGETATION_END, setting)

    return Contest(
        lambda: last_state(models.vegetation(128, island=True))[:, mask],
        {
            "IMEX, sparse LU": partial(run, peers.island_imex, cut, np.float32, IMEX_STEPS),
            "SciPy's BDF": partial(run, peers.island_bdf, cut, np.float64, ISLAND_BDF_RTOL),
        },
        error_from(run(peers.island_imex, dispersal, np.float64, REFINEMENT * IMEX_STEPS)),
    )


def fractional_contest() -> Contest:
    grid, mask = models.unit_disc(256)
    weights = models.FRACTIONAL_KERNEL.weights(grid)

    def bdf2(dtype: type, steps: int, rtol: float) -> Field:
        start = mask.astype(dtype)
        return peers.fractional_bdf2(weights, mask, start, models.FRACTIONAL_END, steps, rtol)[None]

    return Contest(
        lambda: last_state(models.fractional_heat(256))[:, mask],
        {"BDF2, CG": partial(bdf2, np.float32, BDF2_STEPS, BDF2_CG_RTOL)},
        error_from(bdf2(np.float64, REFINEMENT * BDF2_STEPS, 1e-7)),
    )


def poisson_contest() -> Contest:
    grid, mask = models.unit_disc(512)
    matrix, laplacian = (
        -peers.exchange_matrix(kernel.weights(grid), mask, closed=False)
        for kernel in (models.peridynamic(grid), nd.Laplacian())
    )
    return Contest(
        lambda: models.steady_poisson(512).u[mask],
        {
            "PyAMG, CG": partial(peers.aggregation_cg, matrix, RESIDUAL),
            "PyAMG of the Laplacian, CG": partial(peers.laplacian_cg, matrix, laplacian, RESIDUAL),
        },
        lambda u: np.sqrt(np.mean((matrix @ u - 1) ** 2)),
        RESIDUAL,
    )


def binding_contest(n: int) -> Contest:
    grid = models.landscape(n)
    run = models.ligand_release(grid), models.BINDING_END
    cut = cut_at_four_sigma(models.LIGAND_KERNEL, grid)
    return Contest(
        lambda: last_state(models.fast_binding(n)),
        {
            "CVODE, GMRES": partial(peers.binding_cvode, cut, *run, *CVODE_TOLERANCES),
            "SciPy's BDF": partial(peers.binding_bdf, cut, *run, *BINDING_BDF_TOLERANCES),
        },
        error_from(peers.binding_cvode(models.LIGAND_KERNEL.weights(grid), *run, 1e-7, 1e-9)),
    )


def error_from(reference: Field) -> Callable[[Field], float]:
    """The largest relative L¹ error of any species."""
    return lambda result: np.max(list(map(nd.relative_error, result, reference)))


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

    def marked(error: float) -> str:
        return f"{error:.1e}" + ("" if error <= contest.max_error else " TOO LARGE")

    our_error = contest.error(contest.ours())
    results, times = {}, {}
    for peer, run in contest.peers.items():
        results[peer], times[peer] = within_time_limit(run)
    bar = min(HOPELESS * min(times.values()), TIME_LIMIT)
    rivals = [peer for peer in times if times[peer] < bar]
    ours, *medians = race(contest.ours, *(contest.peers[peer] for peer in rivals))
    times.update(zip(rivals, medians, strict=True))

    for place, peer in enumerate(sorted(times, key=times.get)):
        result, ratio = results[peer], times[peer] / ours
        over, their_error = ("over ", "") if result is None else ("", marked(contest.error(result)))
        theirs = peer, over + duration(times[peer]), their_error, f"{over}{ratio:.2f}×"
        if place == 0:
            outcome = verdict(ratio, floor) if our_error <= contest.max_error else "MISSED"
            row(name, duration(ours), marked(our_error), *theirs, f"{floor:g}×", outcome)
        else:
            row("", "", "", *theirs, "", "")


_WARM_START = """
import ctypes, sys
sys.path.insert(0, {folder!r})
from stiff_models import {model}
{model}(48)
# Freed memory goes back to the system, or the run would reuse it unseen.
ctypes.CDLL(None).malloc_trim(0)
"""


def judged(value: float, most: float, unit: str = "×") -> str:
    return f"{value:.3g}{unit}, {verdict(value, most=most)}"


def tenfold(name: str, model: Callable, sizes: tuple[int, int], species: int) -> None:
    setup = _WARM_START.format(folder=str(Path(__file__).parent), model=model.__name__)
    (short, _, small), (long, _, large) = (
        in_new_process(setup, f"{model.__name__}({n})") for n in sizes
    )
    times = f"{duration(short)}, {duration(long)}", judged(long / short, 20)
    memory = f"{small / 1e6:.3g} MB, {large / 1e6:.3g} MB", judged(large / small, 11)
    arrays = large / (8 * sizes[1] ** 2 * species)
    row(name, f"{sizes[0]}², {sizes[1]}²", *times, *memory, judged(arrays, 30, ""))


def fourfold(name: str, model: Callable) -> None:
    coarse, fine = (model(n).stats.steps for n in (48, 192))
    row(name, coarse, fine, judged(fine / coarse, 2))


def cost_of_watching(name: str, run: Callable[[nd.Adaptive], None]) -> None:
    steppers = nd.Adaptive(), nd.Adaptive(method="explicit")
    auto, explicit = race(*(partial(run, stepper) for stepper in steppers), rounds=101, seconds=4)
    row(name, duration(auto), duration(explicit), judged(auto / explicit, 1.05))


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
            ("Steady Poisson", poisson_contest, 2),
            ("Fast binding, 128²", partial(binding_contest, 128), 1),
            ("Fast binding, 256²", partial(binding_contest, 256), 1),
        ],
        word,
    )
    table(
        "Ten times the cells, in a new process",
        ["Case", "Grids", "Times", "At most 20×", "Memory", "At most 11×", "Arrays, at most 30"],
        tenfold,
        [
            ("Scaling of periodic vegetation", models.vegetation, (81, 256), 2),
            ("Scaling of the island, T = 10", models.young_island, (81, 256), 2),
            ("Scaling of fractional heat", models.fractional_heat, (162, 512), 1),
            ("Scaling of steady Poisson", models.steady_poisson, (162, 512), 1),
            ("Scaling of fast binding", models.fast_binding, (81, 256), 2),
        ],
        word,
    )
    table(
        "Steps under fourfold refinement",
        ["Case", "48²", "192²", "At most 2×"],
        fourfold,
        [
            ("Steps of periodic vegetation", models.vegetation),
            ("Steps of the island, T = 10", models.young_island),
            ("Steps of fractional heat", models.fractional_heat),
            ("Steps of fast binding", models.fast_binding),
        ],
        word,
    )
    table(
        "Problems that are not stiff",
        ["Case", "Adaptive()", 'method="explicit"', "At most 1.05×"],
        cost_of_watching,
        [
            ("Not stiff: invasion, 2000 cells", partial(models.invasion, (2000,), 400, 100)),
            ("Not stiff: invasion, 256²", partial(models.invasion, (256, 256), 64, 10)),
            ("Not stiff: p = 2, 128²", partial(models.two_bumps, 2, 10)),
            ("Not stiff: p = 3, 128²", partial(models.two_bumps, 3, 1)),
        ],
        word,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
