"""Methods of stepping in time."""

from .adaptive import Adaptive
from .base import Stepper
from .euler import Euler

__all__ = ["Adaptive", "Euler", "Stepper"]
