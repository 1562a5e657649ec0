"""The stiff problems and the steady state, each with its peers and its reference."""

from collections.abc import Callable
from functools import partial

import numpy as np

import nldiff as nd
import stiff_models as models
import stiff_peers as peers
from contest import Contest
from stiff_peers import Field

# A steady state is judged by its residual, relative to f in the 2-norm.
RESIDUAL = 1e-8

# These settings of the peers only just reach an error of 1e-3.
ETDRK2_STEPS = 225
IMEX_STEPS = 98
ISLAND_BDF_RTOL = 3e-2
BDF2_STEPS, BDF2_CG_RTOL = 13, 1e-3
# Each pair is rtol and atol.
CVODE_TOLERANCES = 1e-3, 3e-4
BINDING_BDF_TOLERANCES = 5e-3, 1e-3
# The methods with fixed steps have order 2, so a reference is about a hundred times as accurate.
REFINEMENT = 12


def cut_at_four_sigma(kernel: nd.Gaussian, grid: nd.Grid) -> Field:
    weights = kernel.weights(grid)
    excess = len(weights) // 2 - int(4 * kernel.sigma / grid.spacing[0])
    return weights[excess:-excess, excess:-excess]


def vegetation_weights(grid: nd.Grid) -> tuple[Field, Field]:
    dispersal = models.DISPERSAL_RATE * models.PLANT_KERNEL.weights(grid)
    return dispersal, models.WATER_RATE * nd.Laplacian().weights(grid)


def periodic_contest() -> Contest:
    grid = models.landscape(128)
    start = models.wavy_start(grid)
    etdrk2 = partial(peers.vegetation_etdrk2, *vegetation_weights(grid))
    return Contest(
        lambda threads: last_state(models.vegetation(128, threads=threads)),
        {"ETDRK2": partial(etdrk2, start.astype(np.float32), models.VEGETATION_END, ETDRK2_STEPS)},
        error_from(etdrk2(start, models.VEGETATION_END, REFINEMENT * ETDRK2_STEPS)),
    )


def island_contest() -> Contest:
    grid = models.landscape(128)
    start, mask = models.wavy_start(grid), models.coast(grid)
    dispersal, diffusion = vegetation_weights(grid)
    cut = models.DISPERSAL_RATE * cut_at_four_sigma(models.PLANT_KERNEL, grid)

    def run(peer: Callable, weights: Field, dtype: type, setting: float) -> Field:
        return peer(weights, diffusion, mask, start.astype(dtype), models.VEGETATION_END, setting)

    return Contest(
        lambda threads: last_state(models.vegetation(128, island=True, threads=threads))[:, mask],
        {
            "IMEX, sparse LU": partial(run, peers.island_imex, cut, np.float32, IMEX_STEPS),
            "SciPy's BDF": partial(run, peers.island_bdf, cut, np.float64, ISLAND_BDF_RTOL),
        },
        error_from(run(peers.island_imex, dispersal, np.float64, REFINEMENT * IMEX_STEPS)),
    )


def fractional_contest() -> Contest:
    grid, mask = models.unit_disc(256)
    weights = models.FRACTIONAL_KERNEL.weights(grid)

    def bdf2(dtype: type, steps: int, rtol: float) -> Field:
        start = mask.astype(dtype)
        return peers.fractional_bdf2(weights, mask, start, models.FRACTIONAL_END, steps, rtol)[None]

    return Contest(
        lambda threads: last_state(models.fractional_heat(256, threads))[:, mask],
        {"BDF2, CG": partial(bdf2, np.float32, BDF2_STEPS, BDF2_CG_RTOL)},
        error_from(bdf2(np.float64, REFINEMENT * BDF2_STEPS, 1e-7)),
    )


def poisson_contest() -> Contest:
    grid, mask = models.unit_disc(512)
    matrix, laplacian = (
        -peers.exchange_matrix(kernel.weights(grid), mask, closed=False)
        for kernel in (models.peridynamic(grid), nd.Laplacian())
    )
    return Contest(
        lambda threads: models.steady_poisson(512, threads).u[mask],
        {
            "PyAMG, CG": partial(peers.aggregation_cg, matrix, RESIDUAL),
            "PyAMG of the Laplacian, CG": partial(peers.laplacian_cg, matrix, laplacian, RESIDUAL),
        },
        lambda u: np.sqrt(np.mean((matrix @ u - 1) ** 2)),
        RESIDUAL,
    )


def binding_contest(n: int) -> Contest:
    grid = models.landscape(n)
    run = models.ligand_release(grid), models.BINDING_END
    cut = cut_at_four_sigma(models.LIGAND_KERNEL, grid)
    return Contest(
        lambda threads: last_state(models.fast_binding(n, threads)),
        {
            "CVODE, GMRES": partial(peers.binding_cvode, cut, *run, *CVODE_TOLERANCES),
            "SciPy's BDF": partial(peers.binding_bdf, cut, *run, *BINDING_BDF_TOLERANCES),
        },
        error_from(peers.binding_cvode(models.LIGAND_KERNEL.weights(grid), *run, 1e-7, 1e-9)),
    )


def error_from(reference: Field) -> Callable[[Field], float]:
    """The largest relative L¹ error of any species."""
    return lambda result: np.max(list(map(nd.relative_error, result, reference)))


def last_state(solution: nd.Solution | nd.SpeciesSolution) -> Field:
    if isinstance(solution, nd.Solution):
        return solution.u[None]
    return np.stack([solution[name].u for name in solution])
