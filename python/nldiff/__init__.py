"""Fast solvers for nonlocal diffusion on grids."""

from ._limits import MemoryLimitError
from .grid import Grid

__all__ = ["Grid", "MemoryLimitError"]
