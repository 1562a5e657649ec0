"""Filters for images and volumes."""

from .bilateral import bilateral

__all__ = ["bilateral"]
