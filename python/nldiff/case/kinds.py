"""Kernels, schemes, boundaries and steppers, each from a table such as { kind = "box", ... }."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._support import checks
from .._support.checks import suggest
from ..boundary import Dirichlet
from ..kernels import (
    Ball,
    Box,
    Displacement,
    Exponential,
    Fractional,
    Gaussian,
    Laplacian,
    Pairwise,
    Peridynamic,
    Radial,
    Stencil,
)
from ..ranges import GaussianRange, Linear, PLaplacian, RangeFunction
from ..schemes import FFT, RR, Auto, LowRank, Ptw
from ..steppers import Adaptive, Euler, Generations
from .fields import Scope
from .inputs import TABLE_KEYS
from .table import CaseError, Table

_Kinds = Mapping[str, Callable[..., Any]]

SPATIAL: _Kinds = {
    "box": Box,
    "gaussian": Gaussian,
    "ball": Ball,
    "exponential": Exponential,
    "radial": Radial,
    "displacement": Displacement,
    "stencil": Stencil,
    "laplacian": Laplacian,
    "peridynamic": Peridynamic,
    "fractional": Fractional,
    "pairwise": Pairwise,
}
RANGE: _Kinds = {
    "linear": Linear,
    "p-laplacian": PLaplacian,
    "gaussian-range": GaussianRange,
    "range-function": RangeFunction,
}
SCHEME: _Kinds = {"ptw": Ptw, "rr": RR, "fft": FFT, "low-rank": LowRank, "auto": Auto}
STEPPER: _Kinds = {"euler": Euler, "adaptive": Adaptive, "generations": Generations}
BOUNDARY: _Kinds = {
    "neumann": lambda: "neumann",
    "periodic": lambda: "periodic",
    "dirichlet": Dirichlet,
}


def _function_of(variable: str) -> Callable[[Table, Scope], Any]:
    def convert(table: Table, scope: Scope) -> Any:
        expression = scope.expression(table, "func", [variable])
        return lambda value: np.broadcast_to(expression({variable: value}), np.shape(value))

    return convert


def _jump_function(table: Table, scope: Scope) -> Any:
    expression = scope.expression(table, "func", [*scope.axes, "r"])

    def func(z: Any) -> Any:
        distance = np.sqrt(sum(component**2 for component in z))
        return expression(dict(zip(scope.axes, z, strict=True), r=distance))

    return func


def _pair_function(table: Table, scope: Scope) -> Any:
    names = [axis + end for end in "12" for axis in scope.axes]
    expression = scope.expression(table, "func", [*names, "r"])

    def func(x: Any, y: Any) -> Any:
        distance = np.sqrt(sum((a - b) ** 2 for a, b in zip(x, y, strict=True)))
        values = dict(zip(names, (*x, *y), strict=True), r=distance)
        return np.broadcast_to(expression(values), distance.shape)

    return func


def _exterior_value(table: Table, scope: Scope) -> Any:
    expression = scope.expression(table, "value", ["t", *scope.axes])
    if not expression.names:
        return float(expression({}))
    return lambda t, x: expression(dict(zip(scope.axes, x, strict=True), t=t))


def _weights(table: Table, scope: Scope) -> Any:
    if isinstance(table.get("weights"), dict):
        return scope.inputs.read(table.table("weights").allow(TABLE_KEYS))
    return table.get("weights")


# The arguments that are not plain data in Python, by kind.
_CONVERTERS: dict[str, tuple[str, Callable[[Table, Scope], Any]]] = {
    "radial": ("func", _function_of("r")),
    "displacement": ("func", _jump_function),
    "range-function": ("func", _function_of("s")),
    "pairwise": ("func", _pair_function),
    "dirichlet": ("value", _exterior_value),
    "stencil": ("weights", _weights),
}


def build(name: str, value: object, kinds: _Kinds, scope: Scope) -> Any:
    """The object for a table, whose keys are its class's arguments, or for a bare kind."""
    table = Table(name, {"kind": value} if isinstance(value, str) else value)
    if "kind" not in table:
        raise CaseError(f"{table.path('kind')} is missing; choose from {', '.join(kinds)}")
    kind = table.get("kind")
    if not isinstance(kind, str) or kind not in kinds:
        raise CaseError(f"{name}: unknown kind {kind!r}; {suggest(str(kind), kinds)}")
    parameters = inspect.signature(kinds[kind]).parameters
    table.allow(["kind", *parameters])
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in table:
            raise CaseError(f'{name} needs {key}, as in {{ kind = "{kind}", {key} = ... }}')
    arguments = {key: table.get(key) for key in parameters if key in table}
    if kind in _CONVERTERS:
        key, convert = _CONVERTERS[kind]
        if key in table:
            arguments[key] = convert(table, scope)
    with table.blame():
        return kinds[kind](**arguments)


def build_boundary(table: Table, default: Any, scope: Scope) -> Any:
    """The `boundary` of a table: one for all axes, or a tuple with one for each."""
    if "boundary" not in table:
        return default
    name, value = table.path("boundary"), table.get("boundary")
    if not isinstance(value, list):
        return build(name, value, BOUNDARY, scope)
    with table.blame():
        return checks.per_axis(
            "boundary", value, scope.grid.ndim, lambda _, side: build(name, side, BOUNDARY, scope)
        )
