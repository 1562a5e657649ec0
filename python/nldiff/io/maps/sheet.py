"""Where the cells of a stored raster lie, and the turn from its rows and columns to a grid."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support import crs as crs_tools
from ..._support.limits import require_memory
from ..._support.types import Float64, Mask
from ...grid import Grid

# Two positions are the same if they differ by less than this share of a cell. Text files and
# single-precision coordinates round by nearly as much.
SAME_PLACE = 0.01
# Without these options, gdalwarp fills what a raster does not cover with zeros, and not with gaps.
WARP = "gdalwarp -ot Float64 -dstnodata nan"
_DOUBLE_DIGITS = 17


@dataclass(frozen=True)
class Sheet:
    """The place of a raster with `shape` rows and columns.

    With (a, b, c, d, e, f) for `transform`, as in rasterio, the corner of a cell lies at
    x = a column + b row + c and y = d column + e row + f. `unit` serves where there is no CRS.
    """

    shape: tuple[int, int]
    transform: tuple[float, ...]
    crs: str | None = None
    unit: str = ""

    @classmethod
    def of(cls, dataset: Any) -> "Sheet":
        """The place of a rasterio dataset."""
        wkt = dataset.crs.to_wkt() if dataset.crs else None
        return cls(dataset.shape, tuple(dataset.transform)[:6], wkt)

    @classmethod
    def north_up(cls, grid: Grid) -> "Sheet":
        """The place of a grid's cells when they are stored as a GeoTIFF usually is."""
        (west, south), (width, height) = grid.origin, grid.spacing
        north = _far_edge(south, grid.length[1])
        return cls((grid.shape[1], grid.shape[0]), (width, 0, west, 0, -height, north), grid.crs)

    def corners(self) -> Float64:
        """The points (x, y) where both axes of the stored array start, and where each ends."""
        rows, columns = self.shape
        indices = np.array([[0, 0, 1], [0, rows, 1], [columns, 0, 1]], np.float64)
        return np.asarray(indices @ np.reshape(self.transform, (2, 3)).T)

    def grid(self) -> Grid:
        """The grid whose axis 0 runs east and whose axis 1 runs north."""
        counts, steps = self._axes()[1:]
        corner = self.transform[2::3]
        origin = [
            start if step > 0 else _far_edge(start, count * step)
            for start, step, count in zip(corner, steps, counts, strict=True)
        ]
        spacing = [abs(step) for step in steps]
        return Grid(counts, spacing=spacing, origin=origin, crs=self.crs)._as_map(self.unit)

    def field(self, stored: NDArray[Any], gaps: Mask | None = None) -> Float64:
        """A stored array as a new field on `grid`, with NaN in the gaps."""
        is_transposed, _, steps = self._axes()
        falling = tuple(axis for axis, step in enumerate(steps) if step < 0)

        def turned(array: NDArray[Any]) -> NDArray[Any]:
            return np.flip(array.T if is_transposed else array, falling)

        with np.errstate(invalid="ignore"):  # A signalling NaN is a gap like any other.
            values = np.array(turned(stored), np.float64, order="C")
        if gaps is not None:
            np.copyto(values, np.nan, where=turned(gaps))
        return values

    def _axes(self) -> tuple[bool, tuple[int, int], tuple[float, float]]:
        """Whether the columns run along x, and the counts and signed steps along x and y."""
        a, b, _, d, e, _ = self.transform
        rows, columns = self.shape
        if not all(map(math.isfinite, self.transform)) or a * e == b * d:
            raise ValueError(
                f"its transform {self.transform} gives its cells no area; set its corners with: "
                "gdal_translate -a_ullr WEST NORTH EAST SOUTH IN OUT.tif"
            )
        if abs(b) * rows < SAME_PLACE * abs(a) and abs(d) * columns < SAME_PLACE * abs(e):
            return True, (columns, rows), (a, e)
        if abs(a) * columns < SAME_PLACE * abs(b) and abs(e) * rows < SAME_PLACE * abs(d):
            return False, (rows, columns), (b, d)
        fault = f"rotated by {math.degrees(math.atan2(d, a)):.3g}°" if d else "sheared"
        raise ValueError(
            f"its grid is {fault}, and cells must line "
            f"up with east and north; resample it with: {WARP} IN OUT.tif"
        )


def _far_edge(near: float, extent: float) -> float:
    """`near + extent`, as the shortest decimal from which `near` follows exactly.

    Thus a corner that was written as 0.1 comes back as 0.1 from a way there and back.
    """
    far = near + extent
    rounded = (float(f"{far:.{digits}g}") for digits in range(1, _DOUBLE_DIGITS))
    return next((edge for edge in rounded if edge - extent == near), far)


def require_room(shape: tuple[int, ...], itemsize: int, block_bytes: int = 0) -> None:
    """Refuse a declared size before any of it is decoded.

    The stored values, the field, a few masks and one decoded block exist at once.
    """
    require_memory(
        math.prod(shape) * (itemsize + 8 + 3) + block_bytes,
        f"a map of the declared shape {shape}",
        "crop or coarsen it, as with gdal_translate -projwin or -outsize",
    )


def describe(grid: Grid) -> str:
    """A map's cells and extent, for a message."""
    spans = ", ".join(
        f"{axis} from {start:.10g} to {start + length:.10g}"
        for axis, start, length in zip("xy", grid.origin, grid.length, strict=True)
    )
    system = f" in {crs_tools.name_of(grid.crs)}" if grid.crs else ""
    return f"{grid.shape[0]} by {grid.shape[1]} cells with {spans}{system}"
