"""The units of work of a reproduction. Each is saved when it ends, and never done twice."""

import contextlib
import dataclasses
import io
import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._support import native
from .._support.types import Field
from ..errors import DivergenceError
from ..metrics import relative_error
from .problems import T_END
from .setups import REFERENCE_DT, Setup
from .tables import Record
from .timing import LITERAL_PAIRS, measure_times

# A saved case of another format is computed anew.
_FORMAT = 1
# A case calls this with the share of its work that is done.
Report = Callable[[float], None]


@dataclass(frozen=True)
class Case:
    key: str
    cost: float  # rough seconds, only to order the cases and to move the progress bar
    compute: Callable[["Archive", Report], Record]


class Archive:
    """A folder with a file for each finished case. Those of another release are computed anew."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._stamp = {"format": _FORMAT, "nldiff": native.version}

    def _write(self, name: str, data: bytes) -> None:
        partial = self._folder / f"{name}.{os.getpid()}.partial"
        partial.write_bytes(data)
        partial.replace(self._folder / name)

    def load(self, key: str) -> Record | None:
        with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            saved = json.loads((self._folder / f"{key}.json").read_bytes())
            if all(saved[name] == value for name, value in self._stamp.items()):
                return dict(saved["result"])
        return None

    def save(self, key: str, result: Record) -> None:
        self._write(f"{key}.json", json.dumps(self._stamp | {"result": result}).encode())

    def field(self, key: str, compute: Callable[[], Field]) -> Field:
        """The saved field, or else the computed one, which is then saved."""
        name = f"{key}-nldiff{native.version}.npy"
        with contextlib.suppress(FileNotFoundError, ValueError, EOFError):
            return np.asarray(np.load(self._folder / name))
        u, buffer = compute(), io.BytesIO()
        np.save(buffer, u)
        self._write(name, buffer.getvalue())
        return u


def _step_cost(setup: Setup, timed: bool) -> float:
    """Rough seconds for a step, from typical speeds for each cell or pair. No result uses it."""
    cells = setup.n**2
    if setup.experiment != 3 and not timed:
        reach = setup.radius * setup.n if setup.experiment == 4 else 0
        return 1e-4 + (1.2e-8 + 2.5e-10 * reach) * cells
    if setup.name == "Ptw" or (setup.name == "RR" and not timed):
        return setup.pairs() / (1.5e9 if setup.experiment == 2 else 6e9)
    if setup.name == "RR" and setup.experiment == 3:
        return setup.pairs() / 1.5e9
    return 1.5e-7 * cells


def error_case(setup: Setup, dt: float) -> Case:
    """The error of a run, or in Experiment 3 its difference from Ptw with the smallest step."""
    # Neither the way A is written nor the padding changes the numbers.
    if setup.experiment == 2:
        setup = dataclasses.replace(setup, experiment=1)
    if setup.name == "FFTO":
        setup = dataclasses.replace(setup, name="FFT")
    reference = dataclasses.replace(setup, name="Ptw", levels=None)
    steps = round(T_END / dt)

    def compute(archive: Archive, report: Report) -> Record:
        def run(which: Setup, step: float) -> Field:
            return which.run(step, timed=False, callback=lambda t, u: report(t / T_END))

        if setup.experiment != 3:
            truth: Field = setup.problem.exact(setup.grid)
        else:
            truth = archive.field(reference.key, lambda: run(reference, REFERENCE_DT))
            if (setup, dt) == (reference, REFERENCE_DT):
                return {"error": 0.0}
        try:
            return {"error": relative_error(run(setup, T_END / steps), truth)}
        except DivergenceError:
            return {"error": math.inf}

    return Case(f"error-{setup.key}-steps{steps}", steps * _step_cost(setup, False), compute)


def timing_case(setup: Setup) -> Case:
    literal = min(setup.pairs(), LITERAL_PAIRS) / 2e7 if setup.name == "Ptw" else 0.0
    cost = 0.4 + 10 * _step_cost(setup, True) + literal * (setup.experiment > 1)
    return Case(f"time-{setup.key}", cost, lambda archive, report: measure_times(setup))
