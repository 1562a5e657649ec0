"""Tells a preconditioner about the pieces of a mask.

No diffusion, however fast, damps the difference between two islands. A symbol takes that for a
fast mode, so a solve that trusts it would stop without having seen the difference. The same holds
where a kernel's far tail joins two pieces, so these are not the islands of a steady state.
"""

from collections.abc import Callable

import numpy as np

from ..._support.team import Team
from ..._support.types import Field, Float64, Mask
from .krylov import Linear


class Pieces:
    """The pieces of a mask whose cells share faces. `product` is L over its spectral radius."""

    def __init__(self, team: Team, mask: Mask, product: Callable[[Field], Field]) -> None:
        import scipy.ndimage

        labels, count = scipy.ndimage.label(mask)
        self._labels = labels.astype(np.intp)  # 0 stands for the cells outside.
        self._cells = np.maximum(np.bincount(self._labels.ravel()), 1)
        self._leaks: Float64 | None = None
        if (most := int(team.max(count))) < 2:
            return
        # A kernel may reach from one piece to another. Their numbers differ in some bit, so a
        # field of that bit shows the flow between them. A field of ones shows that to the exterior.
        numbers = self._labels * team.size + team.rank
        self._leaks = np.abs(self._means(product(1.0 * mask)))
        for bit in range(((most + 1) * team.size - 1).bit_length()):
            flows = self._means(product(1.0 * (numbers >> bit & 1) * mask))
            self._leaks = np.maximum(self._leaks, np.abs(flows))

    def _means(self, v: Field) -> Float64:
        means: Float64 = np.bincount(self._labels.ravel(), v.ravel()) / self._cells
        means[0] = 0
        return means

    def correct(self, precondition: Linear, span: float) -> Linear:
        """A better inverse of 1 − τL than `precondition`. `span` is τ times the radius of L."""
        if self._leaks is None:
            return precondition
        gains = 1 / (1 + span * self._leaks)

        def lasting(v: Field) -> Field:
            part: Field = (gains * self._means(v)).astype(v.dtype)[self._labels]
            return part

        def corrected(residual: Field) -> Field:
            kept = lasting(residual)
            image = precondition(residual - kept)
            image += kept - lasting(image)
            return image

        return corrected
