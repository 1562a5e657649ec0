import struct
import zlib

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import nldiff as nd
from nldiff.io.fields import read_field


def noise(shape, dtype):
    return (np.random.default_rng(0).random(shape) * 60000).astype(int).astype(dtype)


def same(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)


def test_npy_keeps_its_axes_in_any_layout(tmp_path):
    values = noise((3, 3, 3), "f4")
    np.save(tmp_path / "a.npy", np.asfortranarray(values.astype(">f4")))
    same(read_field(tmp_path / "a.npy"), values)


def test_the_content_tells_the_format(tmp_path):
    Image.fromarray(noise((4, 5), "u2")).save(tmp_path / "A.JPG", "PNG")
    same(read_field(tmp_path / "A.JPG"), noise((4, 5), "u2"))
    (tmp_path / "A.CSV").write_bytes(b"\xef\xbb\xbf1,5;2\r\n3;4\r\n")
    assert read_field(tmp_path / "A.CSV").tolist() == [[1.5, 2], [3, 4]]


def test_colour_png_keeps_16_bits(tmp_path):
    path, rgb = tmp_path / "a.png", noise((4, 5, 3), "u2")
    cv2.imwrite(str(path), rgb[..., ::-1])
    same(read_field(path, channel="all"), rgb)
    same(read_field(path, channel="blue"), rgb[..., 2])
    same(read_field(path, channel=1), rgb[..., 1])
    np.testing.assert_allclose(read_field(path, channel="grey"), rgb @ [0.299, 0.587, 0.114])
    with pytest.raises(ValueError, match=r"3 channels.*channel="):
        read_field(path)
    with pytest.raises(ValueError, match="channel must be one of"):
        read_field(path, channel="alpha")


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA", "P"])
def test_grey_saved_as_colour_is_grey(tmp_path, mode):
    Image.fromarray(noise((4, 5), "u1")).convert(mode).save(tmp_path / "a.png")
    same(read_field(tmp_path / "a.png"), noise((4, 5), "u1"))


def test_transparency_is_not_dropped(tmp_path):
    pixels = noise((4, 5, 2), "u1")
    Image.fromarray(pixels).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match="transparent"):
        read_field(tmp_path / "a.png")
    same(read_field(tmp_path / "a.png", channel="alpha"), pixels[..., 1])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_one_bit_gives_0_and_1(tmp_path, name):
    Image.fromarray(np.eye(3, dtype=bool)).save(tmp_path / name)
    assert read_field(tmp_path / name).tolist() == np.eye(3).tolist()


@pytest.mark.parametrize("orientation", range(1, 9))
def test_images_are_turned_as_a_viewer_shows_them(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    for name in ("a.png", "a.tif", "a.jpg"):
        Image.fromarray(noise((4, 5), "u1")).save(tmp_path / name, exif=exif)
        with Image.open(tmp_path / name.replace("tif", "png")) as image:
            same(read_field(tmp_path / name), np.asarray(ImageOps.exif_transpose(image)))


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4", "f8"])
@pytest.mark.parametrize("shape", [(3, 10, 11), (3, 3, 3)])
def test_a_grey_stack_has_three_spatial_axes(tmp_path, dtype, shape):
    values = noise(shape, dtype)
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="minisblack", compression="lzw")
    same(read_field(tmp_path / "a.tif"), values)


def test_pages_written_one_by_one_are_all_read(tmp_path):
    values = noise((3, 4, 5), "u2")
    for page in values:
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    same(read_field(tmp_path / "a.tif"), values)
    tifffile.imwrite(tmp_path / "a.tif", values[0, :2], append=True)
    with pytest.raises(ValueError, match="differ in size"):
        read_field(tmp_path / "a.tif")


def test_a_maps_mark_for_no_data_becomes_nan(tmp_path):
    values = np.array([[1, -9999]], "i2")
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(42113, "s", 0, "-9999")])
    np.testing.assert_array_equal(read_field(tmp_path / "a.tif"), [[1, np.nan]])


WRITERS = {
    "a.npy": np.save,
    "a.png": lambda path, stack: Image.fromarray(stack[0]).save(path),
    "a.jpg": lambda path, stack: Image.fromarray(stack[0]).save(path),
    "shaped.tif": tifffile.imwrite,
    "imagej.tif": lambda path, s: tifffile.imwrite(path, s, imagej=True, metadata={"axes": "ZYX"}),
    "pages.tif": lambda path, s: tifffile.imwrite(path, s, metadata=None, compression="zlib"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_refused_or_still_whole(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, noise((5, 8, 9), "u1"))
    whole, data, refused = read_field(path), path.read_bytes(), 0
    for length in range(0, len(data), 7):
        path.write_bytes(data[:length])
        try:
            values = read_field(path)
        except ValueError:
            refused += 1
        else:
            same(values, whole)
    assert refused > 10


def test_a_declared_size_is_refused_before_it_is_allocated(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    chunk = b"IHDR" + struct.pack(">IIBBBBB", 10**7, 10**7, 8, 0, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n\0\0\0\r" + chunk + struct.pack(">I", zlib.crc32(chunk))
    (tmp_path / "a.png").write_bytes(png)
    tifffile.imwrite(tmp_path / "a.tif", noise((4, 5), "u1"), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(10**7)
    for name in ("a.npy", "a.png", "a.tif"):
        with pytest.raises(nd.MemoryLimitError, match=r"\(10000000, 10000000\) needs about"):
            read_field(tmp_path / name)


def test_a_result_gives_its_last_frame(tmp_path):
    solution = nd.solve(nd.Operator(nd.Grid(20), nd.Box(0.1)), lambda x: x[0], 0.5)
    solution.save(tmp_path / "a.nc")
    same(read_field(tmp_path / "a.nc"), solution.u)


def test_what_is_no_field_is_refused_with_the_cause(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([None]))
    np.save(tmp_path / "fine.npy", np.ones(2))
    np.savez(tmp_path / "many.npz", np.ones(2))
    frames = [Image.new("L", (2, 2), value) for value in (0, 9)]
    frames[0].save(tmp_path / "moving.png", save_all=True, append_images=frames[1:])
    frames[0].save(tmp_path / "a.bmp")
    causes = {
        "objects.npy": "holds object",
        "many.npz": "archive",
        "moving.png": "animated",
        "a.bmp": "neither a text table",
        "": "not a regular file",
    }
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            read_field(tmp_path / name)
    with pytest.raises(ValueError, match="header= is for text tables"):
        read_field(tmp_path / "fine.npy", header=1)
    with pytest.raises(FileNotFoundError):
        read_field(tmp_path / "absent.csv")
