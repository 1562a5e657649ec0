"""The parts of the domain between which nothing is exchanged."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._support.native import core
from ..._support.types import Field, Float64, Mask
from ...operator import Operator
from ...ranges import Linear
from ..system import System

Cells: TypeAlias = NDArray[np.intp]
# Pairs of cells are examined this many at a time.
BATCH = 2**20
# An island counts as closed if its cells lose less than this share of their rate of exchange.
LEAST_LOSS = 1e-13


class Islands:
    """The connected parts of the graph in which the exchange of these species links the cells."""

    def __init__(self, system: System, indices: Sequence[int]) -> None:
        self._system = system
        self._species = [system.species[index] for index in indices]
        self._terms = [term for species in self._species for term in species.terms]

    @cached_property
    def labels(self) -> Cells | None:
        """The island of each of this process's cells, from 1 on, with 0 outside the domain.

        None stands for one island that fills the grid.
        """
        if any(_links_the_grid(term) for term in self._terms):
            return None
        system, grid = self._system, self._system.grid
        forest = _Forest(grid.size)
        for term in self._terms:
            for first, second in _links(system, term, forest):
                forest.join(first, second)
        if system.team.size > 1:
            for first, second in system.team.share(forest.links()):
                forest.join(first, second)
        inside = np.zeros(system.shape, bool)
        for species in self._species:
            inside |= species.inside
        roots = forest.labels.reshape(grid.shape)[system.rows]
        names = np.unique(np.concatenate(system.team.share(np.unique(roots[inside]))))
        return np.where(inside, np.searchsorted(names, roots) + 1, 0)

    @cached_property
    def count(self) -> int:
        """The number of labels."""
        return 1 if self.labels is None else int(self._system.team.max(self.labels.max())) + 1

    def sums(self, values: Field | Mask) -> Float64:
        """A field's sum over each island."""
        if self.labels is None:
            own = np.array([values.sum(dtype=np.float64)])
        else:
            own = np.bincount(self.labels.ravel(), values.ravel(), self.count).astype(np.float64)
        total: Float64 = np.sum(self._system.team.share(own), axis=0)
        return total

    def spread(self, values: Float64 | Mask) -> Field:
        """Each island's value in its cells."""
        return np.broadcast_to(
            values[0] if self.labels is None else values[self.labels], self._system.shape
        )

    @cached_property
    def closed(self) -> Mask | None:
        """Whether each island keeps its mass under the exchange; None if none does."""
        if all(species.is_closed for species in self._species):
            return np.ones(self.count, bool)
        if any(term._settings.held and _links_neighbours(term) for term in self._terms):
            return None
        system, (species,) = self._system, self._species
        ones = np.broadcast_to(species.inside, system.shape).astype(np.float64)
        losses, rate = np.zeros(self.count), 0.0
        for term in self._terms:
            emptied = vars(term._settings.with_exterior(0.0))
            twin = term._with(**emptied | {"range_kernel": Linear()})
            losses += np.abs(self.sums(system.evaluate(twin, 0.0, ones)))
            rate += system.exchange_rate(twin)
        cells = self.sums(ones)
        closed: Mask = (losses <= LEAST_LOSS * rate * cells) & (cells > 0)
        return closed if closed.any() else None

    @cached_property
    def are_two_way(self) -> bool:
        """Whether each cell of an island is known to be reached from every other."""
        supports = (_support(term) for term in self._terms if not term._evaluator.is_even)
        is_mutual = all(np.array_equal(support, np.flip(support)) for support in supports)
        return is_mutual or any(_links_the_grid(term) for term in self._terms)


class _Forest:
    """The components of a graph on all cells of the grid, as links are added."""

    def __init__(self, size: int) -> None:
        self.labels: Cells = np.arange(size)

    def join(self, first: Cells, second: Cells) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        first, second = self.labels[first], self.labels[second]
        if (new := first != second).any():
            edges = np.ones(np.count_nonzero(new), bool), (first[new], second[new])
            graph = coo_array(edges, shape=(len(self.labels),) * 2)
            components = connected_components(graph, directed=False)[1][self.labels]
            # A component's first cell names it, so that all processes agree on the names.
            _, firsts, places = np.unique(components, return_index=True, return_inverse=True)
            self.labels = firsts[places]

    def links(self) -> tuple[Cells, Cells]:
        """The fewest links that give the same components."""
        cells = np.flatnonzero(self.labels != np.arange(len(self.labels)))
        return cells, self.labels[cells]


def _support(term: Operator) -> Mask:
    """The jumps of a term that has a stencil, with the centre."""
    assert term._evaluator.stencil is not None
    support: Mask = core.dense_weights(term._evaluator.stencil) != 0
    support[tuple(n // 2 for n in support.shape)] = True
    return support


def _links_neighbours(term: Operator) -> bool:
    """Whether each cell gives to all those with which it shares a face."""
    if term._evaluator.stencil is None:
        return False
    support = _support(term)
    centre = [n // 2 for n in support.shape]
    lines = (support[(*centre[:a], slice(None), *centre[a + 1 :])] for a in range(support.ndim))
    return all(
        n == 1 or (c > 0 and line[c - 1] and line[c + 1])
        for line, c, n in zip(lines, centre, term.grid.shape, strict=True)
    )


def _links_the_grid(term: Operator) -> bool:
    return term.mask is None and _links_neighbours(term)


def _has_no_holes(support: Mask) -> bool:
    """Whether a jump stays possible as any of its components shrinks."""
    for axis, n in enumerate(support.shape):
        rows = np.moveaxis(support, axis, 0)
        for half in (rows[n // 2 :], rows[n // 2 :: -1]):
            if (half[1:] > half[:-1]).any():
                return False
    return True


def jump(term: Operator, sources: Cells, offsets: Cells) -> tuple[Cells, Mask]:
    """The flat index at each offset from each source, and whether that lies on the grid."""
    shape = term.grid.shape
    ends, exists = sources + offsets[:, None], np.ones((len(offsets), len(sources)), bool)
    for axis, side in enumerate(term.boundary):
        if side != "periodic":
            exists &= (ends[..., axis] >= 0) & (ends[..., axis] < shape[axis])
    return np.ravel_multi_index(tuple(np.moveaxis(ends, -1, 0)), shape, mode="wrap"), exists


def _links(system: System, term: Operator, forest: _Forest) -> Iterator[tuple[Cells, Cells]]:
    """Enough pairs of cells that exchange to connect all of this process's that do."""
    if term._evaluator.stencil is None:
        yield from system.evaluator(term).linked_cells()
        return
    shape, support = term.grid.shape, _support(term)
    mask = np.ones(shape, bool) if term.mask is None else term.mask
    sources = np.argwhere(mask[system.rows])
    sources[:, 0] += system.rows.start

    def targets(offsets: Cells) -> tuple[Cells, Mask]:
        """Where the sources jump to, and whether that is in the domain."""
        cells, exists = jump(term, sources, offsets)
        return cells, exists & mask.ravel()[cells]

    def pairs(cells: Cells, exists: Mask) -> tuple[Cells, Cells]:
        starts = np.ravel_multi_index(tuple(sources.T), shape)
        return np.broadcast_to(starts, cells.shape)[exists], cells[exists]

    if _links_neighbours(term) and _has_no_holes(support):
        units = np.eye(len(shape), dtype=np.intp)[np.greater(shape, 1)]
        cells, exists = targets(np.concatenate([units, -units]))
        yield pairs(cells, exists)
        # Then a longer jump can link new cells only if it starts at the mask's edge.
        sources = sources[~mask.ravel()[cells].all(axis=0)]
    # In a random order, the first few jumps of a wide kernel mostly link all that it can.
    offsets = np.random.default_rng(0).permutation(
        np.argwhere(support) - np.array(support.shape) // 2
    )
    for batch in np.array_split(offsets, math.ceil((len(offsets) * len(sources) + 1) / BATCH)):
        labels = forest.labels[mask.ravel()]
        if (labels == labels[:1]).all():
            return
        yield pairs(*targets(batch))
