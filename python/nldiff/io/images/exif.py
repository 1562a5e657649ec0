"""The EXIF block of a PNG or JPEG file, of which only the orientation is read."""

import struct
import warnings

from .picture import ORIENTATION_TAG, UPRIGHT, Picture

_ORIENTATIONS = range(1, 9)


def known_orientation(value: object) -> int:
    """The orientation that viewers take a tag's value for. They pass over an invalid one."""
    return int(value) if isinstance(value, int) and value in _ORIENTATIONS else UPRIGHT


def read_exif(exif: bytes | None) -> tuple[bytes | None, int]:
    """The block to keep, which is None if it is damaged, and the orientation if that survives."""
    from PIL import Image

    if not exif:
        return None, UPRIGHT
    tags = Image.Exif()
    with warnings.catch_warnings(record=True, action="always") as complaints:
        try:
            tags.load(exif)
            orientation = known_orientation(tags.get(ORIENTATION_TAG))
        except (SyntaxError, ValueError, TypeError, OSError, OverflowError, struct.error):
            return None, UPRIGHT
    return None if complaints else exif, orientation


def exif_for(picture: Picture) -> bytes | None:
    """The picture's EXIF block, or a new one where only its orientation needs keeping."""
    from PIL import Image

    if picture.exif is not None or picture.orientation == UPRIGHT:
        return picture.exif
    tags = Image.Exif()
    tags[ORIENTATION_TAG] = picture.orientation
    return tags.tobytes()
