import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal

import nldiff as nd
from nldiff._support.crs import are_alike, as_wkt
from rasters import (
    FIELD,
    GAPS,
    ROWS,
    UTM,
    bounds_of,
    eastward,
    gdal_view,
    write_netcdf,
    write_raster,
)

LON, LAT = 10.25 + 0.5 * np.arange(7), 47.125 - 0.25 * np.arange(5)
PLANE = ("lat", "lon")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.nc"


def degrees(lon=LON, lat=LAT):
    return {
        "lon": (("lon",), lon, {"units": "degrees_east"}),
        "lat": (("lat",), lat, {"units": "degrees_north"}),
    }


def assert_as_in_gdal(path):
    (values, grid), (bands, bounds, _) = nd.read_map(path), gdal_view(path)
    assert_allclose(values, eastward(bands[0]), rtol=1e-15)
    assert_allclose(bounds_of(grid), bounds, rtol=1e-12)
    return values, grid


@pytest.mark.parametrize(
    ("dtype", "gap", "attributes"),
    [
        (
            "i2",
            -32767,
            {"_FillValue": -32767, "scale_factor": np.float32(0.1), "add_offset": 273.15},
        ),
        ("i2", -1, {"missing_value": np.int16(-1)}),
        ("i1", -1, {"_FillValue": -1, "_Unsigned": "true", "scale_factor": 0.5}),
        ("i4", 900, {"_FillValue": -1, "valid_range": np.array([0, 100], "i4")}),
        ("f4", 1e20, {"missing_value": np.float32(1e20)}),
        ("f4", netCDF4.default_fillvals["f4"], {}),
        ("f8", np.nan, {"_FillValue": np.nan}),
    ],
)
def test_packing_and_gaps_as_in_gdal(path, dtype, gap, attributes):
    stored = np.where(GAPS, gap, ROWS).astype(dtype)
    write_netcdf(path, degrees() | {"u": (PLANE, stored, attributes)}, "NETCDF3_CLASSIC")
    values, grid = assert_as_in_gdal(path)
    scale, offset = float(attributes.get("scale_factor", 1)), attributes.get("add_offset", 0)
    assert_array_equal(values, scale * FIELD + offset, strict=True)
    assert (grid.origin, grid.spacing, grid.crs) == ((10, 46), (0.5, 0.25), None)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int8([-56, 3, -1]), {"_Unsigned": "true", "_FillValue": -1}, [200, 3, np.nan]),
        (np.int16([0, 9, 99]), {"add_offset": 1e5, "valid_max": 50.0}, [1e5, 100_009, np.nan]),
        (np.float32([1e20, -5, 3]), {"missing_value": [1e20, -5]}, [np.nan, np.nan, 3]),
        (np.int16([-9, -8, 3]), {"_FillValue": -9, "missing_value": "-8"}, [np.nan, np.nan, 3]),
        (np.float32([0.1, 0.2, -1]), {"valid_min": 0, "valid_max": 0.1}, [0.1, np.nan, np.nan]),
        (
            np.int16([0, 9, 99]),
            {"add_offset": 200.0, "valid_range": [150.0, 250]},
            [200, 209, np.nan],
        ),
    ],
)
def test_rarer_marks_of_gaps(path, stored, attributes, expected):
    write_netcdf(path, degrees(LON[:3], LAT[:2]) | {"u": (PLANE, [stored] * 2, attributes)})
    assert_allclose(nd.read_map(path)[0][:, 0], expected, rtol=1e-7)


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "time", "lat")])
@pytest.mark.parametrize(("east", "south"), [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_every_order_of_storage_gives_one_field(path, order, east, south):
    stack = np.array([-ROWS, ROWS])[:, ::south, ::east]
    stored = stack.transpose([("time", *PLANE).index(name) for name in order])
    write_netcdf(path, degrees(LON[::east], LAT[::south]) | {"u": (order, stored, {})})
    for index in (1, -1):
        values, grid = nd.read_map(path, select={"time": index})
        assert_array_equal(values, eastward(ROWS))
        assert (grid.origin, grid.spacing) == ((10, 46), (0.5, 0.25))


@pytest.mark.parametrize("lon", [np.float32(LON / 3), LON + 200, (LON + 348) % 360 - 180])
def test_longitudes_lie_where_gdal_puts_them(path, lon):
    assert_as_in_gdal(write_netcdf(path, degrees(lon) | {"u": (PLANE, ROWS, {})}))


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3035"])
def test_what_gdal_writes_with_and_without_wkt(path, crs):
    place = {"transform": rasterio.Affine(0.3, 0, 4.1, 0, -0.2, 50.3), "crs": crs}
    tiff = write_raster(path.with_suffix(".tif"), **place)
    rasterio.shutil.copy(tiff, path, driver="netCDF")
    values, grid = nd.read_map(path)
    assert_array_equal(values, FIELD)
    assert_allclose(bounds_of(grid), gdal_view(tiff)[1], rtol=1e-15)
    assert rasterio.CRS.from_wkt(grid.crs) == crs
    with netCDF4.Dataset(path, "a") as data:
        for name in ("crs_wkt", "spatial_ref", "GeoTransform"):
            data[data["Band1"].grid_mapping].delncattr(name)
    assert are_alike(assert_as_in_gdal(path)[1].crs, grid.crs)
    assert not are_alike(grid.crs, rasterio.CRS.from_epsg(32632).to_wkt())


UTM_IN_KM = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 3,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500,
    "semi_major_axis": 6378137,
    "inverse_flattening": 298.257223563,
}


@pytest.mark.parametrize("mapping", [UTM_IN_KM, {"crs_wkt": as_wkt(UTM)}, {"epsg_code": UTM}])
def test_coordinates_take_the_unit_of_the_crs(path, mapping):
    variables = {
        "x": (("x",), LON, {"units": "kilometres"}),
        "y": (("y",), LAT, {"units": "km"}),
        "crs": ((), 0, mapping),
        "u": (("y", "x"), ROWS, {"grid_mapping": "crs: x y"}),
    }
    grid = nd.read_map(write_netcdf(path, variables))[1]
    assert (grid.origin, grid.spacing) == ((10_000, 46_000), (500, 250))
    assert are_alike(grid.crs, as_wkt(UTM))


def test_a_lone_row_needs_its_bounds(path):
    variables = degrees(lat=LAT[:1]) | {"u": (PLANE, ROWS[:1], {})}
    with pytest.raises(ValueError, match="one cell along lat"):
        nd.read_map(write_netcdf(path, variables))
    variables["lat"][2]["bounds"] = "edges"
    variables["edges"] = (("lat", "two"), [[47.25, 47]], {})
    assert nd.read_map(write_netcdf(path, variables))[1].origin == (10, 47)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, 'the variables rain, heat; pick one, as in variable="rain"'),
        ({"variable": "haet"}, "did you mean 'heat'"),
        ({"variable": "lon"}, r"dimensions \(lon\)"),
        ({"variable": "heat"}, "3 entries along time and 2 entries along run; .*select="),
        ({"variable": "heat", "select": {"run": 0}}, "3 entries along time; "),
        ({"variable": "heat", "select": {"tiem": 0}}, "did you mean 'time'"),
        ({"variable": "heat", "select": {"time": 3}}, "along time must be at most 2"),
        ({"variable": "rain", "select": {"lat": 0}}, "no dimension 'lat' to select"),
        ({"band": 0}, "no bands"),
    ],
)
def test_the_choice_is_listed(path, options, message):
    heat = (("time", "run", "height", *PLANE), np.ones((3, 2, 1, 5, 7)), {})
    write_netcdf(path, degrees() | {"rain": (PLANE, ROWS, {}), "heat": heat})
    with pytest.raises(ValueError, match=message):
        nd.read_map(path, **options)


def test_uneven_curved_and_rotated_grids_are_refused(path):
    u = {"u": (PLANE, ROWS, {"grid_mapping": "pole"})}
    lon, lat = np.meshgrid(LON, LAT)
    curved = {
        "lon": (("j", "i"), lon + lat / 9, {"units": "degrees_east"}),
        "lat": (("j", "i"), lat, {"units": "degrees_north"}),
        "u": (("j", "i"), ROWS, {"coordinates": "lon lat"}),
    }
    numbered = {
        name: ((name,), range(n), {"axis": a}) for name, n, a in (("i", 7, "X"), ("j", 5, "Y"))
    }
    pole = {"pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude"})}
    for variables, cause in [
        (
            degrees(lat=np.add(LAT, [0, 0, 0.02, 0, 0])) | {"u": (PLANE, ROWS, {})},
            "lat is unevenly spaced",
        ),
        (curved, "curved or rotated"),
        (curved | numbered, "curved or rotated"),
        (degrees() | u | pole, "rotated pole"),
    ]:
        with pytest.raises(ValueError, match=rf"{cause}.*gdalwarp .*NETCDF:\S*map.nc:u OUT.tif"):
            nd.read_map(write_netcdf(path, variables))


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [{}, {"time": (("time",), [0.0, 1], {})}])
def test_a_classic_file_cut_short_is_refused(path, kind, records):
    u = (("time", *PLANE), np.array([ROWS, ROWS], "i2"), {"units": "m"})
    data = write_netcdf(path, {"u": u} | degrees() | records, f"NETCDF3_{kind}").read_bytes()
    assert_array_equal(nd.read_map(path, select={"time": 1})[0], eastward(ROWS))
    for size in range(len(data) - 3, 4, -29):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=r"damaged.*ends"):
            nd.read_map(path, select={"time": 0})


def test_a_declared_size_is_refused_before_decoding(path):
    write_netcdf(path, degrees(np.arange(3e5) * 1e-4, np.arange(3e5) * 1e-4))
    with netCDF4.Dataset(path, "a") as data:
        data.createVariable("u", "f8", PLANE, chunksizes=(100, 100))
    with pytest.raises(nd.MemoryLimitError, match=r"\(300000, 300000\)"):
        nd.read_map(path)


def projected(x_unit, y_unit, **attributes):
    return {
        "x": (("x",), LON, {"units": x_unit}),
        "y": (("y",), LAT, {"units": y_unit}),
        "u": (("y", "x"), ROWS, attributes),
    }


@pytest.mark.parametrize(
    ("units", "crs", "factors"),
    [
        (("km", "m"), {}, (1, 1e-3)),
        (("100 km", "100km"), {"crs": "EPSG:32631"}, (1e5, 1e5)),
        (("feet", "0.30480060960121924 metre"), {"crs": "EPSG:2263"}, (1, 1)),
    ],
)
def test_both_axes_come_in_one_unit(path, units, crs, factors):
    grid = nd.read_map(write_netcdf(path, projected(*units, **crs)))[1]
    assert_allclose(grid.spacing, np.multiply(factors, (0.5, 0.25)), rtol=1e-12)
    assert_allclose(grid.origin, np.multiply(factors, (10, 46)), rtol=1e-12)


def test_units_that_cannot_be_converted_are_named(path):
    with pytest.warns(UserWarning, match="y is in mi, but its CRS is in m"):
        nd.read_map(write_netcdf(path, projected("m", "mi", crs="EPSG:32631")))
    with pytest.raises(ValueError, match="y is in m, but the other axis is in degrees"):
        nd.read_map(write_netcdf(path, projected("degrees_east", "m")))


@pytest.mark.parametrize(
    "notes", [{"crs": UTM}, {"esri_pe_string": as_wkt(UTM)}, {"coordinates": "spatial_ref"}]
)
def test_a_crs_without_a_grid_mapping(path, notes):
    variables = projected("m", "m", **notes) | {"spatial_ref": ((), 0, {"crs_wkt": as_wkt(UTM)})}
    assert are_alike(nd.read_map(write_netcdf(path, variables))[1].crs, as_wkt(UTM))


def test_a_grid_mapping_that_was_left_behind(path):
    with pytest.warns(UserWarning, match="lacks its grid mapping 'crs'"):
        grid = nd.read_map(write_netcdf(path, projected("m", "m", grid_mapping="crs")))[1]
    assert grid.crs is None
