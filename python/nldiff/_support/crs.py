"""Coordinate reference systems, which the package keeps as WKT and asks rasterio about."""

import contextlib
import functools
import math
import re
import reprlib
from collections.abc import Iterator
from typing import Any

DEGREES = "degrees"
# The units of length that maps use, as the CF conventions spell them.
METRES_PER_UNIT = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "US_survey_foot": 1200 / 3937}
# These parameters of a PROJ string tell of the datum, which has many spellings.
_DATUM_KEYS = ("datum", "ellps", "a", "b", "rf", "towgs84", "nadgrids", "no_defs", "wktext", "type")
_ELLIPSOID = re.compile(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",\s*([^,\]]+),\s*([^,\]]+)')
# WGS 84 and GRS 80 differ by less than this share in their flattening, or by 0.1 mm.
_SAME_ELLIPSOID = 1e-7


@contextlib.contextmanager
def _rasterio_crs() -> Iterator[Any]:
    """rasterio's class `CRS`, with GDAL's complaints kept off the terminal."""
    import rasterio

    with rasterio.Env():
        yield rasterio.CRS


def as_wkt(crs: Any) -> str:
    """The WKT of a code such as "EPSG:32631", of WKT, of a PROJ string or of a CRS object.

    GDAL does not get to guess the form, since it would also take the name of a file or a URL.
    """
    text = crs.to_wkt() if hasattr(crs, "to_wkt") else crs
    if not isinstance(text, str):
        raise TypeError(f'crs must be text, such as "EPSG:32631" or WKT, got {crs!r}')
    text = text.strip()
    with _rasterio_crs() as parser, contextlib.suppress(ValueError, OverflowError):
        if re.fullmatch(r"(?i)(EPSG|ESRI|IGNF|OGC|IAU_\d+):\w+", text):
            return str(parser.from_user_input(text.upper()).to_wkt())
        if text.startswith("+proj="):
            return str(parser.from_proj4(text).to_wkt())
        if re.match(r"\w+\s*\[", text) and parser.from_wkt(text):
            return text
    raise ValueError(
        f"the crs {reprlib.repr(text)} is not known; "
        'give a code such as "EPSG:32631", WKT or a PROJ string'
    )


def name_of(wkt: str) -> str:
    """What a message calls a CRS, such as "WGS 84 / UTM zone 31N"."""
    return found[1] if (found := re.search(r'"([^"]+)"', wkt)) else "unnamed"


def code_of(wkt: str) -> str | None:
    """The code of a CRS, such as "EPSG:32631", if it has one."""
    with _rasterio_crs() as parser:
        return ":".join(parser.from_wkt(wkt).to_authority() or ()) or None


@functools.lru_cache
def unit_of(wkt: str) -> str:
    """The unit of a CRS's coordinates as the CF conventions spell it, or "" if it has none."""
    with _rasterio_crs() as parser:
        crs = parser.from_wkt(wkt)
        if crs.is_geographic:
            return DEGREES
        try:
            metres = crs.units_factor[1]
        except ValueError:
            return ""
    named = (unit for unit, length in METRES_PER_UNIT.items() if math.isclose(length, metres))
    return next(named, f"{metres!r} m")


def known_to_differ(first: str | None, second: str | None) -> bool:
    """Whether both CRSs are known, and are not alike."""
    return bool(first and second and not are_alike(first, second))


def are_alike(first: str, second: str) -> bool:
    """Whether two CRSs are one projection of one ellipsoid, however they name and spell it."""
    with _rasterio_crs() as parser:
        pair = [parser.from_wkt(wkt) for wkt in (first, second)]
        if pair[0] == pair[1]:
            return True
        ours, theirs = (
            {k: v for k, v in c.to_dict().items() if k not in _DATUM_KEYS} for c in pair
        )
    shapes = [_ELLIPSOID.search(wkt) for wkt in (first, second)]
    if not (ours and ours.keys() == theirs.keys() and shapes[0] and shapes[1]):
        return False
    pairs = [(ours[key], theirs[key]) for key in ours]
    pairs += [(float(shapes[0][k]), float(shapes[1][k])) for k in (1, 2)]
    return all(
        a == b
        if isinstance(a, str) or isinstance(b, str)
        else math.isclose(a, b, rel_tol=_SAME_ELLIPSOID)
        for a, b in pairs
    )
