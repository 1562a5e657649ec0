"""The stiff problems as nldiff's user states them. A size n means n² cells."""

import numpy as np

import nldiff as nd
from nldiff import paper
from stiff_peers import BINDING_RATE, MORTALITY, RAIN, Field, Mask

PLANT_KERNEL, DISPERSAL_RATE, WATER_RATE, VEGETATION_END = nd.Gaussian(1), 2.0, 80.0, 50.0
LIGAND_KERNEL, BINDING_END = nd.Gaussian(2), 50.0
FRACTIONAL_KERNEL, FRACTIONAL_END = nd.Fractional(0.75), 0.1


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


def vegetation(
    n: int, *, island: bool = False, t_end: float = VEGETATION_END, threads: int = 1
) -> nd.SpeciesSolution:
    grid = landscape(n)
    region = {"mask": coast(grid)} if island else {"boundary": "periodic"}
    ops = {
        "plants": nd.Operator(grid, PLANT_KERNEL, rate=DISPERSAL_RATE, threads=threads, **region),
        "water": nd.Operator(grid, nd.Laplacian(), rate=WATER_RATE, threads=threads, **region),
    }

    def reaction(t: float, x: object, u: dict[str, Field]) -> dict[str, Field]:
        uptake = u["plants"] ** 2 * u["water"]
        return {"plants": uptake - MORTALITY * u["plants"], "water": RAIN - u["water"] - uptake}

    start = dict(zip(ops, wavy_start(grid), strict=True))
    return nd.solve(ops, start, t_end, reaction=reaction)


def young_island(n: int) -> nd.SpeciesSolution:
    """The island while grids agree. Later, fine ones grow spikes of one cell on the coast."""
    return vegetation(n, island=True, t_end=10.0)


def unit_disc(n: int) -> tuple[nd.Grid, Mask]:
    grid = nd.Grid((n, n), length=2.0, origin=-1.0)
    return grid, np.hypot(*grid.coords) < 1


def fractional_heat(n: int, threads: int = 1) -> nd.Solution:
    grid, mask = unit_disc(n)
    op = nd.Operator(
        grid, FRACTIONAL_KERNEL, boundary=nd.Dirichlet(0.0), mask=mask, threads=threads
    )
    return nd.solve(op, 1.0, FRACTIONAL_END)


def peridynamic(grid: nd.Grid) -> nd.Peridynamic:
    return nd.Peridynamic(3 * grid.spacing[0])


def steady_poisson(n: int, threads: int = 1) -> nd.Solution:
    grid, mask = unit_disc(n)
    op = nd.Operator(
        grid, peridynamic(grid), boundary=nd.Dirichlet(0.0), mask=mask, threads=threads
    )
    return nd.steady(op, 0.0, reaction=lambda t, x, u: np.ones_like(u))


def ligand_release(grid: nd.Grid) -> Field:
    """Free and bound ligand. The patch holds up to four times what the sites can."""
    x, y = grid.coords
    return np.stack([4 * np.exp(-((x - 40) ** 2 + (y - 50) ** 2) / 100), np.zeros(grid.shape)])


def fast_binding(n: int, threads: int = 1) -> nd.SpeciesSolution:
    """A ligand disperses, and binds reversibly to fixed sites that it can saturate."""
    grid = landscape(n)
    ops = {"free": nd.Operator(grid, LIGAND_KERNEL, threads=threads), "bound": grid}

    def reaction(t: float, x: object, u: dict[str, Field]) -> dict[str, Field]:
        flux = BINDING_RATE * (u["free"] * (1 - u["bound"]) - u["bound"])
        return {"free": -flux, "bound": flux}

    start = dict(zip(ops, ligand_release(grid), strict=True))
    return nd.solve(ops, start, BINDING_END, reaction=reaction)


def invasion(shape: tuple[int, ...], length: float, t_end: float, stepper: nd.Adaptive) -> None:
    """A logistic invasion from the middle, which is not stiff."""
    grid = nd.Grid(shape, length=length, origin=-length / 2)
    start = 1.0 * (sum(axis**2 for axis in grid.coords) < 9)
    op = nd.Operator(grid, nd.Gaussian(1), threads=1)
    nd.solve(op, start, t_end, reaction=lambda t, x, u: u * (1 - u), stepper=stepper)


def two_bumps(p: float, t_end: float, stepper: nd.Adaptive) -> None:
    """The paper's datum on 128² cells, which is not stiff for a small p."""
    op = nd.Operator(nd.Grid((128, 128)), nd.Gaussian(0.05), nd.PLaplacian(p), threads=1)
    nd.solve(op, paper.two_bumps, t_end, stepper=stepper)
