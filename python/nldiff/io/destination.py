"""What every writer asks of a path before any work is done."""

import errno
import os
import shutil
from pathlib import Path

from .._support.limits import format_bytes


def holds_data(path: Path) -> bool:
    """Whether a file would be lost by writing there. An empty one is only a placeholder."""
    return path.exists() and path.stat().st_size > 0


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
