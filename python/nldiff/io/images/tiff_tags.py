"""The tags of a TIFF page that stay true when its pixels change, copied byte for byte."""

import re
from typing import Any

from .picture import ORIENTATION_TAG

# This is what tifffile takes for a tag: code, type, count, value, and whether to write it once.
Tag = tuple[int, int, int, Any, bool]

DESCRIPTION_TAG, _COLOUR_MAP_TAG = 270, 320
IMAGEJ_TAGS = (50838, 50839)
_GDAL_METADATA_TAG, NO_DATA_TAG = 42112, 42113
# GDAL needs these to place a map, to scale its values and to find its gaps.
GRID_TAGS = (33550, 33922, 34264, _GDAL_METADATA_TAG, NO_DATA_TAG)
# These add its projection, and the coefficients of a satellite's camera.
MAP_TAGS = (*GRID_TAGS, 34735, 34736, 34737, 50844)
# These hold names of the document, device, page, author and host; a date; a position; XMP; IPTC.
_NOTE_TAGS = (269, 271, 272, 285, 286, 287, 306, 315, 316, 700, 33723)
_ON_EVERY_PAGE = (ORIENTATION_TAG, _COLOUR_MAP_TAG, *MAP_TAGS)
_FIRST_PRIVATE_TAG = 32768
# This tag would send readers in search of an index that a new file lacks.
_MICRO_MANAGER_TAG = 51123
# These are the codes of types. Text and floats never hold an offset into the old file.
ASCII, _FLOAT, _DOUBLE, _RATIONALS = 2, 11, 12, (5, 10)
_STATISTIC = re.compile(rb'<Item name="STATISTICS_[^>]*>[^<]*</Item>\s*')


def tag_bytes(tag: Any) -> bytes:
    """The value as the file has it, so that text keeps its encoding, whichever that is."""
    file = tag.parent.filehandle
    was_closed = file.closed
    file.open()
    try:
        file.seek(tag.valueoffset)
        return bytes(file.read(tag.valuebytecount))
    finally:
        if was_closed:
            file.close()


def copied(tag: Any) -> Tag:
    value = tag.value if tag.dtype in _RATIONALS else tag_bytes(tag)
    if tag.code == _GDAL_METADATA_TAG:
        value = _STATISTIC.sub(b"", value)
    return tag.code, int(tag.dtype), tag.count, value, tag.code not in _ON_EVERY_PAGE


def kept_tags(page: Any, also: tuple[int, ...] = ()) -> list[Tag]:
    """The notes, and what instruments write as text or floats, such as a microscope's scale."""
    return [
        copied(tag)
        for tag in page.tags
        if tag.code in (*_NOTE_TAGS, *_ON_EVERY_PAGE, *also)
        or (
            _FIRST_PRIVATE_TAG <= tag.code != _MICRO_MANAGER_TAG
            and tag.dtype in (ASCII, _FLOAT, _DOUBLE)
        )
    ]


def has_legacy_text(page: Any) -> bool:
    """Whether some text is in a code page, and not in UTF-8."""
    texts = (tag_bytes(tag) for tag in page.tags if tag.dtype == ASCII)
    return any(text.decode(errors="ignore").encode() != text for text in texts)
