"""How the pages of a TIFF file make up one array."""

import dataclasses
import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

UNCOMPRESSED = 1
# tifffile arranges the pages of these instruments and programs by rules of their own.
_VENDORS = (
    *("lsm", "mmstack", "ndtiff", "fluoview", "stk", "sis", "svs", "scn", "qpi", "ndpi", "bif"),
    *("avs", "eer", "philips", "scanimage", "nih", "mdgel"),
)


@dataclass(frozen=True)
class Layout:
    """The array in a file, before any of it is decoded."""

    shape: tuple[int, ...]
    axes: str  # tifffile's letter for each axis
    kind: str  # tifffile's name for the dialect, or "pages" where there is none
    pages: list[Any]  # without overviews, thumbnails and masks
    decode: Callable[[], NDArray[Any]]
    images: int = 1  # the number of tifffile's series

    @property
    def page_count(self) -> int:
        """The pages that the array fills. Some may lie in other files, or lack a directory."""
        return math.prod(self.shape) // int(self.pages[0].size)


def shaped_notes(page: Any) -> dict[str, Any]:
    """What tifffile wrote into a page's description: the array's shape, and the user's notes."""
    try:
        notes = json.loads(page.shaped_description or "{}")
    except ValueError:
        return {}
    return notes if isinstance(notes, dict) else {}


def _is_described(file: Any, pages: list[Any], is_map: bool) -> bool:
    """Whether the file says more of its array than that it is its pages in order."""
    first = pages[0]
    notes = shaped_notes(first)
    shape = tuple(notes.get("shape", first.shape))
    # GDAL copies a description as it is when it crops a file or picks a page from it.
    if is_map and len(pages) == 1 and (file.is_imagej or math.prod(shape) != first.size):
        return False
    is_plain = (shape, notes.get("axes", first.axes)) == (first.shape, first.axes)
    return bool(file.is_imagej or file.is_ome or not is_plain)


def _require_alike(images: list[Any]) -> None:
    kinds = list(dict.fromkeys(f"{tuple(image.shape)} {image.dtype}" for image in images))
    if len(kinds) > 1:
        raise ValueError(
            f"its images differ in size or type ({', '.join(kinds[:4])}); save each by itself"
        )


def _require_whole(file: Any, page: Any) -> None:
    """Refuse compressed data that are cut short, for which some decoders make up the rest."""
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    if page.compression != UNCOMPRESSED and max(ends, default=0) > file.filehandle.size:
        raise ValueError("it is cut short; copy or save it again")


def _stacked(images: list[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if len(images) == 1:
        return np.asarray(images[0].asarray()).reshape(shape)
    pixels = np.empty((len(images), *images[0].shape), images[0].dtype)
    for number, image in enumerate(images):
        pixels[number] = image.asarray()
    return pixels.reshape(shape)


def _of_pages(pages: list[Any]) -> Layout:
    _require_alike(pages)
    shape, axes = tuple(pages[0].shape), pages[0].axes
    if len(pages) > 1:
        shape, axes = (len(pages), *shape), "I" + axes
    return Layout(shape, axes, "pages", pages, lambda: _stacked(pages, shape))


def _of_series(file: Any, series: list[Any], pages: list[Any]) -> Layout:
    """The array that the file describes. Images of one size, such as positions, are stacked."""
    _require_alike(series)
    first = series[0]
    shape, axes = tuple(first.shape), first.axes
    if len(series) > 1:
        shape, axes = (len(series), *shape), ("R" if first.kind == "ome" else "Q") + axes
    parts = series
    if pages and first.kind in ("shaped", "imagej", "ome"):
        _require_alike(pages)
        described = math.prod(shape) // max(pages[0].size, 1)
        if described < len(pages):
            raise ValueError(
                f"it has {len(pages)} pages, but its description counts {described}; "
                "save it again, or save each stack by itself"
            )
        # A series decodes all its pages in the manner of its first.
        if described == len(pages) and len({page.hash for page in pages}) > 1:
            by_offset = {page.offset: page for page in pages}
            in_order = [by_offset[page.offset] for part in series for page in part.pages]
            parts = in_order if first.kind == "ome" else pages
    pages = pages or [first.keyframe]
    return Layout(shape, axes, first.kind, pages, lambda: _stacked(parts, shape), len(series))


def _is_one_block(file: Any) -> bool:
    """Whether the first page describes all pages, and their data follow its own without a break."""
    first = file.pages.first
    if file.is_ome or not first.is_final or not file.pages.is_multipage:
        return False
    if file.is_imagej:
        count = (file.imagej_metadata or {}).get("images")
    else:
        count = math.prod(shaped_notes(first).get("shape", ())) // max(first.size, 1)
    end = first.dataoffsets[0] + len(file.pages) * first.nbytes
    return bool(count == len(file.pages) and end <= file.pages[1].offset)


def read_pages(file: Any, is_map: bool) -> list[Any]:
    """The pages whose own tags matter. There are none where a vendor's rules apply."""
    if any(getattr(file, f"is_{vendor}", False) for vendor in _VENDORS):
        return []
    # To parse the tags of a long film would take far longer than to read its pixels.
    pages = [file.pages.first] if not is_map and _is_one_block(file) else list(file.pages)
    for page in pages:
        _require_whole(file, page)
    return pages


def find_layout(file: Any, every_page: list[Any], is_map: bool) -> Layout:
    """Arrange the pages, or refuse them if they make no one array.

    tifffile's own guess would sort undescribed pages by their compression, and would take a
    smaller page for an overview although the file does not mark it as one.
    """
    pages = [page for page in every_page if page.shape and not (page.is_reduced or page.is_mask)]
    if pages and not _is_described(file, pages, is_map):
        return _of_pages(pages)
    is_lone = file.is_imagej and (file.imagej_metadata or {}).get("images", 1) == len(pages) == 1
    if is_lone and len(every_page) > 1 and not file.is_ome:
        # tifffile would count the overviews among ImageJ's planes.
        return dataclasses.replace(_of_pages(pages), kind="imagej")
    if every_page:
        file.is_uniform = len({page.hash for page in every_page}) == 1
    series = [part for part in file.series if not part.keyframe.is_mask]
    is_undescribed = not series or series[0].kind in ("generic", "uniform")
    if pages and is_undescribed and len(every_page) == len(file.pages):
        return _of_pages(pages)
    return _of_series(file, [s for s in series if not s.keyframe.is_reduced] or series, pages)
