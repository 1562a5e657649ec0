"""Reads and writes an image or array file in whichever format it has."""

import dataclasses
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .jpeg import read_jpeg, write_jpeg
from .picture import Picture, require_room
from .png import read_png, write_png
from .tiff import is_inverted_or_premultiplied, read_tiff, write_tiff


def _require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds {dtype}; save an array of real numbers")


def _read_npy(path: Path) -> Picture:
    layout = np.lib.format
    with path.open("rb") as file:
        old = layout.read_magic(file) == (1, 0)
        read_header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
        shape, _, dtype = read_header(file)
        _require_real(dtype)
        require_room(shape, dtype.itemsize)
        if path.stat().st_size - file.tell() != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"its size does not match its shape {shape}; save one array again")
        file.seek(0)
        return Picture(np.load(file, allow_pickle=False), "NumPy")


def _write_npy(path: Path, picture: Picture) -> None:
    with path.open("wb") as file:
        np.save(file, picture.upright())


_READERS: dict[tuple[bytes, ...], Callable[[Path], Picture]] = {
    (b"\x93NUMPY",): _read_npy,
    (b"\x89PNG",): read_png,
    (b"\xff\xd8\xff",): read_jpeg,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): read_tiff,
}
_WRITERS = {"NumPy": _write_npy, "PNG": write_png, "JPEG": write_jpeg, "TIFF": write_tiff}
FORMATS = {
    ".npy": "NumPy",
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
}


def read_image(path: Path, start: bytes) -> Picture | None:
    """The image in a file that begins with `start`, or None if it is in no format of images."""
    reader = next((read for marks, read in _READERS.items() if start.startswith(marks)), None)
    if reader is None:
        return None
    try:
        picture = reader(path)
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # Each decoder has errors of its own for a damaged file.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"it is damaged, or of a rare kind ({cause}); save it again") from error
    pixels = picture.pixels
    _require_real(pixels.dtype)
    if pixels.size == 0 or pixels.ndim == 0:
        raise ValueError(f"it holds an array of shape {pixels.shape}, which has no cells or axes")
    return dataclasses.replace(picture, pixels=pixels.astype(pixels.dtype.name, copy=False))


def check_writable(path: Path, picture: Picture) -> str:
    """The format that the name asks for, once it is known to hold the picture without loss."""
    target = FORMATS.get(path.suffix.lower())
    if target is None:
        raise ValueError(f"cannot write {path}: end the name in one of {', '.join(FORMATS)}")
    pixels, axis = picture.pixels, picture.channel_axis
    ndim = picture.spatial_ndim
    channels = 1 if axis is None else pixels.shape[axis]
    expected = {"rgb": 3, "cmyk": 4}.get(picture.colour, 1) + bool(picture.alpha)
    lost = None
    if target in ("PNG", "JPEG"):
        if pixels.dtype.name not in (("uint8", "uint16") if target == "PNG" else ("uint8",)):
            lost = f"{pixels.dtype} values"
        elif ndim != 2:
            lost = f"an image of {ndim} axes"
        elif target == "JPEG" and picture.alpha:
            lost = "an alpha channel"
        elif channels != expected or (target == "PNG" and picture.colour == "cmyk"):
            lost = f"these {channels} channels"
        elif is_inverted_or_premultiplied(picture):
            lost = "inverted grey or premultiplied alpha"
    elif target == "TIFF" and picture.format != "TIFF" and ndim < 2:
        lost = "an image of one axis"
    if lost:
        other = ".npy" if ndim < 2 else ".tif or .npy"
        raise ValueError(f"cannot write {path}: {target} does not hold {lost}; use {other}")
    return target


def write_image(path: Path, picture: Picture) -> None:
    """Write the whole file or nothing, in the format that its name asks for."""
    target = check_writable(path, picture)
    if target != picture.format:
        picture = dataclasses.replace(picture, native={})
        if picture.channel_axis is not None and target != "NumPy":
            pixels = np.moveaxis(picture.pixels, picture.channel_axis, -1)
            picture = dataclasses.replace(picture, pixels=pixels, channel_axis=pixels.ndim - 1)
    path = path.resolve()
    partial = path.with_name(f".{os.getpid()}.partial.{path.name}")
    try:
        _WRITERS[target](partial, picture)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
