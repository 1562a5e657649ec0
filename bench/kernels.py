"""Wide, singular, shifted and fat-tailed kernels with a linear A: float64, one thread."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft

import nldiff as nd
from harness import describe_machine, duration, heading, in_new_process, race, row, verdict
from peers import Array

RANDOM = np.random.default_rng(0)


def fat_tail(radius: float) -> nd.Radial:
    return nd.Radial(lambda r: np.exp(-np.sqrt(r)), radius)


def scipy_product(
    weights: Array, shape: tuple[int, ...], lengths: tuple[int, ...]
) -> Callable[[Array], Array]:
    """w∗u − (Σw) u for even weights, by real transforms of these lengths and a kept spectrum."""
    wrapped = np.zeros(lengths)
    offsets = [np.arange(size) - size // 2 for size in weights.shape]
    places = np.ix_(*(offset % n for offset, n in zip(offsets, lengths, strict=True)))
    np.add.at(wrapped, places, weights)
    symbol = scipy.fft.rfftn(wrapped).real - weights.sum()
    cells = tuple(slice(n) for n in shape)

    def product(u: Array) -> Array:
        spectrum = scipy.fft.rfftn(u, lengths)
        spectrum *= symbol
        return scipy.fft.irfftn(spectrum, lengths, overwrite_x=True)[cells]

    return product


def beside_scipy(case: str, op: nd.Operator, peer: Callable[[Array], Array]) -> float:
    """Print a row, and return our time."""
    u = RANDOM.standard_normal(op.grid.shape)
    difference = nd.relative_error(op(u), peer(u))
    ours, theirs = race(partial(op, u), partial(peer, u), rounds=31, seconds=8)
    ratio = theirs / ours
    times = duration(ours), duration(theirs)
    row(case, *times, f"{difference:.0e}", f"{ratio:.1f}×", "1.5×", verdict(ratio, 1.5))
    return ours


def wide_kernels() -> None:
    columns = ["Case", "nldiff", "scipy.fft", "Difference", "Ratio", "At least", ""]
    heading("A kernel as wide as the grid", columns)
    for shape in [(512, 512), (128, 128, 128)]:
        grid = nd.Grid(shape)
        spatial = nd.Radial(lambda r: 1 / (1 + (10 * r) ** 2), 0.5)
        op = nd.Operator(grid, spatial, boundary="periodic", threads=1)
        peer = scipy_product(spatial.weights(grid), shape, shape)
        beside_scipy(f"Periodic, {shape[0]}{'²³'[len(shape) - 2]}", op, peer)

    grid, spatial = nd.Grid((1024, 1024)), nd.Fractional(0.5)
    op = nd.Operator(grid, spatial, boundary=nd.Dirichlet(0.0), threads=1)
    # The outermost weights lie a whole grid away, so 2048 cells leave room for them.
    peer = scipy_product(spatial.weights(grid), grid.shape, (2048, 2048))
    evaluation = beside_scipy("Fractional(0.5), Dirichlet(0), 1024²", op, peer)

    heading("Fractional(0.5), Dirichlet(0), 1024², in a new process", ["", "Is", "At most", ""])
    seconds, _, rise = in_new_process(
        "grid = nd.Grid((1024, 1024)); u = np.random.default_rng(0).standard_normal(grid.shape)",
        "nd.Operator(grid, nd.Fractional(0.5), boundary=nd.Dirichlet(0.0), threads=1)(u)",
    )
    arrays, set_up = 1 + rise / (8 * grid.size), seconds / evaluation - 1
    row("Peak memory in arrays, with u", f"{arrays:.1f}", 20, verdict(arrays, most=20))
    row("Set-up in evaluations", f"{set_up:.1f}", 20, verdict(set_up, most=20))


def shifted_gaussians() -> None:
    columns = ["Case", "Method", "Shifted", "Centred", "Error", "Ratio", "At most", ""]
    heading("A Gaussian shifted by (σ, −σ/2), on 1024²", columns)
    grid = nd.Grid((1024, 1024), spacing=1.0)
    u = RANDOM.random(grid.shape)
    for boundary in ["neumann", "periodic"]:
        for sigma in [2, 8, 50]:
            model = partial(nd.Operator, grid, boundary=boundary, threads=1)
            windy = nd.Gaussian(sigma, shift=(sigma, -sigma / 2))
            shifted, centred = model(windy), model(nd.Gaussian(sigma))
            error = nd.relative_error(shifted(u), model(windy, scheme=nd.Ptw())(u))
            method = shifted.explain(u).partition(" by ")[2].partition(",")[0]
            centred(u)
            times = race(partial(shifted, u), partial(centred, u), rounds=41, seconds=3)
            ratio = times[0] / times[1]
            cells = f"{boundary}, σ = {sigma} cells", method, *map(duration, times)
            row(*cells, f"{error:.0e}", f"{ratio:.2f}×", "1.2×", verdict(ratio, most=1.2))


def invade(op: nd.Operator, t_end: float) -> Array:
    """A logistic invasion from the middle of the grid, by Euler steps of one unit of time."""
    u = np.zeros(op.grid.shape)
    middle = len(u) // 2
    u[middle - 2 : middle + 2, middle - 2 : middle + 2] = 1
    for _ in range(int(t_end)):
        u = np.minimum(u + op(u) + u * (1 - u), 1)
    return u


def tail_error(op: nd.Operator, u: Array) -> float:
    """The largest error at a sample of cells, relative to the gains and losses of each."""
    weights, result, n = op.spatial.weights(op.grid), op(u), len(u)
    centre, worst = len(weights) // 2, 0.0
    for i, j in [(0, 0), (n - 1, n - 1), *RANDOM.integers(n, size=(30, 2))]:
        seen = weights[centre - i : centre - i + n, centre - j : centre - j + n]
        gains, losses = (seen * u).sum(), seen.sum() * u[i, j]
        worst = max(worst, abs(result[i, j] - (gains - losses)) / (gains + losses))
    return worst


def fat_tails() -> None:
    columns = ["Case", "Least u", "With tails", "Plain transforms", "Error", "Ratio", "At most", ""]
    heading(
        "One evaluation during an invasion with J = exp(−√r), on a square of side 4096", columns
    )
    runs = {}
    for n, t_end in [(1024, 5), (1024, 30), (324, 30)]:
        grid = nd.Grid((n, n), spacing=4096 / n)
        op = nd.Operator(grid, fat_tail(4096 * math.sqrt(2)), threads=1)
        u, ordinary = invade(op, t_end), 1 + RANDOM.random(grid.shape)
        runs[n] = partial(op, u)
        tails, plain = race(runs[n], partial(op, ordinary), seconds=8)
        ratio = tails / plain
        cells = f"{n}², t = {t_end}", f"{u.min():.0e}", duration(tails), duration(plain)
        limit = ("5×", verdict(ratio, most=5)) if n == 1024 else ("", "")
        row(*cells, f"{tail_error(op, u):.0e}", f"{ratio:.1f}×", *limit)
    large, small = race(runs[1024], runs[324], seconds=8)
    ratio = large / small
    row("Ten times the cells", *[""] * 4, f"{ratio:.1f}×", "15×", verdict(ratio, most=15))


if __name__ == "__main__":
    describe_machine()
    wide_kernels()
    shifted_gaussians()
    fat_tails()
