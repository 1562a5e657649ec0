import dataclasses
import pickle

import numpy as np
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import nldiff as nd
from nldiff.cli import main
from rasters import FIELD, LOCAL, ROWS, UTM, eastward, gdal_view, write_raster

DEGREES = rasterio.Affine(1 / 120, 0, 5.7, 0, -1 / 120, 50.2)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(dtype="f8", save_at=(0, 0.5, 1), **place):
    """A run on map.tif that starts with numbers in the gaps too."""
    values, grid = nd.read_map(write_raster("map.tif", **place))
    op = nd.Operator(grid, nd.Box(1.5 * grid.spacing[0]), mask=np.isfinite(values))
    u0 = np.nan_to_num(values, nan=7).astype(dtype)
    return nd.solve(op, u0, 1, save_at=save_at, stepper=nd.Euler(0.5))


def assert_on_top(path, frames):
    (bands, bounds, crs), (_, own_bounds, own_crs) = gdal_view(path), gdal_view("map.tif")
    assert_array_equal([eastward(band) for band in bands], frames)
    assert_allclose(bounds, own_bounds, rtol=1e-14)
    assert crs == own_crs


@pytest.mark.parametrize(
    "place",
    [
        {},
        {"dtype": "f4", "crs": None},
        {"crs": LOCAL},
        {"crs": "EPSG:2263"},
        {"crs": "EPSG:3857"},
        {"crs": "+proj=eqearth +lon_0=11"},
        {"crs": "EPSG:4326", "transform": DEGREES},
        {"rows": ROWS[:1]},
    ],
)
def test_a_result_lies_on_top_of_its_map(place):
    solution = run(**place)
    frames = np.where(solution.mask, solution.frames, np.nan)
    solution.save("out.nc")
    assert main(["export", "out.nc", "-o", "out.tif"]) == 0
    for path in ("out.nc", "netcdf:out.nc:u", "out.tif"):
        assert_on_top(path, frames)

    loaded = nd.load("out.nc")
    assert loaded.grid == solution.grid == pickle.loads(pickle.dumps(loaded.grid))
    assert_array_equal(loaded.frames, frames, strict=True)
    assert_array_equal(loaded.mask, solution.mask, strict=True)
    assert_array_equal(nd.read_field("out.nc"), frames[-1])
    values, grid = nd.read_map("out.nc", select={"time": 1})
    assert_array_equal(values, frames[1])
    assert grid == solution.grid
    assert nd.read_map("out.tif", band=0)[1].origin == grid.origin
    loaded.save("again.nc")
    assert_on_top("again.nc", frames)


def test_a_single_column_lies_in_place_too():
    run(rows=ROWS[:, :1]).save("out.nc")
    with rasterio.open("out.nc") as file:
        assert next(file.sample([(400_015, 5_000_090)]))[0] == ROWS[0, 0]


@pytest.mark.parametrize("save_at", [[0, 1], [0.5]])
def test_xarray_sees_cf_coordinates(save_at):
    solution = dataclasses.replace(run(save_at=save_at), time_units="days since 2020-01-01")
    solution.save("out.nc")
    with xarray.open_dataset("out.nc", decode_times=False) as data:
        xarray.testing.assert_identical(data, solution.to_xarray())
        assert (data.u.dims, data.nldiff_format) == (("time", "y", "x"), 2)
        assert data.crs.grid_mapping_name == "transverse_mercator"
        assert data.x.attrs == {"standard_name": "projection_x_coordinate", "units": "m"}
        assert data.time.attrs == {"units": "days since 2020-01-01", "axis": "T"}
    with xarray.open_dataset("out.nc") as data:
        assert data.time[0].dt.year == 2020
        data.to_netcdf("copy.nc")
    copy = nd.load("copy.nc")
    assert (copy.t, copy.times.tolist(), copy.grid) == (1, save_at, solution.grid)
    assert_array_equal(copy.u, solution.u + 0 * FIELD)
    assert copy.time_units.startswith("days since 2020-01-01")


def test_species_have_their_own_gaps_and_may_have_any_name(capsys):
    one = run()
    nd.SpeciesSolution(
        {"crs": one, "wild boar": one, "b": dataclasses.replace(one, mask=None)}
    ).save("out.nc")
    loaded = nd.load("out.nc")
    assert list(loaded) == ["crs", "wild boar", "b"]
    assert_array_equal(loaded["crs"].frames, one.frames + 0 * FIELD)
    assert_on_top("netcdf:out.nc:b", one.frames)
    assert main(["export", "out.nc", "-o", "out.tif", "--species", "wild boar"]) == 0
    assert_on_top("out.tif", one.frames + 0 * FIELD)
    assert main(["export", "out.nc", "-o", "out.tif"]) == 1
    assert "name one, as in --species crs" in capsys.readouterr().err


@pytest.mark.parametrize("on_map", [False, True])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.001, "add_offset": 18.0, "_FillValue": -32768},
        {"_FillValue": -9999.0},
        {"dtype": "float32", "missing_value": 1e20, "_FillValue": None},
    ],
)
def test_a_result_that_xarray_has_saved_again(on_map, encoding):
    solution = run()
    frames = solution.frames + 0 * FIELD
    grid = solution.grid if on_map else nd.Grid((7, 5))
    dataclasses.replace(solution, grid=grid, frames=frames, u=frames[-1]).save("out.nc")
    with xarray.open_dataset("out.nc") as data:
        data.to_netcdf("copy.nc", encoding={"u": encoding, "x": {"dtype": "float32"}})
    assert_allclose(nd.load("copy.nc").frames, frames, atol=0.0005)
    assert_allclose(nd.read_field("copy.nc"), frames[-1], atol=0.0005)
    assert_array_equal(nd.load("copy.nc").mask, solution.mask)
    with xarray.open_dataset("copy.nc"), pytest.raises(ValueError, match="open for reading"):
        solution.save("copy.nc")


@pytest.mark.parametrize(
    "change",
    [lambda data: data.transpose("time", "x", "y"), lambda data: data.sortby("y", ascending=False)],
)
def test_a_turned_copy_is_not_misread(change):
    solution = run()
    change(solution.to_xarray()).to_netcdf("copy.nc")
    with pytest.raises(ValueError, match="changed by another program"):
        nd.load("copy.nc")
    assert_array_equal(nd.read_map("copy.nc", select={"time": -1})[0], solution.u + 0 * FIELD)


def test_plots_are_north_up_in_map_units(monkeypatch):
    solution = dataclasses.replace(run(), time_units="years")
    panel = solution.plot().axes[0]
    (image,) = panel.images
    assert_array_equal(image.get_array().filled(np.nan), FIELD.T)
    assert image.origin == "lower"
    assert_allclose(image.get_extent(), (400_000.1, 400_210.1, 5_000_000.3, 5_000_100.3))
    assert (panel.get_xlabel(), panel.get_title()) == ("easting (m)", "t = 0 years")
    monkeypatch.setattr("nldiff.plotting.view._MOST_MAP_CELLS", 5)
    panel = run(crs="EPSG:4326", transform=DEGREES, save_at=[0]).plot().axes[0]
    assert panel.get_ylabel() == "latitude (°N)"
    assert panel.get_aspect() == pytest.approx(1 / np.cos(np.radians(50.18)), rel=1e-3)
    assert_array_equal(panel.images[0].get_array()[-1].filled(0), [1, 0, 3.5, 5, 6.5])


def test_export_picks_a_time_and_has_the_last_field(capsys):
    solution = dataclasses.replace(run(save_at=[0, 1 / 3]), time_units="days")
    solution.save("out.nc")
    assert main(["export", "out.nc", "-o", "out.tif"]) == 0
    with rasterio.open("out.tif") as file:
        assert file.descriptions == ("t = 0 days", "t = 0.333333 days", "t = 1 days")
        assert float(file.tags(2)["time"]) == 1 / 3
    for time, field in (("0.333333", solution.frames[1]), ("1", solution.u)):
        assert main(["export", "out.nc", "-o", "out.tif", "--time", time]) == 0
        assert_on_top("out.tif", [field + 0 * FIELD])
    assert main(["export", "out.nc", "-o", "out.tif", "--time", "0.5"]) == 1
    assert "try --time 0.333333 or 1" in capsys.readouterr().err


def test_export_loses_no_file(capsys, tmp_path):
    run().save("out.nc")
    before = (tmp_path / "map.tif").read_bytes()
    for output, message in (("map.tif", "add --overwrite"), ("out.nc", "end out.nc in .tif")):
        assert main(["export", "out.nc", "-o", output]) == 1
        assert message in capsys.readouterr().err
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (600, limits[1]))
    try:
        status = main(["export", "out.nc", "-o", "map.tif", "--overwrite"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (status, (tmp_path / "map.tif").read_bytes()) == (1, before)
    assert "map.tif: it could not be written in full" in capsys.readouterr().err
    assert sorted(file.name for file in tmp_path.iterdir()) == ["map.tif", "out.nc"]


def test_export_of_other_results(capsys):
    nd.solve(nd.Operator(nd.Grid((4, 2)), nd.Box(0.6)), lambda x: x[1], 0).save("out.nc")
    assert main(["export", "out.nc", "-o", "out.tif"]) == 0
    assert "is not on a map" in capsys.readouterr().err
    bands, bounds, crs = gdal_view("out.tif")
    assert (bands[0, :, 0].tolist(), bounds, crs) == ([0.75, 0.25], (0, 0, 1, 1), None)
    nd.solve(nd.Operator(nd.Grid(4), nd.Box(0.6)), 1, 0).save("out.nc")
    assert main(["export", "out.nc", "-o", "out.tif"]) == 1
    assert "has the shape (4,)" in capsys.readouterr().err


def test_a_grid_with_a_crs_is_a_map():
    grid = nd.Grid((7, 5), spacing=(30, 20), origin=(400_000.1, 5_000_000.3), crs=UTM)
    assert grid == run().grid != nd.Grid(grid.shape, spacing=grid.spacing, origin=grid.origin)
    nd.steady(nd.Operator(grid, nd.Box(45)), eastward(ROWS)).save("out.nc")
    assert_on_top("out.nc", nd.load("out.nc").frames)
    assert_allclose(nd.load("out.nc").u, ROWS.mean())


def test_a_cropped_result_is_refused_with_a_remedy_that_works(tmp_path):
    grid = nd.Grid((6, 4), spacing=30, origin=(5e5, 4e6), crs="EPSG:32631")
    solution = nd.solve(nd.Operator(grid, nd.Gaussian(60)), lambda x: x[0] - x[1], t_end=1.0)
    solution.to_xarray().isel(x=slice(2, None)).to_netcdf(cropped := tmp_path / "cropped.nc")
    with pytest.raises(ValueError, match="if it was cropped or turned, read it with read_map"):
        nd.load(cropped)
    values, part = nd.read_map(cropped, select={"time": -1})
    np.testing.assert_array_equal(values, solution.u[2:])
    assert part.origin == (500_060, 4e6)
