import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import nldiff as nd
from rasters import (
    FIELD,
    GAPS,
    LOCAL,
    ROWS,
    TRANSFORM,
    UTM,
    bounds_of,
    eastward,
    gdal_view,
    write_raster,
)

LAYOUTS = [
    {},
    {"tiled": True, "blockxsize": 16, "blockysize": 16},
    {"blockysize": 3, "bigtiff": "yes", "endianness": "big"},
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.tif"


def test_values_cells_corner_and_crs(path):
    values, grid = nd.read_map(write_raster(path))
    assert_array_equal(values, FIELD, strict=True)
    assert values.flags.c_contiguous
    assert (grid.shape, grid.spacing, grid.origin) == ((7, 5), (30, 20), (400_000.1, 5_000_000.3))
    assert rasterio.CRS.from_wkt(grid.crs) == UTM
    assert nd.read_map(write_raster(path, crs=None))[1].crs is None
    assert "Réseau local" in nd.read_map(write_raster(path, crs=LOCAL))[1].crs


@pytest.mark.parametrize("compress", ["none", "lzw", "deflate", "zstd", "packbits", "lzma", "lerc"])
def test_every_compression_layout_and_dtype(path, compress):
    dtypes = ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"]
    for k, dtype in enumerate(dtypes):
        if compress == "lerc" and dtype == "i8":
            continue
        rows = np.where(GAPS, 99, ROWS).astype(dtype)
        layout = {} if compress == "lerc" else LAYOUTS[(k + len(compress)) % 3]
        write_raster(path, rows, nodata=99, compress=compress, **layout)
        assert_array_equal(nd.read_map(path)[0], FIELD, strict=True)


@pytest.mark.parametrize(
    ("spelling", "stored"),
    [
        *[
            (text, np.finfo("f4").min)
            for text in ("-3.40282e+38", "-3.402823e+38", "-3.4028234663852886e+38")
        ],
        ("3.40282e+38", np.finfo("f4").max),
        ("-3.4e+38", np.float32(-3.4e38)),
        ("-1.79769313486231571e+308", np.finfo("f8").min),
        ("-9999.9", np.float32(-9999.9)),
        ("-9999,5", np.float32(-9999.5)),
        (" -9999.000 ", np.int16(-9999)),
        ("nan", np.float32("nan")),
        ("-inf", np.float32("-inf")),
        ("0", np.uint8(0)),
    ],
)
def test_every_spelling_of_no_data(path, spelling, stored):
    tags = [(33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (0,) * 6), (42113, "s", 0, spelling)]
    tifffile.imwrite(path, np.where(GAPS, stored, ROWS.astype(stored.dtype)), extratags=tags)
    assert_array_equal(eastward(gdal_view(path)[0][0]), FIELD)
    assert_array_equal(nd.read_map(path)[0], FIELD)


def test_masks_alpha_and_unwritten_tiles_are_gaps(path):
    with rasterio.open(write_raster(path, ROWS), "r+") as file:
        file.write_mask(~GAPS)
    assert_array_equal(nd.read_map(path)[0], FIELD)
    write_raster(path, np.array([ROWS, 255 * ~GAPS], "u1"), alpha="yes")
    assert_array_equal(nd.read_map(path)[0], FIELD)
    write_raster(path, np.full((32, 32), -1.0), nodata=-1, sparse_ok=True, **LAYOUTS[1])
    assert np.isnan(nd.read_map(path)[0]).all()


def test_bands_have_their_own_gaps_and_calibration(path):
    write_raster(path, np.array([ROWS, np.where(GAPS, -1, ROWS)], "i2"), nodata=-1)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets, file.descriptions = (1, 0.001), (0, 0.1), ("wet", "dry")
    assert_array_equal(nd.read_map(path, band=0)[0], eastward(ROWS))
    assert_allclose(nd.read_map(path, band=1)[0], 0.001 * FIELD + 0.1, rtol=1e-15)
    with pytest.raises(ValueError, match=r"2 bands: 0 \(wet\), 1 \(dry\); .*band=0"):
        nd.read_map(path)
    with pytest.raises(ValueError, match="counts from 0, must be at most 1, got 2"):
        nd.read_map(path, band=2)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("south_up", [False, True])
@pytest.mark.parametrize("westward", [False, True])
def test_every_order_of_storage_gives_one_field(path, transposed, south_up, westward):
    rows, transform = np.where(GAPS, np.nan, ROWS), TRANSFORM
    if south_up:
        rows, transform = rows[::-1], transform @ Affine(1, 0, 0, 0, -1, 5)
    if westward:
        rows, transform = rows[:, ::-1], transform @ Affine(-1, 0, 7, 0, 1, 0)
    if transposed:
        rows, transform = rows.T, transform @ Affine.permutation()
    values, grid = nd.read_map(write_raster(path, rows, transform=transform))
    assert_array_equal(values, FIELD)
    assert (grid.spacing, grid.origin) == ((30, 20), (400_000.1, 5_000_000.3))


def test_cells_in_degrees_keep_their_bounds(path):
    write_raster(path, transform=Affine(1 / 120, 0, 5.7, 0, -1 / 120, 50.2), crs="EPSG:4326")
    assert_allclose(bounds_of(nd.read_map(path)[1]), gdal_view(path)[1], rtol=1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": Affine.rotation(30) @ Affine.scale(30, -30)}, r"30°.*gdalwarp.* \S*map.tif"),
        ({"transform": TRANSFORM @ Affine.shear(10, 0)}, "sheared.*gdalwarp"),
        (
            {"transform": None, "gcps": [rasterio.control.GroundControlPoint(0, 0, 1, 1)]},
            "gdalwarp",
        ),
        ({"rows": ROWS.astype("c8")}, "complex64"),
    ],
)
def test_what_is_no_regular_map_is_refused(path, options, message):
    with pytest.raises(ValueError, match=message):
        nd.read_map(write_raster(path, **options))


def test_other_files_and_wrong_arguments_are_refused(path):
    for options in ({"variable": "u"}, {"select": {"time": 0}}):
        with pytest.raises(ValueError, match="are for NetCDF"):
            nd.read_map(write_raster(path), **options)
    for options in ({"band": True}, {"variable": 1}, {"select": 0}, {"select": {"time": 0.5}}):
        with pytest.raises(TypeError):
            nd.read_map(path, **options)
    with pytest.raises(ValueError, match="2 pages"):
        nd.read_map(write_raster(path, append_subdataset="yes"))
    tifffile.imwrite(path, ROWS)
    with pytest.raises(ValueError, match="without a position; read it with read_field"):
        nd.read_map(path)
    path.write_text('<VRTDataset rasterXSize="1" rasterYSize="1"></VRTDataset>')
    with pytest.raises(ValueError, match="not a GeoTIFF"):
        nd.read_map(path)
    with pytest.raises(FileNotFoundError):
        nd.read_map(path.with_name("absent.tif"))


def test_a_file_cut_short_is_refused(path):
    data = write_raster(path, compress="deflate").read_bytes()
    for size in range(0, len(data), 23):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=r"cannot read .*map\.tif"):
            nd.read_map(path)


def test_a_declared_size_is_refused_before_decoding(path):
    with tifffile.TiffFile(write_raster(path, compress="deflate"), mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**6, dtype="I")
    with pytest.raises(nd.MemoryLimitError, match=r"\(1000000, 1000000\) needs about"):
        nd.read_map(path)
