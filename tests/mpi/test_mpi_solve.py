"""MPI starts slowly, so one launch of this file runs every check, and tests read its report."""

import json
import math
import subprocess
import sys
import traceback
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

import nldiff as nd
import nldiff.mpi

CHECKS = {}
TWO_RANKS_ONLY = set()
GRID = nd.Grid((11, 6), origin=(-0.3, 0.0))
U0 = np.random.default_rng(0).random(GRID.shape)
MASK = np.random.default_rng(1).random(GRID.shape) > 0.25
BOUNDARIES = {
    "neumann": "neumann",
    "periodic": "periodic",
    "fixed": nd.Dirichlet(1.5),
    "moving": nd.Dirichlet(lambda t, x: t + x[0] * x[1]),
    "mixed": (nd.Dirichlet(-0.5), "periodic"),
}


def check(function):
    CHECKS[function.__name__] = function


def on_two_ranks(function):
    """For checks of many steps, which are slow once the ranks outnumber the cores."""
    CHECKS[function.__name__] = lambda: comm.size != 2 or function()
    TWO_RANKS_ONLY.add(function.__name__)


def operator(spatial=None, p=3, grid=GRID, **options):
    options.setdefault("scheme", nd.Ptw())
    return nd.Operator(grid, spatial or nd.Box(0.2), nd.PLaplacian(p), **options)


def compare(op, u0=U0, t_end=0.2, error=1e-12, **options):
    whole = nd.mpi.solve(op, u0, t_end, **options)
    if comm.rank:
        assert whole is None
        return None
    serial = nd.solve(op, u0, t_end, **options)
    assert (whole.grid, whole.t, whole.u.dtype) == (serial.grid, serial.t, serial.u.dtype)
    np.testing.assert_array_equal(whole.mask, serial.mask)
    np.testing.assert_array_equal(whole.times, serial.times)
    np.testing.assert_allclose(
        [*whole.frames, whole.u], [*serial.frames, serial.u], atol=error, rtol=0
    )
    return whole.stats


def on_last_rank():
    return comm.rank == comm.size - 1


for scheme in (nd.Ptw(), nd.RR(40), nd.FFT(12), nd.LowRank(), nd.Auto()):
    for name, boundary in BOUNDARIES.items():

        def equals_serial(scheme=scheme, boundary=boundary):
            error = 1e-4 if isinstance(scheme, nd.LowRank | nd.Auto) else 1e-12
            for mask, u0 in ((None, U0), (MASK, np.where(MASK, U0, np.nan))):
                op = operator(scheme=scheme, boundary=boundary, mask=mask)
                compare(op, u0, error=error, stepper=nd.Euler(0.1))

        CHECKS[f"{type(scheme).__name__}-{name}"] = equals_serial


@check
def slabs_keep_the_tails_of_a_transform():
    grid = nd.Grid((150, 70), spacing=30.0)
    u0 = np.zeros(grid.shape)
    u0[:2, :2] = 1
    for boundary in ("neumann", "periodic"):
        op = nd.Operator(grid, nd.Radial(lambda r: np.exp(-np.sqrt(r)), 5000), boundary=boundary)
        run = {"reaction": lambda t, x, u: u * (1 - u), "stepper": nd.Euler(0.5)}
        whole = nd.mpi.solve(op, u0, 2, **run)
        if comm.rank == 0:
            assert "tails" in op.explain(whole.u)
            assert 0 < whole.u.min() < 1e-18
            np.testing.assert_allclose(whole.u, nd.solve(op, u0, 2, **run).u, rtol=1e-6)


@check
def adaptive_steps_agree():
    for scheme in (nd.Ptw(), nd.RR(), nd.FFT(20)):
        compare(operator(scheme=scheme), 5 * U0, 1, error=1e-11, save_at=[0.3, 1])
    compare(operator(), stepper=nd.Adaptive(1e-5, 1e-7))
    compare(operator(), U0.astype(np.float32), error=1e-6)


@check
def kernels_wider_than_a_slab_or_the_grid():
    for boundary in ("neumann", "periodic", nd.Dirichlet(0.2)):
        for radius in (0.6, 2.3):
            compare(operator(nd.Box(radius), boundary=boundary), stepper=nd.Euler(0.1))


@check
def unbounded_singular_and_uneven_kernels():
    drift = nd.Displacement(lambda z: np.exp(5 * z[0] - z[1]), 0.3)
    kernels = [(nd.Fractional(0.3), 3), (nd.Exponential(0.2), 3), (nd.Peridynamic(0.3, 1), 2)]
    for spatial, p in [*kernels, (nd.Gaussian(0.1, shift=(0.3, 0)), 2), (drift, 2)]:
        for name in ("neumann", "periodic", "fixed", "mixed"):
            op = operator(spatial, p, boundary=BOUNDARIES[name], mask=MASK)
            compare(op, t_end=0.002, stepper=nd.Euler(0.001))


@check
def one_and_three_axes():
    for shape in ((3,), (7, 4, 5)):
        op = operator(nd.Gaussian(0.4), grid=nd.Grid(shape), boundary="periodic")
        compare(op, lambda x: np.sin(9 * sum(x)), stepper=nd.Euler(0.1))


@check
def a_pairwise_kernel():
    kernel = nd.Pairwise(lambda x, y: 2 + x[0] * y[0], 0.3)
    compare(operator(kernel, mask=MASK), stepper=nd.Euler(0.1))
    with pytest.raises(ValueError, match="leave out kernel_levels"):
        nd.mpi.solve(operator(kernel, scheme=nd.RR(kernel_levels=5)), U0, 1)


@check
def a_slab_wholly_outside_the_mask():
    mask = np.broadcast_to(np.arange(11)[:, None] < 2, GRID.shape)
    compare(operator(mask=mask, scheme=nd.RR()), np.where(mask, U0, np.nan))


@check
def a_field_goes_flat():
    compare(operator(nd.Box(1.0), 1.5), t_end=1e6)


@check
def chatter_is_clipped_in_one_slab_and_paid_for_in_all():
    op, u0 = operator(p=1.3, rate=0.3), 1.0 * (U0 > 0) * (GRID.coords[0] < GRID.coords[0][2])
    # A cusp magnifies the round-off of the sums over ranks to the size of the chatter.
    compare(op, u0, 0.1, error=5e-4, reaction=lambda t, x, u: u * (1 - u))


@check
def a_front_with_a_nonlocal_reaction():
    crowding = nd.Convolution(GRID, nd.Gaussian(0.2), boundary="periodic")
    compare(
        operator(), lambda x: x[0] < -0.2, 1, reaction=lambda t, x, u: u * (2 + x[0] - crowding(u))
    )


@on_two_ranks
def stiff_runs_agree_within_the_tolerance():
    laplacian = nd.Operator(GRID, nd.Laplacian(), mask=MASK)
    growth = {"reaction": lambda t, x, u: u * (2 + x[0] - u)}
    for op, options in (
        (laplacian, {}),
        (laplacian, growth),
        (nd.Operator(GRID, nd.Laplacian(), rate=1e5, boundary=nd.Dirichlet(1.0)), growth),
        (laplacian, {"reaction": lambda t, x, u: 1e6 * (1 + x[1] - u**3) * (x[0] > 0)}),
        (operator(nd.Laplacian(), 4, rate=10), {}),
        (GRID, {"reaction": lambda t, x, u: -0.01 * laplacian(laplacian(u))}),
    ):
        if stats := compare(op, t_end=0.3, error=5e-4, **options):
            assert stats.method != "Cash-Karp 5(4)"
            assert stats.steps < 300


@on_two_ranks
def multistep_steps_agree_within_the_tolerance():
    ops = {"a": GRID, "b": nd.Operator(GRID, nd.Laplacian(), rate=2)}

    def reaction(t, x, u):
        uptake = u["a"] * u["b"]
        return {"a": uptake - 0.1 * u["a"] ** 2, "b": 1 - u["b"] - uptake}

    run = ops, {"a": 2 + U0, "b": 0.3}, 15
    whole = nd.mpi.solve(*run, reaction=reaction)
    if comm.rank == 0:
        assert "BDF" in whole.stats.method
        assert nd.relative_error(whole["a"].u, nd.solve(*run, reaction=reaction)["a"].u) < 1e-4


@on_two_ranks
def a_season_in_one_slab_is_found_by_all():
    def source(t, x, u):
        return 12.0 * (x[0] > 0.6) * (0.5 <= t % 1 < 0.5 + 1 / 12)

    for stops in (None, [0.5]):
        slab = nd.mpi.solve(operator(p=2), 0, 6, reaction=source, stops=stops, gather=False)
        assert comm.allreduce(slab.u.sum()) == pytest.approx(6 * GRID.shape[1], rel=1e-4)


@on_two_ranks
def overflow_on_one_rank_is_retried_by_all():
    crowding = nd.Convolution(GRID, nd.Gaussian(0.1), boundary="periodic")

    def reaction(t, x, u):
        return 1000 * (x[0] > 0.6) - crowding(np.exp(u)) * (x[0] > 0.6)

    compare(operator(p=2), t_end=1e3, error=1e-3, reaction=reaction, callback=lambda t, u: t > 1e-3)


@check
def a_whole_field_in_the_reaction_is_refused_with_the_remedy():
    if comm.size == 1:
        return compare(operator(), reaction=lambda t, x, u: -U0 * u)
    with pytest.raises(ValueError, match="make its arrays from x"):
        nd.mpi.solve(operator(), U0, 1, reaction=lambda t, x, u: -U0 * u)
    return None


@check
def slabs_tile_the_grid_and_can_go_on():
    op, stepper = operator(mask=MASK), nd.Euler(0.1)
    first = nd.mpi.solve(op, U0, 0.2, stepper=stepper, gather=False)
    slab = nd.mpi.solve(op, first.u, 0.2, stepper=stepper, gather=False)
    u, x, mask = (
        np.concatenate(comm.allgather(a)) for a in (slab.u, slab.grid.coords[0], slab.mask)
    )
    np.testing.assert_allclose(u, nd.solve(op, U0, 0.4, stepper=stepper).u, rtol=1e-12)
    np.testing.assert_allclose(x, GRID.coords[0], atol=1e-15)
    assert np.array_equal(mask, MASK)


@on_two_ranks
def a_slab_of_a_map_is_a_map():
    grid = nd.Grid((4, 3), spacing=30, origin=(5e5, 5e6), crs="EPSG:32633")
    assert nd.mpi.solve(grid, 1.0, 1.0, gather=False).grid.crs == grid.crs


@check
def memory_is_shared_out():
    op, peaks = operator(nd.Box(0.002), grid=nd.Grid((600, 300))), []
    for solve, options in ((nd.mpi.solve, {"gather": False}), (nd.solve, {})):
        tracemalloc.start()
        solve(op, lambda x: x[0] * x[1], 0.1, **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] < 1.25 * peaks[1] / comm.size


@check
def one_ranks_callback_stops_all():
    callback = (lambda t, u: t > 0.25) if on_last_rank() else None
    slab = nd.mpi.solve(operator(), U0, 9, stepper=nd.Euler(0.1), callback=callback, gather=False)
    assert slab.stats.steps == 3


@check
def communicators_work_apart():
    group = comm.Split(comm.rank % 2)
    sol = nd.mpi.solve(operator(), comm.rank % 2, 1, reaction=lambda t, x, u: 1, comm=group)
    if group.rank == 0:
        np.testing.assert_allclose(sol.u, np.full(GRID.shape, 1 + comm.rank % 2))
    with pytest.raises(TypeError, match="comm must be"):
        nd.mpi.solve(operator(), U0, 1, comm="world")


@check
def an_error_on_one_rank_reaches_all():
    class LocalError(Exception):
        pass

    def failing(error, result):
        def function(*arguments):
            if on_last_rank() and (len(arguments) == 1 or arguments[0] > 0.05):
                raise error("no luck")
            return result

        return function

    for error in (KeyError, ValueError, KeyboardInterrupt, LocalError):
        expected = RuntimeError if error is LocalError and not on_last_rank() else error
        for arguments in (
            {"u0": failing(error, 1.0)},
            {"reaction": failing(error, 0.0)},
            {"callback": failing(error, False)},
            {"op": operator(boundary=nd.Dirichlet(failing(error, 0.0)))},
        ):
            with pytest.raises(expected, match="no luck"):
                nd.mpi.solve(**{"op": operator(), "u0": U0, "t_end": 1, **arguments})


@check
def bad_arguments_are_refused_on_all():
    holed = U0.copy()
    holed[-1, 2] = math.nan
    with pytest.raises(ValueError, match="u0 is nan"):
        nd.mpi.solve(operator(), holed, 1)
    with pytest.raises(ValueError, match=r"grid has shape \(11, 6\)"):
        nd.mpi.solve(operator(), U0.T, 1)
    with pytest.raises(TypeError, match="t_end"):
        nd.mpi.solve(operator(), U0, None if on_last_rank() else 1)
    if comm.size == 1:
        return
    with pytest.raises(ValueError, match=r"t_end is 1\.0 on rank 0, but 2\.0"):
        nd.mpi.solve(operator(), U0, 1 + comm.rank)
    with pytest.raises(TypeError, match="float32 on some ranks"):
        nd.mpi.solve(operator(), U0.astype("f4" if comm.rank else "f8"), 1)
    with pytest.raises(ValueError, match="use fewer ranks"):
        nd.mpi.solve(operator(grid=nd.Grid((1, 9))), 0, 1)
    crowding = nd.Convolution(GRID, nd.Box(0.3))
    with pytest.raises(RuntimeError, match="same Convolution calls"):
        nd.mpi.solve(operator(), U0, 1, reaction=lambda t, x, u: crowding(u) if comm.rank else 0)


@check
def a_blow_up_on_one_rank_ends_all():
    def reaction(t, x, u):
        return np.where((x[0] > 0.6) & (t > 0.25), math.inf, 0)

    for stepper in (nd.Euler(0.1), nd.Adaptive(0.1)):
        with pytest.raises(nd.DivergenceError) as caught:
            nd.mpi.solve(operator(), U0, 1, reaction=reaction, stepper=stepper)
        sol = caught.value.solution
        assert 0.24 < sol.t < 0.31
        assert np.isfinite(sol.u).all()
        assert (sol.u.shape == GRID.shape) == (comm.rank == 0)


@check
def one_rank_warns_of_a_risk_in_any_slab():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nd.mpi.solve(operator(), lambda x: 9.0 * (x[0] > 0.6), 0.1, stepper=nd.Euler(0.1))
    assert [w.category for w in caught] == [nd.StabilityWarning] * (comm.rank == 0)


SPECIES = {
    "a": operator(mask=MASK, boundary="periodic"),
    "b": GRID,
    "c": nd.Operator(GRID, nd.Gaussian(0.1, shift=0.15), rate=0.7, boundary=nd.Dirichlet(0.5)),
}
NEAR = nd.Convolution(GRID, nd.Box(0.3))


def coupling(t, x, u):
    return {"a": u["b"] / (1 + NEAR(u["c"])), "b": u["a"] + x[0] ** 2, "c": np.tanh(u["b"])}


@check
def species_equal_serial_whether_gathered_or_not():
    rows = np.array_split(np.arange(11), comm.size)[comm.rank]
    u0 = {"a": U0 / 9, "b": 0.5, "c": lambda x: x[1]}
    for stepper in (nd.Adaptive(), nd.Generations()):
        ops = SPECIES | {"a": operator(p=2, mask=MASK)} if stepper == nd.Generations() else SPECIES
        options = {"reaction": coupling, "stepper": stepper, "save_at": [0, 1]}
        serial = nd.solve(ops, u0, 2, **options)
        whole = nd.mpi.solve(ops, u0, 2, **options)
        slab = nd.mpi.solve(ops, u0 | {"a": U0[rows] / 9}, 2, gather=False, **options)
        assert (whole is None) == (comm.rank > 0)
        for found, part in [(slab, rows), *([(whole, slice(None))] if whole else [])]:
            assert list(found) == list(ops)
            np.testing.assert_array_equal(found["a"].mask, MASK[part])
            for name, one in serial.items():
                np.testing.assert_allclose(found[name].frames, one.frames[:, part], atol=1e-10)
                np.testing.assert_allclose(found[name].u, one.u[part], atol=1e-10)


@check
def generations_leave_nothing_where_the_wind_empties_one_slab():
    op = nd.Operator(GRID, nd.Gaussian(0.03, shift=(0.35, 0)), boundary=nd.Dirichlet(0))
    u0, stepper = U0 * (GRID.coords[0] < -0.1), nd.Generations()
    compare(op, u0, 2, reaction=lambda t, x, u: 1e9 * u / (1 + 1e9 * u), stepper=stepper)


@check
def mistakes_name_the_species():
    u0 = dict.fromkeys(SPECIES, 1.0)
    with pytest.raises(ValueError, match=r"u0\['b'\] has shape \(2, 2\)"):
        nd.mpi.solve(SPECIES, u0 | {"b": np.ones((2, 2))} if on_last_rank() else u0, 1)
    with pytest.raises(ValueError, match="no entry for the species 'c'"):
        nd.mpi.solve(SPECIES, {"a": 1, "b": 1} if on_last_rank() else u0, 1)
    if comm.size > 1:
        with pytest.raises(ValueError, match=r"species is \['a', 'b', 'c'\] on rank 0"):
            nd.mpi.solve(dict(reversed(SPECIES.items())) if on_last_rank() else SPECIES, u0, 1)


@pytest.fixture(scope="module", params=[1, 2, 3], ids="{}-ranks".format)
def report(request, mpiexec, tmp_path_factory):
    path = tmp_path_factory.mktemp("mpi") / "report.json"
    subprocess.run([*mpiexec(request.param), __file__, path], check=True, timeout=600)
    failures = json.loads(path.read_text())
    assert all(len(ranks) == request.param for ranks in failures.values())
    return failures


@pytest.mark.parametrize("name", CHECKS)
def test_on_every_rank(report, name):
    if name in TWO_RANKS_ONLY and len(report[name]) != 2:
        pytest.skip("it runs on two ranks")
    assert not any(report[name]), "\n".join(report[name])


def test_importing_does_not_start_mpi():
    code = "import sys, nldiff.mpi, nldiff.cli; sys.exit('mpi4py' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD as comm

    warnings.simplefilter("error", nd.StabilityWarning)
    outcomes = {}
    for name, function in CHECKS.items():
        failure = ""
        try:
            function()
        except BaseException:
            failure = traceback.format_exc()
        outcomes[name] = comm.gather(failure)
    if comm.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(outcomes))
