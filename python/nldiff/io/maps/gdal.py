"""The one way into GDAL: local files only, through a named driver, with their gaps.

A case file is data, so nothing that it names may reach a URL or a virtual raster. Naming the
driver is not enough, because GDAL opens a raster's mask and overviews with any driver that it has.
"""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Mask

Driver = Literal["GTiff", "AAIGrid", "netCDF"]
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# GDAL opens an .aux file that begins with this tag. A real one has a zero byte after it.
_ERDAS_TAG = b"EHFA_HEADER_TAG"
# These files beside a GeoTIFF describe it, and would be taken to describe its successor too.
SIDECAR_ENDINGS = (".aux.xml", ".msk", ".ovr", ".msk.ovr")
_FLOAT32 = np.finfo(np.float32)
# GDAL takes a float for the no-data value if it differs by less than this share of it.
_NO_DATA_TOLERANCE = 4 * float(_FLOAT32.eps)
# The extreme float32 is a common no-data value, and is often written with only six digits.
_SIX_DIGITS = 1e-5
_SETTINGS = {
    # No URL has this name, so GDAL's network file systems open nothing.
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    # Each block is used once, and the default would keep a copy of the whole raster.
    "GDAL_CACHEMAX": 64 * 2**20,
}


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_ERDAS_TAG) + 1)


def siblings(path: Path) -> Iterator[Path]:
    """The files that may describe `path`. GDAL matches their names in any letter case."""
    stem = f"{path.stem.lower()}."
    try:
        names = os.listdir(path.parent)
    except PermissionError:
        endings = (".msk", ".ovr", ".aux", ".MSK", ".OVR", ".AUX")
        names = [base + ending for base in (path.name, path.stem) for ending in endings]
    found = (path.with_name(name) for name in names if name.lower().startswith(stem))
    return (sibling for sibling in found if sibling.exists() and not sibling.is_dir())


def _check_sidecars(path: Path) -> None:
    """Refuse the files beside `path` that GDAL would follow elsewhere, or wait on for ever."""
    name, stem = path.name.lower(), path.stem.lower()
    for sidecar in siblings(path):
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


def _utf8_part(name: str) -> str:
    """A name without the bytes that are not UTF-8, which rasterio cannot pass on to GDAL."""
    return name.encode(errors="ignore").decode()


@contextlib.contextmanager
def _in_utf8(path: Path) -> Iterator[Path]:
    """A name for a file or a folder that rasterio takes: its own, or that of a temporary link."""
    if _utf8_part(str(path)) == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        if path.is_dir():
            links = {path: Path(folder, "folder")}
        else:
            files = {path, *siblings(path)}
            links = {file: Path(folder, "raster" + file.name[len(path.stem) :]) for file in files}
        for file, link in links.items():
            with contextlib.suppress(FileExistsError):
                link.symlink_to(file)
        yield links[path]


def _open(path: Path, driver: Driver, options: dict[str, str]) -> Any:
    import rasterio

    try:
        return rasterio.open(path, driver=driver, **options)
    except UnicodeDecodeError as error:
        # Programs on Windows name a CRS in their code page, and rasterio insists on UTF-8.
        crs = rasterio.CRS.from_wkt(error.object.decode("cp1252", errors="replace"))
    reader = type("Reader", (rasterio.DatasetReader,), {"read_crs": lambda _: crs})
    return reader(path, driver=driver, **options)


@contextlib.contextmanager
def open_raster(path: str | os.PathLike[str], driver: Driver, **options: str) -> Iterator[Any]:
    """A rasterio dataset of a local file, with the driver's open `options`.

    GDAL's errors become `ValueError`, also those that reading raises within the block.
    """
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import CRSError, RasterioError

    # GDAL takes no absolute name of an existing file for a URL or for a driver's prefix.
    local = Path(path).absolute()
    if not local.is_file() or str(local).startswith("/vsi"):
        raise ValueError("it is not a regular file on this machine; name a local copy")
    _check_sidecars(local)
    try:
        with session(), _in_utf8(local) as name, _open(name, driver, options) as dataset:
            if other := dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                raise ValueError(
                    f"it takes its overviews from {other!r}, which is not followed; remove "
                    "OVERVIEW_FILE from its metadata or from its .aux.xml file"
                )
            yield dataset
    except (RasterioError, CRSError, CPLE_BaseError, UnicodeError) as error:
        cause = error.__cause__ or error
        raise ValueError(f"it is damaged, or of a rare kind ({cause}); save it again") from error


def holds_no_data(values: NDArray[Any], no_data: float) -> Mask:
    """The cells that hold a no-data value, as GDAL compares them."""
    if np.isnan(no_data):
        return np.asarray(np.isnan(values))
    if values.dtype.kind != "f" or np.isinf(no_data):
        return np.asarray(values == no_data)
    is_extreme = abs(abs(float(no_data)) / float(_FLOAT32.max) - 1) < _SIX_DIGITS
    slack = (_SIX_DIGITS if is_extreme else _NO_DATA_TOLERANCE) * abs(float(no_data))
    low, high = np.float64(float(no_data) - slack), np.float64(float(no_data) + slack)
    return np.asarray((low <= values) & (values <= high) & np.isfinite(values))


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
        gaps |= holds_no_data(dataset.read(band + 1), no_data)
    return gaps if gaps.any() else None


@contextlib.contextmanager
def replacing(path: Path, *, sidecars: bool = True) -> Iterator[Path]:
    """A hidden name to write a file under. It becomes `path` if the block ends without error.

    With `sidecars`, those that GDAL writes with it move along, and an older file's are deleted.
    """
    target = path.resolve()
    partial = target.with_name(f".{os.getpid()}.partial.{_utf8_part(target.name)}")
    try:
        with _in_utf8(partial.parent) as folder:
            yield folder / partial.name
        partial.replace(target)
        for ending in SIDECAR_ENDINGS if sidecars else ():
            for old in {path, target}:
                Path(f"{old}{ending}").unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                Path(f"{partial}{ending}").replace(f"{target}{ending}")
    finally:
        for ending in ("", *SIDECAR_ENDINGS):
            Path(f"{partial}{ending}").unlink(missing_ok=True)
