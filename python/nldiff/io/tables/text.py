"""From the bytes of a text table to rows of cells: encodings, line ends, comments, separators."""

import codecs
import csv
import re
from typing import NamedTuple, TypeVar

_T = TypeVar("_T")
# A table's form is judged from at most this many of its last rows.
_SAMPLE_ROWS = 50
# An encoding without a byte-order mark is judged from this many of the first bytes.
_SAMPLE_BYTES = 200
# A message quotes at most this many characters of a row or a cell.
QUOTED_LENGTH = 40

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A spreadsheet's #N/A or #REF! starts a row of data, and a bare # names an index column.
_COMMENT = re.compile(r"\s*(#(?![,;]|N/A|[A-Z/0_]+[!?]|#*\s*[,;\t])|%(?![,;\t])|//|!|```)")
_TRAILING_COMMENT = re.compile(r' #( [^"]*)?$')
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x19]")
_QUOTED = re.compile(r'"[^"]*"')


class Row(NamedTuple):
    line: int
    cells: list[str]

    def quote(self) -> str:
        """The start of the row, for a message."""
        return repr(" ".join(self.cells)[:QUOTED_LENGTH])


def last_rows(rows: list[_T]) -> list[_T]:
    """A sample from the later half of a table, which holds data whatever stands above it."""
    return rows[max(len(rows) // 2, len(rows) - _SAMPLE_ROWS) :]


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text of a file, by its byte-order mark where it has one."""
    named = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    # Without a mark, UTF-16 shows by the zero in every second byte.
    start = data[:_SAMPLE_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if named is None and abs(even - odd) * 3 > len(start):
        named = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = data.decode(named or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'") from None
    except UnicodeError as error:
        if named is not None:
            raise ValueError(f"it is not {named} text ({error}); give its encoding=") from None
        # Code pages agree on the characters of numbers, and labels are not returned.
        text = data.decode("cp1252", errors="replace")
    if _NOT_TEXT.search(text):
        raise ValueError(
            "it is neither a text table nor a .npy, PNG, JPEG, TIFF, NIfTI or result file"
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The separator that most of the last rows use."""
    sample = [_QUOTED.sub("0", line) for line in last_rows(lines)]

    def usual(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    for delimiter, pattern in ((";", ";"), ("|", r"\|"), ("\t", r"(?<![,\t])\t+(?![,\t])")):
        if usual(pattern):
            # Tabs that only indent or align a table do not mark empty cells.
            aligned = len({line.count("\t") for line in sample}) > 1 or usual(r"\d  +[-\d]")
            return " " if aligned and delimiter == "\t" else delimiter
    # Where spaces part the numbers, as in "1,5 2,5", the commas lie within them.
    spaced = all(
        re.fullmatch(r"(?>[^ ,]+(,[^ ,]+)? +)+[^ ,]+(,[^ ,]+)?", line.strip())
        and not re.search(r"\d:\d|[^\W\d_]{4}", line)
        for line in sample
    )
    commas = any("," in line for line in sample)
    return "," if commas and decimal != "," and not spaced else " "


def _cells(line: str, number: int, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip(" ")
    if '"' not in line:
        cells = re.split(" +", line) if delimiter == " " else line.split(delimiter)
    else:
        try:
            (cells,) = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        except csv.Error as error:
            raise ValueError(f"line {number} cannot be split into cells: {error}") from None
    return [cell.strip() for cell in cells]


def split_rows(text: str, delimiter: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and the separator of their cells."""
    lines: list[tuple[int, str]] = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if not lines and (declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\s]*', line, re.I)):
            delimiter = delimiter or declared[1]
        elif line.strip(" \xa0\f") and not _COMMENT.match(line):
            line = _TRAILING_COMMENT.sub("", line) if "#" in line else line
            previous = lines[-1][1] if lines else ""
            # A spreadsheet quotes a label that has a line break in it.
            if previous.count('"') % 2 and line.count('"') % 2 and line.lstrip()[0].isalpha():
                lines[-1] = (lines[-1][0], f"{previous} {line}")
            else:
                lines.append((number, line))
    delimiter = delimiter or _find_delimiter([line for _, line in lines if line.strip()], decimal)
    if delimiter != "\t":
        lines = [(number, line) for number, line in lines if line.strip()]
    return [Row(number, _cells(line, number, delimiter)) for number, line in lines], delimiter
