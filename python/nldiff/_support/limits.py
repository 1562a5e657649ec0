"""The memory that this process may use, and the refusal of requests that exceed it."""

import math
import os
import resource
from pathlib import Path

# Requests of fewer bytes are not checked, since asking the system would cost more than they do.
_ALWAYS_FITS = 16 * 2**20
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class MemoryLimitError(ValueError, MemoryError):
    """A request needs more memory than the process may use. Nothing was allocated for it.

    The message gives the estimate, the limit and a remedy. The limit is the least of the machine's
    memory, the container's, and what ``ulimit -v`` leaves.

    Examples
    --------
    >>> import nldiff as nd
    >>> try:
    ...     nd.Ball(1e7).weights(nd.Grid((10, 10), spacing=1.0))
    ... except nd.MemoryLimitError:
    ...     print("too wide")
    too wide
    """


def _leading_number(path: str) -> int | None:
    try:
        return int(Path(path).read_text().split()[0])
    except (OSError, ValueError, IndexError):
        return None


def memory_limit() -> tuple[int, str]:
    """The tightest limit in bytes, and where it comes from."""
    page = os.sysconf("SC_PAGE_SIZE")
    limits = [(os.sysconf("SC_PHYS_PAGES") * page, "the machine's memory")]
    for path in _CGROUP_LIMITS:
        if (allowed := _leading_number(path)) is not None:
            limits.append((allowed, "the container's memory"))
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        mapped = (_leading_number("/proc/self/statm") or 0) * page
        limits.append((max(address_space - mapped, 0), "what ulimit -v leaves"))
    return min(limits)


def format_bytes(count: float) -> str:
    """A size to three digits in decimal units, such as "1.25 GB"."""
    # An integer count may be too large for a float.
    size = float(count) if count < 1e300 else math.inf
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise `MemoryLimitError` unless `needed` bytes fit. `what` is the sentence's subject."""
    if needed <= _ALWAYS_FITS:
        return
    limit, source = memory_limit()
    if needed > limit:
        raise MemoryLimitError(
            f"{what} needs about {format_bytes(needed)}, but the limit is "
            f"{format_bytes(limit)} ({source}); {remedy}"
        )
