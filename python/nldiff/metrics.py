"""Measures of error."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._support import checks


def relative_error(u: ArrayLike, exact: ArrayLike) -> float:
    r"""The relative L¹ distance between two fields, in which a scheme's `tol` is measured.

    Parameters
    ----------
    u, exact : array_like
        Fields of one shape. Either may be one number. On a masked domain, pass ``u[mask]`` and
        ``exact[mask]``, since a NaN in either gives NaN.

    Returns
    -------
    float
        The error. Against an `exact` of zeros it is 0 where `u` is zero too, and else infinite.

    Notes
    -----
    The sums are in float64:

    .. math:: \frac{\sum_j |u_j - \mathrm{exact}_j|}{\sum_j |\mathrm{exact}_j|}.

    Examples
    --------
    >>> nd.relative_error([1, 2, 6], [1, 2, 5])
    0.125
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
