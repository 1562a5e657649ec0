"""Maps through `read_field` and `nldiff filter`, with GDAL as their writer and second reader."""

import resource
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, ImageCms
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC

import nldiff as nd
from filtering import close, defining_sum, noise, run

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

PLACE = rasterio.Affine(0.5, 0, 400000, 0, -2, 5000000)
LOWEST = np.finfo("f4").min
TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16}


def save(name, bands, mask=None, **options):
    bands = bands.reshape(-1, *bands.shape[-2:])
    count, height, width = bands.shape
    options = {"crs": "EPSG:32632", "transform": PLACE} | options
    with rasterio.open(name, "w", "GTiff", width, height, count, dtype=bands.dtype, **options) as d:
        d.write(bands)
        if mask is not None:
            d.write_mask(mask)


def load(name):
    with rasterio.open(name) as dataset:
        return dataset.read(), dataset.read_masks() > 0


def assert_filtered_around_gaps(source, target, spacing=1.0):
    (before, known), (after, known_after) = load(source), load(target)
    assert after.dtype == before.dtype
    assert not known.all()
    np.testing.assert_array_equal(known_after, known)
    for old, new, own in zip(before, after, known, strict=True):
        close(new[own], defining_sum(old, spacing, known=own)[own])


@pytest.mark.parametrize(
    ("dtype", "mark", "options"),
    [
        ("u1", 255, {}),
        ("i1", -128, {"compress": "packbits"}),
        ("u2", 65535, {"compress": "lzw", "predictor": 2} | TILED),
        ("i2", -9999, {"compress": "deflate", "interleave": "band", "endianness": "big"}),
        ("u4", 2**32 - 1, {"compress": "zstd", "bigtiff": "yes"}),
        ("i4", -(2**31), {"compress": "lzma", "interleave": "band"} | TILED),
        ("i8", -9999, {}),
        ("f4", np.nan, {"compress": "lerc"}),
        ("f4", LOWEST, {"compress": "deflate", "predictor": 3}),
        ("f4", -9999.9, {"compress": "lerc_zstd"} | TILED),
        ("f8", -np.inf, {"sparse_ok": True} | TILED),
    ],
)
def test_each_band_has_its_own_gaps(dtype, mark, options):
    bands = noise((2, 5, 18), dtype)
    bands[0, 1, 2] = bands[1, 3, 4] = bands[:, :, 16:] = mark
    save("a.tif", bands, nodata=mark, **options)
    values, known = load("a.tif")
    expected = np.where(known, values, np.nan)
    np.testing.assert_array_equal(nd.read_field("a.tif", channel=1), expected[1])
    run("a.tif", "b.tif")
    assert_filtered_around_gaps("a.tif", "b.tif")
    run("a.tif", "b.npy")
    gaps = ~known if options.get("interleave") == "band" else np.moveaxis(~known, 0, -1)
    np.testing.assert_array_equal(np.isnan(np.load("b.npy")), gaps)
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)
        assert (after.block_shapes, after.interleaving) == (
            before.block_shapes,
            before.interleaving,
        )


@pytest.mark.parametrize("pages", [1, 3])
@pytest.mark.parametrize(
    ("dtype", "cell", "text"),
    [
        ("f4", LOWEST, "-3.40282e+38"),
        ("f4", LOWEST, "-3.4028234663852886E+038"),
        ("f4", -LOWEST, "3.402823e+38"),
        ("f4", -np.inf, "-1.#INF"),
        ("f4", np.nan, "1.#QNAN"),
        ("f4", 1e20, "1e+20"),
        ("f2", -1, "-1"),
        ("i2", -9999, " -9999.000 "),
        ("u8", 2**64 - 1, str(2**64 - 1)),
        ("i8", -(2**63), str(-(2**63))),
    ],
)
def test_a_gap_in_any_spelling(dtype, cell, text, pages):
    values = noise((pages, 4, 5), dtype).squeeze()
    values[..., 1, 2] = cell
    known = np.ones(values.shape, bool)
    known[..., 1, 2] = False
    tifffile.imwrite("a.tif", values, photometric="minisblack", extratags=[(42113, "s", 0, text)])
    run("a.tif", "b.tif")
    for name in ("a.tif", "b.tif"):
        np.testing.assert_array_equal(np.isnan(nd.read_field(name)), ~known)
        assert not load(name)[1][0, 1, 2]
    result = tifffile.imread("b.tif")
    assert result.dtype == dtype
    np.testing.assert_allclose(result[known], defining_sum(values, known=known)[known], atol=0.51)


@pytest.mark.parametrize("internal", [True, False])
@pytest.mark.parametrize("options", [{}, {"crs": None, "transform": None}, {"compress": "jpeg"}])
def test_a_mask_makes_gaps(internal, options):
    known = noise((6, 7)) > 30
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        save("a.tif", noise((6, 7)), known, **options)
    np.testing.assert_array_equal(np.isnan(nd.read_field("a.tif")), ~known)
    run("a.tif", "b.tif")
    assert_filtered_around_gaps("a.tif", "b.tif")
    with pytest.raises(ValueError, match="PNG does not hold these gaps"):
        run("a.tif", "b.png")


def test_each_page_of_a_stack_may_have_a_mask():
    stack = noise((2, 5, 6))
    with tifffile.TiffWriter("a.tif") as file:
        for page in stack:
            file.write(page, metadata=None)
            file.write(page > 30, subfiletype=4, metadata=None)
    run("a.tif", "b.tif")
    expected = np.where(stack > 30, defining_sum(stack, known=stack > 30), np.nan)
    np.testing.assert_allclose(nd.read_field("b.tif"), expected, atol=0.51)
    np.testing.assert_array_equal(load("b.tif")[1][0], stack[0] > 30)


def test_a_sidecar_may_give_the_place_and_a_mark_for_each_band():
    bands = noise((2, 5, 6), "i2")
    bands[0, 1, 2], bands[1, 3, 4] = -1, -2
    tifffile.imwrite("a.tif", bands, photometric="minisblack", planarconfig="separate")
    Path("a.tfw").write_text("0.5\n0\n0\n-2\n400000.25\n4999999\n")
    band = '<PAMRasterBand band="{0}"><NoDataValue>-{0}</NoDataValue></PAMRasterBand>'
    Path("a.tif.aux.xml").write_text(f"<PAMDataset>{band.format(1)}{band.format(2)}</PAMDataset>")
    Path("b.tif.aux.xml").write_text(f"<PAMDataset>{band.format(2)}</PAMDataset>")
    run("a.tif", "b.tif", "--physical")
    assert_filtered_around_gaps("a.tif", "b.tif", np.array([2, 0.5]))
    with rasterio.open("b.tif") as result:
        assert result.transform == PLACE


def test_an_esri_grid_becomes_a_geotiff_in_its_place():
    values = noise((5, 6), "f8")
    values[1, 2] = -9999
    place = rasterio.Affine(0.5, 0, 400000, 0, -0.5, 5000000)
    options = {"crs": "EPSG:32632", "transform": place, "dtype": "float64", "nodata": -9999}
    with rasterio.open("a.asc", "w", "AAIGrid", 6, 5, 1, **options) as dataset:
        dataset.write(values, 1)
    run("a.asc", "b.tif", "--physical", "--guide", "a.asc")
    with rasterio.open("b.tif") as result:
        assert (result.crs, result.transform) == ("EPSG:32632", place)
        known = result.read_masks(1) > 0
        np.testing.assert_array_equal(known, values != -9999)
        close(result.read(1)[known], defining_sum(values, 0.5, known=known)[known])


def test_an_esri_grid_keeps_the_calibration_of_its_sidecar():
    Path("a.asc").write_text("ncols 2 nrows 2 xllcorner 5 yllcorner 5 cellsize 1\n7 7\n7 7\n")
    band = "<UnitType>K</UnitType><Offset>5</Offset><Scale>0.5</Scale>"
    Path("a.asc.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{band}</PAMRasterBand></PAMDataset>'
    )
    run("a.asc", "b.tif")
    np.testing.assert_allclose(nd.read_map("b.tif")[0], np.full((2, 2), 8.5))
    with rasterio.open("b.tif") as result:
        assert result.units == ("K",)
    with pytest.warns(UserWarning, match="without the scale and offset"):
        run("a.asc", "b.npy")


def test_a_result_on_a_map_is_filtered_and_guides_in_place():
    rows = noise((6, 6), "f8")
    rows[1, 2] = np.nan
    save("a.tif", rows, nodata=np.nan)
    values, grid = nd.read_map("a.tif")
    op = nd.Operator(grid, nd.Gaussian(4), mask=np.isfinite(values))
    nd.solve(op, values, t_end=0).save("a.nc")
    run("a.nc", "b.tif", "--physical")
    run("a.tif", "c.tif", "--physical", "--guide", "a.nc")
    for name in ("b.tif", "c.tif"):
        assert nd.read_map(name)[1] == grid
        assert_filtered_around_gaps("a.tif", name, (2, 0.5))


@pytest.mark.parametrize(("image", "world"), [("a.png", "a.pgw"), ("a.jpg", "a.JGW")])
def test_the_world_file_of_a_photograph_is_not_dropped_in_silence(image, world):
    Image.fromarray(noise((4, 5))).save(image)
    Path(world).write_text("30\n0\n0\n-30\n500015\n4000015\n")
    with pytest.warns(UserWarning, match=f"position in {world} is not read"):
        run(image, "b.tif")


def test_a_guide_in_another_crs_lies_elsewhere():
    save("a.tif", noise((4, 5)))
    save("guide.tif", noise((4, 5)), crs="EPSG:32633")
    with pytest.warns(UserWarning, match="lies elsewhere"):
        run("a.tif", "b.tif", "--guide", "guide.tif")


def test_grey_has_a_gap_where_any_colour_has():
    bands = noise((3, 4, 5), "u2")
    bands[:, 0, 0] = bands[1, 2, 2] = 65535
    save("a.tif", bands, nodata=65535, photometric="rgb")
    expected = np.tensordot([0.299, 0.587, 0.114], np.where(bands == 65535, np.nan, bands), 1)
    np.testing.assert_allclose(nd.read_field("a.tif", channel="grey"), expected)


@pytest.mark.parametrize(("dtype", "mark"), [("i2", 0), ("u1", 50), ("f4", 0), ("f8", 50)])
def test_a_mean_that_hits_the_mark_makes_no_gap(dtype, mark):
    # A very wide kernel gives each cell the plain mean, which is the mark.
    values = (mark + np.array([[-1, 1], [1, -1], [0, 0]])).astype(dtype)
    save("a.tif", values, nodata=mark)
    run("a.tif", "b.tif", "--sigma-spatial", 1e5, "--sigma-range", 1e9, "--truncate", 1e-4)
    result, known = load("b.tif")
    np.testing.assert_array_equal(known[0], values != mark)
    np.testing.assert_allclose(result[0], values if dtype[0] in "iu" else mark, atol=1e-4)


def test_every_calibration_unit_and_name_is_kept(capsys):
    crs = rasterio.CRS.from_wkt('LOCAL_CS["Réseau local",UNIT["metre",1]]')
    save(
        "a.tif",
        noise((2, 8, 8), "u2"),
        crs=crs,
        transform=rasterio.Affine(0.3, 0.4, 7, 0.4, -0.3, 9),
    )
    with rasterio.open("a.tif", "r+") as dataset:
        dataset.scales, dataset.offsets = (0.001, 2), (0.1, 0)
        dataset.units, dataset.descriptions = ("µg/m³", "K"), ("Höhe & <Tiefe>", None)
        dataset.update_tags(AREA_OR_POINT="Point", TIFFTAG_COPYRIGHT="© Zoë", source="LiDAR")
        dataset.update_tags(2, wavelength="0.85", STATISTICS_MEAN="60")
        dataset.update_tags(ns="IMAGERY", CLOUDCOVER="3")
        dataset.build_overviews([2])
    run("a.tif", "b.tif")
    assert "0.04, 80 once they are scaled" in capsys.readouterr().out
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        for name in ("scales", "offsets", "units", "descriptions", "transform", "colorinterp"):
            assert getattr(after, name) == getattr(before, name)
        assert "Réseau local" in after.crs.wkt
        assert (after.tags(), after.tags(2)) == (before.tags(), {"wavelength": "0.85"})
        assert (after.tags(ns="IMAGERY"), after.overviews(1)) == ({"CLOUDCOVER": "3"}, [2])
        close(after.read(1), defining_sum(before.read(1)))
    with pytest.warns(UserWarning, match="without the scale and offset"):
        run("a.tif", "b.npy")


@pytest.mark.parametrize("crs", ["EPSG:32632+5773", "+proj=eqearth +lon_0=11", "EPSG:2263"])
def test_any_projection_is_kept(crs):
    save("a.tif", noise((4, 5)), crs=crs)
    run("a.tif", "b.tif")
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert before.crs
        assert after.crs == before.crs
    assert not list(Path().glob(".*"))


def test_a_vertical_datum_of_the_old_kind_is_kept():
    save("a.tif", noise((4, 5)), crs="EPSG:32632+5773", geotiff_version="1.0")
    run("a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        assert after.geotiff_metadata["VerticalCSTypeGeoKey"] == 5773


def test_a_colour_profile_and_xmp_are_kept():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    xmp = '<x:xmpmeta xmlns:x="adobe:ns:meta/" x:by="Zoë"/>'.encode()
    tags = [(700, "B", len(xmp), xmp), (42113, "s", 0, "255")]
    tifffile.imwrite("a.tif", noise((4, 5, 3)), iccprofile=profile, extratags=tags)
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert (file.pages[0].iccprofile, file.pages[0].tags[700].value) == (profile, xmp)


def test_control_points_and_a_camera_model_are_kept():
    points = [GroundControlPoint(r, c, 10 + c, 50 - r) for r, c in [(0, 0), (4, 0), (0, 5)]]
    terms = [1.0] + [0.0] * 19
    camera = RPC(1, 2, 3, 4, terms, terms, 5, 6, 7, 8, terms, terms, 9, 10)
    save("a.tif", noise((4, 5)), crs="EPSG:4326", transform=None, gcps=points, rpcs=camera)
    run("a.tif", "b.tif")
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert [p.asdict() for p in after.gcps[0]] == [p.asdict() for p in before.gcps[0]]
        assert after.gcps[1] == "EPSG:4326"
        assert after.rpcs.to_dict() == before.rpcs.to_dict()


def test_text_in_a_code_page_is_kept():
    crs = rasterio.CRS.from_wkt('LOCAL_CS["Rxseau local",UNIT["metre",1]]')
    bands = noise((2, 5, 6), "i2")
    bands[0, 1, 2] = -1
    save("plain.tif", bands, crs=crs, nodata=-1)
    Path("a.tif").write_bytes(Path("plain.tif").read_bytes().replace(b"Rxseau", b"R\xe9seau"))
    run("a.tif", "b.tif", "--physical")
    Path("c.tif").write_bytes(Path("b.tif").read_bytes().replace(b"R\xe9seau", b"Rxseau"))
    assert_filtered_around_gaps("plain.tif", "c.tif", np.array([2, 0.5]))
    with rasterio.open("c.tif") as result:
        assert (result.crs, result.transform) == (crs, PLACE)


def test_cells_in_degrees_are_named():
    save("a.tif", noise((4, 5)), crs="EPSG:4326", transform=rasterio.Affine(1, 0, 5, 0, -1, 50))
    with pytest.warns(UserWarning, match="neither equal nor square"):
        run("a.tif", "b.tif", "--physical")


@pytest.mark.parametrize(
    ("dtype", "photometric"), [("f4", "minisblack"), ("u1", "minisblack"), ("u1", "rgb")]
)
def test_a_fourth_band_is_data(dtype, photometric):
    bands = noise((4, 5, 6), dtype)
    save("a.tif", bands, photometric=photometric)
    run("a.tif", "b.tif")
    close(load("b.tif")[0][3], defining_sum(bands[3]))
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert after.colorinterp == before.colorinterp
        assert ColorInterp.alpha not in after.colorinterp


def test_a_transparent_border_stays_out():
    bands = noise((4, 5, 6))
    bands[3] = 255
    bands[:, :, :2] = 0
    save("a.tif", bands)
    run("a.tif", "b.tif")
    result, known = load("b.tif")
    np.testing.assert_array_equal(known[0], bands[3] > 0)
    close(result[0], defining_sum(bands[0], known=known[0]))


def test_a_band_that_is_called_alpha_by_default_can_be_filtered():
    bands = noise((4, 5, 6))
    save("a.tif", bands)
    with pytest.warns(UserWarning, match="band 4 alpha.*--no-alpha"):
        run("a.tif", "b.tif")
    np.testing.assert_array_equal(load("b.tif")[0][3], bands[3])
    run("a.tif", "c.tif", "--no-alpha")
    close(load("c.tif")[0][3], defining_sum(bands[3]))


def test_a_png_marks_gaps_as_gdal_does_and_a_jpeg_cannot():
    values = noise((5, 6))
    values[1, 2] = 255
    save("a.tif", values, nodata=255)
    run("a.tif", "b.png")
    assert_filtered_around_gaps("a.tif", "b.png")
    with pytest.raises(ValueError, match="JPEG does not hold these gaps"):
        run("a.tif", "b.jpg")


def test_a_guide_that_lies_elsewhere_or_has_gaps_is_noticed():
    image, guide = noise((2, 5, 6), "f4")
    save("a.tif", image)
    save("far.tif", guide, transform=rasterio.Affine(0.5, 0, 400000.5, 0, -2, 5000000))
    with pytest.warns(UserWarning, match="lies elsewhere"):
        run("a.tif", "b.tif", "--guide", "far.tif")
    guide[1, 2] = -1
    save("guide.tif", guide, nodata=-1)
    with pytest.warns(UserWarning, match="gaps at 1 pixels"):
        run("a.tif", "c.tif", "--guide", "guide.tif")
    close(load("c.tif")[0][0], defining_sum(image, guide=guide, known=guide >= 0))


@pytest.mark.parametrize("options", [{}, {"compress": "jpeg"}, {"compress": "lzw"} | TILED])
def test_a_map_cut_short_is_refused_or_still_whole(options):
    save("a.tif", noise((20, 20)), noise((20, 20)) > 9, nodata=50, **options)
    whole, data, refused = nd.read_field("a.tif"), Path("a.tif").read_bytes(), 0
    for length in range(0, len(data), 23):
        Path("a.tif").write_bytes(data[:length])
        try:
            np.testing.assert_array_equal(nd.read_field("a.tif"), whole)
        except ValueError:
            refused += 1
    assert refused > 20


def test_a_declared_size_is_refused_before_it_is_decoded():

    save("a.tif", noise((4, 5)), compress="lzw")
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**7, dtype="I")
    with pytest.raises(nd.MemoryLimitError, match=r"\(10000000, 10000000\) needs about"):
        nd.read_field("a.tif")


@pytest.mark.parametrize("options", [{}, {"compress": "lzw"} | TILED])
def test_a_full_disk_leaves_the_old_file(options):
    save("a.tif", noise((40, 40), "f4"), noise((40, 40)) > 9, **options)
    run("a.tif", "b.tif")
    whole = Path("b.tif").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in (100, len(whole) // 2, len(whole) - 10):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(OSError, match=r"disk full.*b.tif"):
                run("a.tif", "b.tif", "--overwrite")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(path.name for path in Path().iterdir()) == ["a.tif", "b.tif"]
    assert Path("b.tif").read_bytes() == whole
