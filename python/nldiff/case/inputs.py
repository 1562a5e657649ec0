"""The files that a case reads, and whether its maps lie on top of one another."""

import hashlib
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from ..grid import Grid
from ..io.fields import read_field
from ..io.maps.reader import locate, read_map
from ..io.results.netcdf import ResultFile, is_result
from .placing import Placing
from .table import CaseError, Table

_FIELD_OPTIONS = tuple(inspect.signature(read_field).parameters)[1:]
_MAP_OPTIONS = tuple(inspect.signature(read_map).parameters)[1:]
TABLE_KEYS = ("file", "as_map", *_FIELD_OPTIONS)
FILE_KEYS = (*TABLE_KEYS, *_MAP_OPTIONS)


class Inputs:
    """The files that a case reads, under the names that it gives them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.paths: dict[str, Path] = {}
        self.placing = Placing()
        self._arrays: dict[str, NDArray[Any]] = {}
        self._maps: dict[str, tuple[str, NDArray[Any]]] = {}

    def path(self, table: Table, key: str = "file") -> Path:
        """The file that a key names, which counts as an input from now on."""
        name = table.get(key)
        if not isinstance(name, str):
            raise CaseError(f"{table.path(key)}: give the name of a file in quotes, got {name!r}")
        return self.paths.setdefault(name, self._folder / name)

    def read(self, table: Table) -> NDArray[Any]:
        """The stored values of a file, as `read_field` gives them."""
        if stray := [key for key in _MAP_OPTIONS if key in table]:
            raise CaseError(
                f"{table.path(stray[0])} goes only with a file that has a position, in a case with "
                '[grid] like = "MAP"; remove it, or add that'
            )
        path, options = self.path(table), _given(table, _FIELD_OPTIONS)
        if (request := repr((path, options))) not in self._arrays:
            with table.blame("file"):
                self._arrays[request] = _map_or_read(path, options)
        array = self._arrays[request]
        with table.blame():
            if not checks.flag("as_map", table.get("as_map", False)):
                return array
            if array.ndim != 2:
                name = table.get("file")
                raise ValueError(f"as_map needs two axes, but {name} has shape {array.shape}")
        return array[::-1].T

    def field(self, table: Table, grid: Grid) -> NDArray[Any]:
        """A file as a field on the case's grid. If that is a map, other maps must lie on it."""
        path = self.path(table)
        with table.blame("file"):
            if grid._is_map and (sheet := locate(path, table.get("variable", None))) is not None:
                self.placing.require_on(grid, sheet, table.get("file"))
                return self._read_map(table, path)
        array = self.read(table)
        if array.shape != grid.shape:
            hint = ""
            if grid._is_map and array.shape[::-1] == grid.shape:
                hint = "; if it is laid out as a map, add as_map = true"
            raise CaseError(
                f"{table.path('file')}: {table.get('file')} has shape {array.shape}, "
                f"but the grid has shape {grid.shape}{hint}"
            )
        self.placing.note_stored(grid, table, path)
        return array

    def _read_map(self, table: Table, path: Path) -> NDArray[Any]:
        options = _given(table, _MAP_OPTIONS)
        # As anywhere in a case, a result stands for the field at which its run stopped.
        is_last_field = not options and is_result(path)
        stray = _given(table, _FIELD_OPTIONS).keys() - ({"species"} if is_last_field else set())
        if stray or table.get("as_map", True) is not True:
            raise CaseError(
                f"{table.path(min(stray, default='as_map'))} does not go with a map, which is read "
                "in place; remove it, and pick from the file with band, or variable and select"
            )
        if (request := repr((path, options, table.get("species", None)))) not in self._maps:
            if is_last_field:
                with ResultFile(path) as result:
                    values = result.field(table.get("species", None)).last()[1]
            else:
                values = read_map(path, **options)[0]
            self._maps[request] = table.get("file"), values
        return self._maps[request][1]

    def digests(self) -> dict[str, str]:
        """A hash of each file, by which a resumed run notices that one has changed."""
        digests = {}
        for name, path in self.paths.items():
            with path.open("rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return digests

    def map_digests(self) -> dict[str, list[str]]:
        """A hash of the values of each map, which also depend on its sidecar files."""
        digests: dict[str, list[str]] = {}
        for name, values in self._maps.values():
            digest = hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()
            digests[name] = sorted([*digests.get(name, []), digest])
        return digests


def _given(table: Table, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: table.get(key) for key in keys if key in table}


def _map_or_read(path: Path, options: Mapping[str, Any]) -> NDArray[Any]:
    """Read a file. A plain .npy is mapped, so that a process reads only the rows that it needs."""
    if path.suffix.lower() == ".npy" and path.is_file() and not options:
        try:
            array = np.lib.format.open_memmap(path, mode="r")
        except Exception:  # A damaged header fails in many ways; read_field names the cause.
            pass
        else:
            if array.dtype.kind in "biuf" and 1 <= array.ndim <= 3 and array.size:
                return np.asarray(array)
    return read_field(path, **options)
