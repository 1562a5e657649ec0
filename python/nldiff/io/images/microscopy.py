"""The calibration of ImageJ and OME files, and an OME description for a new file."""

import itertools
import re
import uuid
from typing import Any
from xml.dom import minidom

from .picture import Geometry
from .tiff_pages import Layout

_METRES = {
    "pm": 1e-12,
    "Å": 1e-10,
    "nm": 1e-9,
    "µm": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "inch": 0.0254,
    "m": 1.0,
}
# The first of these is the Greek letter, where the key above has the micro sign.
_SPELLINGS = {"μm": "µm", "um": "µm", "micron": "µm", "microns": "µm", "in": "inch", "meter": "m"}
_OME_DEFAULT_UNIT = "µm"
# These elements say in which file and page the planes lie.
_OME_STORAGE = ("TiffData", "BinData", "MetadataOnly")
# The colours of a lookup table for intensities change by at most this share in a level.
_LARGEST_RAMP_STEP = 1 / 8


def _geometry(axes: str, lengths: dict[str, tuple[Any, str]]) -> Geometry:
    """The sizes, given with a unit for each letter, in the unit of X."""
    units = {letter: _SPELLINGS.get(unit, unit) for letter, (_, unit) in lengths.items()}
    common = units.get("X", "")
    sizes = {}
    for letter, (size, _) in lengths.items():
        unit = units[letter]
        if letter not in axes or not (unit == common or {unit, common} <= _METRES.keys()):
            continue
        try:
            factor = 1.0 if unit == common else _METRES[unit] / _METRES[common]
            sizes[axes.index(letter)] = abs(float(size)) * factor
        except ValueError:
            continue
    return Geometry(sizes, common)


def imagej_geometry(notes: dict[str, Any], resolution: tuple[float, float], axes: str) -> Geometry:
    def unit(key: str) -> str:
        # ImageJ writes letters beyond ASCII as Java escapes.
        text = str(notes.get(key, notes.get("unit", "")))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), text)

    across, down = resolution
    return _geometry(
        axes,
        {
            "X": (1 / across, unit("unit")),
            "Y": (1 / down, unit("yunit")),
            # ImageJ leaves out a spacing of 1.
            "Z": (notes.get("spacing", 1), unit("zunit")),
        },
    )


def is_colour_ramp(colormap: Any) -> bool:
    """Whether a palette changes gradually, and so only tints values that are intensities."""
    shares = colormap / max(int(colormap.max()), 1)
    return bool(abs(shares[:, 1:] - shares[:, :-1]).max() <= _LARGEST_RAMP_STEP)


def _children(parent: Any, *names: str) -> list[Any]:
    return [node for node in parent.childNodes if node.localName in names]


def _storage(images: list[Any], layout: Layout) -> list[list[dict[str, int]]] | None:
    """Each image's TiffData for a file of the layout's pages; None if these are other images."""
    if layout.kind == "ome" and len(images) == layout.images:
        planes = layout.page_count // len(images)
        return [[{"IFD": k * planes, "PlaneCount": planes}] for k in range(len(images))]
    # tifffile arranges Micro-Manager's planes as they were taken, with an axis R of positions.
    sizes = {a: size for a, size in zip(layout.axes, layout.shape, strict=True) if a in "RZCT"}
    found = [[pixels.getAttribute(f"Size{letter}") for letter in "ZCT"] for pixels in images]
    expected = [[str(sizes.get(letter, 1)) for letter in "ZCT"]] * sizes.get("R", 1)
    if layout.kind != "mmstack" or found != expected:
        return None
    storage: list[list[dict[str, int]]] = [[] for _ in images]
    for page, indices in enumerate(itertools.product(*map(range, sizes.values()))):
        place = {f"First{letter}": k for letter, k in zip(sizes, indices, strict=True)}
        storage[place.pop("FirstR", 0)].append(place | {"IFD": page, "PlaneCount": 1})
    return storage


def read_ome(xml: str, layout: Layout) -> tuple[Geometry, bytes | None]:
    """The voxel size, and the description for a single file of the layout's pages in order.

    The description is None if it is about other images than those of the layout.
    """
    document = minidom.parseString(xml)
    root: Any = document.documentElement
    images = [part for image in _children(root, "Image") for part in _children(image, "Pixels")]
    if not images:
        return Geometry(), None
    lengths = [
        {
            letter: (
                pixels.getAttribute(f"PhysicalSize{letter}"),
                pixels.getAttribute(f"PhysicalSize{letter}Unit") or _OME_DEFAULT_UNIT,
            )
            for letter in "XYZ"
        }
        for pixels in images
    ]
    shared = {key: size for key, size in lengths[0].items() if all(n[key] == size for n in lengths)}
    geometry = _geometry(layout.axes, shared)

    if (storage := _storage(images, layout)) is None:
        return geometry, None
    for pixels, places in zip(images, storage, strict=True):
        # Removing the children one by one would take time in the square of their number.
        kept = [node for node in pixels.childNodes if node.localName not in _OME_STORAGE]
        added = []
        for place in places:
            added.append(document.createElement(pixels.tagName.removesuffix("Pixels") + "TiffData"))
            for name, value in place.items():
                added[-1].setAttribute(name, str(value))
        # The schema puts the storage before the notes on single planes.
        at = next((k for k, node in enumerate(kept) if node.localName == "Plane"), len(kept))
        pixels.childNodes[:] = [*kept[:at], *added, *kept[at:]]
    if root.hasAttribute("UUID"):
        root.setAttribute("UUID", uuid.uuid4().urn)
    # Readers know the dialect by the description's end, so nothing may follow the root.
    return geometry, b'<?xml version="1.0" encoding="UTF-8"?>' + root.toxml("UTF-8")
