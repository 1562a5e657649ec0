import os
import sys

import numpy as np
import pytest
import rasterio
import tifffile

import nldiff as nd
from nldiff.io.fields import read_picture
from nldiff.io.images.formats import write_image
from nldiff.io.maps.gdal import band_gaps, open_raster, replacing
from nldiff.io.maps.geotiff import Band, write_geotiff

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
# A virtual raster whose source is a file of the test's own.
VIRTUAL = """<VRTDataset rasterXSize="3" rasterYSize="2"><VRTRasterBand dataType="Byte" band="1">
<SimpleSource><SourceFilename relativeToVRT="1">other.tif</SourceFilename></SimpleSource>
</VRTRasterBand></VRTDataset>"""


def gaps_of(path, driver="GTiff"):
    with open_raster(path, driver) as dataset:
        return band_gaps(dataset, 0)


@pytest.fixture
def raster(tmp_path):
    for name in ("a.tif", "other.tif"):
        tifffile.imwrite(tmp_path / name, np.array([[1, 2, 3], [4, 5, 6]], "u1"))
    return tmp_path / "a.tif"


@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_and_a_no_data_value_both_make_gaps(raster, internal):
    assert gaps_of(raster) is None
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), rasterio.open(raster, "r+") as file:
        file.nodata = 6
        file.write_mask(np.array([[False, True, True], [True, True, True]]))
    assert gaps_of(raster).tolist() == [[True, False, False], [False, False, True]]


@pytest.mark.parametrize("driver", ["GTiff", "AAIGrid", "netCDF"])
def test_a_virtual_raster_is_not_opened(raster, driver):
    raster.write_text(VIRTUAL)
    with pytest.raises(ValueError, match="not recognized"):
        gaps_of(raster, driver)


@pytest.mark.parametrize("name", ["a.tif.msk", "A.TIF.MSK", "a.tif.ovr", "a.aux", "a.tif.aux"])
def test_a_virtual_raster_is_not_opened_as_a_sidecar(raster, name):
    raster.with_name(name).write_text("EHFA_HEADER_TAG" * name.endswith("aux") + VIRTUAL)
    with pytest.raises(ValueError, match=f"sidecar {name}"):
        gaps_of(raster)


def test_metadata_cannot_name_another_file(raster):
    raster.with_name("a.tif.aux.xml").write_text(
        '<PAMDataset><Metadata domain="OVERVIEWS">'
        f'<MDI key="OVERVIEW_FILE">{raster.with_name("other.tif")}</MDI></Metadata></PAMDataset>'
    )
    with pytest.raises(ValueError, match=r"overviews from .*other\.tif"):
        gaps_of(raster)


def test_only_regular_files_are_opened(raster):
    for name in (f"GTIFF_DIR:1:{raster}", f"/vsisubfile/0,{raster}", f"file://{raster}"):
        with pytest.raises(ValueError, match="not a regular file"):
            gaps_of(name)
    os.mkfifo(raster.with_name("a.tif.aux.xml"))
    with pytest.raises(ValueError, match=r"sidecar a\.tif\.aux\.xml is not a regular"):
        gaps_of(raster)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_crs_may_be_named_in_a_code_page(raster, encoding):
    with rasterio.open(raster, "r+") as file:
        file.crs = 'LOCAL_CS["R__seau local",UNIT["metre",1]]'
    name = "Réseau local".encode(encoding).ljust(len("R__seau local"), b"e")
    raster.write_bytes(raster.read_bytes().replace(b"R__seau local", name))
    with open_raster(raster, "GTiff") as dataset:
        assert "Réseau local" in dataset.crs.to_wkt()
        assert dataset.read(1).sum() == 21


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such names")
def test_a_name_need_not_be_utf8(raster):
    path = raster.rename(raster.with_name(os.fsdecode(b"\xe9t\xe9.tif")))
    notes = '<PAMRasterBand band="1"><NoDataValue>6</NoDataValue></PAMRasterBand>'
    path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{notes}</PAMDataset>")
    assert gaps_of(path).sum() == 1


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such names")
@pytest.mark.parametrize("name", [b"\xe9t\xe9.tif", b"\xe9t\xe9.d\xe9/out.tif"])
def test_a_geotiff_is_written_under_any_name(tmp_path, name):
    path = tmp_path / os.fsdecode(name)
    path.parent.mkdir(exist_ok=True)
    grid, values = nd.Grid((3, 2), spacing=30, crs="EPSG:32631"), np.arange(6.0).reshape(3, 2)
    write_geotiff(path, grid, [Band("", {})], lambda _: values, values.dtype, "test")
    write_image(path, read_picture(path))
    assert np.array_equal(nd.read_map(path)[0], values)
    assert os.listdir(path.parent) == [path.name]


def test_a_raster_is_replaced_with_its_sidecars_or_not_at_all(raster):
    def write(fail):
        with replacing(raster) as partial:
            partial.write_text("new")
            partial.with_name(f"{partial.name}.aux.xml").write_text("new")
            if fail:
                raise KeyboardInterrupt

    raster.with_name("a.tif.ovr").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write(fail=True)
    assert sorted(os.listdir(raster.parent)) == ["a.tif", "a.tif.ovr", "other.tif"]
    write(fail=False)
    assert sorted(os.listdir(raster.parent)) == ["a.tif", "a.tif.aux.xml", "other.tif"]
    assert raster.read_text() == "new"
