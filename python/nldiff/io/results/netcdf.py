"""What a result file holds, and how it is read. `store` writes it."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..._support.checks import suggest
from ..._support.limits import require_memory
from ..._support.types import Field, Float64, Mask
from ...grid import Grid
from .classic import Layout, Variable
from .names import SINGLE_FIELD, Contents, name_variables

# A single field keeps the first format, so that every release reads it.
SINGLE_FORMAT, SPECIES_FORMAT = 1, 2
AXES = ("x", "y", "z")
# The characters of a checkpoint, and those that each named species adds.
CHECKPOINT_LENGTH, _CHECKPOINT_PER_SPECIES = 512, 256
# A NetCDF file begins with one of these: the three classic formats, and HDF5.
SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def result_contents(grid: Grid, masked: Mapping[str | None, bool], last: bool = False) -> Contents:
    """The variables for these species, of which `masked` tells whether each has a mask."""
    parts = {name: ["frames", *["mask"] * mask, *["last"] * last] for name, mask in masked.items()}
    return name_variables(parts, ("time", *AXES[: grid.ndim], "checkpoint", "checkpoint_length"))


def result_layout(
    grid: Grid,
    dtype: np.dtype[Any],
    attributes: Mapping[str, Any],
    contents: Contents,
    *,
    checkpoints: bool = False,
) -> Layout:
    """The declarations of a result."""
    axes, code = AXES[: grid.ndim], dtype.str[1:]
    dimensions: dict[str, int | None] = {"time": None, **dict(zip(axes, grid.shape, strict=True))}
    variables = {axis: Variable((axis,), "f8") for axis in axes}
    variables["time"] = Variable(("time",), "f8")
    for parts in contents.values():
        variables[parts["frames"]] = Variable(("time", *axes), code)
        if "mask" in parts:
            # xarray reads a byte variable with this `dtype` attribute as booleans.
            notes = {"long_name": "in the domain", "dtype": "bool"}
            variables[parts["mask"]] = Variable(axes, "i1", notes)
        if "last" in parts:
            notes = {"long_name": f"{parts['frames']} at the time t_last"}
            variables[parts["last"]] = Variable(axes, code, notes)
    named = 0 if None in contents else len(contents)
    if checkpoints:
        dimensions["checkpoint_length"] = CHECKPOINT_LENGTH + named * _CHECKPOINT_PER_SPECIES
        variables["checkpoint"] = Variable(
            ("time", "checkpoint_length"), "S1", {"long_name": "what resumes the run, as JSON"}
        )
    common: dict[str, Any] = {
        "nldiff_format": np.int32(SPECIES_FORMAT if named else SINGLE_FORMAT),
        "spacing": np.array(grid.spacing),
        "origin": np.array(grid.origin),
    }
    if named:
        common["species"] = json.dumps(contents)
    return Layout(dimensions, variables, {**common, **attributes})


def _attributes(holder: Any) -> dict[str, Any]:
    return {name: holder.getncattr(name) for name in holder.ncattrs()}


class StoredField:
    """One field of an open result: a sequence of its frames, each read when it is asked for."""

    def __init__(self, result: "ResultFile", name: str | None, parts: Mapping[str, str]) -> None:
        self.name = name
        self._result, self._parts = result, parts
        self.dtype = np.dtype(result._variable(parts["frames"]).dtype).newbyteorder("=")

    def __len__(self) -> int:
        return len(self._result)

    def __getitem__(self, index: int) -> Field:
        return self.frame(index)

    def frame(self, index: int, rows: slice = slice(None)) -> Field:
        """A frame, or the given rows of it along axis 0."""
        record = range(len(self))[index]
        frame: Field = self._result._read(self._parts["frames"], self.dtype, rows, record)
        return frame

    def mask(self) -> Mask | None:
        if "mask" not in self._parts:
            return None
        mask: Mask = self._result._read(self._parts["mask"], np.dtype(bool), slice(None))
        return mask

    def last(self) -> tuple[float, Field]:
        """The time and the field at which the run stopped."""
        result = self._result
        if "last" in self._parts:
            t = float(result.attribute("t_last"))
            return t, result._read(self._parts["last"], self.dtype, slice(None))
        if not len(self):
            raise ValueError(f"{result.path} holds no frame yet; finish its run with --resume")
        return float(result.times[-1]), self[-1]


class ResultFile:
    """An open result. `fields` has its species in their order, or its single field."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        import netCDF4

        self.path = os.fspath(path)
        with open(self.path, "rb") as file:
            if file.read(4) not in SIGNATURES:
                raise ValueError(f"{self.path} is not a NetCDF file, so it is no result of nldiff")
        with self._library_errors():
            # The library would take some relative names for addresses on the network. Latin-1
            # passes the name's bytes through, whatever their encoding.
            name = os.fsencode(os.path.realpath(self.path)).decode("latin-1")
            self._data = netCDF4.Dataset(name, encoding="latin-1")
        try:
            with self._library_errors():
                self._data.set_auto_mask(False)
                self.attributes = _attributes(self._data)
                self._check_version()
                self._check_length()
                contents = self._read_contents()
                self.grid = self._read_grid([parts["frames"] for parts in contents.values()])
                self.times: Float64 = np.array(self._variable("time")[:], np.float64)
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
        dimensions = self._data.dimensions.items()
        lengths = {name: None if axis.isunlimited() else len(axis) for name, axis in dimensions}
        variables = {
            name: Variable(variable.dimensions, variable.dtype.str[1:], _attributes(variable))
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
            return np.asarray(self._variable(name)[(*record, rows)], dtype)

    @contextlib.contextmanager
    def _library_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError, AttributeError, TypeError, UnicodeError) as error:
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
                "read it with xarray, and save the field that you need with numpy.save"
            )
        if version > SPECIES_FORMAT:
            raise ValueError(
                f"{self.path} has result format {version}, and this nldiff reads formats up to "
                f"{SPECIES_FORMAT}; upgrade nldiff"
            )

    def _check_length(self) -> None:
        # The library reads zeros beyond the end of a classic file, without a word.
        records = self._variable("time").size
        expected = 0 if (layout := self.layout()) is None else layout.file_size(records)
        if (size := os.path.getsize(self.path)) < expected:
            raise self._damaged(f"it ends after {size} of {expected} bytes; copy it again")

    def _read_contents(self) -> Contents:
        if self.attributes["nldiff_format"] < SPECIES_FORMAT:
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

    def _read_grid(self, frames: Sequence[str]) -> Grid:
        u = self._variable(frames[0])
        axes = AXES[: max(u.ndim - 1, 1)]
        for name in frames:
            if (dimensions := self._variable(name).dimensions) != ("time", *axes):
                raise self._damaged(f"{name} has the dimensions {dimensions}")
        spacing, origin = (np.atleast_1d(self.attribute(name)) for name in ("spacing", "origin"))
        grid = Grid(u.shape[1:], spacing=spacing.tolist(), origin=origin.tolist())
        for axis, centres, h in zip(axes, grid.coords, grid.spacing, strict=True):
            stored, x = self._variable(axis)[:], centres.ravel()
            if stored.shape != x.shape or not np.allclose(stored, x, rtol=1e-15, atol=1e-6 * h):
                raise self._damaged(f"{axis} does not match the attributes spacing and origin")
        return grid


def read_last_field(path: str | os.PathLike[str], species: str | None = None) -> Field:
    """The field at which the run in a result file stopped."""
    with ResultFile(path) as result:
        return result.field(species).last()[1]
