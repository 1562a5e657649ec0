"""The problems and experiments of the paper that nldiff's schemes come from.

G. Galiano, "Error analysis of some nonlocal diffusion discretization schemes".
"""

from .experiments import reproduce
from .problems import (
    Problem,
    box_problem,
    gaussian_problem,
    one_bump,
    p_laplacian_problem,
    periodize,
    two_bumps,
)
from .study import Convergence, convergence
from .tables import published_errors

__all__ = [
    "Convergence",
    "Problem",
    "box_problem",
    "convergence",
    "gaussian_problem",
    "one_bump",
    "p_laplacian_problem",
    "periodize",
    "published_errors",
    "reproduce",
    "two_bumps",
]
