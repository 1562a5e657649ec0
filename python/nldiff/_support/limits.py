"""The memory that this process may use, and the refusal of requests that exceed it."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from . import host

# Requests of fewer bytes are not checked, since asking the system would cost more than they do.
_ALWAYS_FITS = 16 * 2**20
_sharers: ContextVar[Mapping[str | None, int] | None] = ContextVar("sharers", default=None)


class MemoryLimitError(ValueError, MemoryError):
    """A request needs more memory than the process may use. Nothing was allocated for it.

    The message gives the estimate, the limit and a remedy. The limit is the least of the machine's
    memory, that of the job or container, and what ``ulimit -v`` leaves. MPI ranks divide the limits
    that they have in common.

    Examples
    --------
    >>> try:
    ...     nd.Ball(1e7).weights(nd.Grid((10, 10), spacing=1.0))
    ... except nd.MemoryLimitError:
    ...     print("too wide")
    too wide
    """


@contextmanager
def sharing_memory(sharers: Mapping[str | None, int]) -> Iterator[None]:
    """Take each request in the block to be made by so many ranks in each pool of memory."""
    token = _sharers.set(sharers)
    try:
        yield
    finally:
        _sharers.reset(token)


def memory_limit() -> tuple[float, str]:
    """This process's share of the tightest limit in bytes, and where that comes from."""
    shares = []
    for size, source, pool in host.memory_limits():
        ranks = (_sharers.get() or {}).get(pool, 1)
        among = f", {format_bytes(size)}, divided among {ranks} ranks" if ranks > 1 else ""
        shares.append((size / ranks, source + among))
    return min(shares)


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
