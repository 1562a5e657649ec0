"""A case file: a whole problem, written as data."""

import functools
import json
import math
import os
import re
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .._support import checks
from .._support.types import Coords, Float64
from ..io.results.time_units import checked_time_units
from ..io.tables.text import decode
from ..steppers import Generations, Stepper
from ..steppers.loop import save_times, stop_times
from ..steppers.steady.search import DEFAULT_RTOL, checked_rtol
from .fields import ALL_ROWS, Scope
from .grid import case_grid
from .inputs import Inputs
from .kinds import STEPPER, build
from .operator import Placement, on_whole_grid
from .reaction import ReactionSection
from .species import SPECIES_KEYS, SpeciesSection, common_dtype, field_tables, species_tables
from .table import CaseError, Table, differences, parse

MAX_BYTES = 2**20
MAX_FRAMES = 10**6
_SECTIONS = ("grid", *SPECIES_KEYS, "species", "time", "parameters", "fields")
_THREADS_KEY = re.compile(r"(.*\.)?operator(s\.\w+)?(\[\d+\])?\.threads")
_TIME_KEYS = ("end", "save_every", "save_at", "stops", "stepper", "units")
_STEADY_KEYS = ("steady", "rtol")


class Case:
    """A checked case. Its fields are made on demand, for any range of rows along axis 0.

    `operator`, `initial` and `reaction` give the arguments of `solve`, so with species they give
    dicts. `names` is empty for a single field.
    """

    def __init__(self, text: str, folder: Path) -> None:
        self.text = text
        root = parse(text).allow(_SECTIONS)
        tables = species_tables(root)
        sources = [source for table in tables.values() for source in field_tables(table)]
        time = root.table("time", required=True).allow((*_TIME_KEYS, *_STEADY_KEYS))
        fields = root.table("fields")

        self.inputs = Inputs(folder)
        sources += map(fields.table, fields.entries)
        self.grid = case_grid(root.table("grid"), sources, self.inputs)
        scope = Scope(self.grid, self.inputs, root.table("parameters"), fields)
        self.names = [name for name in tables if name is not None]
        if self.names:
            scope.add_species(root.table("species"))

        self.dtype = common_dtype(tables.values())
        self.species = [SpeciesSection(name, table, scope) for name, table in tables.items()]
        self._reactions = {
            species.label: ReactionSection(table.table("reaction"), scope, species, self.species)
            for species, table in zip(self.species, tables.values(), strict=True)
            if "reaction" in table
        }

        stepper = time.get("stepper", "adaptive")
        self.stepper: Stepper = build("time.stepper", stepper, STEPPER, scope)
        with time.blame():
            # The tolerance of a steady state; None for a run in time.
            self.steady_rtol = _steady_rtol(time)
            self.t_end = 0.0 if self.steady_rtol else checks.at_least("end", time.get("end"), 0.0)
            units = time.get("units", None)
            self.time_units = None if units is None else checked_time_units("units", units)
            self.times = _times(time, self.t_end)
            self.stops = stop_times(time.get("stops", None), self.t_end)
            frames = "save_every" if "save_every" in time else "save_at"
            landings = {"end": self.times[-1:], frames: self.times, "stops": self.stops}
            for key, times in landings.items():
                self.stepper._check_times(key, times)

    def initial(self, rows: slice = ALL_ROWS) -> Any:
        return self._by_name([species.initial(rows, self.dtype) for species in self.species])

    def operator(self, threads: int | None = None, place: Placement = on_whole_grid) -> Any:
        """The exchange on the whole grid. `threads` overrides the case's own numbers."""
        return self._by_name(
            [
                self.grid
                if section is None
                else place(functools.partial(section.operator, threads=threads), section.mask)
                for section in (species.operator for species in self.species)
            ]
        )

    def reaction(
        self,
        rows: slice = ALL_ROWS,
        *,
        threads: int | None = None,
        place: Placement = on_whole_grid,
    ) -> Any:
        """f(t, x, u) on these rows, or None."""
        if not self._reactions:
            return None
        terms = {name: r.function(rows, threads, place) for name, r in self._reactions.items()}
        # A generation's reaction is the next generation itself, so there "no change" is u.
        keeps = isinstance(self.stepper, Generations)

        def timed_reaction(t: float, x: Coords, u: Any) -> Any:
            if not self.names:
                return terms["u"](t, {"u": u})
            return {
                name: terms[name](t, u) if name in terms else u[name] if keeps else 0.0
                for name in self.names
            }

        def autonomous_reaction(t: float, x: Coords, u: Any) -> Any:
            return timed_reaction(0.0, x, u)

        # A run looks for switches only in a reaction that reads its time.
        timed = any(reaction.reads_time for reaction in self._reactions.values())
        return timed_reaction if timed else autonomous_reaction

    def find_gap(self) -> str | None:
        """What to say of the first field that has gaps where a reaction reads it."""
        return next(filter(None, (r.find_gap() for r in self._reactions.values())), None)

    def attributes(self) -> dict[str, str]:
        """What a result records of its case."""
        recorded = {"case": self.text, "case_files": json.dumps(self.inputs.digests())}
        if maps := self.inputs.map_digests():
            recorded["case_maps"] = json.dumps(maps)
        return recorded

    def changes(self, attributes: Mapping[str, Any]) -> list[str]:
        """The keys and files that differ from those that a result records."""
        before = parse(attributes["case"])
        keys = differences(before.entries, parse(self.text).entries)
        keys = [key for key in keys if not _THREADS_KEY.fullmatch(key)]
        if not keys and list(before.table("species").entries) != self.names:
            return ["the order of the species"]
        keys = keys or differences(json.loads(attributes["case_files"]), self.inputs.digests())
        maps = json.loads(attributes.get("case_maps", "{}"))
        return keys or [
            f"the sidecar files of {name}" for name in differences(maps, self.inputs.map_digests())
        ]

    def _by_name(self, values: list[Any]) -> Any:
        return dict(zip(self.names, values, strict=True)) if self.names else values[0]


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


def _steady_rtol(table: Table) -> float | None:
    if not checks.flag("steady", table.get("steady", False)):
        if "rtol" in table:
            raise CaseError(
                "time.rtol goes with steady = true; a run's tolerance is written as "
                'stepper = { kind = "adaptive", rtol = 1e-6 }'
            )
        return None
    for key in _TIME_KEYS:
        if key in table:
            raise CaseError(f"time.{key} belongs to a run in time; remove it, or steady = true")
    return checked_rtol(table.get("rtol", DEFAULT_RTOL))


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
