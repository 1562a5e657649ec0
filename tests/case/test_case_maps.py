import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import nldiff as nd
from nldiff.cli import main
from rasters import FIELD, GAPS, ROWS, TRANSFORM, UTM, eastward, gdal_view, write_raster

LIKE = '[grid]\nlike = "map.tif"\n'
MODEL = """
[fields]
habitat = { file = "map.tif" }

[operator]
spatial = { kind = "gaussian", sigma = 40 }
mask = { expression = "isfinite(habitat)" }

[initial]
expression = "x < 400100"

[reaction]
expression = "u * (habitat / 35 - u)"

[time]
end = 1.0
save_every = 0.5
"""
CASE = LIKE + MODEL + 'units = "days since 2020-01-01"\n'
SPECIES = """
[species.a]
operator = { spatial = { kind = "box", radius = 45 }, mask = { file = "map.tif" } }
initial = { file = "map.tif" }
[species.b]
initial = { expression = "y - 5e6" }
reaction = { expression = "a - b" }
[time]
"""
SOUTH_UP = TRANSFORM @ Affine(1, 0, 0, 0, -1, 5)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a case beside map.tif, and gives what it says on standard error."""
    monkeypatch.chdir(tmp_path)
    write_raster("map.tif")

    def call(text, flag="--overwrite", status=0):
        Path("case.toml").write_text(text)
        actual = main(["run", "case.toml", "-o", "out.nc", flag])
        said = capsys.readouterr().err
        assert actual == status, said
        return said

    return call


def starting_from(source, grid=LIKE):
    """A case whose one frame is a field that it reads beside map.tif."""
    return f"""{grid}
    [operator]
    spatial = "laplacian"
    mask = {{ file = "map.tif" }}
    [initial]
    {source}
    [time]
    end = 0"""


def keep_frames(count):
    with open("out.nc", "r+b") as file:
        file.seek(4)
        file.write(count.to_bytes(4, "big"))


def test_a_reaction_in_blocks_has_the_same_bits(run, monkeypatch):
    case = CASE.replace("35 - u)", "35 - u) + sin(x + y + t) / 9")
    run(case)
    whole = nd.load("out.nc").frames
    monkeypatch.setattr("nldiff.case.reaction._BLOCK_CELLS", 10)
    run(case)
    assert_array_equal(nd.load("out.nc").frames, whole)


def test_a_case_like_a_map_is_the_run_in_python(run):
    assert run(CASE) == ""
    habitat, grid = nd.read_map("map.tif")
    op = nd.Operator(grid, nd.Gaussian(40), mask=np.isfinite(habitat))
    expected = nd.solve(
        op,
        lambda x: x[0] < 400100,
        1,
        reaction=lambda t, x, u: u * (habitat / 35 - u),
        save_at=[0, 0.5, 1],
    )
    result = nd.load("out.nc")
    assert (result.grid, result.time_units) == (grid, "days since 2020-01-01")
    assert_allclose(result.frames, expected.frames + 0 * FIELD, rtol=1e-3)
    bands, *place = gdal_view("out.nc")
    assert tuple(place) == gdal_view("map.tif")[1:]
    assert_array_equal(eastward(bands[-1]), result.u)


@pytest.mark.parametrize("case", [CASE, LIKE + SPECIES + "end = 1\nsave_every = 0.5"])
def test_a_resumed_run_has_the_same_bits(run, case):
    run(case)
    with xarray.open_dataset("out.nc") as data:
        whole = data.drop_vars("checkpoint").load()
    keep_frames(2)
    assert run(case, "--resume") == ""
    with xarray.open_dataset("out.nc") as data:
        xarray.testing.assert_identical(data.drop_vars("checkpoint"), whole)


@pytest.mark.parametrize(
    ("notes", "message"),
    [
        ("<SRS>EPSG:32632</SRS>", "the place or the CRS"),
        ('<PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand>', "sidecar files of map.tif"),
    ],
)
def test_a_changed_sidecar_is_not_resumed(run, notes, message):
    run(CASE)
    Path("map.tif.aux.xml").write_text(f"<PAMDataset>{notes}</PAMDataset>")
    assert message in run(CASE, "--resume", status=1)


def test_a_packed_copy_is_not_resumed(run):
    run(CASE)
    keep_frames(2)
    with xarray.open_dataset("out.nc", decode_cf=False) as data:
        data.u.attrs["scale_factor"] = 2.0
        data.to_netcdf("copy.nc", format="NETCDF3_64BIT")
    shutil.move("copy.nc", "out.nc")
    assert "rewritten by another program" in run(CASE, "--resume", status=1)


def test_a_steady_state_of_species(run):
    run(LIKE + SPECIES + "steady = true")
    (band,), bounds, _ = gdal_view("netcdf:out.nc:a")
    assert_allclose(band, np.where(GAPS, np.nan, np.nanmean(FIELD)))
    assert bounds == gdal_view("map.tif")[1]


def test_maps_of_every_kind_are_turned_onto_the_grid(run):
    write_raster("south.tif", np.array([-ROWS, ROWS])[:, ::-1], transform=SOUTH_UP, crs=None)
    write_raster("map.asc", driver="AAIGrid")
    rasterio.shutil.copy("map.tif", "map.nc", driver="netCDF")
    np.save("field.npy", FIELD)
    np.savetxt("rows.txt", ROWS + 0.5)
    for source in (
        'file = "south.tif"\nband = 1',
        'file = "map.asc"\nas_map = true',
        'file = "map.nc"\nvariable = "Band1"',
        'file = "field.npy"',
        'file = "before.nc"',
        'file = "before.nc"\nselect = { time = 0 }',
    ):
        assert run(starting_from(source)) == ""
        assert_array_equal(nd.load(shutil.copy("out.nc", "before.nc")).u, FIELD)
    assert "add as_map = true" in run(starting_from('file = "rows.txt"'), status=1)
    assert run(starting_from('file = "rows.txt"\nas_map = true')) == ""
    np.savetxt("rows.txt", eastward(ROWS) + 0.5)
    assert "rows.txt has no position" in run(starting_from('file = "rows.txt"'))


@pytest.mark.parametrize("like", ['"map.asc"', '"out2.nc"', '{ file = "out2.nc", variable = "b" }'])
def test_like_takes_any_map(run, like):
    write_raster("map.asc", driver="AAIGrid")
    run(LIKE + SPECIES + "end = 0")
    shutil.copy("out.nc", "out2.nc")
    assert run(starting_from('file = "out2.nc"\nspecies = "a"', f"[grid]\nlike = {like}")) == ""
    assert_array_equal(nd.load("out.nc").u, FIELD)


def test_a_crs_places_a_map_that_has_none(run):
    write_raster("map.tif", crs=None)
    run(CASE.replace(LIKE, f'{LIKE}crs = "{UTM}"'))
    assert gdal_view("out.nc")[2] == UTM


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ({"transform": Affine.translation(4e5, 0) @ TRANSFORM}, "x from 800000.1 to 800210.1"),
        ({"transform": Affine.translation(0, 10) @ TRANSFORM}, "y from 5000010.3 to 5000110.3"),
        ({"rows": ROWS[:, :6]}, "6 by 5 cells"),
        ({"crs": "EPSG:32632"}, "-t_srs EPSG:32631"),
    ],
)
def test_a_map_elsewhere_is_refused_with_both_extents(run, place, words):
    write_raster("other.tif", **place)
    said = run(starting_from('file = "other.tif"'), status=1)
    assert words in said
    assert "x from 400000.1 to 400210.1, y from 5000000.3 to 5000100.3" in said
    assert "-te 400000.1 5000000.3 400210.1 5000100.3 -ts 7 5 other.tif" in said


@pytest.mark.parametrize(
    "place",
    [
        {"transform": Affine.translation(4e5, 0) @ TRANSFORM},
        {"transform": SOUTH_UP},
        {"crs": "EPSG:32632"},
    ],
)
def test_without_like_maps_that_lie_differently_are_warned_of(run, place):
    case = starting_from('file = "other.tif"', "[grid]\nspacing = 30")
    write_raster("other.tif", ROWS)
    assert run(case) == ""
    write_raster("other.tif", ROWS, **place)
    assert "lie differently" in run(case)
    assert_array_equal(nd.load("out.nc").u, ROWS)


@pytest.mark.parametrize("driver", ["GTiff", "AAIGrid"])
def test_without_like_the_grid_stays_and_a_warning_names_it(run, driver):
    write_raster("map.tif", driver=driver)
    said = run(starting_from('file = "map.tif"', grid=""))
    assert said.count("warning") == 1
    assert 'like = "map.tif"' in said
    with xarray.open_dataset("out.nc") as data:
        assert (data.nldiff_format, data.u.dims) == (1, ("time", "x", "y"))
    assert nd.load("out.nc").grid == nd.Grid((5, 7))


def test_units_label_the_time_of_any_result(run):
    run(starting_from("expression = 1", "[grid]\nspacing = 1") + '\nunits = "days since 2020"')
    with xarray.open_dataset("out.nc") as data:
        assert (data.nldiff_format, data.time[0]) == (1, np.datetime64("2020-01-01"))


@pytest.mark.parametrize("time", ["end = 1", "steady = true"])
def test_a_gap_that_the_reaction_reads_is_named(run, time):
    case = CASE.replace("isfinite(habitat)", "x > 0").partition("end =")[0] + time
    assert "the field habitat has gaps within the domain" in run(case, status=1)


def test_degrees_are_warned_of(run):
    write_raster("map.tif", transform=Affine(0.1, 0, 5.7, 0, -0.1, 60.25), crs="EPSG:4326")
    said = run(starting_from('file = "map.tif"'))
    assert "neither equal nor square" in said
    assert "a degree east is 50.0% of" in said
    assert "nan -t_srs EPSG:32632 map.tif" in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (LIKE, LIKE + "spacing = 3", "both like and spacing"),
        (LIKE, LIKE + 'crs = "EPSG:32632"', "but map.tif is in WGS 84 / UTM zone 31N"),
        (LIKE, LIKE + 'crs = "map.tif"', "grid: the crs 'map.tif' is not known"),
        ('like = "map.tif"', "like = 3", "grid.like: give the name of a file"),
        ('like = "map.tif"', 'like = "case.toml"', "grid.like: cannot read case.toml: it is not a"),
        ('like = "map.tif"', 'like = "/vsimem/a.tif"', "grid.like: /vsimem/a.tif: No such file"),
        ('file = "map.tif"', 'file = "map.tif", channel = 0', "habitat.channel does not go with"),
        ('file = "map.tif"', 'file = "map.tif", as_map = false', "habitat.as_map does not go with"),
        ('file = "map.tif"', 'file = "map.tif", band = 1', "must be at most 0"),
        (LIKE + "\n[fields]\nhabitat = { ", "[fields]\nhabitat = { band = 0, ", "with [grid] like"),
        ("days since", "days from", "time: units is 'days from"),
        ("days since", "dyas since", "'dyas', an unknown unit"),
        ("2020-01-01", "2020-13-01", "no date"),
        ('"days since 2020-01-01"', "2020", "units must be text"),
    ],
)
def test_mistakes_are_named(run, old, new, message):
    assert message in run(CASE.replace(old, new), status=1)
