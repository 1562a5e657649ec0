"""Esri ASCII grids. GDAL interprets the header and the sidecar files, such as the .prj.

The cells are not left to GDAL. It takes a mistyped one for 0, ignores those beyond the declared
number, and knows none of the encodings and separators that editors and spreadsheets save.
"""

import contextlib
import dataclasses
import math
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._support import checks
from ..._support.limits import require_memory
from ..._support.types import Float64
from ...grid import Grid
from ..tables.numerals import is_number, is_word
from ..tables.table import TableOptions, read_rows, require_table_room
from ..tables.text import decode
from .gdal import band_gaps, holds_no_data, open_raster, siblings
from .geotiff import calibrated
from .sheet import Sheet, require_room

_HEADER_BYTES = 8192
# An entry of the header: a key and a value, with whatever separates or quotes them.
_ENTRY = re.compile(
    r"""[\s"',;|]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?)
    [\s"',;|:=]+ ([^\s"',;|]+(?:,\d[^\s"',;|]*)?) [\s"',;|]*""",
    re.IGNORECASE | re.VERBOSE,
)
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)?")
_BLANK = re.compile(r"\s|\Z")
# The cells are parsed in pieces of this many characters, since each is a Python string for a while.
_PIECE = 2**20
# GDAL holds a grid of whole numbers as int32, and then compares them exactly.
_INT32_LIMIT = 2**31


def _header(text: str) -> tuple[dict[str, str], int]:
    """The header's values by lower-case key, and the place in the text where the cells begin."""
    entries: dict[str, str] = {}
    end = 0
    for line in _LINE.finditer(text, 0, _HEADER_BYTES):
        position, words = line.start(), line[0].split()
        while entry := _ENTRY.match(text, position, line.end()):
            key, value = entry[1].lower(), entry[2]
            key = "nodata_value" if key == "nodata" else key
            if entries.setdefault(key, value) != value:
                entries[key] += f" and {value}"
            end = position = entry.end()
        # Some programs add entries of their own, such as "byteorder LSBFIRST".
        if end == line.start() and len(words) == 2 and len(words[0]) > 4 and is_word(words[0]):
            end = line.end() if entries else end
    return entries, end


def _start(path: Path, encoding: str | None) -> str:
    with path.open("rb") as file:
        data = file.read(_HEADER_BYTES)
    # The last character may be cut in two, and none has more than four bytes.
    for cut in range(4):
        with contextlib.suppress(ValueError):
            return decode(data[: len(data) - cut], encoding)
    return ""


def is_esri(path: Path, encoding: str | None = None) -> bool:
    """Whether a file declares its rows and columns as an Esri grid does."""
    entries, _ = _header(_start(path, encoding))
    return all(entries.get(key, "")[:1].isdigit() for key in ("ncols", "nrows"))


def _number(entries: dict[str, str], key: str) -> float:
    with contextlib.suppress(ValueError):
        if is_number(entries[key]):
            return float(entries[key].replace(",", "."))
    raise ValueError(f"its header gives {key} as {entries[key]!r}; write one number there")


def _shape(entries: dict[str, str]) -> tuple[int, int]:
    rows, columns = (_number(entries, key) for key in ("nrows", "ncols"))
    if not all(count >= 1 and count.is_integer() for count in (rows, columns)):
        raise ValueError(f"its header declares {rows:g} rows of {columns:g} cells; export it again")
    require_room((int(rows), int(columns)), itemsize=8)
    return int(rows), int(columns)


def _place(entries: dict[str, str]) -> dict[str, float]:
    """The entries that give the corner and the size of the cells."""
    point = "center" if "xllcenter" in entries and "xllcorner" not in entries else "corner"
    sizes = ("dx", "dy") if "dx" in entries and "cellsize" not in entries else ("cellsize",)
    place = {}
    for key in (f"xll{point}", f"yll{point}", *sizes):
        if key not in entries:
            raise ValueError(f"its header has no {key}, so its place is not known; add that line")
        check = checks.positive if key in sizes else checks.number
        place[key] = check(f"its {key}", _number(entries, key))
    return place


@contextlib.contextmanager
def _open(path: Path, shape: tuple[int, int], place: dict[str, float]) -> Iterator[Any]:
    """GDAL's view of the header and the sidecar files, from a tidy copy without the cells."""
    endings = {f"{path.stem}.prj": ".prj", f"{path.name}.aux.xml": ".asc.aux.xml"}
    endings[f"{path.name}.msk"] = ".asc.msk"
    endings = {name.lower(): ending for name, ending in endings.items()}
    header = {"ncols": shape[1], "nrows": shape[0], **place}
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "grid.asc")
        copy.write_text("".join(f"{key} {value!r}\n" for key, value in header.items()) + "0 0\n")
        for sidecar in filter(Path.is_file, siblings(path)):
            if (ending := endings.get(sidecar.name.lower())) == ".prj":
                copy.with_suffix(ending).write_text(decode(sidecar.read_bytes()).strip(), "utf-8")
            elif ending:
                shutil.copyfile(sidecar, copy.with_suffix(ending))
        with open_raster(copy, "AAIGrid", DATATYPE="Float64") as dataset:
            yield dataset


def open_esri(path: Path) -> contextlib.AbstractContextManager[Any]:
    """A rasterio dataset with all that an Esri grid says of itself, but without its cells."""
    entries, _ = _header(_start(path, None))
    return _open(path, _shape(entries), _place(entries))


def locate_esri(path: Path) -> Sheet:
    with open_esri(path) as dataset:
        return Sheet.of(dataset)


def _plain_cells(body: str, options: TableOptions) -> Float64 | None:
    """The numbers between blanks, however they are broken into lines; None if there is more."""
    if options.delimiter not in (None, " ", "\t") or "_" in body:
        return None
    # With both marks about, one of them groups thousands.
    if "." in body and (options.decimal == "," or "," in body):
        return None
    pieces, start = [np.empty(0)], 0
    while start < len(body):
        end = next(_BLANK.finditer(body, min(start + _PIECE, len(body)))).end()
        piece = body[start:end]
        # The format has no groups of thousands, and GDAL takes a comma for the decimal mark.
        piece = piece if options.decimal == "." else piece.replace(",", ".")
        try:
            pieces.append(np.array(piece.split(), np.float64))
        except ValueError:
            return None
        if (infinite := np.isinf(pieces[-1]).sum()) and infinite > piece.lower().count("inf"):
            return None
        start = end
    return np.concatenate(pieces)


def _cells(path: Path, options: TableOptions) -> tuple[Float64, dict[str, str]]:
    """The numbers in the declared shape, and the header."""
    rows, columns = _shape(_header(_start(path, options.encoding))[0])
    size = path.stat().st_size
    require_memory(2 * size + 16 * rows * columns, "reading it as text", "save it as a GeoTIFF")
    text = decode(path.read_bytes(), options.encoding)
    entries, end = _header(text)
    # Empty lines stand in for the header, so that a message counts lines as an editor does.
    text = "\n" * len(re.findall(r"\r\n|\r|\n", text[:end])) + text[end:]
    if not is_number(marker := entries.get("nodata_value", "0")):
        text = re.sub(rf"(?<![^\s;]){re.escape(marker)}(?![^\s;])", "nan", text)
    values = _plain_cells(text, options)
    if values is None or (values.size not in (0, rows * columns) and re.search(r"[,\t]", text)):
        require_table_room(size)
        has_index = bool(options.index_column)
        values = read_rows(text, dataclasses.replace(options, header=0, index_column=has_index))
    declared = f"its header declares {rows} rows of {columns} cells"
    if values.size != rows * columns:
        raise ValueError(f"{declared}, but it holds {values.size} cells in all; export it again")
    first = re.search(r"\S[^\r\n]*", text)
    width = values.shape[1] if values.ndim == 2 else len(first[0].split(None, rows)) if first else 0
    if 1 < rows == width != columns > 1:
        checks.warn(
            f"{path}: {declared}, and was followed, but its lines have {rows} cells; "
            "check that ncols and nrows are not swapped",
            UserWarning,
        )
    return values.reshape(rows, columns), entries


def _mark_gaps(values: Float64, entries: dict[str, str], dataset: Any) -> None:
    # The copy of the header has no no-data value, so the dataset's is that of a sidecar file.
    markers = [] if dataset.nodata is None else [dataset.nodata]
    if is_number(entries.get("nodata_value", "")):
        markers.append(_number(entries, "nodata_value"))
    for marker in markers:
        gaps = holds_no_data(values, marker)
        if abs(marker) <= _INT32_LIMIT:
            near = values[gaps]
            gaps[gaps] = (near == marker) | (near != np.floor(near))
        values[gaps] = math.nan
    if dataset.nodata is None and (masked := band_gaps(dataset, 0)) is not None:
        values[masked] = math.nan


def read_stored_esri(path: Path, options: TableOptions) -> Float64:
    """The stored values, with rows along axis 0 and NaN in the gaps."""
    values, entries = _cells(path, options)
    anywhere = {"xllcorner": 0.0, "yllcorner": 0.0, "cellsize": 1.0}
    with _open(path, (len(values), values.shape[1]), anywhere) as dataset:
        _mark_gaps(values, entries, dataset)
    return values


def read_esri(path: Path) -> tuple[Float64, Grid]:
    values, entries = _cells(path, TableOptions())
    with open_esri(path) as dataset:
        _mark_gaps(values, entries, dataset)
        sheet = Sheet.of(dataset)
        if sheet.crs is None and Path(dataset.name).with_suffix(".prj").exists():
            checks.warn(f"{path} has no CRS, since its .prj file cannot be read", UserWarning)
        return calibrated(sheet.field(values), dataset.scales[0], dataset.offsets[0]), sheet.grid()
