"""Writes result files so that a kill, a power cut or a full disk loses no saved frame.

A file gets its name only once its header is on the disk. A frame counts only once the record
count in the header includes it, and the count is raised only after the frame is on the disk.
"""

import contextlib
import errno
import fcntl
import json
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._support.limits import format_bytes
from ..._support.types import Field
from ...grid import Grid
from .classic import COUNT_OFFSET, Layout
from .netcdf import AXES, ResultFile

_BLOCK_CELLS = 2**18


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Ranges along axis 0 that cover it, each so small that a copy of it costs little memory."""
    step = max(_BLOCK_CELLS // math.prod(shape[1:]), 1)
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a name under which no file can be written."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is a folder or a device; give the name of a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", os.fspath(path))
    if not os.access(target.parent, os.W_OK) or (
        target.exists() and not os.access(target, os.W_OK)
    ):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))


def require_disk(path: str | os.PathLike[str], needed: int) -> None:
    """Refuse a result that cannot fit. What is at `path` now is taken to be part of it."""
    target = Path(os.path.realpath(path))
    free = shutil.disk_usage(target.parent).free + (target.stat().st_size if target.exists() else 0)
    if needed > free:
        raise ValueError(
            f"{path} needs about {format_bytes(needed)}, but the disk has {format_bytes(free)} "
            "free; save fewer frames, or write to another disk"
        )


def _lock(descriptor: int, path: str | os.PathLike[str]) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError(f"another run is writing {path}; wait for it, or stop it") from None
    except OSError:
        pass  # Some cluster file systems have no locks.


class Store:
    """A result file that grows by one frame at a time.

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
            if variable.dimensions[:2] == ("time", AXES[0])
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
        store = cls(path, os.open(draft, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666), layout)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(store.close)
            _lock(store._descriptor, path)
            store._draft = draft
            with store._named_errors():
                os.ftruncate(store._descriptor, 0)
                os.ftruncate(store._descriptor, layout.file_size(0))
            store._write_bytes(0, layout.header())
            for axis, centres in zip(AXES, grid.coords, strict=False):
                store._write(axis, centres)
            for name, field in fields.items():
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
        store = cls(result.path, os.open(result.path, os.O_RDWR), layout)
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(store.close)
            _lock(store._descriptor, result.path)
            store.frames = len(result)
            header = layout.header(store.frames)
            if os.pread(store._descriptor, len(header), 0) != header:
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
            store = cls(path, os.open(location, os.O_RDWR), layout)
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
        with contextlib.suppress(FileNotFoundError), target.open("rb") as replaced:
            _lock(replaced.fileno(), self.path)
        self._draft.replace(target)
        self._draft = None
        # The name must survive a power cut too, where the file system lets a folder be synced.
        with contextlib.suppress(OSError):
            folder = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def append(
        self, t: float, fields: Iterable[Field], checkpoint: Mapping[str, Any] | None = None
    ) -> None:
        """Save a whole frame, which has a field for each species."""
        self.write_rows(self.frames, 0, fields)
        self.commit(t, checkpoint)

    def write_rows(self, frame: int, start: int, fields: Iterable[Field]) -> None:
        """Write each species' rows from `start` on, in a frame that is not committed yet."""
        for name, values in zip(self._frame_variables, fields, strict=True):
            for rows in row_blocks(values.shape):
                self._write(name, values[rows], frame, start + rows.start)

    def commit(self, t: float, checkpoint: Mapping[str, Any] | None = None) -> None:
        """Make the frame whose rows have been written count."""
        self._write("time", t, self.frames)
        if checkpoint is not None:
            length = self._layout.dimensions["checkpoint_length"] or 0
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
            os.fsync(self._descriptor)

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
        view, done = memoryview(data), 0
        with self._named_errors():
            while done < len(data):
                done += os.pwrite(self._descriptor, view[done:], offset + done)

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.path) from None
