"""Everything that depends on the operating system: files, limits, memory and signals.

Each function asks for what the system offers, and not for its name. No other module may use these
interfaces, which `tests/support/test_host.py` checks.
"""

import contextlib
import ctypes
import errno
import functools
import importlib
import math
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


_fcntl, _resource, _msvcrt = _optional("fcntl"), _optional("resource"), _optional("msvcrt")
# Windows' names are missing from ctypes on other systems, and so from its types.
_windows: Any = ctypes
_kernel32 = _windows.WinDLL("kernel32", use_last_error=True) if _msvcrt else None
_PROCESS = Path("/proc/self")

# Files

# These errors say that a file system lacks an operation, and not that the operation failed.
_UNSUPPORTED = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL}
# The constants of CreateFileW and LockFileEx.
_GENERIC_READ_WRITE, _SHARE_READ_WRITE_DELETE = 0xC0000000, 0x7
_OPEN_EXISTING, _OPEN_ALWAYS, _NORMAL_FILE = 3, 4, 0x80
_FAIL_IMMEDIATELY, _EXCLUSIVE = 0x1, 0x2
_INVALID_FUNCTION, _LOCK_VIOLATION, _NOT_SUPPORTED = 1, 33, 50
# A lock on Windows bars others from reading its bytes, so it is taken far beyond any file's end.
_LOCKED_BYTE = 2**62


class _Overlapped(ctypes.Structure):
    _fields_ = (
        ("internal", ctypes.c_void_p * 2),
        ("offset", ctypes.c_uint64),
        ("event", ctypes.c_void_p),
    )


def open_for_update(path: str | os.PathLike[str], *, create: bool = False) -> int:
    """A descriptor to read, write and lock a file, which can be renamed or deleted meanwhile.

    NFS grants an exclusive lock only to a descriptor that can write. With `create`, a symbolic link
    is refused where the system can tell.
    """
    if _kernel32 is None:
        creation = os.O_CREAT | getattr(os, "O_NOFOLLOW", 0) if create else 0
        return os.open(path, os.O_RDWR | creation, 0o666)
    _kernel32.CreateFileW.restype = ctypes.c_ssize_t
    handle = _kernel32.CreateFileW(
        os.fspath(path),
        ctypes.c_uint32(_GENERIC_READ_WRITE),
        _SHARE_READ_WRITE_DELETE,
        None,
        _OPEN_ALWAYS if create else _OPEN_EXISTING,
        _NORMAL_FILE,
        None,
    )
    if handle == -1:
        error = _windows.WinError(_windows.get_last_error())
        raise OSError(error.errno, error.strerror, os.fspath(path))
    return int(_msvcrt.open_osfhandle(handle, os.O_RDWR))


def lock(descriptor: int, *, shared: bool = False) -> bool:
    """Lock a file until the descriptor is closed. False if its file system has no locks.

    Raises `BlockingIOError` at once if the lock of another descriptor is in the way.
    """
    if _kernel32 is not None:
        handle = ctypes.c_ssize_t(_msvcrt.get_osfhandle(descriptor))
        mode = _FAIL_IMMEDIATELY | (0 if shared else _EXCLUSIVE)
        place = ctypes.pointer(_Overlapped(offset=_LOCKED_BYTE))
        if _kernel32.LockFileEx(handle, mode, 0, 1, 0, place):
            return True
        if (code := _windows.get_last_error()) == _LOCK_VIOLATION:
            raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        if code not in (_INVALID_FUNCTION, _NOT_SUPPORTED):
            raise _windows.WinError(code)
        return False
    if _fcntl is None:
        return False
    try:
        _fcntl.flock(descriptor, (_fcntl.LOCK_SH if shared else _fcntl.LOCK_EX) | _fcntl.LOCK_NB)
    except PermissionError:  # Network file systems may report a conflict so.
        raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN)) from None
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        return False
    return True


def write_at(descriptor: int, offset: int, data: bytes) -> None:
    view, done = memoryview(data), 0
    while done < len(data):
        if hasattr(os, "pwrite"):
            done += os.pwrite(descriptor, view[done:], offset + done)
        else:
            os.lseek(descriptor, offset + done, os.SEEK_SET)
            done += os.write(descriptor, view[done:])


def sync(descriptor: int) -> None:
    """Return once all that was written to a file would survive a power cut."""
    # On macOS, fsync leaves the data in the drive's cache.
    if hasattr(_fcntl, "F_FULLFSYNC"):
        try:
            _fcntl.fcntl(descriptor, _fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in {*_UNSUPPORTED, errno.ENOTTY}:
                raise
    os.fsync(descriptor)


def sync_folder(path: Path) -> None:
    """Make a folder's names survive a power cut, where the system can. Windows cannot."""
    with contextlib.suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            sync(folder)
        finally:
            os.close(folder)


# Limits


class Limit(NamedTuple):
    """A number of bytes or of cores. Processes on one machine with the same `pool` share it."""

    amount: float
    source: str
    pool: str | None


class _MemoryStatus(ctypes.Structure):
    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def memory_limits() -> list[Limit]:
    """Every limit on this process's memory."""
    limits = [Limit(_physical_memory(), "the machine's memory", "machine")]
    for folder, pool in _cgroups("memory"):
        sizes = _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
        limits += [Limit(size, "the memory of the job or container", pool) for size in sizes]
    if _resource is not None:
        allowed, _ = _resource.getrlimit(_resource.RLIMIT_AS)
        if allowed != _resource.RLIM_INFINITY:
            mapped = sum(_numbers(_PROCESS / "statm")[:1]) * _resource.getpagesize()
            limits.append(Limit(max(allowed - mapped, 0), "what ulimit -v leaves", None))
    return limits


def _physical_memory() -> float:
    if _kernel32 is not None:
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        known = _kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
        return int(status.total_physical) if known else math.inf
    try:
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    return size if size > 0 else math.inf


def allowed_cores() -> set[int]:
    """The numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def cpu_quotas() -> tuple[Limit, ...]:
    """Every limit on this process's CPU time, in cores. They are read once."""
    quotas = []
    for folder, pool in _cgroups("cpu"):
        times = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(times) == 2 and all(times):  # No quota is written as "max" or -1.
            quotas.append(Limit(times[0] / times[1], "the CPU quota", pool))
    return tuple(quotas)


def _cgroups(controller: str) -> Iterator[tuple[Path, str]]:
    """The folder and the identity of this process's control group, and of each of its ancestors."""
    groups = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(_PROCESS / "mountinfo"):
        words = line.split(" ")
        kind, options = words[-3], words[-1].split(",")
        if kind not in groups or (kind == "cgroup" and controller not in options):
            continue
        root, mount = (
            re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), word) for word in words[3:5]
        )
        # A container may see only the part of the hierarchy that lies below `root`.
        if not groups[kind].is_relative_to(root):
            continue
        below = groups[kind].relative_to(root)
        for part in () if ".." in below.parts else (below, *below.parents):
            with contextlib.suppress(OSError):
                # Unlike its path, a group's inode is the same in every container.
                yield Path(mount, part), f"{kind} {Path(mount, part).stat().st_ino}"


def _lines(path: Path) -> list[str]:
    try:
        return [os.fsdecode(line) for line in path.read_bytes().split(b"\n") if line]
    except OSError:
        return []


def _numbers(path: Path) -> list[int]:
    return [int(word) for line in _lines(path) for word in line.split() if word.isdecimal()]


# Memory

# glibc learns from blocks of up to 32 MiB, its own header included.
_LARGEST_KEPT_BLOCK = 31 * 2**20


def keep_freed_memory(size: int) -> None:
    """Have the allocator reuse this many bytes, and not give them back after each step.

    To fault in the pages of a new array costs more than a pass over it. glibc keeps twice the size
    of the largest mapped block that has been freed (see mallopt). This one is never touched.
    """
    np.empty(min(size, _LARGEST_KEPT_BLOCK), np.uint8)


# Signals

# A shell reports a process that a signal has ended as 128 plus its number. Windows has no SIGPIPE.
EXIT_INTERRUPTED = 128 + signal.SIGINT
EXIT_BROKEN_PIPE = 128 + getattr(signal, "SIGPIPE", 13)


@contextlib.contextmanager
def on_interrupt(handler: Callable[[], None]) -> Iterator[None]:
    """Let Ctrl-C call `handler`, unless the program has its own or this is not the main thread."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: handler())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
