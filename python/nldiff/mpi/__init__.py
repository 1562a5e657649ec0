"""Share one run among MPI processes. Needs the `mpi` extra, and starts MPI at the first call."""

from ._slab import Convolution
from ._solve import solve

__all__ = ["Convolution", "solve"]
