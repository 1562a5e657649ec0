"""The problems of `stiff.py` as nldiff's user states them, each on n² cells."""

from functools import partial

import numpy as np

import nldiff as nd
from stiff_peers import MORTALITY, RAIN, Field, Mask

DISPERSAL_RATE, WATER_RATE, VEGETATION_END = 2.0, 80.0, 50.0
FRACTIONAL_KERNEL, FRACTIONAL_END = nd.Fractional(0.75), 0.1

Operator = partial(nd.Operator, threads=1)


def landscape(n: int) -> nd.Grid:
    return nd.Grid((n, n), length=100.0)


def coast(grid: nd.Grid) -> Mask:
    """An island with five capes, which covers half of the landscape."""
    x, y = (axis - 50 for axis in grid.coords)
    return np.hypot(x, y) < 40 + 5 * np.sin(5 * np.arctan2(y, x))


def wavy_start(grid: nd.Grid) -> Field:
    """Plants and water. The two waves have about the length that grows fastest."""
    x, y = (2 * np.pi / 100 * axis for axis in grid.coords)
    plants = 2 + 0.5 * np.cos(7 * x + 2 * y) + 0.5 * np.cos(3 * x - 6 * y)
    return np.stack([plants, np.full(grid.shape, 0.2)])


def vegetation(n: int, *, island: bool = False) -> nd.SpeciesSolution:
    grid = landscape(n)
    region = {"mask": coast(grid)} if island else {"boundary": "periodic"}
    ops = {
        "plants": Operator(grid, nd.Gaussian(1), rate=DISPERSAL_RATE, **region),
        "water": Operator(grid, nd.Laplacian(), rate=WATER_RATE, **region),
    }

    def reaction(t: float, x: object, u: dict[str, Field]) -> dict[str, Field]:
        uptake = u["plants"] ** 2 * u["water"]
        return {"plants": uptake - MORTALITY * u["plants"], "water": RAIN - u["water"] - uptake}

    start = dict(zip(ops, wavy_start(grid), strict=True))
    return nd.solve(ops, start, VEGETATION_END, reaction=reaction)


def unit_disc(n: int) -> tuple[nd.Grid, Mask]:
    grid = nd.Grid((n, n), length=2.0, origin=-1.0)
    return grid, np.hypot(*grid.coords) < 1


def fractional_heat(n: int) -> nd.Solution:
    grid, mask = unit_disc(n)
    op = Operator(grid, FRACTIONAL_KERNEL, boundary=nd.Dirichlet(0.0), mask=mask)
    return nd.solve(op, 1.0, FRACTIONAL_END)
