"""PNG through libpng, since Pillow cuts 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .picture import Picture, exif_for, exif_orientation, require_room

_INCH = 0.0254
_EXIF_PREFIX = b"Exif\0\0"
_HEADER_END = 33
# Chunks that stay true when the pixels change.
_KEPT = (b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"tEXt", b"zTXt", b"iTXt")


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 8
    while at + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, data[at + 8 : at + 8 + length]
        at += length + 12


def read_png(path: Path) -> Picture:
    import imagecodecs

    data = path.read_bytes()
    chunks = list(_chunks(data))
    found = dict(chunks)
    width, height, bits, colour_type = struct.unpack_from(">IIBB", found[b"IHDR"])
    if b"acTL" in found:
        raise ValueError("it is an animated PNG; save its frames as a TIFF stack")
    channels = {0: 1, 4: 2, 6: 4}.get(colour_type, 3) + (b"tRNS" in found)
    require_room((height, width) if channels == 1 else (height, width, channels), -(-bits // 8))
    pixels = imagecodecs.png_decode(data)
    count = pixels.shape[2] if pixels.ndim == 3 else 1
    shallow = colour_type == 0 and bits < 8
    if shallow:  # libpng stretches these to 0..255
        pixels //= np.uint8(255 // (2**bits - 1))
    dpi = profile = None
    if found.get(b"pHYs", b"")[8:] == b"\1":
        across, down = struct.unpack_from(">II", found[b"pHYs"])
        dpi = (across * _INCH, down * _INCH)
    if b"iCCP" in found:
        profile = zlib.decompressobj().decompress(found[b"iCCP"].partition(b"\0")[2][1:], 2**26)
    exif = _EXIF_PREFIX + found[b"eXIf"] if b"eXIf" in found else None
    return Picture(
        pixels,
        "PNG",
        channel_axis=2 if count > 1 else None,
        colour="rgb" if count > 2 else "grey",
        alpha=(count - 1,) if count in (2, 4) else (),
        bits=bits if shallow else None,
        orientation=exif_orientation(exif),
        dpi=dpi,
        profile=profile,
        exif=exif,
        native={"chunks": [chunk for chunk in chunks if chunk[0] in _KEPT]},
    )


def write_png(path: Path, picture: Picture) -> None:
    import imagecodecs

    chunks = list(picture.native.get("chunks", ()))
    if picture.dpi and picture.format != "PNG":
        across, down = (min(round(dots / _INCH), 2**31 - 1) for dots in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", across, down, 1)))
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if exif := exif_for(picture):
        chunks.append((b"eXIf", exif.removeprefix(_EXIF_PREFIX)))
    data = imagecodecs.png_encode(np.ascontiguousarray(picture.pixels))
    with path.open("wb") as file:
        file.write(data[:_HEADER_END])
        for kind, body in chunks:
            checksum = zlib.crc32(kind + body)
            file.write(struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum))
        file.write(data[_HEADER_END:])
