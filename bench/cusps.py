"""One evaluation with a cusp in A on a wide kernel: Auto against Ptw, on one thread."""

from functools import partial

import numpy as np
import skimage.data

import nldiff as nd
from harness import describe_machine, duration, heading, race, row, timed, verdict

CELLS = 500
SIGMA = 25
NOISE = 10
# The least speed-up at each p.
FLOORS = {1: 5, 1.3: 30, 1.6: 50}


def main() -> None:
    describe_machine()
    heading(
        f"A noisy photograph on {CELLS}², σ = {SIGMA} cells, tol = 1e-4",
        ["p", "Ptw", "Auto", "Error", "Speed-up", "At least", ""],
    )
    grid = nd.Grid((CELLS, CELLS), spacing=1)
    noise = np.random.default_rng(0).normal(0, NOISE, grid.shape)
    u = skimage.data.camera()[:CELLS, :CELLS] + noise
    for p, floor in FLOORS.items():
        model = partial(nd.Operator, grid, nd.Gaussian(SIGMA), nd.PLaplacian(p), threads=1)
        exact, theirs = timed(partial(model(scheme=nd.Ptw()), u))
        auto = partial(model(), u)
        (ours,) = race(auto)
        error, ratio = nd.relative_error(auto(), exact), theirs / ours
        met = verdict(ratio if error <= 1e-4 else 0, least=floor)
        row(p, duration(theirs), duration(ours), f"{error:.1e}", f"{ratio:.0f}×", f"{floor}×", met)


if __name__ == "__main__":
    main()
