"""JPEG through Pillow."""

import warnings
from pathlib import Path

import numpy as np

from .exif import exif_for, read_exif
from .picture import Picture, require_room

_MODES = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}
_QUALITY = 95
# Pillow takes this for 4:4:4, which keeps colour at full resolution.
_NO_SUBSAMPLING = 0
_NOTES = ("comment", "xmp")


def read_jpeg(path: Path) -> Picture:
    # Image.open would apply Pillow's own limit on size in place of the memory limit.
    from PIL.JpegImagePlugin import JpegImageFile

    # Pillow warns of damage to the EXIF block, which does not touch the pixels.
    with warnings.catch_warnings(action="ignore"), JpegImageFile(path) as image:
        grey = image.mode == "L"
        require_room((image.height, image.width), 1 if grey else 6)
        dpi = image.info.get("dpi")
        exif, orientation = read_exif(image.info.get("exif"))
        return Picture(
            np.array(image),
            "JPEG",
            channel_axis=None if grey else 2,
            colour="grey" if grey else image.mode.lower(),
            orientation=orientation,
            dpi=(float(dpi[0]), float(dpi[1])) if dpi and all(dots > 0 for dots in dpi) else None,
            profile=image.info.get("icc_profile"),
            exif=exif,
            native={key: image.info.get(key) for key in _NOTES},
        )


def write_jpeg(path: Path, picture: Picture) -> None:
    from PIL import Image

    height, width = picture.pixels.shape[:2]
    image = Image.frombytes(_MODES[picture.colour], (width, height), picture.pixels.tobytes())
    notes = {"dpi": picture.dpi, "icc_profile": picture.profile, "exif": exif_for(picture)}
    known = {key: value for key, value in (notes | picture.native).items() if value}
    image.save(path, "JPEG", quality=_QUALITY, subsampling=_NO_SUBSAMPLING, **known)
