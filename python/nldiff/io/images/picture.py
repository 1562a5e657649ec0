"""An image in memory, with what is needed to write it back as it came."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.limits import require_memory
from ..._support.types import Mask

# For each EXIF orientation: whether to swap rows with columns, and the axes to reverse after that.
_TURNS = {
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}
ORIENTATION_TAG = 274
# This EXIF orientation says that the pixels are stored as they are shown.
UPRIGHT = 1


@dataclass(frozen=True)
class Geometry:
    """The size and the place of the pixels. Axes count as stored."""

    sizes: dict[int, float] = field(default_factory=dict)  # for the axes that the file calibrates
    unit: str = ""  # of all the sizes; empty if the file names none
    caveat: str = ""  # why distances that are taken from the sizes may mislead
    affine: NDArray[np.float64] | None = None  # takes (indices in space, 1) to coordinates
    crs: str | None = None  # of those coordinates, as WKT

    def __post_init__(self) -> None:
        usable = {axis: size for axis, size in self.sizes.items() if 0 < size < math.inf}
        object.__setattr__(self, "sizes", usable)


@dataclass(frozen=True)
class Picture:
    """`pixels` are as stored; `upright` turns them to how they are shown."""

    pixels: NDArray[Any]
    format: str
    channel_axis: int | None = None
    frame_axes: tuple[int, ...] = ()  # the axes that the file says are not space, such as time
    colour: str = "grey"  # or "rgb", "cmyk", or "indexed" for labels of classes
    alpha: tuple[int, ...] = ()  # the channels that hold opacity
    channels_in_doubt: bool = False  # the channels may be a stack that was saved as colours
    bits: int | None = None  # where the file has fewer than the dtype
    orientation: int = UPRIGHT
    gaps: Mask | None = None  # like `pixels`, and True where the file says that there is no datum
    no_data: float | None = None  # the value that marks a gap, and that no datum may take
    packing: tuple[float, float] | None = None  # the slope and intercept that all readers apply
    scales: tuple[tuple[float, float], ...] = ()  # those of a map's bands, which few readers apply
    geometry: Geometry = field(default_factory=Geometry)
    dpi: tuple[float, float] | None = None
    profile: bytes | None = None
    exif: bytes | None = None
    lost: str = ""  # what the file says of itself that no writer here can say again
    native: dict[str, Any] = field(default_factory=dict)  # only for a file of the same format

    @property
    def spatial_ndim(self) -> int:
        return self.pixels.ndim - (self.channel_axis is not None)

    def channels_first(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """A view of stored or upright pixels with the channels along axis 0, even a lone one."""
        axis = self.channel_axis
        return pixels[None] if axis is None else np.moveaxis(pixels, axis, 0)

    def _turn(self) -> tuple[tuple[int, int], tuple[int, ...]]:
        """The two axes to swap, and the axes to reverse after that, to set the pixels upright."""
        swap, flips = _TURNS.get(self.orientation, (False, ()))
        plane = [axis for axis in range(self.pixels.ndim) if axis != self.channel_axis][-2:]
        if len(plane) < 2:
            return (0, 0), ()
        return (plane[0], plane[1]) if swap else (0, 0), tuple(plane[k] for k in flips)

    def upright(self, like_pixels: NDArray[Any] | None = None) -> NDArray[Any]:
        """A view, as it is shown, of the pixels or of another array of their shape."""
        swap, flips = self._turn()
        stored = self.pixels if like_pixels is None else like_pixels
        return np.flip(stored.swapaxes(*swap), flips)

    def upright_sizes(self) -> dict[int, float]:
        """The sizes of a pixel along the axes as they are shown."""
        (first, second), _ = self._turn()
        shown = {first: second, second: first}
        return {shown.get(axis, axis): size for axis, size in self.geometry.sizes.items()}

    def values(self) -> NDArray[Any]:
        """The upright pixels as the format's readers give them, with NaN in the gaps."""
        values = self.upright()
        if self.packing is not None:
            require_room(values.shape, np.dtype(np.float64).itemsize)
            values = values * np.float64(self.packing[0])
            values += self.packing[1]
        if self.gaps is not None:
            values = np.where(self.upright(self.gaps), np.float32(np.nan), values)
        return values


def require_room(shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse a declared size before any of it is decoded. Decoding takes a second copy."""
    what = f"an array of the declared shape {shape}"
    require_memory(2 * math.prod(shape) * itemsize, what, "crop the file or save it smaller")


def require_real(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds {dtype}; save an array of real numbers")
