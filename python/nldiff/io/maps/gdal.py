"""The one way into GDAL: local files only, through a named driver, with their gaps.

A case file is data, so nothing that it names may reach a URL or a virtual raster. Naming the
driver is not enough, because GDAL opens a raster's mask and overviews with any driver that it has.
"""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..._support.types import Mask

Driver = Literal["GTiff", "AAIGrid", "netCDF"]
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# GDAL opens an .aux file that begins with this tag. A real one has a zero byte after it.
_ERDAS_TAG = b"EHFA_HEADER_TAG"
_SETTINGS = {
    # No URL has this name, so GDAL's network file systems open nothing.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    # Each block is used once, and the default would keep a copy of the whole raster.
    "GDAL_CACHEMAX": 64 * 2**20,
}


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_ERDAS_TAG) + 1)


def _siblings(path: Path) -> Iterator[Path]:
    """The files that may describe `path`. GDAL matches their names in any letter case."""
    stem = f"{path.stem.lower()}."
    try:
        names = os.listdir(path.parent)
    except PermissionError:
        endings = (".msk", ".ovr", ".aux", ".MSK", ".OVR", ".AUX")
        names = [base + ending for base in (path.name, path.stem) for ending in endings]
    siblings = (path.with_name(name) for name in names if name.lower().startswith(stem))
    return (sibling for sibling in siblings if sibling.exists() and not sibling.is_dir())


def _check_sidecars(path: Path) -> None:
    """Refuse the files beside `path` that GDAL would follow elsewhere, or wait on for ever."""
    name, stem = path.name.lower(), path.stem.lower()
    for sidecar in _siblings(path):
        fault = None
        if not sidecar.is_file():
            fault = "is not a regular file"
        elif sidecar.name.lower() in (f"{name}.msk", f"{name}.ovr"):
            try:
                with open_raster(sidecar, "GTiff"):
                    pass
            except ValueError:
                fault = "is no plain TIFF"
        elif sidecar.name.lower() in (f"{name}.aux", f"{stem}.aux"):
            start = _start_of(sidecar)
            if start.upper().startswith(_ERDAS_TAG) and not start.endswith(b"\0"):
                fault = "is damaged"
        if fault:
            raise ValueError(f"its sidecar {sidecar.name} {fault}; move that file away")


@contextlib.contextmanager
def session() -> Iterator[None]:
    """GDAL without the network, and with its complaints in the log and not on the terminal."""
    import rasterio
    from rasterio.errors import NodataShadowWarning, NotGeoreferencedWarning

    with warnings.catch_warnings(), rasterio.Env(**_SETTINGS):
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        warnings.simplefilter("ignore", NodataShadowWarning)
        yield


@contextlib.contextmanager
def open_raster(path: str | os.PathLike[str], driver: Driver, **options: str) -> Iterator[Any]:
    """A rasterio dataset of a local file, with the driver's open `options`.

    GDAL's errors become `ValueError`, also those that reading raises within the block.
    """
    import rasterio
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import CRSError, RasterioError

    # GDAL takes no absolute name of an existing file for a URL or for a driver's prefix.
    local = Path(path).absolute()
    if not local.is_file() or str(local).startswith("/vsi"):
        raise ValueError("it is not a regular file on this machine; name a local copy")
    _check_sidecars(local)
    try:
        with session(), rasterio.open(local, driver=driver, **options) as dataset:
            if other := dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                raise ValueError(
                    f"it takes its overviews from {other!r}, which is not followed; remove "
                    "OVERVIEW_FILE from its metadata or from its .aux.xml file"
                )
            yield dataset
    except (RasterioError, CRSError, CPLE_BaseError, UnicodeError) as error:
        cause = error.__cause__ or error
        raise ValueError(f"it is damaged, or of a rare kind ({cause}); save it again") from error


def band_gaps(dataset: Any, band: int, *, alpha: bool = True) -> Mask | None:
    """The cells that GDAL masks in a band, which counts from 0, or None if it masks none.

    The mask has the file's rows along axis 0. It comes from the no-data value, from a mask within
    or beside the file and, unless `alpha` is False, from wholly transparent pixels.
    """
    from rasterio.enums import MaskFlags

    flags = dataset.mask_flag_enums[band]
    if MaskFlags.all_valid in flags or (MaskFlags.alpha in flags and not alpha):
        return None
    gaps: Mask = dataset.read_masks(band + 1) == 0
    no_data = dataset.nodatavals[band]
    if no_data is not None and MaskFlags.nodata not in flags:
        # A mask hides the no-data value from GDAL, but a cell that holds it is still no datum.
        values = dataset.read(band + 1)
        with np.errstate(over="ignore"):
            gaps |= np.isnan(values) if np.isnan(no_data) else values == no_data
    return gaps if gaps.any() else None
