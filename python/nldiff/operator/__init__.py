"""The nonlocal operator, the plain convolution, and the evaluator under them."""

from .convolution import Convolution
from .operator import Operator

__all__ = ["Convolution", "Operator"]
