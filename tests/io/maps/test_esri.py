import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal

import nldiff as nd
from rasters import FIELD, GAPS, LOCAL, ROWS, UTM, bounds_of, eastward, gdal_view, write_raster

HEADER = "ncols 3\nnrows 2\nxllcorner 0.1\nyllcorner 0.7\ncellsize 30\nNODATA_value -9999\n"
CELLS = "1.5 2 3\n4 -9999 6\n"
STORED = [[1.5, 2, 3], [4, np.nan, 6]]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.asc"


def assert_reads(path):
    assert_array_equal(nd.read_field(path), np.array(STORED), strict=True)
    values, grid = nd.read_map(path)
    assert_array_equal(values, eastward(STORED))
    assert grid.spacing == (30, 30)
    assert_allclose(grid.origin, (0.1, 0.7), atol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + CELLS,
        HEADER + CELLS.replace("\n", " "),
        HEADER + CELLS.replace(" ", "\n"),
        HEADER + "1.5 2 3 4\n-9999 6",
        (HEADER + CELLS).replace("\n", "\r\n").upper(),
        (HEADER + CELLS).replace(" ", "\t"),
        (HEADER + CELLS).replace(".", ","),
        HEADER.replace("corner 0", "center 15") + CELLS,
        HEADER.replace("cellsize 30", "dx 30\ndy 30") + CELLS,
        HEADER + "byteorder LSBFIRST\n" + CELLS,
        (HEADER + CELLS).replace("-9999", "nan"),
        HEADER.replace("-9999", "-9999.0") + CELLS,
        HEADER.replace("-9999", "-3.40282e+38") + CELLS.replace("-9999", "-3.4028234663852886e+38"),
        HEADER.replace("-9999", "-9999.9") + CELLS.replace("-9999", "-9999.900390625"),
    ],
)
def test_dialects_read_as_in_gdal(path, text):
    path.write_bytes(text.encode())
    assert_array_equal(gdal_view(path)[0][0], STORED)
    assert_reads(path)


@pytest.mark.parametrize(
    "data",
    [
        (HEADER + CELLS).encode("utf-8-sig"),
        (HEADER + CELLS).encode("utf-16"),
        ("Été 2020\n# cellsize 5\n" + HEADER + "\n# counts\n" + CELLS).encode("cp1252"),
        (HEADER.replace("\n", ";\n") + CELLS).replace(" ", ";").replace(".", ",").encode(),
        (HEADER.replace("\n", ",\n") + CELLS).replace(" ", ",").encode(),
        (HEADER + CELLS.replace("-9999", "NA")).encode(),
        (HEADER + CELLS).replace("-9999", "-1.#INF").encode(),
        (HEADER + CELLS).replace("\n", " ").encode(),
    ],
)
def test_what_editors_and_spreadsheets_save(path, data):
    path.write_bytes(data)
    assert_reads(path)


@pytest.mark.parametrize("cells", ["1,234 2.5 3\n4 5 6", "1 234\t2,5\t3\n4\t5\t6"])
def test_a_spreadsheets_thousands_are_no_decimals(path, cells):
    path.write_text(HEADER + cells)
    assert nd.read_field(path)[0].tolist() == [1234, 2.5, 3]


def test_values_keep_double_precision_and_whole_numbers_are_exact(path):
    path.write_text(HEADER.replace("-9999", "-99999999") + "0.1 1e300 inf\n-99999998 -99999999 0")
    assert_array_equal(nd.read_field(path), [[0.1, 1e300, np.inf], [-99999998, np.nan, 0]])


def test_what_gdal_writes_with_its_sidecars(path):
    values, grid = nd.read_map(write_raster(path, driver="AAIGrid"))
    assert_array_equal(values, FIELD)
    assert_allclose(bounds_of(grid), gdal_view(path)[1], rtol=1e-15)
    assert rasterio.CRS.from_wkt(grid.crs).to_string() == UTM
    with rasterio.open(write_raster(path.with_suffix(".tif"), ROWS), "r+") as file:
        file.write_mask(~GAPS)
        file.scales = [2]
    rasterio.shutil.copy(path.with_suffix(".tif"), path, driver="AAIGrid")
    assert_array_equal(nd.read_map(path)[0], 2 * FIELD)
    assert_array_equal(eastward(nd.read_field(path)), FIELD)


def test_the_prj_file_in_any_encoding(path):
    path.write_text(HEADER + CELLS)
    for encoding in ("utf-8", "utf-8-sig", "cp1252"):
        path.with_suffix(".PRJ").write_text(LOCAL, encoding)
        assert "Réseau local" in nd.read_map(path)[1].crs
    path.with_suffix(".PRJ").write_text("somewhere")
    with pytest.warns(UserWarning, match=r"\.prj file cannot be read"):
        assert nd.read_map(path)[1].crs is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1 2 3\n", "declares 2 rows of 3 cells, but it holds 3"),
        (HEADER, "holds 0"),
        (HEADER + CELLS + "7 8 9\n", "holds 9"),
        (HEADER + CELLS.replace("4", "4o"), "line 8, column 1 holds '4o'"),
        (HEADER + CELLS.replace("4", "4_0"), "4_0"),
        (HEADER + CELLS.replace("4", "4e999"), "too large"),
        (HEADER.replace("nrows 2", "nrows 2.5") + CELLS, "2.5 rows"),
        (HEADER + "nrows 3\n" + CELLS, "nrows as '2 and 3'"),
    ],
)
@pytest.mark.parametrize("read", [nd.read_map, nd.read_field])
def test_faults_that_gdal_would_pass_are_named(path, read, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        read(path)


def test_only_a_map_needs_its_place(path):
    for header, message in [
        ("", "no cellsize"),
        ("cellsize 3O\n", "'3O'"),
        ("cellsize 0\n", "than 0"),
    ]:
        path.write_text(HEADER.replace("cellsize 30\n", header) + CELLS)
        assert_array_equal(nd.read_field(path), STORED)
        with pytest.raises(ValueError, match=message):
            nd.read_map(path)


def test_one_row_is_one_axis_of_a_field_but_not_of_a_map(path):
    path.write_text(HEADER.replace("nrows 2", "nrows 1") + "1 -9999 3\n")
    assert_array_equal(nd.read_field(path), np.array([1, np.nan, 3]), strict=True)
    assert nd.read_map(path)[0].shape == (3, 1)


def test_swapped_counts_are_questioned(path):
    path.write_text(HEADER + "1.5 2\n3 4\n-9999 6\n")
    with pytest.warns(UserWarning, match="swapped"):
        assert_reads(path)


def test_cells_are_not_split_between_pieces(path, monkeypatch):
    monkeypatch.setattr("nldiff.io.maps.esri._PIECE", 2)
    path.write_text(HEADER + CELLS.replace("\n", " "))
    assert_reads(path)


@pytest.mark.parametrize("read", [nd.read_map, nd.read_field])
def test_a_declared_size_is_refused_before_decoding(path, read):
    path.write_text(HEADER.replace("s 3", "s 1000000").replace("s 2", "s 1000000") + CELLS)
    with pytest.raises(nd.MemoryLimitError, match=r"\(1000000, 1000000\)"):
        read(path)
