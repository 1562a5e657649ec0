"""Spatial kernels J. Lengths are in the grid's units."""

from .base import Kernel, ResolutionWarning
from .pairwise import Pairwise
from .shapes import Ball, Box, Gaussian, Radial, Stencil

__all__ = [
    "Ball",
    "Box",
    "Gaussian",
    "Kernel",
    "Pairwise",
    "Radial",
    "ResolutionWarning",
    "Stencil",
]
