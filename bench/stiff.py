"""Stiff problems beyond those of `suite.py`: a fast reaction, and how the cost grows.

`python bench/stiff.py WORD` runs only the rows whose name has WORD, such as binding, scaling or
steps.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import nldiff as nd
import stiff_models as models
from contest import COLUMNS, compete
from harness import describe_machine, duration, in_new_process, race, row, table, verdict
from stiff_contests import binding_contest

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


def main(word: str = "") -> None:
    describe_machine()
    table(
        "A reaction with a rate of 1e6",
        COLUMNS,
        lambda name, n: compete(name, binding_contest(n), 1),
        [("Fast binding, 128²", 128), ("Fast binding, 256²", 256)],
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
