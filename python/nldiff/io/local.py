"""What every reader asks of a path, and says of it when the file cannot be read."""

import contextlib
import os
import re
import shlex
import stat
from collections.abc import Iterator
from pathlib import Path

from .._support.limits import MemoryLimitError

# Advice that quotes a command stands for the file with this word.
_PLACEHOLDER = re.compile(r"\bIN(?=(:\S+)? OUT\.tif)")


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A regular file. A `ValueError` within the block gets its name."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {path!r}")
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"cannot read {path}: it is not a regular file")
    try:
        yield Path(path)
    except ValueError as error:
        kind = MemoryLimitError if isinstance(error, MemoryLimitError) else ValueError
        name, message = os.fspath(path), str(error)
        if not message.startswith((name, f"cannot read {name}")):
            message = f"cannot read {name}: {message}"
        raise kind(_PLACEHOLDER.sub(lambda _: shlex.quote(name), message)) from error.__cause__
