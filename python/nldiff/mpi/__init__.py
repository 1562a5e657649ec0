"""Share one run among MPI processes. Needs the `mpi` extra, and starts MPI at the first call."""

from ._solve import solve
from ._steady import steady

__all__ = ["solve", "steady"]
