"""What `record.py` and the tests share: the objects to pickle, and how to take each observation.

The pickles name the functions of this module, so neither may be renamed.
"""

import argparse
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

import nldiff as nd
from nldiff.cli import main

DATA = Path(__file__).parent / "data"
SHAPE = (14, 11)
TIME = 0.5
# The fields that each page computes, as expressions in the page's own variables.
SNIPPET_FIELDS = {
    "README": ["sol.u"],
    "bilateral": ["clean", "diffused"],
    "models": ["sol.u", "run.y[:, -1]", "patchy(sol.u)", "smoother(sol.u)", "largest"],
    "mpi": ["sol.u"],
    "results": ["again.u", "profile"],
    "time": ["sol.u", "flat.u", "euler.u"],
}
KEPT_CELLS = 200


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


def _some_cells(u):
    """Enough of a field to estimate its error, at places that follow no row or column."""
    golden_ratio = (1 + 5**0.5) / 2
    places = np.unique((np.arange(KEPT_CELLS) * golden_ratio % 1 * np.size(u)).astype(int))
    return np.ravel(u)[places].astype(np.float32)


def snippets():
    return sorted((DATA / "pages").glob("*.txt"))


def cases():
    return sorted([*(DATA / "examples").glob("*.toml"), *(DATA / "pages").glob("*.toml")])


def run_snippet(path):
    """Runs a page's Python in the current folder, and returns samples of its fields."""
    fields = SNIPPET_FIELDS.get(path.stem, [])
    code = f"{path.read_text()}\nimport numpy\nnumpy.savez('fields', {', '.join(fields)})"
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], check=True)
    with np.load("fields.npz") as saved:
        return {f"{path.stem}: {f}": _some_cells(saved[f"arr_{i}"]) for i, f in enumerate(fields)}


def run_case(path):
    """Runs a case in the current folder, and returns a sample of its last frame."""
    Image.fromarray((255 * field() * (field() > 0.3)).astype(np.uint8)).save("habitat.png")
    Path("case.toml").write_text(path.read_text())
    assert main(["run", "case.toml", "-o", "out.nc", "--overwrite"]) == 0
    return {path.stem: _some_cells(nd.load("out.nc").u)}


def assert_close(found, expected, error):
    """The relative L¹ error is at most `error`, and the same cells are missing."""
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.nansum(abs(found - expected)) <= error * np.nansum(abs(expected))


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
