"""Writes result files so that a kill, a power cut or a full disk loses no saved frame.

A file gets its name only once its header is on the disk. A frame counts only once the record
count in the header includes it, and the count is raised only after the frame is on the disk.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks, host
from ..._support.blocks import row_blocks
from ..._support.types import Field
from ...grid import Grid
from ..destination import check_destination
from .classic import COUNT_OFFSET, Layout
from .netcdf import AXES, ResultFile
from .on_map import MAP_AXES, as_stored


def _lock(descriptor: int, path: str | os.PathLike[str], location: str | Path) -> bool:
    """Keep other runs from the file that was opened at `location`. False if there are no locks."""
    busy = ValueError(f"another run is writing {path}; wait for it, or stop it")
    try:
        locked = host.lock(descriptor)
    except BlockingIOError:
        try:
            host.lock(descriptor, shared=True)
        except BlockingIOError:
            raise busy from None
        # Only readers take shared locks, as the HDF5 library does.
        raise ValueError(
            f"{path} is open for reading, as in an xarray dataset that was not closed; "
            "close it, or choose another name"
        ) from None
    except OSError as error:
        raise OSError(error.errno, f"cannot lock it: {error.strerror}", os.fspath(path)) from None
    # The run that held the lock until now may have renamed the file since it was opened.
    if not (os.path.exists(location) and os.path.samestat(os.fstat(descriptor), os.stat(location))):
        raise busy
    return locked


def _lock_result(descriptor: int, path: str | os.PathLike[str], location: str | Path) -> None:
    """As `_lock`, for a file that holds frames."""
    if not _lock(descriptor, path, location):
        checks.warn(
            f"the file system of {path} has no locks, so make sure that no other run is writing it",
            UserWarning,
        )


class Store:
    """A result file that grows by one frame at a time.

    It takes frames `as_stored`, so on a map their rows lie along y.

    Several processes can share the work: the others `join` the first one's file, and call
    `write_rows` and `sync`. When all have done so, the first calls `commit`.
    """

    def __init__(self, path: str | os.PathLike[str], descriptor: int, layout: Layout) -> None:
        self.path = os.fspath(path)
        self.frames = 0
        self._descriptor = descriptor
        self._layout = layout
        self._draft: Path | None = None
        self._frame_variables = [
            name
            for name, variable in layout.variables.items()
            if variable.dimensions[:2] in (("time", AXES[0]), ("time", MAP_AXES[0]))
        ]

    @classmethod
    def draft(
        cls,
        path: str | os.PathLike[str],
        layout: Layout,
        grid: Grid,
        fields: Mapping[str, Callable[[slice], ArrayLike]],
    ) -> Self:
        """Start a file, which stays hidden until `publish`.

        `fields` gives ranges of rows of the variables that do not depend on time.
        """
        check_destination(path)
        target = Path(os.path.realpath(path))
        # The name is fixed, so that the next run clears away what a killed one has left.
        draft = target.with_name(f".{target.name}.part")
        store = cls(path, host.open_for_update(draft, create=True), layout)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(store.close)
            _lock(store._descriptor, path, draft)
            store._draft = draft
            with store._named_errors():
                os.ftruncate(store._descriptor, 0)
                os.ftruncate(store._descriptor, layout.file_size(0))
            store._write_bytes(0, layout.header())
            for axis, centres in zip(AXES, grid.coords, strict=False):
                store._write(axis, centres)
            for name, field in fields.items():
                if grid._is_map:
                    store._write_rows(name, as_stored(grid, np.asarray(field(slice(None)))))
                else:
                    for rows in row_blocks(grid.shape):
                        store._write(name, field(rows), row=rows.start)
            on_failure.pop_all()
        return store

    @classmethod
    def reopen(cls, result: ResultFile) -> Self:
        """Go on after the last frame of a result."""
        rewritten = ValueError(
            f"{result.path} was rewritten by another program, so no frames can be added to it; "
            "choose another name, or start again with --overwrite"
        )
        if (layout := result.layout()) is None:
            raise rewritten
        store = cls(result.path, host.open_for_update(result.path), layout)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(store.close)
            _lock_result(store._descriptor, result.path, result.path)
            store.frames = len(result)
            header = layout.header(store.frames)
            if os.read(store._descriptor, len(header)) != header:
                raise rewritten
            on_failure.pop_all()
        return store

    def invitation(self) -> tuple[str, str, Layout, int]:
        """The arguments with which another process can `join` this file."""
        return self.path, os.path.realpath(self._draft or self.path), self._layout, self.frames

    @classmethod
    def join(cls, path: str, location: str, layout: Layout, frames: int) -> Self:
        """Open a file that another process has made and locked."""
        try:
            store = cls(path, host.open_for_update(location), layout)
        except FileNotFoundError:
            raise ValueError(
                f"{path} is not visible to every rank; write to a file system that they share"
            ) from None
        store.frames = frames
        return store

    @property
    def is_published(self) -> bool:
        return self._draft is None

    def publish(self) -> None:
        """Give a draft its name, in place of any file that has it."""
        if self._draft is None:
            return
        target = Path(os.path.realpath(self.path))
        self.sync()
        # The old file is closed again first, since Windows replaces none that is open.
        with contextlib.suppress(FileNotFoundError):
            replaced = host.open_for_update(target)
            try:
                _lock_result(replaced, self.path, target)
            finally:
                os.close(replaced)
        with self._named_errors():
            self._draft.replace(target)
        self._draft = None
        host.sync_folder(target.parent)

    def append(
        self, t: float, fields: Iterable[Field], checkpoint: Mapping[str, Any] | None = None
    ) -> None:
        """Save a whole frame, which has a field for each species."""
        self.write_rows(self.frames, 0, fields)
        self.commit(t, checkpoint)

    def write_rows(self, frame: int, start: int, fields: Iterable[Field]) -> None:
        """Write each species' rows from `start` on, in a frame that is not committed yet."""
        for name, values in zip(self._frame_variables, fields, strict=True):
            self._write_rows(name, values, frame, start)

    def _write_rows(self, name: str, values: Field, record: int = 0, start: int = 0) -> None:
        for rows in row_blocks(values.shape):
            self._write(name, values[rows], record, start + rows.start)

    def commit(self, t: float, checkpoint: Mapping[str, Any] | None = None) -> None:
        """Make the frame whose rows have been written count."""
        self._write("time", t, self.frames)
        if checkpoint is not None:
            length = (
                self._layout.dimensions[self._layout.variables["checkpoint"].dimensions[1]] or 0
            )
            text = json.dumps(checkpoint, separators=(",", ":")).encode().ljust(length)
            if len(text) > length:
                raise ValueError(f"the checkpoint {checkpoint} is too long for the result format")
            self._write_bytes(self._layout.offset("checkpoint", self.frames), text)
        if self.is_published:
            self.sync()
        self._write_bytes(COUNT_OFFSET, self._layout.count(self.frames + 1))
        self.frames += 1
        if self.is_published:
            self.sync()

    def sync(self) -> None:
        with self._named_errors():
            host.sync(self._descriptor)

    def close(self) -> None:
        """Close the file. A draft that was never published is deleted."""
        if self._draft is not None:
            self._draft.unlink(missing_ok=True)
        os.close(self._descriptor)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, name: str, values: ArrayLike, record: int = 0, row: int = 0) -> None:
        array = np.asarray(values, ">" + self._layout.variables[name].dtype)
        self._write_bytes(self._layout.offset(name, record, row), array.tobytes())

    def _write_bytes(self, offset: int, data: bytes) -> None:
        with self._named_errors():
            host.write_at(self._descriptor, offset, data)

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.path) from None
