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
class Picture:
    """`pixels` are as stored; `upright` and `stored` turn them to and from how they are shown."""

    pixels: NDArray[Any]
    format: str
    channel_axis: int | None = None
    colour: str = "grey"  # or "rgb", "cmyk", or "indexed" for labels in a palette
    alpha: tuple[int, ...] = ()  # the channels that hold opacity
    channels_in_doubt: bool = False  # the channels may be a stack that was saved as colours
    bits: int | None = None  # where the file has fewer than the dtype
    orientation: int = UPRIGHT
    no_data: float | None = None
    dpi: tuple[float, float] | None = None
    profile: bytes | None = None
    exif: bytes | None = None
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

    def upright(self) -> NDArray[Any]:
        swap, flips = self._turn()
        return np.flip(self.pixels.swapaxes(*swap), flips)

    def stored(self, upright: NDArray[Any]) -> NDArray[Any]:
        swap, flips = self._turn()
        return np.flip(upright, flips).swapaxes(*swap)

    def missing(self, values: NDArray[Any]) -> Mask | None:
        """Where values equal the file's mark for missing data, or None if none does."""
        if self.no_data is None:
            return None
        with np.errstate(over="ignore"):
            marked: Mask = np.isnan(values) if math.isnan(self.no_data) else values == self.no_data
        return marked if marked.any() else None


def require_room(shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse a declared size before any of it is decoded. Decoding takes a second copy."""
    what = f"an array of the declared shape {shape}"
    require_memory(2 * math.prod(shape) * itemsize, what, "crop the file or save it smaller")


def exif_orientation(exif: bytes | None) -> int:
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif or b"")
    return int(tags.get(ORIENTATION_TAG, UPRIGHT))


def exif_for(picture: Picture) -> bytes | None:
    """The picture's EXIF block, or a new one where only its orientation needs keeping."""
    from PIL import Image

    if picture.exif is not None or picture.orientation == UPRIGHT:
        return picture.exif
    tags = Image.Exif()
    tags[ORIENTATION_TAG] = picture.orientation
    return tags.tobytes()
