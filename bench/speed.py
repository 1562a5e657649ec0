"""One evaluation of each of the paper's schemes beside its best peer: float64, one thread."""

import argparse
import math
from collections.abc import Callable
from functools import partial

import cv2
import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
import skimage.filters.rank

import nldiff as nd
from harness import describe_machine, duration, heading, in_new_process, race, row, verdict
from nldiff import paper
from nldiff._support.native import core
from peers import Array, numba_sum, scipy_slices

GRID = nd.Grid((300, 300))
DATUM = GRID.sample(paper.two_bumps)
# The operations of the inner loop for one pair of cells, counted as multiply-adds.
PAIR_OPERATIONS = {3: 5, 2.3: 38}

Peers = dict[str, Callable[[], Array]]
loops: list[tuple[str, float, float]] = []


def compare(
    case: str,
    ours: Callable[[], Array],
    peers: Peers,
    target: float,
    as_peer: Callable[[Array], Array] | None = np.asarray,
) -> float:
    """Print a row against the fastest peer, and return our time. `as_peer` makes results alike."""
    result, *others = (run() for run in (ours, *peers.values()))
    seconds, *theirs = race(ours, *peers.values(), rounds=31, seconds=10)
    best = int(np.argmin(theirs))
    difference = f"{nd.relative_error(as_peer(result), others[best]):.0e}" if as_peer else "other A"
    ratio = theirs[best] / seconds
    times = (duration(seconds), list(peers)[best], duration(theirs[best]))
    row(case, *times, difference, f"{ratio:.1f}×", f"{target:g}×", verdict(ratio, target))
    return seconds


def pair_count(weights: Array) -> float:
    """Unordered pairs of cells within the grid."""
    reaches = zip(GRID.shape, (n // 2 for n in weights.shape), strict=True)
    return math.prod(n * (2 * r + 1) - r * (r + 1) for n, r in reaches) / 2


def pointwise() -> None:
    for p, sigma, target in [(3, 0.01, 3), (3, 0.05, 3), (2.3, 0.01, 6)]:
        model = partial(nd.Operator, GRID, nd.Gaussian(sigma), nd.PLaplacian(p), threads=1)
        weights = nd.Gaussian(sigma).weights(GRID)
        peer = {"Numba": partial(numba_sum(p, weights, DATUM), DATUM)}
        case = f"Ptw, p = {p}, σ = {sigma}"
        seconds = compare(case, partial(model(scheme=nd.Ptw()), DATUM), peer, target)
        loops.append((case, pair_count(weights) * PAIR_OPERATIONS[p], seconds))
    case = "RR(500), p = 2.3, σ = 0.01"
    seconds = compare(case, partial(model(scheme=nd.RR(500), shortcuts=False), DATUM), peer, 30)
    loops.append((case, pair_count(weights) * 5, seconds))


def histograms() -> Callable[[], list[float]]:
    photo = skimage.data.camera()
    grid = nd.Grid(photo.shape, spacing=1)

    def rr(radius: int) -> Callable[[], Array]:
        op = nd.Operator(
            grid,
            nd.Box(radius),
            nd.GaussianRange(25),
            scheme=nd.RR(256),
            threads=1,
            shortcuts=False,
        )
        return partial(op, photo)

    window = np.ones((61, 61), bool)
    peer = {
        "rank.mean_bilateral": partial(
            skimage.filters.rank.mean_bilateral, photo, window, s0=25, s1=25
        )
    }
    case = "RR(256), Box(30), 512² photograph"
    seconds = compare(case, rr(30), peer, 4, as_peer=None)
    loops.append((case, photo.size * 256 * 4, seconds))
    return partial(race, rr(90), rr(6), rounds=31)


def slices() -> None:
    peer = {
        "scipy.fft": partial(scipy_slices(GRID.shape, nd.Gaussian(0.05).weights(GRID), 150), DATUM)
    }
    for shortcuts, note in [(False, "transforms only"), (True, "with shortcuts")]:
        op = nd.Operator(
            GRID,
            nd.Gaussian(0.05),
            nd.PLaplacian(3),
            scheme=nd.FFT(150),
            threads=1,
            shortcuts=shortcuts,
        )
        compare(f"FFT(150), p = 3, σ = 0.05, {note}", partial(op, DATUM), peer, 3)


def linear() -> None:
    grid = nd.Grid((1024, 1024), spacing=1)
    u = nd.Grid(grid.shape).sample(paper.two_bumps)

    def against(case: str, spatial: nd.Box | nd.Gaussian, peers: Peers, target: float) -> float:
        """The peers are timed on the convolution alone, which leaves them less to do."""
        op = nd.Operator(grid, spatial, scheme=nd.Ptw(), threads=1)
        own = u * nd.Convolution(grid, spatial)(np.ones_like(u))
        return compare(case, partial(op, u), peers, target, lambda result: result + own)

    weights = nd.Gaussian(10).weights(grid)
    line = weights.sum(axis=0)
    peers = {
        "fftconvolve": lambda: scipy.signal.fftconvolve(u, weights, "same"),
        "sepFilter2D": lambda: cv2.sepFilter2D(u, -1, line, line, borderType=cv2.BORDER_CONSTANT),
    }
    case = "Linear, σ = 10 cells, 1024²"
    loops.append((case, 2 * line.size * u.size, against(case, nd.Gaussian(10), peers, 3)))
    # A flat window of 121 cells; the box gives its two end cells half their weight.
    peers = {"uniform_filter": lambda: scipy.ndimage.uniform_filter(u, 121, mode="constant")}
    case = "Linear, Box of 60 cells, 1024²"
    loops.append((case, 26 * u.size, against(case, nd.Box(60), peers, 2)))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    cv2.setNumThreads(1)
    describe_machine()
    heading(
        "Against peers", ["Case", "nldiff", "Peer", "Its time", "Difference", "Ratio", "Floor", ""]
    )
    pointwise()
    time_radii = histograms()
    slices()
    linear()

    heading("Scaling and memory", ["Case", "Measured", "Bound", ""])
    wide, narrow = time_radii()
    row(
        "RR, Box(90) over Box(6)",
        f"{wide / narrow:.2f}×",
        "at most 2×",
        verdict(wide / narrow, most=2),
    )
    model = partial(nd.Operator, GRID, nd.Gaussian(0.05), nd.PLaplacian(3), scheme=nd.Ptw())
    one, two = race(
        partial(model(threads=1), DATUM), partial(model(threads=2), DATUM), rounds=15, seconds=12
    )
    row("Ptw, two threads over one", f"{one / two:.2f}×", "at least 1.7×", verdict(one / two, 1.7))
    for scheme in ("FFT(1000)", "RR(1000)"):
        _, peak, _ = in_new_process(
            "grid = nd.Grid((1000, 1000)); u = grid.sample(paper.two_bumps)\n"
            "model = grid, nd.Gaussian(0.01), nd.PLaplacian(3)",
            f"nd.Operator(*model, scheme=nd.{scheme}, shortcuts=False)(u)",
        )
        row(
            f"{scheme} on 1000², whole process",
            f"{peak / 1e6:.0f} MB",
            "under 500 MB",
            verdict(peak, most=500e6),
        )

    peak = core.multiply_add_peak()
    heading(
        f"Inner loops, against a peak of {peak / 1e9:.1f} G multiply-adds/s",
        ["Case", "Share of peak"],
    )
    for case, operations, seconds in loops:
        row(case, f"{operations / seconds / peak:.0%}")


if __name__ == "__main__":
    main()
