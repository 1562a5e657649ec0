"""The path under which operators pickled by nldiff 0.1.0 look for their settings."""

from .operator.evaluator import Settings

__all__ = ["Settings"]
