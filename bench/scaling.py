"""How the default scheme's time and memory grow with the grid and the kernel, on one thread."""

import argparse
from functools import partial

import nldiff as nd
from harness import describe_machine, duration, heading, in_new_process, race, row, verdict
from nldiff import paper

SETUP = """
grid = nd.Grid({shape})
depth = np.exp(-50 * (grid.coords[2] - 0.5) ** 2) if grid.ndim == 3 else 1
u0 = grid.sample(lambda x: paper.two_bumps(x[:2]) * depth)
op = nd.Operator(grid, nd.Gaussian(0.05), nd.PLaplacian(3), threads=1)
"""


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    describe_machine()
    heading("Experiment 3 with σ = 0.05 and all defaults", ["Grid", "Time", "Memory"])
    runs = {}
    for shape in [(300, 300), (949, 949), (2048, 2048), (128, 128, 128)]:
        seconds, _, rise = runs[shape] = in_new_process(
            SETUP.format(shape=shape), "nd.solve(op, u0, 1.0)"
        )
        row(" × ".join(map(str, shape)), duration(seconds), f"{rise / 1e6:.0f} MB")
    small, large = runs[300, 300], runs[949, 949]
    time, memory = large[0] / small[0], large[2] / small[2]
    print(f"\nTen times the cells: {time:.1f}× the time (at most 15×: {verdict(time, most=15)}),")
    print(f"and {memory:.1f}× the memory (at most 11×: {verdict(memory, most=11)}).")

    grid = nd.Grid((1024, 1024))
    u = grid.sample(paper.two_bumps)
    widths = (10, 20, 50, 100, 200, 500)
    heading("One evaluation on 1024², by σ in cells", ["A", *map(str, widths)])
    for kernel in (nd.Linear(), nd.PLaplacian(3)):
        operators = [
            nd.Operator(grid, nd.Gaussian(cells / 1024), kernel, threads=1) for cells in widths
        ]
        row(kernel, *map(duration, race(*(partial(op, u) for op in operators), rounds=5)))


if __name__ == "__main__":
    main()
