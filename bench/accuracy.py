"""The errors of whole runs with all defaults, and how they fall with rtol.

Each reference is a closed form, or many fixed steps of the classical Runge-Kutta method (at a cusp,
of Euler's) in NumPy on the exact sum, so it owes nothing to the adaptive stepper.
"""

import math
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage import data

import nldiff as nd
from contest import kept
from harness import describe_machine, heading, row, verdict
from nldiff import paper

Array = NDArray[np.float64]
GOAL = 1e-3
# The approximate schemes' own tolerance is lowered with the stepper's.
TOLERANCES = (1e-4, 1e-5)


@dataclass
class Case:
    """`reference` is the field at `t_end`, or the number of fixed steps that give it, or 0."""

    name: str
    model: dict[str, Any]
    u0: Array
    t_end: float
    reference: int | Array
    reaction: Callable[..., Any] | None = None

    @property
    def is_large(self) -> bool:
        return isinstance(self.reference, int) and self.reference == 0

    def operator(self, scheme: Any) -> nd.Operator:
        return nd.Operator(**self.model, scheme=scheme, threads=1)

    def exact(self) -> Array:
        if not isinstance(self.reference, int):
            return self.reference
        op, u, dt = self.operator(nd.Ptw()), self.u0, self.t_end / self.reference
        has_cusp = getattr(op.range_kernel, "p", 2) < 1.7

        def rhs(t: float, u: Array) -> Array:
            return op(u, t) + (self.reaction(t, op.grid.coords, u) if self.reaction else 0)

        for t in dt * np.arange(self.reference):
            # Times stay just inside the step, at whose ends a season may switch.
            k1 = rhs(t + 1e-9 * dt, u)
            if has_cusp:
                u = u + dt * k1
                continue
            k2 = rhs(t + dt / 2, u + dt / 2 * k1)
            k3 = rhs(t + dt / 2, u + dt / 2 * k2)
            u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rhs(t + dt - 1e-9 * dt, u + dt * k3))
        return u


def model(grid: nd.Grid, spatial: Any, p: float = 2, **options: Any) -> dict[str, Any]:
    return {"grid": grid, "spatial": spatial, "range_kernel": nd.PLaplacian(p), **options}


def logistic(t: float, x: Any, u: Array) -> Array:
    return u * (1 - u)


def fronts() -> Iterator[Case]:
    line, plane = nd.Grid(2000, length=400.0), nd.Grid((512, 512), length=128.0)
    seed = line.sample(lambda x: np.abs(x[0] - 200) < 3)
    disc = plane.sample(lambda x: np.hypot(x[0] - 64, x[1] - 64) < 3)
    gaussian = model(line, nd.Gaussian(1))
    yield Case("Invasion, 1-D", gaussian, seed, 100, 2000, logistic)
    yield Case("Invasion, 2-D", model(plane, nd.Gaussian(1)), disc, 20, 200, logistic)
    yield Case("Fast growth", gaussian, seed, 15, 3000, lambda t, x, u: 10 * u * (1 - u))
    yield Case("Slow growth", gaussian, seed, 400, 2000, lambda t, x, u: 0.05 * u * (1 - u))
    yield Case("Invasion of u = 1", gaussian, 1 - seed, 60, 1200, lambda t, x, u: u * (u - 1))
    yield Case(
        "Allee effect", gaussian, seed, 100, 2000, lambda t, x, u: 4 * u * (1 - u) * (u - 0.2)
    )
    yield Case("Invasion, p = 3", model(line, nd.Gaussian(1), 3), seed, 40, 1000, logistic)
    short = nd.Grid(100, length=40.0)
    edge = short.sample(lambda x: x[0] < 3)
    yield Case("Invasion, p = 1.8", model(short, nd.Gaussian(0.5), 1.8), edge, 7, 3000, logistic)
    yield Case("Invasion, p = 1.5", model(short, nd.Gaussian(0.5), 1.5), edge, 4, 40000, logistic)
    slow = model(short, nd.Gaussian(0.5), 1.4, rate=0.3)
    yield Case("Invasion, p = 1.4", slow, edge, 8, 150_000, logistic)
    signs = model(short, nd.Gaussian(0.5), 1, rate=0.05)
    yield Case("Invasion, p = 1", signs, edge, 1.5, 400_000, logistic)


def powers() -> Iterator[Case]:
    grid = nd.Grid((48, 48))
    datum, kernel = grid.sample(paper.two_bumps), nd.Gaussian(0.05)
    for p, t_end, steps in [(1, 1, 8000), (1.2, 1, 3000), (1.8, 10, 500), (3, 1, 500)]:
        yield Case(f"The datum, p = {p}", model(grid, kernel, p), datum, t_end, steps)
    yield Case("The datum, p = 5", model(grid, kernel, 5), datum / 50, 1, 4000)
    wide = nd.Grid((200, 200))
    yield Case("p = 1.5, wide", model(wide, kernel, 1.5), wide.sample(paper.two_bumps), 10, 0)
    noise = np.random.default_rng(0).standard_normal(grid.shape)
    photograph = data.camera()[60:252:4, 150:342:4] + 10 * noise
    yield Case("A photograph, p = 1", model(grid, kernel, 1), photograph, 80, 8000)
    line = nd.Grid(60)
    step = line.sample(lambda x: x[0] < 0.3)
    yield Case("A step, p = 1", model(line, nd.Gaussian(0.05), 1), step, 1, 100_000)
    hostile = model(line, nd.Box(0.2), 1.5, boundary=nd.Dirichlet(0))
    yield Case("Near extinction, p = 1.5", hostile, np.ones(60), 9, 100_000)


def growth_and_decay() -> Iterator[Case]:
    grid = nd.Grid(64)
    ring = model(grid, nd.Gaussian(0.05), boundary="periodic")
    wave, ones = grid.sample(lambda x: 1 + np.cos(2 * np.pi * x[0]) / 2), np.ones(64)
    yield Case("Growth by e^100", ring, wave, 100, 8000, lambda t, x, u: u)
    yield Case("Flat growth by e^50", ring, ones, 50, ones * math.exp(50), lambda t, x, u: u)
    yield Case("Decay by e^-100", ring, wave, 100, 8000, lambda t, x, u: -u)
    hostile = model(grid, nd.Gaussian(0.2), boundary=nd.Dirichlet(0))
    yield Case("Loss over the edge", hostile, wave, 300, 3000)
    yield Case("Growth from 1e-12", ring, 1e-12 * wave, 28, 2000, logistic)
    apart = model(grid, nd.Box(0.03), mask=np.abs(np.arange(64) - 32) > 4)
    seeded = np.where(np.arange(64) < 32, 1.0, 1e-12) * apart["mask"]
    yield Case("A seed on another island", apart, seeded, 28, 2000, logistic)
    yield Case("Near blow-up", ring, wave, 0.6, 4000, lambda t, x, u: u * u)


def seasons() -> Iterator[Case]:
    grid = nd.Grid(64)
    ring = model(grid, nd.Gaussian(0.05), boundary="periodic")
    wave = grid.sample(lambda x: 1 + np.cos(2 * np.pi * x[0]) / 2)

    def harvest(t: float, x: Any, u: Array) -> Array:
        return 0.2 * u * (1 - u) - 3 * u * (8 <= 12 * t % 12 < 9)

    def cycle(t: float, x: Any, u: Array) -> Array:
        return u * (0.1 + 3 * math.sin(2 * math.pi * t) - 0.1 * u)

    flood = nd.Dirichlet(lambda t, x: 5.0 * (3 <= 12 * t % 12 < 4))
    yield Case("A month's harvest, 20 years", ring, wave, 20, 2400, harvest)
    yield Case("A smooth season, 50 years", ring, wave, 50, 10000, cycle)
    yield Case(
        "A month's flood, 20 years", model(grid, nd.Box(0.3), boundary=flood), wave, 20, 2400
    )


def main() -> None:
    describe_machine()
    columns = [f"rtol = {rtol:g}" for rtol in TOLERANCES]
    heading("Relative L1 errors (and evaluations)", ["Run", *columns, f"At most {GOAL:g}"])
    for case in [*fronts(), *powers(), *growth_and_decay(), *seasons()]:
        if not all(word in case.name for word in sys.argv[1:]):
            continue
        compute = partial(too_large_for_fixed_steps, case) if case.is_large else case.exact
        exact, errors, cells = kept(re.sub(r"[^\w.]+", "-", case.name), compute), [], []
        for rtol in TOLERANCES:
            op, stepper = case.operator(nd.Auto(rtol)), nd.Adaptive(rtol)
            run = nd.solve(op, case.u0, case.t_end, reaction=case.reaction, stepper=stepper)
            errors.append(nd.relative_error(run.u, exact))
            cells.append(f"{errors[-1]:.1e} ({run.stats.evaluations})")
        row(case.name, *cells, verdict(errors[0], most=GOAL))


def too_large_for_fixed_steps(case: Case) -> Array:
    """Richardson's extrapolation of Euler's method, whose chatter is slight for p = 1.5."""
    op = case.operator(nd.Ptw())
    steps = (nd.Euler(case.t_end / count) for count in (200, 400))
    coarse, fine = (nd.solve(op, case.u0, case.t_end, stepper=euler).u for euler in steps)
    return 2 * fine - coarse


if __name__ == "__main__":
    main()
