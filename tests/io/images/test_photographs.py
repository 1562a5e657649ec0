"""PNG and JPEG files whose pixels are sound, whatever else is odd about them."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import nldiff as nd
from filtering import noise, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# These are the first row, the first column and their steps in each pass of Adam7.
PASSES = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2)]
PASSES += [(1, 0, 2, 1)]


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def save_interlaced(name, image, notes):
    rows = [row for y, x, dy, dx in PASSES for row in image[y::dy, x::dx]]
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", *image.shape[::-1], 8, 0, 0, 0, 1))
    data = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows)))
    Path(name).write_bytes(b"\x89PNG\r\n\x1a\n" + header + notes + data + chunk(b"IEND", b""))


@pytest.mark.parametrize(
    "notes",
    [
        b"",
        chunk(b"iCCP", b"profile\0\0not compressed"),
        chunk(b"eXIf", b"damaged"),
        chunk(b"tEXt", b"Title\0sound").replace(b"sound", b"wrong"),
    ],
)
def test_a_png_is_read_quietly(notes, caplog, capfd):
    save_interlaced("a.png", noise((9, 10)), notes)
    np.testing.assert_array_equal(nd.read_field("a.png"), noise((9, 10)))
    run("a.png", "b.png")
    assert (caplog.text, capfd.readouterr().err) == ("", "")
    assert b"wrong" not in Path("b.png").read_bytes()


def test_a_png_keeps_its_scale():
    scale = chunk(b"sCAL", b"\x012e-6\x003e-6")
    save_interlaced("a.png", noise((9, 10)), scale)
    run("a.png", "b.png")
    assert scale in Path("b.png").read_bytes()


def test_a_jpeg_with_damaged_exif_is_read():
    exif = Image.Exif()
    exif.update({271: "a maker of cameras", 274: 1, 282: 72.0, 296: 2})
    sound = exif.tobytes()
    Image.fromarray(noise((8, 8))).save("a.jpg", exif=sound, comment="Zoë".encode())
    data, expected = Path("a.jpg").read_bytes(), nd.read_field("a.jpg")
    for at in range(6, len(sound)):
        for damaged in (
            sound[:at] + b"\xff" + sound[at + 1 :],
            sound[:at].ljust(len(sound), b"\0"),
        ):
            Path("a.jpg").write_bytes(data.replace(sound, damaged))
            np.testing.assert_array_equal(nd.read_field("a.jpg"), expected)
    Path("a.jpg").write_bytes(data.replace(b"MM\0*", b"XXXX"))
    run("a.jpg", "b.jpg")
    with Image.open("b.jpg") as result:
        assert (result.info["comment"].decode(), dict(result.getexif())) == ("Zoë", {})
