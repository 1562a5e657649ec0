"""Methods of stepping in time."""

from ._base import Stepper
from .adaptive import Adaptive
from .euler import Euler

__all__ = ["Adaptive", "Euler", "Stepper"]
