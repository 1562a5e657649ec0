"""Reads the block of numbers in a text table."""

import re
from collections import Counter
from dataclasses import dataclass

from ..._support import checks
from ..._support.limits import require_memory
from ..._support.types import Float64
from . import labels
from .numerals import find_decimal, parse_rows
from .text import Row, decode, split_rows

# Each cell of a table is a Python string for a while.
_BYTES_PER_TABLE_BYTE = 24


@dataclass(frozen=True)
class TableOptions:
    """What the reader would otherwise infer; see `read_field`."""

    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    index_column: bool | None = None
    keep_empty: bool | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            checks.choice("delimiter", self.delimiter, (",", ";", "\t", " ", "|", ":"))
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.header is not None:
            checks.integer("header", self.header, 0)
        for name in ("index_column", "keep_empty"):
            if getattr(self, name) is not None:
                checks.flag(name, getattr(self, name))
        if not isinstance(self.encoding, str | None):
            raise TypeError(f"encoding must be a name such as 'utf-8', got {self.encoding!r}")


def _rectangle(rows: list[Row], names: list[str], keep_empty: bool | None) -> list[Row]:
    """Rows of one length, without the empty rows and columns that only frame the data."""
    filled = [row for row in rows if any(row.cells)]
    width = max(labels.filled_width(row.cells) for row in filled)
    for line, cells in filled:
        if len(cells) < width:
            usual = Counter(len(row.cells) for row in filled).most_common(1)[0][0]
            odd = next((row for row in filled if len(row.cells) != usual), Row(line, cells))
            raise ValueError(
                f"line {odd.line} has {len(odd.cells)} cells ({odd.quote()}), but "
                f"other rows have {usual}; complete it, put # before a line of text, "
                "or give delimiter= and decimal="
            )
    full = min(len(row.cells) for row in filled)
    if keep_empty:
        return [Row(line, (cells + [""] * full)[:full]) for line, cells in rows]
    # An empty column that has a name is missing data.
    width = min(max(width, labels.filled_width(names)), full)
    start = min(next(k for k, cell in enumerate(row.cells) if cell) for row in filled)
    start = 0 if any(names[:start]) else start
    block = [Row(line, cells[start:width]) for line, cells in filled]
    has_frame = len(filled) < len(rows) or width - start < full
    has_gaps = not all(all(row.cells) for row in block)
    # A lone column cannot tell an empty row from an empty cell.
    if keep_empty is None and ((has_frame and has_gaps) or (full == 1 and has_frame)):
        raise ValueError(
            "it has wholly empty rows or columns, which may be spacing or missing data; "
            "say keep_empty=True to read them as NaN, or keep_empty=False to leave them out"
        )
    del names[:start]
    return block


def require_table_room(size: int) -> None:
    """Refuse a table of this many bytes if it cannot be read in the memory there is."""
    require_memory(_BYTES_PER_TABLE_BYTE * size, "reading it as text", "save it as .npy or TIFF")


def read_table(data: bytes, options: TableOptions) -> Float64:
    """The numbers of a table, with rows along axis 0. One row or one column gives one axis."""
    return without_lone_axis(read_rows(decode(data, options.encoding), options))


def without_lone_axis(values: Float64) -> Float64:
    return values.ravel() if 1 in values.shape else values


def read_rows(text: str, options: TableOptions) -> Float64:
    """The numbers of a table, on two axes."""
    rows, delimiter = split_rows(text, options.delimiter, options.decimal)
    filled = [index for index, row in enumerate(rows) if any(row.cells)]
    if not filled:
        raise ValueError("it is empty")
    if options.header is not None:
        count = [0, *(index + 1 for index in filled)][min(options.header, len(filled))]
    else:
        count = labels.count_header_rows(rows)
        body = [index for index in filled if index >= count]
        named = labels.filled_width(rows[count - 1].cells) if count else 0
        is_bare = bool(body) and len(rows[body[0]].cells) != named
        if is_bare and labels.has_numbered_header([rows[index] for index in body]):
            count = body[0] + 1
    if count > filled[-1]:
        raise ValueError("it has no row of numbers; check the export, or give delimiter=")
    names = list(rows[count - 1].cells) if count else []
    is_settled = options.delimiter or options.decimal or re.match(r'"?sep=', text, re.IGNORECASE)
    if delimiter == "," and not is_settled and not re.search(r"\d, +\d", text):
        labels.check_split_decimals(rows[count:], names)
    block = _rectangle(rows[count:], names, options.keep_empty)
    has_index = (
        labels.has_index(block, names) if options.index_column is None else options.index_column
    )
    if has_index and len(block[0].cells) == 1:
        raise ValueError("it has one column, so index_column=True leaves no data")
    first = int(has_index)
    decimal = options.decimal or find_decimal([Row(n, c[first:]) for n, c in block], delimiter)
    return parse_rows(block, decimal, first)
