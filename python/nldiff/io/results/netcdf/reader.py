"""Reads a result file, frame by frame."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from ...._support.checks import field_dtype, suggest
from ...._support.limits import require_memory
from ...._support.types import Field, Float64, Mask
from ....grid import Grid
from ...maps.netcdf import (
    LIBRARY_ERRORS,
    SIGNATURES,
    attributes_of,
    is_plain,
    open_dataset,
    text_of,
    unpack,
)
from .. import on_map
from ..classic import Layout, Variable
from ..names import SINGLE_FIELD, Contents
from .schema import AXES, SECOND_FORMAT, stored_axes

_AS_A_MAP = (
    "; if it was cropped or turned, read it with read_map, or in a case add select = { time = -1 }"
)


class StoredField:
    """One field of an open result: a sequence of its frames, each read when it is asked for."""

    def __init__(self, result: "ResultFile", name: str | None, parts: Mapping[str, str]) -> None:
        self.name = name
        self._result, self._parts = result, parts
        # Another program may have packed the frames as integers.
        self.dtype = field_dtype(np.dtype(result._variable(parts["frames"]).dtype))

    def __len__(self) -> int:
        return len(self._result)

    def __getitem__(self, index: int) -> Field:
        return self.frame(index)

    def frame(self, index: int, rows: slice = slice(None)) -> Field:
        """A frame, or the given rows of it along axis 0."""
        record = range(len(self._result))[index]
        frame: Field = self._result._read(self._parts["frames"], self.dtype, rows, record)
        return frame

    def mask(self) -> Mask | None:
        if "mask" not in self._parts:
            return None
        mask: Mask = self._result._read(self._parts["mask"], np.dtype(bool), slice(None))
        return mask

    def frames_to_last(self) -> "StoredField":
        """The frames at `times_to_last`: with the last field too, where that is no frame."""
        return (
            _WithLastField(self._result, self.name, self._parts) if "last" in self._parts else self
        )

    def last(self) -> tuple[float, Field]:
        """The time and the field at which the run stopped."""
        result = self._result
        if "last" in self._parts:
            t = float(result.attribute("t_last"))
            return t, result._read(self._parts["last"], self.dtype, slice(None))
        if not len(self):
            raise ValueError(f"{result.path} holds no frame yet; finish its run with --resume")
        return float(result.times[-1]), self[-1]


class _WithLastField(StoredField):
    def __len__(self) -> int:
        return len(self._result) + 1

    def __getitem__(self, index: int) -> Field:
        return self.frame(index) if index < len(self._result) else self.last()[1]


class ResultFile:
    """An open result. `fields` has its species in their order, or its single field."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = os.fspath(path)
        with open(self.path, "rb") as file:
            if file.read(4) not in SIGNATURES:
                raise ValueError(f"{self.path} is not a NetCDF file, so it is no result of nldiff")
        with self._library_errors():
            self._data = open_dataset(self.path)
        try:
            with self._library_errors():
                self.attributes = attributes_of(self._data)
                self._check_version()
                contents = self._read_contents()
                self.grid = self._read_grid(contents)
                self.times: Float64 = self._values("time")
                self.time_units = text_of(self._variable("time"), "units") or None
                self.fields = [StoredField(self, *entry) for entry in contents.items()]
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._data.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self.times)

    @property
    def times_to_last(self) -> Float64:
        """`times`, and the time at which the run stopped if that has no frame."""
        has_last = "last" in self.fields[0]._parts
        return np.append(self.times, self.attribute("t_last")) if has_last else self.times

    def field(self, species: str | None = None) -> StoredField:
        """The field of a species. Where there is only one field, it needs no name."""
        names = [field.name for field in self.fields if field.name is not None]
        if species is None and len(self.fields) == 1:
            return self.fields[0]
        if species in names:
            return self.fields[names.index(species)]
        if not names:
            raise ValueError(
                f"{self.path} holds a single field and no species {species!r}; name none"
            )
        holds = f"{self.path} holds the species {', '.join(names)}"
        if species is None:
            raise ValueError(f"{holds}; name one, as in species={names[0]!r}")
        raise ValueError(f"{holds}, and no {species!r}; {suggest(str(species), names)}")

    def checkpoint(self) -> dict[str, Any] | None:
        """What was stored with the last frame of a run from a case file."""
        if "checkpoint" not in self._data.variables or not len(self):
            return None
        try:
            return dict(json.loads(self._variable("checkpoint")[len(self) - 1].tobytes()))
        except (ValueError, TypeError):
            raise self._damaged("its last checkpoint cannot be read") from None

    def attribute(self, name: str) -> Any:
        if name not in self.attributes:
            raise self._damaged(f"it has no attribute {name!r}")
        return self.attributes[name]

    def layout(self) -> Layout | None:
        """The tightest layout of what the file declares; None unless nldiff could write it."""
        if not self._data.data_model.startswith("NETCDF3_64BIT"):
            return None
        written = ["time", *(field._parts["frames"] for field in self.fields)]
        if not all(is_plain(self._variable(name)) for name in written):
            return None
        dimensions = self._data.dimensions.items()
        lengths = {name: None if axis.isunlimited() else len(axis) for name, axis in dimensions}
        variables = {
            name: Variable(variable.dimensions, variable.dtype.str[1:], attributes_of(variable))
            for name, variable in self._data.variables.items()
        }
        try:
            return Layout(lengths, variables, self.attributes)
        except KeyError:  # A type that nldiff never writes, added by another program.
            return None

    def _read(self, name: str, dtype: np.dtype[Any], rows: slice, *record: int) -> Any:
        count = len(range(self.grid.shape[0])[rows])
        # The library's array and its converted copy exist at once.
        needed = 2 * dtype.itemsize * count * (self.grid.size // self.grid.shape[0])
        require_memory(needed, f"a field of {self.path}", "read parts of it with xarray")
        with self._library_errors():
            variable = self._variable(name)
            values = variable[(*record, *[slice(None)] * self.grid._is_map, rows)]
            if dtype.kind == "b":
                values = _inside(variable, values)
            elif not is_plain(variable):
                values = unpack(variable, values)
            return np.asarray(on_map.as_stored(self.grid, values), dtype, order="C")

    def _values(self, name: str) -> Float64:
        variable = self._variable(name)
        return unpack(variable, variable[:])

    @contextlib.contextmanager
    def _library_errors(self) -> Iterator[None]:
        try:
            yield
        except LIBRARY_ERRORS as error:
            raise self._damaged(getattr(error, "strerror", None) or error) from None

    def _variable(self, name: str) -> Any:
        if name not in self._data.variables:
            raise self._damaged(f"it has no variable {name!r}")
        return self._data.variables[name]

    def _damaged(self, cause: object) -> ValueError:
        return ValueError(f"{self.path} is damaged, or was changed by another program: {cause}")

    def _check_version(self) -> None:
        version = self.attributes.get("nldiff_format")
        if not isinstance(version, int | np.integer):
            raise ValueError(
                f"{self.path} is a NetCDF file, but no result of nldiff; "
                "if it holds a map, read it with read_map, or in a case with [grid] like"
            )
        if version > SECOND_FORMAT:
            raise ValueError(
                f"{self.path} has result format {version}, and this nldiff reads formats up to "
                f"{SECOND_FORMAT}; upgrade nldiff"
            )

    def _read_contents(self) -> Contents:
        is_single_map = self._is_on_map() and "species" not in self.attributes
        if self.attributes["nldiff_format"] < SECOND_FORMAT or is_single_map:
            present = {p: name for p, name in SINGLE_FIELD.items() if name in self._data.variables}
            return {None: {"frames": SINGLE_FIELD["frames"], **present}}
        text = self.attribute("species")
        try:
            contents: Contents = {name: dict(parts) for name, parts in json.loads(text).items()}
        except ValueError:
            contents = {}
        if not contents or not all("frames" in parts for parts in contents.values()):
            raise self._damaged("its attribute 'species' cannot be read")
        return contents

    def _is_on_map(self) -> bool:
        return bool(self.attributes["nldiff_format"] >= SECOND_FORMAT) and on_map.is_on_map(
            self._data
        )

    def _read_grid(self, contents: Contents) -> Grid:
        u = self._variable(next(iter(contents.values()))["frames"])
        axes = stored_axes(max(u.ndim - 1, 1), is_map := self._is_on_map())
        for parts in contents.values():
            for part, name in parts.items():
                dimensions = self._variable(name).dimensions
                if dimensions != ("time",) * (part == "frames") + axes:
                    raise self._damaged(f"{name} has the dimensions {dimensions}")
        spacing, origin = (
            np.atleast_1d(self.attribute(name)).tolist() for name in ("spacing", "origin")
        )
        if is_map:
            try:
                grid = on_map.map_grid(self._data, spacing, origin, u.shape[:0:-1])
            except ValueError as error:
                raise self._damaged(error) from None
        else:
            grid = Grid(u.shape[1:], spacing=spacing, origin=origin)
        for axis, centres, h in zip(AXES, grid.coords, grid.spacing, strict=False):
            stored, x = self._values(axis), centres.ravel()
            # Another program may have rounded the coordinates to single precision.
            rounding = 4 * np.finfo(field_dtype(np.dtype(self._variable(axis).dtype))).eps
            atol = 1e-6 * h + min(rounding * np.abs(x).max(), h / 2)
            if stored.shape != x.shape or not np.allclose(stored, x, rtol=1e-15, atol=atol):
                remedy = _AS_A_MAP if is_map else ""
                raise self._damaged(
                    f"{axis} does not match the attributes spacing and origin{remedy}"
                )
        return grid


def _inside(variable: Any, stored: Any) -> Any:
    """A stored mask as booleans. Any gaps that another program has given it are outside."""
    if stored.dtype == np.int8 and not {"scale_factor", "add_offset"} & set(variable.ncattrs()):
        return stored == 1
    return np.round(unpack(variable, stored)) == 1


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether a file says that it is a result of nldiff."""
    with open(path, "rb") as file:
        if file.read(4) not in SIGNATURES:
            return False
    with contextlib.suppress(*LIBRARY_ERRORS), open_dataset(path) as dataset:
        return "nldiff_format" in dataset.ncattrs()
    return False


def result_grid(path: str | os.PathLike[str]) -> Grid:
    with ResultFile(path) as result:
        return result.grid


def read_last_field(path: str | os.PathLike[str], species: str | None = None) -> Field:
    """The field at which the run in a result file stopped."""
    with ResultFile(path) as result:
        return result.field(species).last()[1]
