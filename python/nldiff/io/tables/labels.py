"""Tells a table's titles, column names and row labels from its data."""

import re
import warnings

import numpy as np

from .numerals import is_missing, is_number, is_word
from .text import Row, last_rows

_INDEX_NAMES = frozenset(("", "#", "index", "idx", "id", "row", "no", "no.", "nr", "unnamed: 0"))
_COORDINATE = re.compile(r"([xyzt]|time|lat|lon|latitude|longitude|position|distance)\b", re.I)
# A counter of at least this length, by its first entry, is taken for likely or possible labels.
# One that starts at 1 must be longer, since data often run 1, 2, 3.
_LIKELY_COUNTER = {"0": 2, "1": 3}
_POSSIBLE_COUNTER = {"0": 3, "1": 5}


def _doubt(message: str, likely: bool) -> None:
    """Refuse where the other reading is likely; where it is only possible, say so and go on."""
    if likely:
        raise ValueError(message)
    warnings.warn(f"a table was read in its likelier sense, but {message}", stacklevel=2)


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def _is_counter(cells: list[str]) -> bool:
    """Whether the cells run 0, 1, 2, … or 1, 2, 3, …"""
    start = int(cells[:1] == ["1"])
    return bool(cells) and all(cell == str(k) for k, cell in enumerate(cells, start))


def count_header_rows(rows: list[Row]) -> int:
    """The number of leading rows that are titles, notes or column names."""
    filled = [row.cells for row in rows if any(row.cells)]
    width = max(map(filled_width, last_rows(filled)))
    has_labels = is_word(filled[-1][0])
    count = 0
    for index, (_, cells) in enumerate(rows):
        words = sum(map(is_word, cells))
        others = sum(not is_missing(cell) for cell in cells) - words
        may_be_data = has_labels and words == 1 and len(cells) == len(filled[-1]) > 1
        if not any(cells):
            continue
        if may_be_data and is_word(cells[0]):
            # This may be a title or a row with gaps. It is a title only if column names follow.
            if filled_width(cells) == width:
                break
        elif words > others or (is_word(cells[0]) and filled_width(cells) != width):
            count = index + 1
        else:
            break
    if count:
        _check_names(rows[count - 1], width, has_labels, is_first=count == 1)
    return count


def _check_names(row: Row, width: int, has_labels: bool, is_first: bool) -> None:
    """Question the row just above the data, if it could be data with words in it."""
    parts = row.cells[0].split() if len(row.cells) == 1 else row.cells
    numbers = [part for part in parts if is_number(part)]
    fits = filled_width(row.cells) == width or len(numbers) >= width - has_labels
    if numbers and fits and len(parts) <= width + 1 and parts[0].lower() != "nodata_value":
        _doubt(
            f"line {row.line} ({row.quote()}) may be a header or mistyped data; "
            "correct it, or say with header= how many rows stand above the data",
            likely=not is_first or not all(map(str.isdigit, numbers)),
        )


def has_numbered_header(rows: list[Row]) -> bool:
    """Whether the first row numbers the columns, as a data frame without names does."""
    (line, first), rest = rows[0], [row.cells for row in rows[1:]]
    if not rest:
        return False
    labels = [cells[0] for cells in rest]
    question = f"line {line} may label the columns; say header=1 if it does, or header=0 if not"
    if len(first) == 1:
        if first == ["0"] and all("." in label for label in labels):
            _doubt(question, likely=False)
    elif not is_number(first[0]) and all(map(is_number, first[1:])):
        if _is_counter(first[1:]) and (_is_counter(labels) or all(map(is_word, labels))):
            if first[0].lower() in _INDEX_NAMES:
                return True
            _doubt_counter(first[1:], [cells[1:] for cells in rest], question)
        # Coordinates along both edges leave only the corner without a number.
        if is_word(first[0]) != is_word(labels[0]) and not is_missing(first[0]):
            raise ValueError(f"{first[0]!r} is not a number: correct it, or else {question}")
        if not first[0] and all(map(all, rest)):
            _doubt(question, likely=_is_monotonic(first[1:]) and _is_monotonic(labels))
    elif _is_counter(first):
        _doubt_counter(first, rest, question)
    return False


def _is_monotonic(cells: list[str]) -> bool:
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return bool(np.all(values[1:] > values[:-1]) or np.all(values[1:] < values[:-1]))


def _doubt_counter(counter: list[str], others: list[list[str]], question: str) -> None:
    """Question a line that counts up: it may be labels, above all as the only whole numbers."""
    alone = not any(cell.lstrip("-").isdigit() for cells in others for cell in cells)
    if alone and len(counter) >= _LIKELY_COUNTER[counter[0]]:
        _doubt(question, likely=True)
    elif len(counter) >= _POSSIBLE_COUNTER[counter[0]] and not all(map(_is_monotonic, others)):
        _doubt(question, likely=False)


def has_index(rows: list[Row], names: list[str]) -> bool:
    """Whether the first column labels the rows. `names` are the cells of the header's last row."""
    first = [row.cells[0] for row in rows]
    width = len(rows[0].cells)
    if width < 2:
        return False
    if all(map(is_word, first)) and (len(rows) > 1 or names):
        if re.fullmatch(r"(grand )?total|sum|mean|average", first[-1], re.IGNORECASE):
            raise ValueError(
                f"line {rows[-1].line} ({first[-1]!r}) seems to sum up the others; "
                "put # before it, or say index_column=True to read it as data"
            )
        return True
    question = (
        "the first column may label the rows; say index_column=True if it does, "
        "or index_column=False if it is data"
    )
    # R writes no name above its row names.
    if (
        _is_counter(first)
        and len(names) == width - 1
        and all(map(is_word, names))
        and len(rows) > 1
    ):
        return True
    if len(names) >= width:
        if names[0].lower() in _INDEX_NAMES and (names[0] or _is_monotonic(first)):
            return all(names[1:width]) or _is_counter(first)
        located = [bool(_COORDINATE.match(name)) for name in names[:width]]
        if located[0] and not all(located) and len(rows) > 1:
            _doubt(f"{names[0]!r} names a coordinate, so {question}", likely=True)
    if _is_counter(first):
        columns = zip(*(row.cells[1:] for row in rows), strict=True)
        _doubt_counter(first, [list(column) for column in columns], question)
    return False


def check_split_decimals(rows: list[Row], names: list[str]) -> None:
    """Question two columns of whole numbers that could be one column with decimal commas."""
    pairs = [row.cells for row in rows if len(row.cells) > 1]
    if len(names) == 2 or not pairs:
        return
    if all(re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", ",".join(cells)) for cells in pairs):
        likely = len(pairs) < len(rows) or len(names) == 1
        likely |= any(a == "-0" or len(b) > (1 if b[0] == "0" else len(a)) for a, b in pairs)
        if likely or len(rows) > 2:
            _doubt(
                f"{','.join(pairs[0])!r} may be one number with a decimal comma, or two numbers; "
                "say decimal=',' for one, or delimiter=',' for two",
                likely,
            )
