"""Loads the build of the C++ core that suits this processor."""

import importlib
import importlib.util
import math
import os
import sys
from typing import TYPE_CHECKING

from .. import _cpu
from . import checks, host

_LEVELS = ("baseline", "v3", "v4")
MOST_THREADS = 4096

built_levels = tuple(
    level for level in _LEVELS if importlib.util.find_spec(f"nldiff._core_{level}")
)


def _choose_level() -> str:
    cap = os.environ.get("NLDIFF_CPU_LEVEL", "").strip().lower() or _LEVELS[-1]
    if cap not in _LEVELS:
        raise ImportError(f"NLDIFF_CPU_LEVEL is {cap!r}; set it to one of {', '.join(_LEVELS)}")
    allowed = _LEVELS[: min(_LEVELS.index(cap), _LEVELS.index(_cpu.level)) + 1]
    usable = [level for level in built_levels if level in allowed]
    if not usable:
        raise ImportError(
            f"nldiff was built for {', '.join(built_levels) or 'no instruction set'}, but only "
            f"{', '.join(allowed)} may run here; install it again on this machine"
        )
    return usable[-1]


try:
    cpu_level = _choose_level()
except ImportError as error:
    # The command imports the package before it can catch anything.
    if os.path.basename(sys.argv[0]) == "nldiff" or sys.orig_argv[1:3] == ["-m", "nldiff"]:
        sys.exit(f"nldiff: error: {error}")
    raise

if TYPE_CHECKING:
    from .. import _core as core
else:
    core = importlib.import_module(f"nldiff._core_{cpu_level}")

version: str = core.version

__all__ = ["built_levels", "core", "cpu_level", "default_threads", "thread_count", "version"]


def default_threads() -> int:
    """The cores that this process may run on, capped by its CPU quota and the environment."""
    cores = min([len(host.allowed_cores()), *(math.ceil(q.amount) for q in host.cpu_quotas())])
    cap = os.environ.get("NLDIFF_NUM_THREADS", "").strip()
    if cap and not (cap.isdecimal() and int(cap) > 0):
        raise ValueError(f"NLDIFF_NUM_THREADS is {cap!r}; set it to a whole number from 1 up")
    # OpenMP's variable may list a number for each level of nesting, and is not ours to refuse.
    cap = cap or os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(cap) if cap.isdecimal() and int(cap) > 0 else MOST_THREADS)


def thread_count(threads: int | None) -> int:
    """The number that a `threads` argument stands for."""
    if threads is None:
        return default_threads()
    return checks.integer("threads", threads, 1, MOST_THREADS)
