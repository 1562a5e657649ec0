"""The equation op(u) + f = 0 under the exact sums, and what counts as solving it."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._support.types import Field, Float64, Mask
from ...ranges import Linear, PLaplacian
from ..differences import pattern
from ..method import Point
from ..stiff.diagnosis import Diagnosis
from ..stiff.krylov import norm
from ..stiff.linear_part import LinearPart
from ..system import NotFiniteError, System
from .islands import Islands
from .preconditioner import SteadyPart

EPS = float(np.finfo(np.float64).eps)
# Round-off is measured by moving each value by this share of itself.
ROUND_OFF = 2 * EPS
# A residual at its round-off counts once an iteration moves u by less than this share.
SETTLED = 1e-6
# A species that has shrunk to this share is tried at exactly zero.
EXTINCT = 1e-10
# The differences at which an A is sampled, and the share by which round-off may make it fall.
RANGE_SAMPLES = np.geomspace(1e-12, 1e12, 2000)
RANGE_SLACK = 1e-12


class Equation:
    """`system` is a twin of the given one, with the exact sums. All is taken at t = 0."""

    def __init__(self, system: System, rtol: float) -> None:
        self.system, self.team, self.rtol = system.with_exact_sums(), system.team, rtol
        self.parts: list[LinearPart] = [
            SteadyPart(self.system, index) for index in range(len(system.species))
        ]
        self.iterations = 0

    def point(self, state: Field) -> Point:
        """A state with its residual. Raises `NotFiniteError` unless that is finite."""
        system = self.system
        rhs, reaction = system.exchange(0.0, state), None
        if system.reaction is not None:
            reaction = self.reaction(state)
            rhs += reaction
        if not math.isfinite(self.team.largest(rhs)):
            raise NotFiniteError
        return Point(0.0, state, rhs, reaction)

    def reaction(self, state: Field) -> Field:
        return self.system.stack(self.system.react(0.0, state), state)

    def emptied(self, state: Field, species: Mask) -> Point | None:
        """The point without these species, if there are any and they would stay at zero."""
        if not species.any():
            return None
        point = self.point(np.where(per_species(species, state), 0.0, state))
        return None if self.sizes(point.rhs)[species].any() else point

    def diagnose(self, point: Point) -> Diagnosis:
        return Diagnosis(self.system, self.parts, 0.0, point)

    @cached_property
    def islands(self) -> list[Islands]:
        return [Islands(self.system, [index]) for index in range(len(self.parts))]

    @cached_property
    def has_monotone_range(self) -> bool:
        """Whether each A rises with the difference, so that a non-negative kernel smooths."""
        kernels = [term.range_kernel for species in self.system.species for term in species.terms]
        for kernel in kernels:
            if not isinstance(kernel, Linear | PLaplacian):
                values = kernel(RANGE_SAMPLES)
                if not ((values[1:] >= values[:-1] * (1 - RANGE_SLACK)).all() and values[0] > 0):
                    return False
        return True

    def sizes(self, state: Field) -> Float64:
        """Each species' largest absolute value."""
        return np.array([self.team.largest(row) for row in state])

    def norms(self, state: Field) -> Float64:
        """Each species' Euclidean norm, without squares that overflow or vanish."""
        pairs = zip(state, self.sizes(state), strict=True)
        return np.array([size and size * norm(self.team, row / size) for row, size in pairs])

    def scales(self, point: Point) -> Float64:
        """What each residual is measured by: ‖f‖, or else the exchange of a flat field."""
        system = self.system
        scales = np.zeros(len(point.u)) if point.reaction is None else self.norms(point.reaction)
        for index, species in enumerate(system.species):
            if scales[index] == 0 and species.terms and not species.levels_out:
                mean = self.team.sum(point.u[index].sum()) / max(species.cells, 1)
                flat = np.full(system.shape, mean)
                species.zero_outside(flat)
                scales[index] = self.norms(system.exchange_of(index, 0.0, flat)[None])[0]
        return scales

    def goals(self, point: Point) -> Float64:
        """The residuals that meet `rtol`."""
        return self.rtol * self.scales(point)

    def floors(self, point: Point, share: float = ROUND_OFF) -> Float64:
        """The change of each residual when the values move up or down by this share."""
        moved = point.u.copy()
        for index, row in enumerate(moved):
            row *= np.where(pattern(self.system, index), 1 + share, 1 - share)
        return self.norms(self.point(moved).rhs - point.rhs)

    def is_at_rest(self, point: Point, moved: Float64 | float, sizes: Float64 | float) -> Mask:
        """Whether each species has stopped to within `rtol`, and that explains its residual.

        No more can be had where the slope of the equation is zero or infinite at the root.
        """
        is_explained = self.norms(point.rhs) <= self.floors(point, self.rtol)
        return is_explained & (moved <= self.rtol * sizes)

    def noise(self, seed: int) -> Field:
        """A fixed random state with values from 0 to 1, however the processes share the cells."""
        system = self.system
        state = np.empty((len(self.parts), *system.shape))
        for index, (species, row) in enumerate(zip(system.species, state, strict=True)):
            stream = np.random.PCG64([seed, index])
            stream.advance(system.rows.start * math.prod(system.shape[1:]))
            np.random.Generator(stream).random(out=row)
            species.zero_outside(row)
        return state

    def describe(self, point: Point) -> str:
        """The residual of the species that is furthest from its goal, for a message."""
        residuals, scales = self.norms(point.rhs), self.scales(point)
        shares = np.divide(residuals, scales, out=np.sign(residuals), where=scales > 0)
        index = int(np.argmax(shares))
        species = self.system.species[index]
        mean = residuals[index] / math.sqrt(max(species.cells, 1))
        text = f"the residual of {species.label} is {mean:.3g} in the root mean square"
        if point.reaction is not None and self.sizes(point.reaction)[index] > 0:
            text += f", or {shares[index]:.3g} of the reaction's"
        return text


def per_species(values: NDArray[Any], state: Field) -> NDArray[Any]:
    """A number for each species, shaped to broadcast against a state."""
    return values.reshape((-1,) + (1,) * (state.ndim - 1))
