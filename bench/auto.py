"""Auto against the fastest other scheme that meets the same tolerance, on one thread."""

import argparse
import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import skimage.data

import nldiff as nd
from harness import describe_machine, duration, heading, race, row, timed, verdict
from nldiff import paper
from peers import Array

MOST = 1.5
# A rival that takes this many times as long is timed only once.
CLEAR_LEAD = 4
# Shapes, each with the kernel's radii in cells.
SIZES = {
    (30_000,): (4, 60, 900),
    (96, 96): (3, 12, 36),
    (256, 256): (3, 12, 36, 72),
    (40, 40, 40): (2, 5, 12),
}


def fields(shape: tuple[int, ...]) -> Iterator[tuple[str, Array]]:
    grid = nd.Grid(shape)
    yield "smooth", grid.sample(lambda x: paper.two_bumps((x[0], x[-1])) * (0.5 + x[len(x) // 2]))
    photo = skimage.data.camera().astype(float)
    if len(shape) == 2:
        yield "8-bit", photo[100 : 100 + shape[0], 150 : 150 + shape[1]].copy()
    else:
        yield "noisy", np.resize(photo[100:], shape) + np.random.default_rng(0).normal(0, 5, shape)


def rivals(
    model: partial, u: Array, tol: float, patience: float
) -> Iterator[tuple[float, nd.Operator]]:
    """Each scheme with the fewest levels that meet `tol`, unless it is already out of the race.

    It comes with the time of one evaluation.
    """
    exact = model(scheme=nd.Ptw())
    expected, exact_seconds = timed(partial(exact, u))
    yield exact_seconds, exact
    ladders = [
        [nd.RR(int(np.ptp(u)) + 1), *(nd.RR(4**k) for k in range(5, 10))],
        [nd.FFT(2**k) for k in range(1, 12)],
    ]
    # At a cusp LowRank ends in the exact sum, after several times its cost.
    if getattr(exact.range_kernel, "p", 2) >= 2 or exact_seconds < 5 * patience:
        ladders.append([nd.LowRank(tol)])
    for ladder in ladders:
        for scheme in ladder:
            op = model(scheme=scheme)
            result, seconds = timed(partial(op, u))
            if nd.relative_error(result, expected) <= tol:
                yield seconds, op
                break
            if seconds > patience:
                break


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--show", type=float, default=1.2, help="list the cases above this ratio")
    arguments = parser.parse_args()
    describe_machine()
    heading(
        "The slowest choices", ["Shape", "Field", "J", "A", "Auto", "Best", "Its time", "Ratio"]
    )
    ratios = []
    ranges = [nd.Linear(), *map(nd.PLaplacian, (3, 1.5, 1)), nd.GaussianRange(25)]
    for shape, radii in SIZES.items():
        grid = nd.Grid(shape, spacing=1)
        kernels = [
            kernel
            for r in radii
            for kernel in (nd.Gaussian(r / 4, 4) if r < 12 else nd.Gaussian(r / 6), nd.Box(r))
        ]
        for (name, u), spatial, range_kernel in itertools.product(fields(shape), kernels, ranges):
            model = partial(nd.Operator, grid, spatial, range_kernel, threads=1)
            auto = partial(model(scheme=nd.Auto(arguments.tol)), u)
            auto()
            _, first = timed(auto)
            others = sorted(rivals(model, u, arguments.tol, 2 * first), key=lambda pair: pair[0])
            theirs, op = others[0]
            ours = first
            if theirs < CLEAR_LEAD * first:
                # A first evaluation also fills caches, so the close rivals run again.
                close = [op for seconds, op in others if seconds < CLEAR_LEAD * theirs]
                op = min(close, key=lambda op: race(partial(op, u), rounds=3, seconds=first)[0])
                ours, theirs = race(auto, partial(op, u), rounds=21, seconds=0.1)
            if ours > arguments.show * theirs:  # Rule out a passing disturbance.
                ours, theirs = race(auto, partial(op, u), rounds=41, seconds=0.7)
            ratios.append(ours / theirs)
            if ratios[-1] > arguments.show:
                row(
                    shape,
                    name,
                    spatial,
                    range_kernel,
                    duration(ours),
                    op.scheme,
                    duration(theirs),
                    f"{ratios[-1]:.2f}",
                )
    mean = math.exp(np.mean(np.log(ratios)))
    print(f"\n{len(ratios)} cases; geometric mean {mean:.2f}, worst {max(ratios):.2f}", end=" ")
    print(f"(at most {MOST}: {verdict(max(ratios), most=MOST)})")


if __name__ == "__main__":
    main()
