"""What one run of an experiment is made of, and which runs each experiment has."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from .._support.types import Field
from ..errors import StabilityWarning
from ..grid import Grid
from ..schemes import FFT, RR, Ptw, Scheme
from ..steppers import Euler
from .problems import Problem, box_problem, gaussian_problem, p_laplacian_problem
from .study import final_field
from .tables import Record

_PADDING: dict[str, Literal["minimal", "pow2"]] = {"FFT": "minimal", "FFTO": "pow2"}
TIMED_SCHEMES = ("Ptw", "RR", "FFT", "FFTO")
REFERENCE_DT = 0.001


@dataclass(frozen=True)
class Setup:
    """A problem, a grid and a scheme under its name in the paper. Experiment 5 counts as 4."""

    experiment: int
    width: float  # the radius of a box, or the sigma of a Gaussian
    n: int
    name: str
    levels: int | None

    @property
    def key(self) -> str:
        levels = f"-levels{self.levels}" if self.levels else ""
        return f"experiment{self.experiment}-width{self.width:g}-n{self.n}-{self.name}{levels}"

    @property
    def grid(self) -> Grid:
        return Grid((self.n, self.n))

    @property
    def radius(self) -> float:
        return self.width if self.experiment < 3 else round(6 * self.width, 12)

    @property
    def problem(self) -> Problem:
        if self.experiment < 3:
            return box_problem(self.width, power=self.experiment == 2)
        return (p_laplacian_problem if self.experiment == 3 else gaussian_problem)(self.width)

    def scheme(self, timed: bool) -> Scheme:
        if self.levels is None:
            return Ptw()
        if self.name == "RR":
            return RR(self.levels)
        u0 = self.grid.sample(self.problem.initial)
        return FFT(
            self.levels,
            span=(u0.min(), u0.max()),
            interpolate=self.experiment < 4 or self.name == "FFT10",
            padding=_PADDING[self.name] if timed else "fast",
        )

    def run(
        self, dt: float, timed: bool, callback: Callable[[float, Field], None] | None = None
    ) -> Field:
        """The final field: on one thread by the general algorithm if `timed`, else the fast way."""
        options: dict[str, Any] = {"threads": 1, "shortcuts": False} if timed else {}
        stepper = Euler(dt, reaction_time="end")
        # The paper knowingly takes steps beyond the limit.
        with warnings.catch_warnings(action="ignore", category=StabilityWarning):
            scheme = self.scheme(timed)
            return final_field(self.problem, self.grid, scheme, stepper, callback, **options)

    def pairs(self, rows: int | None = None) -> int:
        """The pairs of cells within reach of each other, in the grid or a strip of its rows."""
        reach = round(self.radius * self.n)

        def along(count: int) -> int:
            within = min(reach, count - 1)
            return count * (2 * within + 1) - within * (within + 1)

        return along(rows or self.n) * along(self.n)


def time_steps(experiment: int) -> tuple[float, ...]:
    """Experiment 3 diverges at 0.1."""
    return (0.01, REFERENCE_DT) if experiment == 3 else (0.1, 0.01, 0.001)


def timed_setups(experiment: int, full: bool) -> list[Setup]:
    """The sweep of Experiment 1, 2 or 3."""
    widths: tuple[float, ...] = (0.02, 0.05, 0.1, 0.2, 0.3)
    if experiment == 3:
        widths = (0.01, 0.02, 0.03, 0.04, 0.05) if full else (0.01, 0.03, 0.05)
    slices = 150 if experiment == 3 else 10
    levels = {"Ptw": None, "RR": 500, "FFT": slices, "FFTO": slices}
    sweep = itertools.product((100, 200, 300) if full else (100,), widths, TIMED_SCHEMES)
    return [Setup(experiment, width, n, name, levels[name]) for n, width, name in sweep]


def table_cells(published: list[Record], experiment: int, full: bool) -> list[Record]:
    """The cells of Experiment 4 or 5. Table 3 gains the FFT column that the paper lacks."""
    if experiment == 4:
        return [cell for cell in published if cell["table"] < 3 and (full or cell["n"] == 100)]
    cells = [cell for cell in published if cell["table"] == 3 and (full or cell["n"] <= 400)]
    added = [
        cell | {"scheme": "FFT", "published": None} for cell in cells if cell["scheme"] == "RR"
    ]
    return cells + added
