"""One evaluation with a narrow kernel: Auto against the exact sum, and two threads against one."""

import argparse
from functools import partial

import nldiff as nd
from explicit_contests import VARIABLE_EXPONENT, noisy_photograph
from harness import describe_machine, duration, heading, race, row
from nldiff import paper

RANGES = {f"p = {p}": nd.PLaplacian(p) for p in (1, 1.1, 1.5, 1.8, 2, 2.3, 2.5, 3, 5)} | {
    "Gaussian": nd.GaussianRange(25),
    "Variable exponent": VARIABLE_EXPONENT,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sigma", type=float, default=3.0, help="in cells")
    sigma = parser.parse_args().sigma
    describe_machine()
    fields = {"The datum": nd.Grid((300, 300)).sample(paper.two_bumps)}
    fields["A noisy photograph"] = noisy_photograph()
    for title, u in fields.items():
        heading(title, ["A", "Ptw", "Auto", "Speed-up", "Error", "Gain of two threads"])
        for name, kernel in RANGES.items():
            model = partial(nd.Operator, nd.Grid(u.shape, spacing=1), nd.Gaussian(sigma), kernel)
            exact = partial(model(scheme=nd.Ptw(), threads=1), u)
            one, two = (partial(model(threads=threads), u) for threads in (1, 2))
            plain, alone, shared = (
                race(run, rounds=51, seconds=0.4)[0] for run in (exact, one, two)
            )
            row(
                name,
                duration(plain),
                duration(alone),
                f"{plain / alone:.1f}×",
                f"{nd.relative_error(one(), exact()):.1e}",
                f"{alone / shared:.2f}×",
            )


if __name__ == "__main__":
    main()
