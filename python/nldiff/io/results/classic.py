"""The byte layout of a classic NetCDF file.

The NetCDF library does not promise in which order data and the record count reach the disk, and
HDF5 files do not survive a kill. Knowing the layout lets results be written in a safe order.
The format is specified in the NetCDF User's Guide, under "File Format Specifications".
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The number of records is stored right after the four bytes of the signature.
COUNT_OFFSET = 4
# Names, attributes and variables are each padded to a multiple of this many bytes.
_ALIGNMENT = 4
# The 64-bit offset format, which every reader knows, holds variables up to this size (per record)
# and axes up to half of it. Larger ones need the 64-bit data format.
_NARROW_LIMIT = 2**32 - 4
_TYPE_CODES = {"i1": 1, "S1": 2, "i2": 3, "i4": 4, "f4": 5, "f8": 6}
# These tags open the three kinds of list in a header.
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


@dataclass(frozen=True)
class Variable:
    """A variable's declaration. `dtype` is a NumPy code without byte order, such as "f8"."""

    dimensions: tuple[str, ...]
    dtype: str
    attributes: Mapping[str, Any] = field(default_factory=dict)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % _ALIGNMENT)


class Layout:
    """Where each variable lies. The record dimension is the one whose length is None."""

    def __init__(
        self,
        dimensions: Mapping[str, int | None],
        variables: Mapping[str, Variable],
        attributes: Mapping[str, Any],
    ) -> None:
        self.dimensions, self.variables, self.attributes = dimensions, variables, attributes
        self._sizes = {name: -(-self._bytes(name) // _ALIGNMENT) * _ALIGNMENT for name in variables}
        lengths = [2 * (length or 0) for length in dimensions.values()]
        self._width = 8 if max(*self._sizes.values(), *lengths) > _NARROW_LIMIT else 4
        self._starts = dict.fromkeys(variables, 0)
        # The header's length does not depend on the offsets in it. Record variables come last.
        position = len(self.header())
        for name in sorted(variables, key=self.has_records):
            self._starts[name] = position
            position += self._sizes[name]
        self.record_size = sum(self._sizes[name] for name in variables if self.has_records(name))
        self._fixed_size = position - self.record_size

    def has_records(self, name: str) -> bool:
        return any(self.dimensions[axis] is None for axis in self.variables[name].dimensions)

    def file_size(self, records: int) -> int:
        return self._fixed_size + records * self.record_size

    def offset(self, name: str, record: int = 0, row: int = 0) -> int:
        """The position of a row of a variable, counted along its first fixed dimension."""
        return self._starts[name] + record * self.record_size + row * self._bytes(name, skip=1)

    def count(self, value: int) -> bytes:
        """A length or the record count, as it is stored."""
        return value.to_bytes(self._width, "big")

    def header(self, records: int = 0) -> bytes:
        dimensions = [self._name(name) + self.count(n or 0) for name, n in self.dimensions.items()]
        return b"".join(
            [
                b"CDF\x02" if self._width == 4 else b"CDF\x05",
                self.count(records),
                self._list(_DIMENSIONS, dimensions),
                self._attributes(self.attributes),
                self._list(_VARIABLES, [self._variable(name) for name in self.variables]),
            ]
        )

    def _bytes(self, name: str, skip: int = 0) -> int:
        """The unpadded size of a variable in one record, without its first `skip` fixed axes."""
        variable = self.variables[name]
        shape = [n for axis in variable.dimensions if (n := self.dimensions[axis]) is not None]
        return math.prod(shape[skip:]) * np.dtype(variable.dtype).itemsize

    def _name(self, name: str) -> bytes:
        return self.count(len(name.encode())) + _padded(name.encode())

    def _list(self, tag: int, entries: Sequence[bytes]) -> bytes:
        start = (tag if entries else 0).to_bytes(4, "big")
        return start + self.count(len(entries)) + b"".join(entries)

    def _attributes(self, attributes: Mapping[str, Any]) -> bytes:
        entries = []
        for name, value in attributes.items():
            array = np.frombuffer(value.encode(), "S1") if isinstance(value, str) else value
            array = np.asarray(array)
            code = _TYPE_CODES[array.dtype.str[1:]].to_bytes(4, "big")
            data = array.astype(array.dtype.newbyteorder(">")).tobytes()
            entries.append(self._name(name) + code + self.count(array.size) + _padded(data))
        return self._list(_ATTRIBUTES, entries)

    def _variable(self, name: str) -> bytes:
        variable = self.variables[name]
        axes = [list(self.dimensions).index(axis) for axis in variable.dimensions]
        return b"".join(
            [
                self._name(name),
                *map(self.count, [len(axes), *axes]),
                self._attributes(variable.attributes),
                _TYPE_CODES[variable.dtype].to_bytes(4, "big"),
                self.count(self._sizes[name]),
                self._starts[name].to_bytes(8, "big"),
            ]
        )
