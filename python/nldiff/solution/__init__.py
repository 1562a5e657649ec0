"""What a run returns, and its way to and from a file."""

from .loading import load
from .solutions import Solution, SpeciesSolution, join
from .stats import Stats

__all__ = ["Solution", "SpeciesSolution", "Stats", "join", "load"]
