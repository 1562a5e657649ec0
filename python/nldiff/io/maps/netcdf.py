"""Opens local NetCDF files, and turns stored numbers into values by the CF conventions."""

import contextlib
import math
import os
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Float64, Mask
from .gdal import holds_no_data

# A NetCDF file begins with one of these: the three classic formats, and HDF5.
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# The library reports a damaged file with any of these.
LIBRARY_ERRORS = (OSError, RuntimeError, AttributeError, TypeError, UnicodeError)
# The size in bytes of each type of the classic formats, by its code.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))
_ALIGNMENT = 4


def open_dataset(path: str | os.PathLike[str]) -> Any:
    """A `netCDF4.Dataset` that gives the numbers as they are stored."""
    import netCDF4

    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        # The library reads zeros beyond the end of a classic file, without a word.
        if file.read(3) == b"CDF" and size < (expected := _classic_size(file, size)):
            raise OSError(f"it ends after {size} of {expected} bytes; copy it again")
    # The library would take some relative names for addresses on the network. Latin-1 passes the
    # name's bytes through, whatever their encoding.
    name = os.fsencode(os.path.realpath(path)).decode("latin-1")
    dataset = netCDF4.Dataset(name, encoding="latin-1")
    dataset.set_auto_maskandscale(False)
    return dataset


def _classic_size(file: IO[bytes], size: int) -> int:
    """The bytes that the header of a classic file declares. `file` stands at its version."""

    def number(width: int) -> int:
        if len(data := file.read(width)) < width:
            raise OSError("it ends within its header; copy it again")
        return int.from_bytes(data, "big")

    def skip(count: int) -> None:
        file.seek(min(file.tell() + count + -count % _ALIGNMENT, size))

    def entries() -> range:
        number(4)  # The tag of the list.
        return range(number(wide))

    def skip_attributes() -> None:
        for _ in entries():
            skip(number(wide))
            skip(_TYPE_BYTES.get(number(4), 0) * number(wide))

    version = number(1)
    wide = 8 if version == 5 else 4
    records = number(wide)
    lengths = {}
    for index in entries():
        skip(number(wide))
        lengths[index] = number(wide)
    skip_attributes()
    ends, in_records = [file.tell()], []
    for _ in entries():
        skip(number(wide))
        shape = [lengths.get(number(wide), 1) for _ in range(number(wide))]
        skip_attributes()
        # The dimension of the records has the length 0.
        length = _TYPE_BYTES.get(number(4), 0) * math.prod(n for n in shape if n)
        number(wide)  # The padded size, which overflows for a large variable.
        start = number(4 if version == 1 else 8)
        if 0 in shape:
            in_records.append((start, length))
        else:
            ends.append(start + length)
    # A lone variable is not padded from one record to the next.
    stride = sum(n + -n % _ALIGNMENT * (len(in_records) > 1) for _, n in in_records)
    if records:
        ends += [start + (records - 1) * stride + length for start, length in in_records]
    return max(ends)


def attributes_of(holder: Any) -> dict[str, Any]:
    """The attributes of a dataset or a variable."""
    return {name: holder.getncattr(name) for name in holder.ncattrs()}


def text_of(holder: Any, name: str) -> str:
    """An attribute that is text, or "" if there is none."""
    value = holder.getncattr(name) if name in holder.ncattrs() else ""
    return value.strip() if isinstance(value, str) else ""


def _numbers(variable: Any, name: str) -> NDArray[Any]:
    """An attribute as a list of numbers, which is empty if there is none."""
    if name not in variable.ncattrs():
        return np.empty(0)
    value = variable.getncattr(name)
    with contextlib.suppress(ValueError):
        numbers = np.ravel(value)
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
    raise ValueError(f"the {name} of {variable.name} is {value!r}; make it a number")


def is_plain(variable: Any) -> bool:
    """Whether a variable's stored numbers are its values."""
    marks = np.concatenate([_numbers(variable, name) for name in ("_FillValue", "missing_value")])
    is_packed = bool({"scale_factor", "add_offset"} & set(variable.ncattrs()))
    return np.dtype(variable.dtype).kind == "f" and not is_packed and bool(np.isnan(marks).all())


def _outside(values: NDArray[Any], low: NDArray[Any], high: NDArray[Any]) -> Mask:
    """The values beyond two limits, each of which is a list of one number or of none."""
    outside = np.zeros(values.shape, bool)
    for limit, is_beyond in ((low, np.less), (high, np.greater)):
        for end in limit.astype(values.dtype) if values.dtype.kind == "f" else limit:
            outside |= is_beyond(values, end)
    return outside


def unpack(variable: Any, stored: NDArray[Any], *, limits: bool = True) -> Float64:
    """Some of a variable's stored numbers as values, with NaN in the gaps.

    With `limits`, what lies outside the valid range is a gap too.
    """
    import netCDF4

    dtype = stored.dtype.newbyteorder("=")
    is_unsigned = dtype.kind == "i" and text_of(variable, "_Unsigned").lower() == "true"

    def unsigned(numbers: NDArray[Any]) -> NDArray[Any]:
        if not is_unsigned or numbers.dtype.kind != "i" or not (numbers < 0).any():
            return numbers
        return numbers.astype(dtype).view(f"u{dtype.itemsize}")

    fill = _numbers(variable, "_FillValue")
    if not fill.size and dtype.itemsize > 1:
        # Cells that were never written hold this.
        fill = np.array([netCDF4.default_fillvals[dtype.str[1:]]], dtype)
    stored = unsigned(np.asarray(stored))
    gaps: Mask = np.zeros(stored.shape, bool)
    for mark in (*unsigned(fill), *unsigned(_numbers(variable, "missing_value"))):
        gaps |= holds_no_data(stored, mark)
    scale, offset = (_numbers(variable, name)[:1] for name in ("scale_factor", "add_offset"))
    with np.errstate(invalid="ignore", over="ignore"):
        values = stored.astype(np.float64)
        for factor in scale:
            values *= float(factor)
        for term in offset:
            values += float(term)
        both = _numbers(variable, "valid_range")
        ends = [_numbers(variable, name)[:1] for name in ("valid_min", "valid_max")]
        low, high = map(unsigned, np.split(both, 2) if both.size == 2 else ends)
        if limits and (low.size or high.size):
            outside = _outside(stored, low, high)
            if dtype.kind != "f" and "f" in {end.dtype.kind for end in (low, high) if end.size}:
                # Limits for integers that are no integers themselves may be in physical units.
                outside &= _outside(values, low, high)
            gaps |= outside
    values[gaps] = np.nan
    return values
