"""Share one run among MPI processes. Needs the `mpi` extra, and starts MPI at the first call."""

from ._solve import solve

__all__ = ["solve"]
