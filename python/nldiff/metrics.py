"""Measures of error."""

import numpy as np
from numpy.typing import ArrayLike

from ._support import checks


def relative_error(u: ArrayLike, exact: ArrayLike) -> float:
    """Σ|u − exact| / Σ|exact|, in float64. Either argument may be one number.

    Against an `exact` of zeros it is 0 where `u` is zero too, and else infinite. A NaN in either
    gives NaN: on a masked domain, pass `u[mask]` and `exact[mask]`.
    """
    found = checks.real_array("u", u).astype(np.float64, copy=False)
    wanted = checks.real_array("exact", exact).astype(np.float64, copy=False)
    if found.shape != wanted.shape and found.ndim and wanted.ndim:
        raise ValueError(
            f"u has shape {found.shape}, but exact has shape {wanted.shape}; "
            "compare fields on the same grid"
        )
    found, wanted = np.broadcast_arrays(found, wanted)
    if not found.size:
        raise ValueError(f"u and exact have shape {found.shape}: there is nothing to compare")
    with np.errstate(all="ignore"):
        distance = np.abs(found - wanted).sum()
        return 0.0 if distance == 0 else float(distance / np.abs(wanted).sum())
