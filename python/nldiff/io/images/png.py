"""PNG through libpng, since Pillow cuts 16-bit colour to 8 bits."""

import contextlib
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .exif import exif_for, read_exif
from .logs import captured_log
from .picture import Picture, require_room

_METRES_PER_INCH = 0.0254
_EXIF_PREFIX = b"Exif\0\0"
_SIGNATURE_BYTES = 8
# A chunk's body has its length and kind before it, and a checksum after it.
_CHUNK_HEAD_BYTES, _CHUNK_FRAME_BYTES = 8, 12
# The header chunk, whose body has 13 bytes, comes first. Other chunks may follow from here on.
_HEADER_END = _SIGNATURE_BYTES + _CHUNK_FRAME_BYTES + 13
_GREY, _GREY_ALPHA, _RGBA = 0, 4, 6
# The remaining colour types, RGB and palette, are decoded to three channels.
_CHANNELS = {_GREY: 1, _GREY_ALPHA: 2, _RGBA: 4}
_LARGEST_PROFILE_BYTES = 2**26
# These chunks stay true when the pixels change.
_KEPT = b"sRGB gAMA cHRM cICP pHYs sCAL pCAL oFFs tEXt zTXt iTXt".split()


def _framed(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The kind and the body of each sound chunk but those of the pixels."""
    at = _SIGNATURE_BYTES
    while at + _CHUNK_FRAME_BYTES <= len(data):
        length, kind = struct.unpack_from(">I4s", data, at)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            body = data[at + _CHUNK_HEAD_BYTES : at + _CHUNK_HEAD_BYTES + length]
            if data.startswith(_framed(kind, body), at):
                yield kind, body
        at += length + _CHUNK_FRAME_BYTES


def read_png(path: Path) -> Picture:
    import imagecodecs

    data = path.read_bytes()
    chunks = list(_chunks(data))
    found = dict(chunks)
    if b"IHDR" not in found:
        raise ValueError("its header is damaged; copy or save it again")
    width, height, bits, colour_type = struct.unpack_from(">IIBB", found[b"IHDR"])
    if b"acTL" in found:
        raise ValueError("it is an animated PNG; save its frames as a TIFF stack")
    channels = _CHANNELS.get(colour_type, 3) + (b"tRNS" in found)
    require_room((height, width) if channels == 1 else (height, width, channels), -(-bits // 8))
    # libpng warns of interlacing and of faulty notes. Damage to the pixels is an error.
    with captured_log("imagecodecs"):
        pixels = imagecodecs.png_decode(data)
    count = pixels.shape[2] if pixels.ndim == 3 else 1
    shallow = colour_type == _GREY and bits < 8
    if shallow:  # libpng has stretched these values to 0..255.
        pixels //= np.uint8(255 // (2**bits - 1))
    dpi = profile = None
    if found.get(b"pHYs", b"")[8:] == b"\1":
        across, down = struct.unpack_from(">II", found[b"pHYs"])
        dpi = (across * _METRES_PER_INCH, down * _METRES_PER_INCH)
    if b"iCCP" in found:
        # The profile follows its name, a zero, and one byte for the method of compression.
        compressed = found[b"iCCP"].partition(b"\0")[2][1:]
        with contextlib.suppress(zlib.error):
            profile = zlib.decompressobj().decompress(compressed, _LARGEST_PROFILE_BYTES)
    exif, orientation = read_exif(_EXIF_PREFIX + found[b"eXIf"] if b"eXIf" in found else None)
    return Picture(
        pixels,
        "PNG",
        channel_axis=2 if count > 1 else None,
        colour="rgb" if count > 2 else "grey",
        alpha=(count - 1,) if count in (2, 4) else (),
        bits=bits if shallow else None,
        orientation=orientation,
        dpi=dpi,
        profile=profile,
        exif=exif,
        native={"chunks": [chunk for chunk in chunks if chunk[0] in _KEPT]},
    )


def write_png(path: Path, picture: Picture) -> None:
    import imagecodecs

    chunks = list(picture.native.get("chunks", ()))
    if picture.dpi and picture.format != "PNG":
        across, down = (min(round(dots / _METRES_PER_INCH), 2**31 - 1) for dots in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", across, down, 1)))
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if exif := exif_for(picture):
        chunks.append((b"eXIf", exif.removeprefix(_EXIF_PREFIX)))
    if picture.gaps is not None and picture.no_data is not None:
        # GDAL takes the one transparent colour for the no-data value.
        colours = len(picture.channels_first(picture.pixels))
        chunks.append((b"tRNS", struct.pack(">H", int(picture.no_data)) * colours))
    data = imagecodecs.png_encode(np.ascontiguousarray(picture.pixels))
    with path.open("wb") as file:
        file.write(data[:_HEADER_END])
        file.writelines(_framed(kind, body) for kind, body in chunks)
        file.write(data[_HEADER_END:])
