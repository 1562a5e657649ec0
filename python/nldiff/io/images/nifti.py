"""NIfTI-1 and NIfTI-2, plain or compressed.

nibabel interprets the header. It is written back byte for byte with its extensions, because
nibabel's own images would repair some fields and choose a new slope and intercept.
"""

import gzip
import math
import zlib
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .picture import Geometry, Picture, require_real, require_room

_GZIP_SIGNATURE = b"\x1f\x8b"
# zlib takes this for a stream with a gzip header.
_GZIP_WINDOW = 16 + zlib.MAX_WBITS
# These hold gzip's own header, which may have a long name in it, and NIfTI's.
_FIRST_BYTES = 2**16
# For each version: the size of the header, and the place of the magic string in it.
_VERSIONS = {b"1": (348, 344), b"2": (540, 4)}
_LONGEST_HEADER = 540
# These bytes after the header say whether extensions follow.
_EXTENSION_FLAG_BYTES = 4
_SPACE_AXES, _VECTOR_AXIS = 3, 4
# The codes below are those of nifti1.h and, for CIFTI, of nifti2.h.
_LABEL_INTENTS, _CIFTI_INTENTS = (1002, 1003), range(3000, 3100)
_UNITS, _SPACE_UNIT_BITS = {1: "m", 2: "mm", 3: "µm"}, 0b111
# Voxel sizes that differ by less than this share, and cosines below it, are put down to rounding.
_NEGLIGIBLE = 1e-2
# The data pass through gzip in pieces of this size, which spares a second copy.
_PIECE_BYTES = 2**22
# This is nibabel's level too. Higher ones take far longer and gain little on scans.
_GZIP_LEVEL = 1


def _open(path: Path) -> BufferedIOBase:
    with path.open("rb") as file:
        compressed = file.read(len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE
    return gzip.open(path) if compressed else path.open("rb")


def _version(start: bytes) -> bytes | None:
    for version, (size, at) in _VERSIONS.items():
        sizes = size.to_bytes(4, "little"), size.to_bytes(4, "big")
        magics = b"n+" + version + b"\0", b"ni" + version + b"\0"
        if start.startswith(sizes) and start.startswith(magics, at):
            return version
    return None


def is_nifti(path: Path) -> bool:
    """Whether the file begins as NIfTI does, however damaged the rest may be."""
    with path.open("rb") as file:
        start = file.read(_FIRST_BYTES)
    if start.startswith(_GZIP_SIGNATURE):
        try:
            start = zlib.decompressobj(_GZIP_WINDOW).decompress(start, _VERSIONS[b"1"][0])
        except zlib.error:
            return False
    return _version(start) is not None


def _read_header(file: BufferedIOBase) -> Any:
    import nibabel

    start = file.read(_LONGEST_HEADER)
    kind: Any = nibabel.Nifti1Header if _version(start) == b"1" else nibabel.Nifti2Header
    order = "<" if int.from_bytes(start[:4], "little") == kind.sizeof_hdr else ">"
    header = kind(start[: kind.sizeof_hdr], order, check=False)
    if header["magic"] != kind.single_magic:
        raise ValueError(
            "it is the header of a pair of files; join them with `nib-convert IN.hdr OUT.nii`"
        )
    if int(header["intent_code"]) in _CIFTI_INTENTS:
        raise ValueError("it is a CIFTI matrix, which is no grid; extract a volume from it")
    if not 1 <= header["dim"][0] < len(header["dim"]) or min(header.get_data_shape()) < 1:
        raise ValueError(f"its dimensions {header['dim'].tolist()} are damaged; save it again")
    return header


def _read_data(file: BufferedIOBase, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    data = np.empty(math.prod(shape) * dtype.itemsize, np.uint8)
    for at in range(0, data.size, _PIECE_BYTES):
        piece = data[at : at + _PIECE_BYTES]
        if file.readinto(piece.data) < piece.size:
            raise ValueError(f"it is cut short of its declared shape {shape}; copy it again")
    # gzip compares its checksum only at the end of the stream.
    while isinstance(file, gzip.GzipFile) and file.read(_PIECE_BYTES):
        pass
    return data.view(dtype).reshape(shape, order="F")


def _affine(header: Any) -> NDArray[np.float64] | None:
    """The sform, or else the qform, or None if the file has no valid one."""
    from nibabel.spatialimages import HeaderDataError

    header = header.copy()
    # The standard reads a handedness of 0 as 1, and nibabel's loader drops the sizes' signs.
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    header["pixdim"][1:] = np.abs(header["pixdim"][1:])
    if header["sform_code"] <= 0 and header["qform_code"] <= 0:
        return None
    try:
        affine = np.array(header.get_sform() if header["sform_code"] > 0 else header.get_qform())
    except (HeaderDataError, ValueError):
        return None
    return affine if np.isfinite(affine).all() else None


def _geometry(header: Any, ndim: int) -> Geometry:
    """The voxel size that viewers draw, which is that of the affine where there is one."""
    sizes = stated = np.abs(header["pixdim"][1 : 1 + ndim].astype(float))
    caveat = ""
    if (affine := _affine(header)) is not None:
        affine = affine[:_SPACE_AXES, [*range(ndim), -1]]
        steps = affine[:, :-1]
        if (lengths := np.linalg.norm(steps, axis=0)).all():
            sizes = lengths
            if not np.allclose((steps / sizes).T @ (steps / sizes), np.eye(ndim), atol=_NEGLIGIBLE):
                caveat = "its axes are sheared, as by a tilted gantry, and count as at right angles"
            elif not np.allclose(stated, sizes, rtol=_NEGLIGIBLE, atol=0):
                pixdim = " × ".join(f"{size:g}" for size in stated)
                caveat = f"its pixdim of {pixdim} is at odds with its sform, which is followed"
    unit = _UNITS.get(int(header["xyzt_units"]) & _SPACE_UNIT_BITS, "")
    return Geometry(dict(enumerate(sizes.tolist())), unit, caveat, affine)


def read_nifti(path: Path) -> Picture:
    """The axes are (i, j, k, t, ...), and then the colours of an RGB file."""
    from numpy.lib.recfunctions import structured_to_unstructured

    with _open(path) as file:
        header = _read_header(file)
        shape, dtype = header.get_data_shape(), header.get_data_dtype()
        colours = len(dtype.names or ())
        if not colours:
            require_real(dtype)
        # Some writers leave the offset at 0.
        offset = max(header.get_data_offset(), header.sizeof_hdr + _EXTENSION_FLAG_BYTES)
        require_room(shape, dtype.itemsize)
        require_room((offset,), 1)
        file.seek(0)
        preamble = file.read(offset)
        pixels = _read_data(file, shape, dtype)
    channel_axis = packing = None
    if colours:
        pixels, channel_axis = structured_to_unstructured(pixels), len(shape)
    else:
        if len(shape) > _VECTOR_AXIS:
            channel_axis = _VECTOR_AXIS
        if header.get_slope_inter() not in ((None, None), (1, 0)):
            packing = header.get_slope_inter()
    with np.errstate(all="ignore"):
        geometry = _geometry(header, min(len(shape), _SPACE_AXES))
    is_labels = int(header["intent_code"]) in _LABEL_INTENTS
    return Picture(
        pixels,
        "NIfTI",
        channel_axis=channel_axis,
        frame_axes=tuple(axis for axis in range(_SPACE_AXES, len(shape)) if axis != channel_axis),
        colour="rgb" if colours else "indexed" if is_labels else "grey",
        alpha=(3,) if "A" in (dtype.names or ()) else (),
        packing=packing,
        geometry=geometry,
        native={"preamble": preamble, "dtype": dtype},
    )


def write_nifti(path: Path, picture: Picture) -> None:
    """Write new pixels under the header of the NIfTI file that they came from."""
    pixels, dtype, compress = picture.pixels, picture.native["dtype"], picture.native["compress"]
    if dtype.names:
        pixels, dtype = np.moveaxis(pixels, -1, 0), pixels.dtype
    data = pixels.astype(dtype, order="F", copy=False).ravel(order="F").view(np.uint8)
    # With no name and no time in the gzip header, equal data give equal files.
    with (
        path.open("wb") as plain,
        gzip.GzipFile("", "wb", _GZIP_LEVEL, plain, mtime=0) if compress else plain as file,
    ):
        file.write(picture.native["preamble"])
        for at in range(0, data.size, _PIECE_BYTES):
            file.write(data[at : at + _PIECE_BYTES].data)
