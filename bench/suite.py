"""Ten whole runs with all defaults, each against the fastest script that a user would write.

`python bench/suite.py WORD` runs only the rows whose name has WORD. The first run also computes
the references, which takes about ten minutes, and keeps them in build/references.
`NLDIFF_CPU_LEVEL=v3` measures the AVX2 build on a processor that has AVX-512.
"""

import math
import sys
from collections.abc import Callable
from functools import cache, partial

import explicit_contests as explicit
import stiff_contests as stiff
from contest import COLUMNS, Contest, compete
from harness import describe_machine, duration, race, row, table, verdict

# The name of each case, its contest, and the least ratio that it should reach.
CASES = [
    ("p = 3, wide", explicit.wide_contest, 60),
    ("p = 3, narrow", explicit.narrow_contest, 25),
    ("p = 1.5, wide", explicit.root_contest, 4),
    ("p = 1", explicit.sign_contest, 4),
    ("Invasion, 1-D", explicit.line_invasion_contest, 1.5),
    ("Invasion, 2-D", explicit.plane_invasion_contest, 5),
    ("Vegetation", stiff.periodic_contest, 1),
    ("Vegetation on an island", stiff.island_contest, 3),
    ("Fractional heat", stiff.fractional_contest, 3),
    ("Steady Poisson", stiff.poisson_contest, 2),
]
LEAST_GAIN_OF_TWO_THREADS = 1.5


def two_threads(name: str, contest: Callable[[], Contest]) -> None:
    one, two = race(*(partial(contest().ours, threads) for threads in (1, 2)), seconds=4)
    gain = one / two
    row(
        name, duration(one), duration(two), f"{gain:.2f}×", verdict(gain, LEAST_GAIN_OF_TWO_THREADS)
    )


def main(word: str = "") -> None:
    describe_machine()
    cases = [(name, cache(contest), floor) for name, contest, floor in CASES]
    ratios = table(
        "Whole runs on one thread",
        COLUMNS,
        lambda name, contest, floor: compete(name, contest(), floor),
        cases,
        word,
    )
    if not ratios:
        sys.exit(f"no row has {word!r} in its name; they are: " + "; ".join(c[0] for c in CASES))
    print(f"\nGeometric mean of the ratios: {math.prod(ratios) ** (1 / len(ratios)):.3g}×")
    table(
        "The runs in 2-D on two threads",
        ["Case", "One thread", "Two", "Gain", f"At least {LEAST_GAIN_OF_TWO_THREADS}×"],
        two_threads,
        [(name, contest) for name, contest, _ in cases if "1-D" not in name],
        word,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
