"""Fast solvers for nonlocal diffusion on grids, and the bilateral filter.

The equation is

    du/dt = rate * ∫ J(x, y) A(u(y) - u(x)) dy + f(t, x, u).

An `Operator` joins a `Grid`, a spatial kernel J such as `Gaussian`, and a range kernel A such as
`PLaplacian`. `solve` adds the reaction f and steps in time, and `steady` finds where that ends.

The public names are those listed here, in `nldiff.paper` and in `nldiff.mpi`; the modules that
define them are not part of the interface.
"""

from pathlib import Path as _Path

from . import _cpu
from ._support import native as _native
from ._support.limits import MemoryLimitError
from .boundary import Dirichlet
from .errors import DivergenceError, StabilityWarning
from .filters import bilateral
from .grid import Grid
from .io.fields import read_field
from .io.maps.reader import read_map
from .kernels import (
    Ball,
    Box,
    Displacement,
    Exponential,
    Fractional,
    Gaussian,
    Laplacian,
    Pairwise,
    Peridynamic,
    Radial,
    ResolutionWarning,
    Stencil,
)
from .metrics import relative_error
from .operator import Convolution, Operator
from .ranges import GaussianRange, Linear, PLaplacian, RangeFunction
from .schemes import FFT, RR, Auto, LowRank, Ptw
from .solution import Solution, SpeciesSolution, Stats, load
from .solve import solve
from .steady import steady
from .steppers import Adaptive, Euler, Generations

__version__ = _native.version

__all__ = [
    "FFT",
    "RR",
    "Adaptive",
    "Auto",
    "Ball",
    "Box",
    "Convolution",
    "Dirichlet",
    "Displacement",
    "DivergenceError",
    "Euler",
    "Exponential",
    "Fractional",
    "Gaussian",
    "GaussianRange",
    "Generations",
    "Grid",
    "Laplacian",
    "Linear",
    "LowRank",
    "MemoryLimitError",
    "Operator",
    "PLaplacian",
    "Pairwise",
    "Peridynamic",
    "Ptw",
    "Radial",
    "RangeFunction",
    "ResolutionWarning",
    "Solution",
    "SpeciesSolution",
    "StabilityWarning",
    "Stats",
    "Stencil",
    "bilateral",
    "get_include",
    "load",
    "read_field",
    "read_map",
    "relative_error",
    "solve",
    "steady",
]


def get_include() -> str:
    """The folder of the C++ headers.

    Returns
    -------
    str
        The path for the compiler's ``-I``. Its parent is a prefix for CMake's ``find_package``.

    Examples
    --------
    >>> from pathlib import Path
    >>> Path(nd.get_include()).name
    'include'
    """
    # Beside the compiled modules, which an editable install keeps apart from these sources.
    return str(_Path(_cpu.__file__).parent / "include")
