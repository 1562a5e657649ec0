"""What `record.py` and the tests share: the pickled objects, and how an interface is described.

The pickles name the functions of this module, so neither may be renamed.
"""

import argparse
import inspect
from pathlib import Path

import numpy as np

import nldiff as nd

DATA = Path(__file__).parent / "data"
SHAPE = (14, 11)
TIME = 0.5


def decay(distance):
    return np.exp(-distance / 0.1)


def uneven(x, y):
    return 20 * (1 + x[0] + y[0]) * decay(np.hypot(x[0] - y[0], x[1] - y[1]))


def tide(t, x):
    return t + x[0]


def saturating(s):
    return s / np.sqrt(1 + s**2)


def logistic(t, x, u):
    return u * (1 - u)


def field():
    i, j = np.indices(SHAPE)
    return 0.5 + 0.3 * np.sin(0.9 * i) * np.cos(0.7 * j) + 0.2 * (i > j)


def _grid_and_mask():
    grid = nd.Grid(SHAPE, length=(1.2, 1.0), origin=(0.0, -0.5))
    return grid, grid.sample(lambda x: x[0] + x[1]) > -0.1


def operators():
    """Every kind of kernel, scheme and boundary appears at least once."""
    grid, mask = _grid_and_mask()
    weights = np.outer([1, 2, 1], [1, 4, 6, 4, 1]) / 64
    cubic, box = nd.PLaplacian(3), nd.Box(0.2)
    return {
        "defaults": nd.Operator(grid, nd.Gaussian(0.1)),
        "box": nd.Operator(grid, box, cubic, scheme=nd.Ptw(), boundary="periodic", rate=2.5),
        "gaussian": nd.Operator(grid, nd.Gaussian(0.1, 3.0), nd.GaussianRange(0.3), mask=mask),
        "ball": nd.Operator(grid, nd.Ball(0.25), cubic, boundary=nd.Dirichlet(0.25), mask=mask),
        "radial": nd.Operator(grid, nd.Radial(decay, 0.3), boundary=nd.Dirichlet(tide)),
        "stencil": nd.Operator(grid, nd.Stencil(weights), nd.RangeFunction(saturating), threads=1),
        "pairwise": nd.Operator(grid, nd.Pairwise(uneven, 0.25), nd.PLaplacian(1.5)),
        "sides": nd.Operator(grid, box, boundary=[nd.Dirichlet(0), "periodic"], shortcuts=False),
        "rr": nd.Operator(grid, box, cubic, scheme=nd.RR(60, span=(0, 1.1), kernel_levels=9)),
        "fft": nd.Operator(grid, box, cubic, scheme=nd.FFT(20, interpolate=False, padding="pow2")),
        "low-rank": nd.Operator(grid, box, cubic, scheme=nd.LowRank(1e-5)),
    }


def convolution():
    grid, mask = _grid_and_mask()
    return nd.Convolution(grid, nd.Ball(0.25), boundary=nd.Dirichlet(0.5), mask=mask)


def steppers():
    return [nd.Adaptive(), nd.Adaptive(1e-5, 1e-7, max_dt=0.1), nd.Euler(0.05, reaction_time="end")]


def run(op, stepper):
    return nd.solve(op, field(), 1.0, reaction=logistic, stepper=stepper, save_at=[0, TIME, 1])


def parameters(function):
    """The name and kind of each parameter, and its default where it has one."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Exceptions and warnings have none.
        return []
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [_default(p.default)])
        for p in signature.parameters.values()
    ]


def _default(value):
    """An object is named by its class, whose own defaults are held in its own entry."""
    if value is None or isinstance(value, int | float | str | tuple):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def flags(parser):
    """For each command, how each flag and positional argument is read."""
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {name: _arguments(p) for name, p in {"": parser, **commands.choices}.items()}


def _arguments(parser):
    found, position = {}, 0
    for action in parser._actions:
        position += not action.option_strings
        for name in action.option_strings or [f"argument {position}"]:
            found[name] = {
                "nargs": action.nargs,
                "required": action.required,
                "default": str(action.default),
                "choices": sorted(map(str, action.choices or [])),
            }
    return found
