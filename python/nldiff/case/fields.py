"""The names that a case defines, and the fields that it gives by file, formula or seed."""

import keyword
import math
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._support import checks
from .._support.blocks import row_blocks
from .._support.limits import require_memory
from .._support.types import Mask
from ..grid import Grid
from ..io.results.netcdf import AXES
from .expression import FUNCTIONS, Expression
from .inputs import FILE_KEYS, Inputs
from .table import CaseError, Table

SOURCE_KEYS = ("expression", *FILE_KEYS, "seed")
ALL_ROWS = slice(None)
_RESERVED = {*AXES, "t", "pi", *FUNCTIONS}
# A random float64 is made from this many of the top bits of a 64-bit word.
_SIGNIFICAND_BITS = 53


# A mask, as a function of a range of rows.
Domain: TypeAlias = Callable[[slice], Mask]


@dataclass(frozen=True)
class Source:
    """A field, as a function of a range of rows and of the values there of the names it `needs`."""

    evaluate: Callable[[slice, Mapping[str, Any]], Any]
    needs: Collection[str] = ()


def _noise(seed: int, shape: tuple[int, ...], rows: slice) -> NDArray[Any]:
    """Uniform on [0, 1). The raw stream, unlike Generator's methods, is the same in every NumPy."""
    stream = np.random.PCG64(seed)
    stream.advance(rows.start * math.prod(shape[1:]))
    words = stream.random_raw((rows.stop - rows.start, *shape[1:]))
    return (words >> (64 - _SIGNIFICAND_BITS)) * 2.0**-_SIGNIFICAND_BITS


class Scope:
    """The parameters and named fields that the expressions of a case can use."""

    def __init__(self, grid: Grid, inputs: Inputs, parameters: Table, fields: Table) -> None:
        self.grid, self.inputs = grid, inputs
        self.axes = AXES[: grid.ndim]
        self._parameters: dict[str, float] = {}
        self._fields: dict[str, Source] = {}
        self.unknowns = ["u"]
        for name, value in parameters.entries.items():
            self.check_new_name(parameters, name)
            with parameters.blame():
                self._parameters[name] = checks.number(name, value)
        for name in fields.entries:
            self.check_new_name(fields, name)
            self._fields[name] = self.source(fields.table(name).allow(SOURCE_KEYS))

    @property
    def spatial_names(self) -> list[str]:
        return [*self.axes, *self._fields]

    def add_species(self, table: Table) -> None:
        """Take the keys of a table as the names of the unknowns, in place of u."""
        self.unknowns = []
        for name in table.entries:
            self.check_new_name(table, name)
            self.unknowns.append(name)

    def check_new_name(self, table: Table, name: str) -> None:
        # The parser of expressions normalises names, so others could never be found.
        if not name.isidentifier() or unicodedata.normalize("NFKC", name) != name:
            raise CaseError(f"{table.path(name)!r}: use letters, digits and _ in a name")
        taken = {*_RESERVED, *self.unknowns, *self._parameters, *self._fields}
        if keyword.iskeyword(name) or name in taken:
            raise CaseError(f"{table.path(name)}: the name {name} is taken; choose another")

    def expression(
        self, table: Table, key: str, variables: Collection[str], operators: Collection[str] = ()
    ) -> Expression:
        text = table.get(key)
        with table.blame(key):
            if not isinstance(text, str):
                text = repr(checks.number("a value without quotes", text))
            expression = Expression(text, variables, self._parameters, operators)
            if hidden := sorted(expression.names & set(self._parameters)):
                raise ValueError(
                    f"{hidden[0]} is a variable here; rename the parameter {hidden[0]}"
                )
        return expression

    def source(self, table: Table) -> Source:
        key = table.one_of("expression", "file", "seed")
        if key != "file" and (stray := [name for name in FILE_KEYS if name in table]):
            raise CaseError(f"{table.path(stray[0])} goes only with a file; remove it")
        if key == "expression":
            expression = self.expression(table, key, self.spatial_names)
            return Source(lambda rows, values: expression(values), expression.names)
        if key == "seed":
            with table.blame():
                seed = checks.integer("seed", table.get("seed"), 0)
            return Source(lambda rows, values: _noise(seed, self.grid.shape, rows))
        array = self.inputs.field(table, self.grid)
        return Source(lambda rows, values: array[rows])

    def domain(self, table: Table | None) -> Domain | None:
        """The mask that a table gives as a field, if there is a table."""
        if table is None:
            return None
        source = self.source(table)
        return lambda rows: self.sample(source, rows, np.dtype(bool))

    def values(self, names: Iterable[str], rows: slice) -> dict[str, Any]:
        """The coordinates, and the fields among `names`, on a range of rows."""
        rows = slice(*rows.indices(self.grid.shape[0]))
        needed = set(names) & set(self._fields)
        # A field needs only earlier ones, so one pass backwards finds all that are needed.
        for name in reversed(self._fields):
            if name in needed:
                needed.update(self._fields[name].needs)
        self._require(rows, 8 * len(needed))
        indices = [np.arange(rows.start, rows.stop), *map(np.arange, self.grid.shape[1:])]
        values: dict[str, Any] = dict(zip(self.axes, self.grid._centres(indices), strict=True))
        for name, source in self._fields.items():
            if name in needed:
                values[name] = np.asarray(source.evaluate(rows, values), np.float64)
        return values

    def sample(self, source: Source, rows: slice, dtype: np.dtype[Any]) -> NDArray[Any]:
        """A field on a range of rows. As booleans, it is true where it is neither 0 nor NaN."""
        start, stop, _ = rows.indices(self.grid.shape[0])
        self._require(rows, dtype.itemsize)
        result = np.empty((stop - start, *self.grid.shape[1:]), dtype)
        for block in row_blocks(result.shape):
            part = slice(start + block.start, start + block.stop)
            values = source.evaluate(part, self.values(source.needs, part))
            with np.errstate(over="ignore"):
                result[block] = (values != 0) & ~np.isnan(values) if dtype.kind == "b" else values
        return result

    def _require(self, rows: slice, bytes_per_cell: int) -> None:
        shape = (len(range(self.grid.shape[0])[rows]), *self.grid.shape[1:])
        require_memory(bytes_per_cell * math.prod(shape), f"the grid {shape}", "use fewer cells")
