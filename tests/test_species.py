"""Species through `solve`, and their results in memory, in files and in pictures."""

import json
import pickle

import netCDF4
import numpy as np
import pytest
import xarray
from PIL import Image
from scipy.integrate import solve_ivp

import nldiff as nd
from nldiff.cli import main

GRID = nd.Grid((9, 7), spacing=0.5)
RANDOM = np.random.default_rng(0).random((4, *GRID.shape))
LAND, SEA = RANDOM[0] > 0.3, RANDOM[1] > 0.4
OPS = {
    "hares": nd.Operator(GRID, nd.Gaussian(0.6), mask=LAND, boundary="periodic"),
    "fish": nd.Operator(GRID, nd.Laplacian(), rate=0.1, mask=SEA, boundary=nd.Dirichlet(2.0)),
    "grass": GRID,
}
U0 = {"hares": np.where(LAND, RANDOM[2], np.nan), "fish": RANDOM[3], "grass": 1.0}
CROWDING = nd.Convolution(GRID, nd.Ball(1.0))


def reaction(t, x, u):
    return {
        "grass": x[0] - u["grass"] * u["hares"],
        "hares": u["hares"] * (u["grass"] - CROWDING(u["hares"] + u["fish"])),
        "fish": np.cos(t) - u["fish"] * u["hares"],
    }


def run(**options):
    return nd.solve(OPS, U0, 1.0, reaction=reaction, **options)


def assert_same(found, expected):
    assert list(found) == list(expected)
    assert (found.grid, found.t, found.stats) == (expected.grid, expected.t, expected.stats)
    for name, one in expected.items():
        assert found[name].name == name
        for member in ("u", "frames", "times", "mask"):
            np.testing.assert_array_equal(
                getattr(found[name], member), getattr(one, member), strict=True
            )


def test_each_species_has_its_own_operator_boundary_and_mask():
    inside = np.array([LAND, SEA, np.ones_like(LAND)])

    def rhs(t, flat):
        u = dict(zip(OPS, flat.reshape(inside.shape), strict=True))
        f = reaction(t, GRID.coords, u)
        exchange = [OPS["hares"](u["hares"]), OPS["fish"](u["fish"]), 0]
        return (inside * [f[name] + e for name, e in zip(OPS, exchange, strict=True)]).ravel()

    start = np.where(inside, np.broadcast_arrays(*U0.values()), 0)
    exact = solve_ivp(rhs, (0, 1), start.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    sol = run(stepper=nd.Adaptive(1e-8), save_at=[0, 0.5, 1])
    assert list(sol) == list(sol.u) == list(sol.frames) == list(OPS)
    for name, mask, u in zip(OPS, inside, exact.reshape(inside.shape), strict=True):
        assert isinstance(sol[name], nd.Solution)
        np.testing.assert_allclose(sol[name].u[mask], u[mask], atol=1e-6)
        np.testing.assert_array_equal(sol[name].frames[0], U0[name])
        np.testing.assert_array_equal(sol.u[name][~mask], sol.frames[name][0][~mask])
    assert sol["grass"].mask is None
    np.testing.assert_array_equal(sol["fish"].mask, SEA)
    assert "hares, fish, grass at t=1: 3 frames" in repr(sol)


def test_a_scarce_species_is_as_accurate_as_a_plentiful_one():
    grid = nd.Grid(8)
    u0 = {"slow": lambda x: 1e9 * (1 + x[0]), "fast": lambda x: 1e-9 * (1 + x[0])}
    sol = nd.solve(
        dict.fromkeys(u0, grid), u0, 1, reaction=lambda t, x, u: {"slow": 0, "fast": 5 * u["fast"]}
    )
    assert nd.relative_error(sol["fast"].u, np.exp(5) * sol["fast"].frames[0]) < 1e-3


def test_float32_stays_float32_beside_a_number(tmp_path):
    sol = nd.solve(OPS, {"hares": RANDOM[2].astype("f4"), "fish": 1, "grass": 0.5}, 0.1)
    sol.save(tmp_path / "out.nc")
    assert {u.dtype.name for u in nd.load(tmp_path / "out.nc").u.values()} == {"float32"}


@pytest.mark.parametrize("save_at", [None, [0.25, 0.5], []])
def test_files_pickles_and_datasets_hold_the_same(save_at, tmp_path):
    sol, path = run(save_at=save_at), tmp_path / "out.nc"
    sol.save(path)
    assert_same(nd.load(path), sol)
    assert_same(pickle.loads(pickle.dumps(sol)), sol)
    for engine in ("netcdf4", "scipy") if len(sol.times) else ("netcdf4",):
        with xarray.open_dataset(path, engine=engine) as data:
            xarray.testing.assert_identical(data, sol.to_xarray())
            assert data.attrs["nldiff_format"] == 2
            np.testing.assert_array_equal(data["fish"], sol["fish"].frames)
            np.testing.assert_array_equal(data["hares_mask"], LAND)
    np.testing.assert_array_equal(nd.read_field(path, species="fish"), sol["fish"].u)


def test_one_species_alone_is_saved_as_a_single_field(tmp_path):
    run()["fish"].save(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as data:
        assert (data.nldiff_format, list(data.variables)) == (1, ["x", "y", "time", "u", "mask"])


def test_any_name_survives_a_file(tmp_path):
    kept = ["u", "mask", "z", "a", "a_mask", "a_last", "x_2", "Füchse", "sea lice"]
    changed = [
        "x",
        "time",
        "checkpoint",
        "N/P",
        " a ",
        "\n",
        "Fu\u0308chse",
        "é" * 300,
        "$^$",
        "\ud800",
    ]
    op = nd.Operator(GRID, nd.Box(0.5), mask=LAND)
    u0 = {name: float(k) for k, name in enumerate(changed + kept)}
    sol = nd.solve(dict.fromkeys(u0, op), u0, 1.0, save_at=[0.0])
    sol.save(tmp_path / "out.nc")
    assert_same(nd.load(tmp_path / "out.nc"), sol)
    with xarray.open_dataset(tmp_path / "out.nc") as data:
        variables = {name: parts["frames"] for name, parts in json.loads(data.species).items()}
        assert [name for name in u0 if variables[name] == name] == kept
        assert all((data[variables[name]] == value).all() for name, value in u0.items())
        # The library checks names only when it writes.
        data.to_netcdf(tmp_path / "copy.nc")
    assert_same(nd.load(tmp_path / "copy.nc"), sol)


@pytest.mark.parametrize(
    "text", ["", "{}", "[1]", '{"a": 1}', '{"a": {}}', '{"a": {"frames": "x"}}']
)
def test_a_damaged_list_of_species_is_refused(text, tmp_path):
    run().save(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc", "a") as data:
        data.species = text
    with pytest.raises(ValueError, match="is damaged"):
        nd.load(tmp_path / "out.nc")


def test_a_run_that_diverges_holds_every_species():
    def explosive(t, x, u):
        return {"calm": 1, "wild": u["wild"] ** 2}

    with pytest.raises(nd.DivergenceError) as caught:
        nd.solve({"calm": GRID, "wild": GRID}, {"calm": 0, "wild": 1}, 2.0, reaction=explosive)
    sol = pickle.loads(pickle.dumps(caught.value)).solution
    assert sol.t == pytest.approx(1, abs=1e-2)
    np.testing.assert_allclose(sol["calm"].u, sol.t)


def test_a_callback_sees_the_species_and_can_end_the_run():
    sol = run(callback=lambda t, u: u["grass"].max() > 1.5, stepper=nd.Euler(0.05))
    assert sol.times[-1] == sol.t < 1
    assert sol["grass"].frames[-1].max() > 1.5


def test_the_memory_of_all_species_is_counted(monkeypatch, tmp_path):
    grid, times = nd.Grid(2**15), np.linspace(0, 1, 32)
    ops, u0 = dict.fromkeys("abcd", grid), dict.fromkeys("abcd", 0.0)
    nd.solve(ops, u0, 1.0, save_at=times).save(tmp_path / "out.nc")
    monkeypatch.setattr("nldiff._support.limits.memory_limit", lambda: (30e6, "a test"))
    nd.solve(grid, 0.0, 1.0, save_at=times)
    with pytest.raises(nd.MemoryLimitError, match="float64 for 4 species"):
        nd.solve(ops, u0, 1.0, save_at=times)
    with pytest.raises(nd.MemoryLimitError, match="loading the 32 frames"):
        nd.load(tmp_path / "out.nc")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u0": {"hares": 1, "fish": 1}}, "u0 has no entry for the species 'grass'"),
        ({"u0": U0 | {"gras": 1}}, "'gras', which is no species; did you mean 'grass'"),
        ({"u0": U0 | {"fish": np.ones(3)}}, r"u0\['fish'\] has shape \(3,\)"),
        ({"u0": U0 | {"fish": np.nan}}, r"u0\['fish'\]"),
        ({"u0": 1.0}, "u0 must be a dict .* hares, fish, grass"),
        ({"op": GRID}, "u0 is a dict, but op is not"),
        ({"op": OPS | {"fish": nd.Grid(3)}}, "species 'fish' is on"),
        ({"op": OPS | {"fish": None}}, r"op\['fish'\] must be an Operator"),
        ({"reaction": lambda t, x, u: u["hare"]}, "no species 'hare'; did you mean 'hares'"),
        ({"reaction": lambda t, x, u: {"hares": 0}}, "no entry for the species 'fish'"),
        ({"reaction": lambda t, x, u: u | {"fish": np.ones(3)}}, "'fish' in the result of"),
    ],
)
def test_mistakes_name_the_species(changes, message):
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        nd.solve(**{"op": OPS, "u0": U0, "t_end": 0.1} | changes)


def test_a_wrong_name_in_a_result_gets_the_right_ones(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sol = run()
    sol.save("all.nc")
    sol["fish"].save("one.nc")
    np.save("plain.npy", RANDOM)
    with pytest.raises(KeyError, match="did you mean 'fish'"):
        sol["fsh"]
    for path, species, message in [
        ("all.nc", None, "holds the species hares, fish, grass; name one"),
        ("all.nc", "fsh", "hares, fish, grass, and no 'fsh'; did you mean 'fish'"),
        ("one.nc", "fish", "single field and no species 'fish'"),
        ("plain.npy", "fish", "no species 'fish'"),
    ]:
        with pytest.raises(ValueError, match=message):
            nd.read_field(path, species=species)
    assert main(["plot", "all.nc", "-o", "a.png", "--species", "cod"]) == 1
    assert "hares, fish, grass, and no 'cod'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="'b' differs from 'a'"):
        nd.SpeciesSolution({"a": sol["fish"], "b": run(save_at=[1])["fish"]})


def test_a_plot_has_a_row_for_each_species():
    sol = run(save_at=[0.0])
    for part, (name, one) in zip(sol.plot().subfigs, sol.items(), strict=True):
        first, last = (image for axes in part.axes for image in axes.images)
        assert last.colorbar.ax.get_ylabel() == name
        shown = one.u if one.mask is None else np.where(one.mask, one.u, np.nan)
        np.testing.assert_array_equal(last.get_array().filled(np.nan), shown.T)
        assert first.axes.get_title() == "t = 0"


@pytest.mark.parametrize(("shape", "suffix"), [(5, "png"), ((3, 2), "gif"), ((2, 2, 2), "gif")])
def test_the_command_draws_all_species_or_one(shape, suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    u0 = {"a": lambda x: x[0], "$^$": 2}
    nd.solve(dict.fromkeys(u0, nd.Grid(shape)), u0, 1.0, save_at=[0.0]).save("out.nc")
    areas = []
    for flags in ([], ["--species", "a"]):
        assert main(["plot", "out.nc", "-o", f"out.{suffix}", *flags]) == 0
        with Image.open(f"out.{suffix}") as picture:
            areas.append(picture.width * picture.height)
    assert 2 <= areas[0] / areas[1] < 2.5
