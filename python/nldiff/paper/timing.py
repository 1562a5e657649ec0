"""CPU time of the schemes on one core, beside that of a literal implementation."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.types import Field
from ..errors import DivergenceError
from ..grid import Grid
from ..operator import Operator
from ..operator.literal import literal_operator
from ..schemes import Auto
from ..solve import solve
from ..steppers import Adaptive
from .problems import T_END, p_laplacian_problem
from .setups import Setup, time_steps
from .tables import Record

# The cost of a step depends on the field, so steps are timed all along the run.
_SAMPLE_TIMES = (0.1, 0.3, 0.5, 0.7, 0.9)
# A run is timed whole if it is expected to take no more seconds than this.
_WHOLE_RUN = 0.5
# The literal pointwise sum is timed on a strip of rows with about this many pairs of cells.
LITERAL_PAIRS = 4e7


def _cpu_seconds(work: Callable[[], object]) -> float:
    # The thread's own clock leaves out the drawing of the progress bar.
    start = time.thread_time()
    work()
    return time.thread_time() - start


@functools.lru_cache(maxsize=1)
def _diffused_fields(sigma: float, grid: Grid) -> list[Field]:
    problem = p_laplacian_problem(sigma)
    op = Operator(grid, problem.spatial, problem.range_kernel, scheme=Auto(tol=1e-2))
    stepper = Adaptive(rtol=1e-2)
    return list(solve(op, problem.initial, T_END, stepper=stepper, save_at=_SAMPLE_TIMES).frames)


def _step_seconds(op: Callable[[Any], Any], fields: list[Field], source: Any) -> float:
    """The mean time of an Euler step from each field, after one that warms up if that is cheap."""

    def timed(u: Field) -> float:
        return _cpu_seconds(lambda: u + 0.001 * (op(u) + source(u)))

    first = timed(fields[0])
    return float(np.mean([first if first > 0.2 else timed(fields[0]), *map(timed, fields[1:])]))


def _literal(setup: Setup, source: Callable[[Field], Any]) -> Record:
    rows, grid, problem = setup.n, setup.grid, setup.problem
    # The datum spans all the levels, so every slice is computed, as in each of the paper's steps.
    u = grid.sample(problem.initial)
    while setup.name == "Ptw" and rows > 1 and setup.pairs(rows) > LITERAL_PAIRS:
        rows -= 1
    strip = slice((setup.n - rows) // 2, (setup.n + rows) // 2)
    part = Grid((rows, setup.n), spacing=grid.spacing)
    op = literal_operator(part, problem.spatial, problem.range_kernel, setup.scheme(timed=True))
    share = setup.pairs(rows) / setup.pairs()
    seconds = _step_seconds(op, [u[strip]], source if rows == setup.n else lambda u: 0.0)
    return {"literal_step_seconds": seconds / share, "literal_share_timed": share}


def measure_times(setup: Setup) -> Record:
    """The cost of a step, and under "runs" the time of the run with each of the paper's steps."""
    grid, problem = setup.grid, setup.problem
    reaction, x = problem.reaction(grid), grid.coords
    if reaction is None:
        fields = _diffused_fields(setup.width, grid)
    else:
        fields = [problem.exact(grid, t) for t in _SAMPLE_TIMES]

    def source(u: Field) -> Any:
        return 0.0 if reaction is None else reaction(0.0, x, u)

    kernels = problem.spatial, problem.range_kernel
    op = Operator(grid, *kernels, scheme=setup.scheme(timed=True), threads=1, shortcuts=False)
    step = _step_seconds(op, fields, source)
    runs = {}
    for dt in time_steps(setup.experiment):
        steps = round(T_END / dt)
        seconds, whole = steps * step, False
        if seconds <= _WHOLE_RUN:
            # A run that diverges has no whole time.
            with contextlib.suppress(DivergenceError):
                seconds, whole = _cpu_seconds(functools.partial(setup.run, dt, timed=True)), True
        runs[f"{dt:g}"] = {
            "cpu_seconds": seconds,
            "timing": "whole" if whole else "scaled",
            "steps": steps,
            "steps_timed": steps if whole else len(fields),
        }
    return {"runs": runs, "step_seconds": step, **_literal(setup, source)}
