"""Finds the walls of a mask that only the reaction knows, as when it calls a masked operator."""

import math

import numpy as np

from ..._support.types import Mask
from ..method import Point
from ..system import System


def coupled_cells(system: System, t: float, point: Point, probes: list[float]) -> list[Mask | None]:
    """For each species, the cells whose reaction feels a neighbour's value.

    It is None where that does not tell the cells of the species' domain apart.
    """
    places = np.indices(system.shape, sparse=True)
    colours = (sum(places) + system.rows.start) % 2
    # Under equal changes, the terms of a central difference would cancel.
    numbers = np.arange(colours.size) + system.rows.start * math.prod(system.shape[1:])
    sizes = (2 + np.sin(numbers)).reshape(system.shape)
    feels = np.zeros(point.u.shape, bool)
    for colour in (0, 1):
        moved, chosen = point.u.copy(), colours == colour
        for species, row, probe in zip(system.species, moved, probes, strict=True):
            np.add(row, probe * sizes, out=row, where=chosen & species.inside, casting="same_kind")
        feels |= (system.stack(system.react(t, moved), moved) != point.reaction) & ~chosen
    counts = system.team.totals([np.count_nonzero(row) for row in feels])
    parts = zip(feels, counts, system.species, strict=True)
    return [row if 0 < count < species.cells else None for row, count, species in parts]
