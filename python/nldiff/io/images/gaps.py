"""Keeps new values from being taken for gaps."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Mask

# GDAL takes a float of either precision for the no-data value if it is within 4.8e-7 of it.
_RELATIVE_MARGIN = 1e-6


def avoid_mark(values: NDArray[Any], before: NDArray[Any], where: Mask | bool, mark: float) -> None:
    """Move `values` that have met the no-data value just clear of it, towards their former side.

    A mean of data on both sides of the mark can hit it, as with heights around a mark of 0.
    """
    if not math.isfinite(mark):
        return
    if values.dtype.kind in "iu":
        hit = (values == int(mark)) & (before != int(mark)) & where
        # The step is made in the values' own dtype, which stays exact for 64 bits.
        above = before[hit] > int(mark)
        values[hit] = values[hit] + above - ~above
        return
    precision = np.finfo(values.dtype)
    share = max(_RELATIVE_MARGIN, 2 * float(precision.eps))
    margin = max(share * abs(mark), float(precision.tiny))
    low, high = np.float64(mark - margin), np.float64(mark + margin)
    hit = (values > low) & (values < high) & where
    values[hit] = np.clip(before[hit], low, high)
