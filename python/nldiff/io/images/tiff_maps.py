"""Maps that GDAL would not write back as they are, so that tifffile carries them.

Among them are stacks, and files with text in a code page, which rasterio cannot open. GDAL still
says what their tags mean: it is shown each page, with the tags that hold only numbers.
"""

import dataclasses
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..maps.gdal import open_raster, session
from .geotiff import as_bands, gaps_of, geometry_of, has_sidecar, scales_of
from .picture import UPRIGHT, Picture
from .tiff_pages import Layout
from .tiff_tags import ASCII, GRID_TAGS, NO_DATA_TAG, copied, has_legacy_text

# These are none, LZW, JPEG, two codes of Deflate, PackBits, LERC, LZMA, Zstandard and WebP.
_GDAL_COMPRESSIONS = (1, 5, 7, 8, 32946, 32773, 34887, 34925, 50000, 50001)
# rasterio passes the no-data value as a float, which holds integers up to this size.
_LARGEST_EXACT_INTEGER = 2**53


def suits_gdal(layout: Layout, like: Picture) -> bool:
    """Whether GDAL reads the same array as tifffile does, and can write the file's notes again."""
    page = layout.pages[0]
    return (
        layout.kind == "pages"
        and layout.axes in ("YX", "YXS", "SYX")
        and page.index == 0
        and page.compression in _GDAL_COMPRESSIONS
        and (like.orientation, like.bits) == (UPRIGHT, None)
        and like.colour != "cmyk"
        and page.dtype != np.float16
        and (page.dtype.kind == "f" or abs(int(page.nodata)) < _LARGEST_EXACT_INTEGER)
        and not has_legacy_text(page)
    )


def _as_shown_to_gdal(page: Any, bands: NDArray[Any], first: Any) -> bytes:
    """A plain TIFF of a page's bands. Tags that the page lacks are those of the `first`."""
    import tifffile

    tags = [page.tags.get(code) or first.tags.get(code) for code in GRID_TAGS]
    # rasterio stumbles over a code page, even where GDAL only quotes the text in a complaint.
    legible = [
        (code, kind, count, re.sub(rb"[\x80-\xff]", b"?", value) if kind == ASCII else value, once)
        for code, kind, count, value, once in map(copied, filter(None, tags))
    ]
    memory = io.BytesIO()
    tifffile.imwrite(
        memory,
        bands.view(np.uint8) if bands.dtype == np.bool_ else bands,
        byteorder=page.parent.byteorder,
        photometric="minisblack",
        planarconfig="separate" if len(bands) > 1 else None,
        extratags=legible,
    )
    return memory.getvalue()


def _masks(layout: Layout, every_page: list[Any]) -> dict[int, NDArray[np.bool_]]:
    """Where there are data, by the number of each page that has a mask."""
    numbers = {page.offset: number for number, page in enumerate(layout.pages)}
    masks, number = {}, 0
    for page in every_page:
        number = numbers.get(page.offset, number)
        if page.is_mask and not page.is_reduced:
            masks[number] = page.asarray() != 0
    return masks


def with_map_notes(path: Path, picture: Picture, layout: Layout, every_page: list[Any]) -> Picture:
    """The picture with its gaps, the size of its cells and the scales of its bands."""
    from rasterio.io import MemoryFile

    first = layout.pages[0]
    interleaved = first.axes.endswith("S")
    planes = picture.pixels.reshape(-1, *first.shape)
    gaps = np.zeros(planes.shape, bool)
    masks = _masks(layout, every_page)
    pages = layout.pages if len(layout.pages) == len(planes) else [first] * len(planes)
    for number, (page, plane) in enumerate(zip(pages, planes, strict=True)):
        if number in masks:
            as_bands(gaps[number], interleaved)[...] = ~masks[number]
        if number and NO_DATA_TAG not in page.tags and NO_DATA_TAG not in first.tags:
            continue
        shown = _as_shown_to_gdal(page, as_bands(plane, interleaved), first)
        with session(), MemoryFile(shown) as memory, memory.open(driver="GTiff") as dataset:
            if (marked := gaps_of(dataset)) is not None:
                as_bands(gaps[number], interleaved)[marked] = True
            if number == 0:
                rows_axis = len(layout.shape) - 2 - layout.axes.endswith("S")
                geometry = geometry_of(dataset.transform, None, rows_axis)
                picture = dataclasses.replace(
                    picture,
                    no_data=dataset.nodata,
                    scales=scales_of(dataset),
                    geometry=geometry if geometry.sizes else picture.geometry,
                )
    if len(planes) == 1 and layout.kind == "pages" and has_sidecar(path):
        picture = dataclasses.replace(picture, lost="what its sidecar files say, but for the gaps")
        with open_raster(path, "GTiff", GEOREF_SOURCES="PAM") as dataset:
            beside = gaps_of(dataset)
        bands = as_bands(gaps[0], interleaved)
        if beside is not None and (beside & ~bands).any():
            bands |= beside
            masks[0] = np.asarray(~bands.any(axis=0))
    return dataclasses.replace(
        picture,
        gaps=gaps.reshape(layout.shape) if gaps.any() else None,
        native=picture.native | {"masks": masks},
    )
