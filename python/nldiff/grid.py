"""The uniform grid of cells on which fields live."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._support import checks
from ._support.crs import as_wkt, name_of, unit_of
from ._support.limits import require_memory
from ._support.types import Coords, Float64, SpaceFunction

# `average` takes this many sub-cells per axis, by dimension. The numbers are even, so that a jump
# at a cell's centre splits it in half.
_SUBCELLS = {1: 128, 2: 16, 3: 6}
# A cell must span this many floating-point numbers, for its centre to differ from its edges.
_LEAST_ULPS = 2
# The core indexes cells with signed 64-bit integers.
_MOST_CELLS = 2**62


class Grid:
    """A box of equal cells on 1 to 3 axes, in NumPy's axis order.

    A field has one value for each cell, which stands for its centre.

    Parameters
    ----------
    shape : int or sequence of int
        The number of cells along each axis.
    length : float or sequence of float, optional
        The extent of the box: one number, or one for each axis. It is 1 if neither it nor
        `spacing` is given.
    spacing : float or sequence of float, optional
        The size of a cell, in place of `length`.
    origin : float or sequence of float, default 0
        The low corner of the first cell.
    crs : str, optional
        A coordinate reference system: a code such as "EPSG:32631", WKT or a PROJ string. It makes
        a grid of two axes a map, whose axis 0 runs east and axis 1 north.

    See Also
    --------
    read_map : Gives the grid of a raster.

    Notes
    -----
    Along an axis with the spacing :math:`h`, the centre of cell :math:`i` lies at

    .. math:: x_i = \\mathrm{origin} + (i + 1/2) h.

    Examples
    --------
    >>> grid = nd.Grid(4, length=2.0)
    >>> grid.coords[0].tolist()
    [0.25, 0.75, 1.25, 1.75]
    >>> grid.sample(lambda x: x[0] < 0.625).tolist()
    [1.0, 0.0, 0.0, 0.0]
    >>> grid.average(lambda x: x[0] < 0.625).tolist()
    [1.0, 0.25, 0.0, 0.0]
    """

    # Grids that an earlier release has pickled lack these attributes.
    _crs: str | None = None
    # The unit of a map's coordinates, which is "" if it is not known. None for any other grid.
    _map_unit: str | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        length: float | Sequence[float] | None = None,
        *,
        spacing: float | Sequence[float] | None = None,
        origin: float | Sequence[float] = 0.0,
        crs: str | None = None,
    ) -> None:
        counts: Any = shape if checks.is_sequence(shape) else (shape,)
        if not 1 <= len(counts) <= 3:
            raise ValueError(f"shape must have 1 to 3 axes, got {shape!r}")
        self._shape = tuple(
            checks.integer("each entry of shape", n, 1, _MOST_CELLS) for n in counts
        )
        if length is not None and spacing is not None:
            raise ValueError(f"got length={length!r} and spacing={spacing!r}; give one of them")
        if spacing is not None:
            self._spacing = checks.per_axis("spacing", spacing, self.ndim, checks.positive)
        else:
            given = 1.0 if length is None else length
            lengths = checks.per_axis("length", given, self.ndim, checks.positive)
            self._spacing = tuple(side / n for side, n in zip(lengths, self._shape, strict=True))
        if not all(checks.LEAST_LENGTH < h < checks.LARGEST_LENGTH for h in self._spacing):
            raise ValueError(
                f"the spacing {self._spacing} is outside 1e-90 to 1e90; choose other units"
            )
        self._origin = checks.per_axis("origin", origin, self.ndim, checks.number)
        for start, h in zip(self._origin, self._spacing, strict=True):
            if h < _LEAST_ULPS * math.ulp(start):
                raise ValueError(
                    f"cells of size {h:g} cannot be told apart at the origin {start:g}, where "
                    f"floating-point numbers are {math.ulp(start):.3g} apart; move the origin "
                    "nearer to 0"
                )
        if crs is not None:
            if self.ndim != 2:
                raise ValueError(f"a map has 2 axes, but shape is {self._shape}; leave crs out")
            self._crs = as_wkt(crs)
            self._map_unit = unit_of(self._crs)

    def _as_map(self, unit: str) -> Grid:
        """This grid as a map. One without a CRS has its coordinates in `unit`."""
        grid = copy.copy(self)
        if grid._crs is None:
            grid._map_unit = unit
        return grid

    @property
    def _is_map(self) -> bool:
        return self._map_unit is not None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return self._shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """The size of a cell along each axis."""
        return self._spacing

    @property
    def origin(self) -> tuple[float, ...]:
        """The low corner of the first cell."""
        return self._origin

    @property
    def crs(self) -> str | None:
        """The coordinate reference system of a map as WKT, or None."""
        return self._crs

    @property
    def length(self) -> tuple[float, ...]:
        """The extent of the domain along each axis."""
        return tuple(n * h for n, h in zip(self._shape, self._spacing, strict=True))

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._shape)

    @property
    def size(self) -> int:
        """The number of cells."""
        return math.prod(self._shape)

    @property
    def cell_volume(self) -> float:
        """The measure of one cell: `u.sum() * grid.cell_volume` is the mass of `u`."""
        return math.prod(self._spacing)

    @property
    def coords(self) -> Coords:
        """The cell centres, as one array per axis; together they broadcast to `shape`."""
        require_memory(16 * sum(self._shape), f"the coordinates of {self}", "use fewer cells")
        return self._centres([np.arange(n) for n in self._shape])

    def _centres(self, indices: Sequence[Any]) -> Coords:
        """The open mesh of the centres at these indices, which may lie beyond the grid."""
        axes = zip(indices, self._origin, self._spacing, strict=True)
        return np.ix_(*(start + (index + 0.5) * h for index, start, h in axes))

    def sample(self, func: SpaceFunction) -> Float64:
        """Evaluate a function at the cell centres.

        Parameters
        ----------
        func : callable
            ``func(x)``, where `x` is `coords`. Its result must broadcast to `shape`.

        Returns
        -------
        numpy.ndarray
            A new float64 field.
        """
        self._check_sampling(func, copies=2)
        return np.array(self._evaluate(func, self.coords), dtype=np.float64, order="C")

    def average(self, func: SpaceFunction) -> Float64:
        """Average a function over each cell, by the midpoint rule on 128, 16² or 6³ sub-cells.

        Parameters
        ----------
        func : callable
            ``func(x)``, as for `sample`. It may jump within a cell.

        Returns
        -------
        numpy.ndarray
            A new float64 field.
        """
        self._check_sampling(func, copies=3)
        count = _SUBCELLS[self.ndim]
        shifts = (np.arange(count) + 0.5) / count - 0.5
        total = np.zeros(self._shape)
        for shift in itertools.product(shifts, repeat=self.ndim):
            indices = [np.arange(n) + s for n, s in zip(self._shape, shift, strict=True)]
            total += self._evaluate(func, self._centres(indices))
        total /= count**self.ndim
        return total

    def _check_sampling(self, func: SpaceFunction, copies: int) -> None:
        checks.function("func", func, "func(x)")
        require_memory(8 * copies * self.size, f"a field of shape {self._shape}", "use fewer cells")

    def _evaluate(self, func: SpaceFunction, x: Coords) -> Any:
        return checks.broadcast("the result of func(x)", func(x), self._shape)

    def _key(self) -> tuple[object, ...]:
        return self._shape, self._spacing, self._origin, self._crs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        crs = "" if self._crs is None else f", crs=<{name_of(self._crs)}>"
        return f"Grid({self._shape}, spacing={self._spacing}, origin={self._origin}{crs})"
