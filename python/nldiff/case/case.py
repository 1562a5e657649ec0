"""A case file: a whole problem, written as data."""

import functools
import json
import math
import os
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .._support import checks
from .._support.types import Coords, Field, Float64, Mask, Reaction
from ..boundary import Dirichlet
from ..grid import Grid
from ..io.tables.text import decode
from ..operator import Convolution, Operator
from ..steppers import Stepper
from ..steppers.loop import save_times, stop_times
from .expression import Expression
from .fields import SOURCE_KEYS, Inputs, Scope
from .kinds import SPATIAL, STEPPER, build, build_boundary
from .operator import OperatorSection, mask_table, term_tables
from .table import CaseError, Table, differences, parse

MAX_BYTES = 2**20
MAX_FRAMES = 10**6
ALL_ROWS = slice(None)
_Convolve = Callable[[Field, float], Field]
_SECTIONS = ("grid", "operator", "initial", "reaction", "time", "parameters", "fields")
_THREADS_KEY = re.compile(r"operator(\[\d+\])?\.threads")
_TIME_KEYS = ("end", "save_every", "save_at", "stops", "stepper")


class Case:
    """A checked case. Its fields are made on demand, for any range of rows along axis 0."""

    def __init__(self, text: str, folder: Path) -> None:
        self.text = text
        root = parse(text).allow(_SECTIONS)
        terms = term_tables(root)
        initial = root.table("initial", required=True).allow((*SOURCE_KEYS, "dtype"))
        time = root.table("time", required=True).allow(_TIME_KEYS)
        mask = mask_table(terms)
        fields = root.table("fields")

        self.inputs = Inputs(folder)
        sources = [initial, *([mask] if mask else []), *map(fields.table, fields.entries)]
        self.grid = _grid(root.table("grid"), sources, self.inputs)
        self._scope = scope = Scope(self.grid, self.inputs, root.table("parameters"), fields)

        self._initial = scope.source(initial)
        with initial.blame():
            dtype = checks.choice("dtype", initial.get("dtype", "float64"), ("float64", "float32"))
        self.dtype = np.dtype(dtype)
        self._mask = scope.source(mask) if mask else None
        self.operator_section = OperatorSection(terms, scope)

        self._reaction: Expression | None = None
        if "reaction" in root:
            self._read_reaction(root.table("reaction").allow(("expression", "kernels", "boundary")))

        with time.blame():
            self.t_end = checks.at_least("end", time.get("end"), 0.0)
            self.times = _times(time, self.t_end)
            self.stops = stop_times(time.get("stops", None), self.t_end)
        stepper = time.get("stepper", "adaptive")
        self.stepper: Stepper = build("time.stepper", stepper, STEPPER, scope)

    @property
    def has_mask(self) -> bool:
        return self._mask is not None

    def mask(self, rows: slice = ALL_ROWS) -> Mask | None:
        return None if self._mask is None else self._scope.sample(self._mask, rows, np.dtype(bool))

    def initial(self, rows: slice = ALL_ROWS) -> Field:
        u = self._scope.sample(self._initial, rows, self.dtype)
        bad = ~np.isfinite(u)
        if bad.any() and (mask := self.mask(rows)) is not None:
            bad &= mask
        if bad.any():
            local = checks.first_index(bad)
            index = (local[0] + rows.indices(self.grid.shape[0])[0], *local[1:])
            raise CaseError(
                f"the initial field is {u[local]} at index {index}; "
                "make it finite, or leave such cells out with operator.mask"
            )
        return u

    def operator(self, threads: int | None = None) -> Operator:
        """The operator on the whole grid. `threads` overrides the case's own number."""
        return self.operator_section.operator(self.mask(), threads)

    def reaction(
        self,
        rows: slice = ALL_ROWS,
        *,
        threads: int | None = None,
        convolution: Callable[..., _Convolve] | None = None,
    ) -> Reaction | None:
        """f(t, x, u) on these rows.

        For a part of the grid, `convolution(spatial, boundary=...)` must give what acts like a
        `Convolution` with the case's mask on those rows.
        """
        expression = self._reaction
        if expression is None:
            return None
        values = self._scope.values(expression.names, rows)
        convolutions = {}
        for name in sorted(expression.names & set(self._kernels.entries)):
            convolution = convolution or functools.partial(
                Convolution,
                self.grid,
                mask=self.mask(),
                threads=threads or self.operator_section.threads,
            )
            with self._kernels.blame(name):
                convolutions[name] = convolution(self._kernels.get(name), boundary=self._sides)

        def timed_reaction(t: float, x: Coords, u: Field) -> Float64:
            operators = {
                name: functools.partial(_convolve, convolve, u.shape, t)
                for name, convolve in convolutions.items()
            }
            return expression({**values, **operators, "t": t, "u": u})

        def autonomous_reaction(t: float, x: Coords, u: Field) -> Float64:
            return timed_reaction(0.0, x, u)

        # A run looks for switches only in a reaction that reads its time.
        moving = any(isinstance(side, Dirichlet) and callable(side.value) for side in self._sides)
        return timed_reaction if "t" in expression.names or moving else autonomous_reaction

    def attributes(self) -> dict[str, str]:
        """What a result records of its case."""
        return {"case": self.text, "case_files": json.dumps(self.inputs.digests())}

    def changes(self, attributes: Mapping[str, Any]) -> list[str]:
        """The keys and files that differ from those that a result records."""
        keys = differences(parse(attributes["case"]).entries, parse(self.text).entries)
        files = differences(json.loads(attributes["case_files"]), self.inputs.digests())
        return [key for key in keys if not _THREADS_KEY.fullmatch(key)] or files

    def _read_reaction(self, table: Table) -> None:
        scope, kernels = self._scope, table.table("kernels")
        self._kernels = Table(kernels.name, {})
        for name, value in kernels.entries.items():
            scope.check_new_name(kernels, name)
            self._kernels.entries[name] = build(kernels.path(name), value, SPATIAL, scope)
        default = self.operator_section.closed_sides
        sides = build_boundary(table, default, scope)
        self._sides = sides if isinstance(sides, tuple) else (sides,) * self.grid.ndim
        variables = ["u", "t", *scope.spatial_names]
        self._reaction = scope.expression(table, "expression", variables, kernels.entries)


def read_case(path: str | os.PathLike[str]) -> Case:
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise CaseError("a case file is TOML text of at most 1 MB, and this is larger")
    try:
        text = decode(data)
    except ValueError:
        raise CaseError("a case file is TOML text, and this is not; save it as UTF-8") from None
    return Case(re.sub(r"\r+\n|\r", "\n", text), Path(path).parent)


def _grid(table: Table, sources: list[Table], inputs: Inputs) -> Grid:
    arguments = dict(table.allow(("shape", "length", "spacing", "origin")).entries)
    if "shape" not in arguments:
        files = [source for source in sources if "file" in source]
        if not files:
            raise CaseError("grid.shape is missing; it may be left out only when a file gives it")
        arguments["shape"] = inputs.read(files[0]).shape
    with table.blame():
        return Grid(**arguments)


def _times(table: Table, end: float) -> Float64:
    """The start, the end, and the times asked for between them."""
    times: Any = table.get("save_at", [])
    if table.one_of("save_every", "save_at", required=False) == "save_every":
        every = checks.positive("save_every", table.get("save_every"))
        if end / every > MAX_FRAMES:
            raise ValueError(
                f"save_every = {every:g} gives {end / every:.3g} frames, but the limit is "
                f"{MAX_FRAMES:,}; save less often"
            )
        # In decimal, as it was typed: the third frame of 0.1 is at 0.3, not 0.30000000000000004.
        top, bottom = Fraction(repr(every)).as_integer_ratio()
        times = [k * top / bottom for k in range(math.ceil(end / every - 1e-9))]
    return np.union1d(save_times(times, end), [0.0, end])


def _convolve(convolve: _Convolve, shape: tuple[int, ...], t: float, values: Field) -> Field:
    return convolve(np.broadcast_to(values, shape), t)
