"""Numbers as tables spell them: decimal commas, groups of thousands, marks for missing data."""

import math
import re

import numpy as np

from ..._support.types import Float64
from .text import QUOTED_LENGTH, Row

_MISSING = frozenset(("", "na", "n/a", "#n/a", "<na>", "null", "none", "nan"))
_TRUTH = {"true": 1.0, "false": 0.0}
# This table turns typographic signs, marks and spaces into their ASCII forms.
_PLAIN = str.maketrans("−–－＋．，\xa0\u202f\u2009’", "---+.,   '")
# A cell with a decimal number in it is a word only if it has more letters than this.
_MOST_STRAY_LETTERS = 6
_DATE_OR_TIME = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}|\d{1,2}:\d\d")


def _pattern(decimal: str, other: str) -> re.Pattern[str]:
    """A number with this decimal mark. The `other` mark, a space or ' may group thousands."""
    grouped = rf"(?!0)\d{{1,3}}(?P<gap>[{other} '])\d{{3}}((?P=gap)\d{{3}})*"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(({digits})([ed][+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _value(cell: str, decimal: str) -> float | None:
    """The cell's number, NaN if it is missing, or None if it is no number with this mark."""
    cell = cell.translate(_PLAIN).lower()
    if cell in _MISSING:
        return math.nan
    if not (match := _NUMBER[decimal].fullmatch(cell)):
        return _TRUTH.get(cell)
    try:
        return float(cell.replace(match["gap"] or " ", "").replace(",", ".").replace("d", "e"))
    except ValueError:  # The pattern ignores case, so it lets through look-alikes such as "ınf".
        return None


def is_number(cell: str) -> bool:
    return not is_missing(cell) and any(_value(cell, mark) is not None for mark in ".,")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_word(cell: str) -> bool:
    """Whether a cell is a name or a date, and so neither data nor a mistyped number."""
    if is_missing(cell) or is_number(cell) or (cell.startswith("#") and cell[-1] in "!?"):
        return False
    if _DATE_OR_TIME.match(cell):
        return True
    if re.search(r"\d[.,]\d", cell):
        return len(re.findall(r"[^\W\d_]", cell)) > _MOST_STRAY_LETTERS
    return not re.match(r"\W*\d", cell) or bool(re.search(r"[^\W\d_]{3}|/[^\W\d]", cell))


def find_decimal(rows: list[Row], delimiter: str) -> str:
    """The decimal mark, from the first cell that can be read in only one way."""
    if delimiter != ";" and not any("," in "".join(row.cells) for row in rows):
        return "."
    doubtful: dict[str, tuple[int, str]] = {}
    has_whole_numbers = False
    for line, cells in rows:
        for cell in cells:
            marks = [mark for mark in ".," if _value(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and ("," in cell or "." in cell):
                doubtful.setdefault("," if "," in cell else ".", (line, cell))
            has_whole_numbers |= cell.isdigit()
    if not doubtful:
        return "."
    # Semicolons go with decimal commas; and where every number has a mark, it is a decimal one.
    if len(doubtful) == 1 and delimiter == ";" and ("," in doubtful or not has_whole_numbers):
        return next(iter(doubtful))
    line, cell = next(iter(doubtful.values()))
    raise ValueError(
        f"in {cell!r} on line {line} the mark may set off decimals or thousands; "
        "say which is the decimal mark with decimal=',' or decimal='.'"
    )


def _parse_cell(cell: str, decimal: str, line: int, column: int) -> float:
    value = _value(cell, decimal)
    where = f"line {line}, column {column} holds {cell[:QUOTED_LENGTH]!r}"
    if value is None:
        cause = f" with {decimal!r} as the decimal mark" if is_number(cell) else ""
        raise ValueError(
            f"{where}, which is not a number{cause}; correct it, write NaN for missing data, "
            "put # before a line of text, or leave labels out with header= and index_column="
        )
    if math.isinf(value) and "inf" not in cell.lower():
        raise ValueError(f"{where}, which is too large for float64; choose other units")
    return value


def parse_rows(rows: list[Row], decimal: str, first_column: int) -> Float64:
    """The values of equally long rows, from a column on."""
    values = np.empty((len(rows), len(rows[0].cells) - first_column))
    for target, (line, cells) in zip(values, rows, strict=True):
        numerals = cells[first_column:]
        # Most rows need only float(), which is far quicker but also takes 1_0 and 1e999.
        if decimal == "." and "_" not in "".join(numerals):
            try:
                target[:] = list(map(float, numerals))
            except ValueError:
                pass
            else:
                if not np.isinf(target).any():
                    continue
        columns = enumerate(numerals, first_column + 1)
        target[:] = [_parse_cell(cell, decimal, line, column) for column, cell in columns]
    return values
