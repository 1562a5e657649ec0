"""Spatial kernels J. Lengths are in the grid's units."""

from .averaged import Ball, Displacement, Radial
from .base import Kernel, ResolutionWarning
from .local import Laplacian, Peridynamic
from .pairwise import Pairwise
from .shapes import Box, Gaussian, Stencil
from .unbounded import Exponential, Fractional

__all__ = [
    "Ball",
    "Box",
    "Displacement",
    "Exponential",
    "Fractional",
    "Gaussian",
    "Kernel",
    "Laplacian",
    "Pairwise",
    "Peridynamic",
    "Radial",
    "ResolutionWarning",
    "Stencil",
]
