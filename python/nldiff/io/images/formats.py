"""Reads and writes an image or array file in whichever format it has."""

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..maps.gdal import TIFF_SIGNATURES, replacing
from .geotiff import write_geotiff
from .jpeg import read_jpeg, write_jpeg
from .nifti import is_nifti, read_nifti, write_nifti
from .picture import Picture, require_real, require_room
from .png import read_png, write_png
from .tiff import read_tiff, write_tiff


def _read_npy(path: Path) -> Picture:
    layout = np.lib.format
    with path.open("rb") as file:
        old = layout.read_magic(file) == (1, 0)
        read_header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
        shape, _, dtype = read_header(file)
        require_real(dtype)
        require_room(shape, dtype.itemsize)
        if path.stat().st_size - file.tell() != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"its size does not match its shape {shape}; save one array again")
        file.seek(0)
        return Picture(np.load(file, allow_pickle=False), "NumPy")


def _write_npy(path: Path, picture: Picture) -> None:
    with path.open("wb") as file:
        np.save(file, picture.pixels)


_READERS: dict[tuple[bytes, ...], Callable[[Path], Picture]] = {
    (b"\x93NUMPY",): _read_npy,
    (b"\x89PNG",): read_png,
    (b"\xff\xd8\xff",): read_jpeg,
    TIFF_SIGNATURES: read_tiff,
}
# These formats are not read. Each has a mark at a fixed place.
_OTHER_SCANS = {(128, b"DICM"): "DICOM", (0, b"NRRD000"): "NRRD", (0, b"ObjectType ="): "MetaImage"}
_WRITERS = {
    "NumPy": _write_npy,
    "PNG": write_png,
    "JPEG": write_jpeg,
    "TIFF": write_tiff,
    "GeoTIFF": write_geotiff,
    "NIfTI": write_nifti,
}
FORMATS = {
    ".npy": "NumPy",
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".nii": "NIfTI",
    ".nii.gz": "NIfTI",
}


def _refuse_other_scans(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(max(at + len(mark) for at, mark in _OTHER_SCANS))
    for (at, mark), name in _OTHER_SCANS.items():
        if start.startswith(mark, at):
            raise ValueError(f"it is a {name} file; convert it to NIfTI, as 3D Slicer does")


def read_image(path: Path, start: bytes) -> Picture | None:
    """The image in a file that begins with `start`, or None if it is in no format of images."""
    reader = next((read for marks, read in _READERS.items() if start.startswith(marks)), None)
    if reader is None and is_nifti(path):
        reader = read_nifti
    if reader is None:
        _refuse_other_scans(path)
        return None
    try:
        picture = reader(path)
    except MemoryError:
        raise
    except Exception as error:  # Each decoder has errors of its own for a damaged file.
        if type(error) is ValueError:
            raise
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"it is damaged, or of a rare kind ({cause}); save it again") from error
    pixels = picture.pixels
    require_real(pixels.dtype)
    if pixels.size == 0 or pixels.ndim == 0:
        raise ValueError(f"it holds an array of shape {pixels.shape}, which has no cells or axes")
    return dataclasses.replace(picture, pixels=pixels.astype(pixels.dtype.name, copy=False))


def _has_shared_gaps(picture: Picture) -> bool:
    """Whether all channels have the same gaps, or there are none."""
    if picture.gaps is None:
        return True
    planes = picture.channels_first(picture.gaps)
    return all(np.array_equal(plane, planes[0]) for plane in planes[1:])


def _loss_in_photograph(picture: Picture, target: str) -> str | None:
    """What a PNG or a JPEG file would not hold."""
    pixels = picture.pixels
    channels = len(picture.channels_first(pixels))
    expected = {"rgb": 3, "cmyk": 4}.get(picture.colour, 1) + bool(picture.alpha)
    if pixels.dtype.name not in (("uint8", "uint16") if target == "PNG" else ("uint8",)):
        return f"{pixels.dtype} values"
    if picture.spatial_ndim != 2:
        return f"an image of {picture.spatial_ndim} axes"
    if target == "JPEG" and picture.alpha:
        return "an alpha channel"
    if channels != expected or (target == "PNG" and picture.colour == "cmyk"):
        return f"these {channels} channels"
    if picture.native.get("only_in_tiff"):
        return "inverted grey or premultiplied alpha"
    if picture.gaps is not None:
        # A PNG without alpha can name one colour as transparent.
        is_one_colour = (
            _has_shared_gaps(picture) and (pixels[picture.gaps] == picture.no_data).all()
        )
        if target == "JPEG" or picture.alpha or not is_one_colour:
            return "these gaps"
    return None


def check_writable(path: Path, picture: Picture) -> str:
    """The format that the name asks for, once it is known to hold the picture without loss."""
    ending = next((ending for ending in FORMATS if path.name.lower().endswith(ending)), None)
    if ending is None:
        raise ValueError(f"cannot write {path}: end the name in one of {', '.join(FORMATS)}")
    target, lost = FORMATS[ending], None
    other = ".npy" if picture.spatial_ndim < 2 else ".tif or .npy"
    if target == "NIfTI" and picture.format != "NIfTI":
        raise ValueError(
            f"cannot write {path}: NIfTI needs the position of each voxel in the body, which a "
            f"{picture.format} file does not give; use {other}"
        )
    if picture.format == "NIfTI" and target not in ("NIfTI", "NumPy"):
        lost, other = "a scan's affine and units", ".nii, .nii.gz or .npy"
    elif target in ("PNG", "JPEG"):
        lost = _loss_in_photograph(picture, target)
    elif target == "TIFF" and picture.format == "GeoTIFF":
        target = "GeoTIFF"
        if picture.no_data is None and not _has_shared_gaps(picture):
            lost, other = "a mask for each band", ".npy"
    elif target == "TIFF" and picture.format != "TIFF" and picture.spatial_ndim < 2:
        lost = "an image of one axis"
    if lost:
        raise ValueError(f"cannot write {path}: {target} does not hold {lost}; use {other}")
    return target


def write_image(path: Path, picture: Picture) -> np.dtype[Any]:
    """Write the whole file or nothing, in the format that its name asks for. Return its dtype."""
    target = check_writable(path, picture)
    if target == "NumPy":
        picture = Picture(picture.values(), target)
    elif target != picture.format:
        picture = dataclasses.replace(picture, native={})
        if picture.channel_axis is not None:
            pixels = np.moveaxis(picture.pixels, picture.channel_axis, -1)
            picture = dataclasses.replace(picture, pixels=pixels, channel_axis=pixels.ndim - 1)
    if target == "NIfTI":
        compress = path.suffix.lower() == ".gz"
        picture = dataclasses.replace(picture, native=picture.native | {"compress": compress})
    # Sidecars stay if what they say could not be carried into the new file.
    has_sidecars = target in ("TIFF", "GeoTIFF") and not picture.lost
    try:
        with replacing(path, sidecars=has_sidecars) as partial:
            _WRITERS[target](partial, picture)
    except OSError as error:
        # The hidden name would mean nothing to the user.
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    return picture.pixels.dtype
