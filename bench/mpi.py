"""Two MPI ranks against one, each of one thread, on a 3-D p-Laplacian.

Prints the speed-up and each rank's field memory, which is the rise of its peak resident memory
during the run. Needs the `mpi` extra, an `mpiexec`, and two idle cores.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import nldiff as nd
import nldiff.mpi

SCHEMES = {"auto": nd.Auto, "ptw": nd.Ptw}
LEAST_SPEED_UP = 1.6
MOST_MEMORY = 0.65


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def run(cells: int, scheme: str) -> nd.Solution:
    grid = nd.Grid((cells,) * 3)
    kernel = nd.Gaussian(1.5 / cells, truncate=3)
    op = nd.Operator(grid, kernel, nd.PLaplacian(3), scheme=SCHEMES[scheme](), threads=1)

    def waves(x: tuple[np.ndarray, ...]) -> np.ndarray:
        return 2 + np.sin(40 * x[0]) * np.cos(30 * x[1]) * np.sin(50 * x[2])

    return nldiff.mpi.solve(op, waves, 2.0, save_at=[], gather=False)


def measure(cells: int, scheme: str) -> None:
    """The work of one rank."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    run(8, scheme)  # so that code and MPI's buffers do not count as field memory
    before = peak_bytes()
    comm.Barrier()
    start = time.perf_counter()
    slab = run(cells, scheme)
    result = {
        "seconds": max(comm.allgather(time.perf_counter() - start)),
        "bytes": max(comm.allgather(peak_bytes() - before)),
        "evaluations": slab.stats.evaluations,
        "squares": comm.allreduce(float(np.square(slab.u - 2).sum())),
    }
    if comm.rank == 0:
        print(json.dumps(result))


def launch(ranks: int, cells: int, scheme: str) -> dict[str, float]:
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=search) or sys.exit("no mpiexec: pip install mpich")
    command = [mpiexec, "-n", str(ranks), sys.executable, __file__, "--rank"]
    command += ["--cells", str(cells), "--scheme", scheme]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=160, help="along each axis (default 160)")
    parser.add_argument("--scheme", choices=SCHEMES, help="only this one")
    parser.add_argument("--quick", action="store_true", help="40 cells, once: shows that it runs")
    parser.add_argument("--rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rank:
        measure(arguments.cells, arguments.scheme)
        return
    cells, repeats = (40, 1) if arguments.quick else (arguments.cells, 3)
    print(f"{cells}³ cells, p = 3, Gaussian of 1.5 cells; the best of {repeats}")
    for scheme in [arguments.scheme] if arguments.scheme else SCHEMES:
        pairs = [[launch(ranks, cells, scheme) for ranks in (1, 2)] for _ in range(repeats)]
        one, two = (min(runs, key=lambda r: r["seconds"]) for runs in zip(*pairs, strict=True))
        if not np.isclose(one["squares"], two["squares"], rtol=1e-3):
            sys.exit(f"{scheme}: the results differ: {one} on one rank, {two} on two")
        for label, result in (("1 rank ", one), ("2 ranks", two)):
            print(
                f"{scheme:5}{label}{result['seconds']:8.2f} s{result['bytes'] / 1e6:8.1f} MB a rank"
                f"{result['evaluations']:5} evaluations"
            )
        print(
            f"{scheme:5}speed-up {one['seconds'] / two['seconds']:.2f} (floor {LEAST_SPEED_UP}), "
            f"memory {two['bytes'] / max(one['bytes'], 1):.0%} (ceiling {MOST_MEMORY:.0%})"
        )


if __name__ == "__main__":
    main()
