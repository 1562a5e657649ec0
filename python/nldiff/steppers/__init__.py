"""Methods of stepping in time."""

from .adaptive import Adaptive
from .base import Stepper
from .euler import Euler
from .generations import Generations

__all__ = ["Adaptive", "Euler", "Generations", "Stepper"]
