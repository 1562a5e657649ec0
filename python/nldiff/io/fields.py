"""Reads a field from a file, whose kind is told by its content rather than its name."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .images.channels import select_channel
from .images.formats import FORMATS, read_image
from .images.picture import Picture
from .local import reading
from .maps.esri import is_esri, read_stored_esri
from .maps.netcdf import SIGNATURES
from .results.netcdf import read_last_field
from .tables.table import TableOptions, read_table, require_table_room, without_lone_axis

_SIGNATURE_BYTES = 8
# Files that begin in these ways cannot be read, and the message says what to do instead.
_FOREIGN = {
    b"PK\x03\x04": "a workbook or an archive; save one sheet as CSV, or one array as .npy",
    b"\xd0\xcf\x11\xe0": "a workbook; save one sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}


def _read(path: Path, options: TableOptions, species: str | None) -> Picture:
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    picture: Picture | None
    if start.startswith(SIGNATURES):
        picture = Picture(read_last_field(path, species), "NetCDF")
    elif species is not None:
        raise ValueError(f"it is no result of nldiff, so it has no species {species!r}; name none")
    else:
        picture = read_image(path, start)
    if picture is not None:
        if given := [name for name, value in vars(options).items() if value is not None]:
            raise ValueError(f"it is a {picture.format} file, and {given[0]}= is for text tables")
        return picture
    for mark, advice in _FOREIGN.items():
        if start.startswith(mark):
            raise ValueError(f"it is {advice}")
    if is_esri(path, options.encoding):
        return Picture(without_lone_axis(read_stored_esri(path, options)), "Esri")
    if named := FORMATS.get(path.suffix.lower()):
        raise ValueError(f"it does not begin as a {named} file does; save it again, or rename it")
    require_table_room(path.stat().st_size)
    return Picture(read_table(path.read_bytes(), options), "text")


def read_picture(
    path: str | os.PathLike[str], options: TableOptions | None = None, species: str | None = None
) -> Picture:
    """Any file that `read_field` takes, with all its channels and what it says of itself."""
    with reading(path) as file:
        return _read(file, options or TableOptions(), species)


def read_field(
    path: str | os.PathLike[str],
    *,
    species: str | None = None,
    channel: int | str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    index_column: bool | None = None,
    keep_empty: bool | None = None,
    encoding: str | None = None,
) -> NDArray[Any]:
    """Read an array from a .npy, table, PNG, JPEG, TIFF or NIfTI file, or a result's last frame.

    An option that is left as None is inferred. Where a file can be read in two ways, the message
    names the option that settles it. The options after `channel` are for text tables.

    Parameters
    ----------
    path : str or os.PathLike
        The name of the file. Its kind is told from its content.
    species : str, optional
        Of a result with several species: the name of the one to read.
    channel : int or str, optional
        Of a colour image: a number, "red", "green", "blue", "alpha", "grey" or "all".
    delimiter : str, optional
        What separates the cells. " " stands for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark. The other one may group thousands.
    header : int, optional
        The number of rows above the data, not counting empty rows and comments.
    index_column : bool, optional
        Whether the first column labels the rows.
    keep_empty : bool, optional
        Whether rows and columns of empty cells are missing data, or are left out.
    encoding : str, optional
        The text encoding, for a file without a byte-order mark.

    Returns
    -------
    numpy.ndarray
        The values, with rows along axis 0 and NaN for missing data. Images keep their values and
        dtype, and are turned as a viewer shows them. A NIfTI file has the axes (i, j, k, t), and
        its slope and intercept are applied.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("counts.csv").write_text("site;a;b\\nnorth;1,5;2\\nsouth;3;NA\\n")
    >>> nd.read_field("counts.csv").tolist()
    [[1.5, 2.0], [3.0, nan]]
    """
    options = TableOptions(delimiter, decimal, header, index_column, keep_empty, encoding)
    picture = read_picture(path, options, species)
    try:
        values = select_channel(picture, channel)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return np.require(values, requirements=["C", "W"])
