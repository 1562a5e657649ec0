"""What makes a system stiff, found by probing it at the present state."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._support.types import Field, Mask
from ..differences import own_derivatives, pattern, probe_sizes, unevenness
from ..method import Point, combine
from ..species import is_linear
from ..system import System
from ..tolerance import round_up
from .fading import Fading, find_fading
from .invariants import Invariants
from .linear_part import LinearPart
from .walls import coupled_cells

POWER_ITERATIONS = 3
# A nonlinear exchange is probed with this share of the field's range. That is far above the
# noise of an approximate scheme, and still small beside the differences that make it stiff.
EXCHANGE_PROBE = 3e-3
# A cell is at rest if its rates are below this share of the largest, and a field has tails if
# this share of its cells is.
AT_REST = 1e-5
TAIL_SHARE = 0.01
# A seed lies within this share of the field's range of an unstable state.
SEED_SHARE = 1e-3
# The differences of a nonlocal reaction have row sums of this share of its coupling by round-off.
ROW_SUM_NOISE = 1e-6
# A mean rate of loss beside growth joins the linear part once a step spans this many e-folds.
SHIFT_EFOLDS = 0.5
# A species is balanced if it changes by less than this share of what its loss alone would make it.
BALANCE_SHARE = 0.25
# A diagnosis holds while no mean loss has changed by this factor.
MOST_LOSS_CHANGE = 1.3


class Diagnosis:
    """The system at `point`. Each finding is made when it is first asked for.

    Findings that do not go with the state are taken from an `earlier` diagnosis, if there is one.
    """

    def __init__(
        self,
        system: System,
        parts: list[LinearPart],
        t: float,
        point: Point,
        earlier: "Diagnosis | None" = None,
    ) -> None:
        self.system, self.parts = system, parts
        self._t, self._point = t, point
        self._tails: dict[int, bool] = {}
        self._patterns: dict[int | None, Mask] = {} if earlier is None else earlier._patterns
        # Once Krylov solves have been too slow, the reach in cells of the matrix to factorise.
        self.factored_reach: int | None = None if earlier is None else earlier.factored_reach
        # A mass that the reaction has changed is no invariant, unless another season has come.
        if earlier is not None and not (earlier.invariants or system.depends_on_time):
            self.__dict__["invariants"] = earlier.invariants

    def settle(self, with_radius: bool = True) -> None:
        """Make the findings that a stiff method needs, and let go of the state."""
        _ = with_radius and self.reaction_radius, self.nonlinear_radii, self.coupling
        _ = self.invariants, self.is_balanced, self._only_loses, self.held, self.fadings
        _ = self.hidden_masks
        _ = [self.has_tails(index) for index in range(len(self.parts))]
        self.__dict__.pop("_derivatives", None)
        del self._point

    @cached_property
    def _probes(self) -> list[float]:
        return probe_sizes(self.system, self._point.u)

    @cached_property
    def reaction_radius(self) -> float:
        """About the spectral radius of the reaction's Jacobian."""
        system, state = self.system, self._point.u
        if system.reaction is None:
            return 0.0
        probes = np.reshape(self._probes, (-1,) + (1,) * len(system.shape)).astype(state.dtype)
        signs = np.stack([self._signs(index) for index in range(len(state))])
        # From a raised state, no perturbation hands the reaction a value below the present one.
        raised = state + probes * np.abs(signs)
        base = system.stack(system.react(self._t, raised), state)

        def product(v: Field) -> Field:
            change: Field = system.stack(system.react(self._t, raised + probes * v), state)
            change -= base
            change /= probes
            return change

        return self._radius(product, signs)

    @cached_property
    def nonlinear_radii(self) -> list[float]:
        """About the spectral radius of the nonlinear terms of each species' exchange.

        A cusp counts as 0, since no method can take its unbounded slope implicitly.
        """
        species = self.system.species
        return [
            0.0 if s.is_linear or s.has_cusp else self._exchange_radius(index)
            for index, s in enumerate(species)
        ]

    def _exchange_radius(self, index: int) -> float:
        system, point = self.system, self._point
        species = system.species[index]
        u, base = point.u[index], point.rhs[index]
        terms = [term for term in species.terms if not is_linear(term)]
        if len(terms) < len(species.terms):
            base = system.sum_of(terms, self._t, u)
        elif point.reaction is not None:
            base = base - point.reaction[index]
        probe = EXCHANGE_PROBE * species.spread(*system.bounds(index, u))
        probe = max(probe, math.sqrt(np.finfo(u.dtype).eps) * self._probes[index])

        def product(v: Field) -> Field:
            system.evaluations += 1
            moved = system.sum_of(terms, self._t, u + probe * v)
            return combine(None, [1 / probe, -1 / probe], [moved, base])

        return self._radius(product, self._signs(index))

    def _pattern(self, seed: int | None) -> Mask:
        if seed not in self._patterns:
            self._patterns[seed] = pattern(self.system, seed)
        return self._patterns[seed]

    def _signs(self, index: int) -> Field:
        signs: Field = np.multiply(self._pattern(index), 2, dtype=self._point.u.dtype)
        signs -= 1
        self.system.species[index].zero_outside(signs)
        return signs

    def _radius(self, product: Callable[[Field], Field], v: Field) -> float:
        """By the power method in the maximum norm, which sees a single stiff cell at once."""
        growths = []
        for _ in range(POWER_ITERATIONS):
            v = product(v)
            if not math.isfinite(growth := self.system.team.largest(v)):
                v[~np.isfinite(v)] = 0
                growth = self.system.team.largest(v)
            growths.append(growth)
            if growths[-1] == 0:
                return 0.0
            v /= growths[-1]
        # The mean of two evens out the swings of a complex pair of eigenvalues.
        return round_up(math.sqrt(growths[-1]) * math.sqrt(growths[-2]))

    def exchange_radius(self, index: int) -> float:
        """About that of the terms that an implicit step can take, which those at a cusp are not."""
        return self.parts[index].radius + self.nonlinear_radii[index]

    @cached_property
    def coupling(self) -> float:
        """The rate at which the reaction couples different cells; exactly 0 if it is pointwise."""
        system, point = self.system, self._point
        if point.reaction is None:
            return 0.0
        chosen, moved = self._pattern(None), point.u.copy()
        for index, probe in enumerate(self._probes):
            moved[index] += np.multiply(
                chosen & system.species[index].inside, probe, dtype=moved.dtype
            )
        change = system.stack(system.react(self._t, moved), moved)
        if not (counts := (change != point.reaction) & ~chosen).any() and system.team.size == 1:
            return 0.0
        change -= point.reaction
        change[~(np.isfinite(change) & counts)] = 0
        rates = [system.team.largest(row) / p for row, p in zip(change, self._probes, strict=True)]
        return round_up(max(rates))

    @cached_property
    def hidden_masks(self) -> list[Mask | None]:
        """The cells of each species that the reaction couples, where those are not all."""
        if not self.coupling:
            return [None] * len(self.parts)
        return coupled_cells(self.system, self._t, self._point, self._probes)

    @cached_property
    def _derivatives(self) -> Field:
        """Each species' ∂f/∂u."""
        return own_derivatives(self.system, self._t, self._point, uniform=self.coupling > 0)

    @cached_property
    def _losses(self) -> list[float]:
        """Each species' mean ∂f/∂u, where that is negative."""
        system = self.system
        if system.reaction is None:
            return [0.0] * len(self.parts)
        sums = system.sums(self._derivatives)
        means = [total / max(s.cells, 1) for total, s in zip(sums, system.species, strict=True)]
        return [-round_up(max(-mean, 0.0)) for mean in means]

    def is_outdated(self, t: float, point: Point) -> bool:
        """Whether a loss that the steps take with a linear part is a very different one by now."""
        system = self.system
        shifted = [index for index in range(len(self.parts)) if self.shift(index, math.inf)]
        if not shifted:
            return False
        slopes = own_derivatives(system, t, point, only=shifted)
        sums = system.sums(slopes[index] for index in shifted)
        ratios = (
            round_up(total / (system.species[index].cells * self._losses[index]))
            for index, total in zip(shifted, sums, strict=True)
        )
        return not all(1 / MOST_LOSS_CHANGE < ratio < MOST_LOSS_CHANGE for ratio in ratios)

    @cached_property
    def _only_loses(self) -> list[bool]:
        """Whether each species' ∂f/∂u is nowhere positive."""
        if self.system.reaction is None:
            return [False] * len(self.parts)
        inside = [species.inside for species in self.system.species]
        grows = ((row > 0) & cells for row, cells in zip(self._derivatives, inside, strict=True))
        return [not self.system.team.any(cells.any()) for cells in grows]

    @cached_property
    def is_balanced(self) -> list[bool]:
        """Whether each species changes far more slowly than its loss alone would make it."""
        system, point, found = self.system, self._point, []
        for index, (species, loss) in enumerate(zip(system.species, self._losses, strict=True)):
            if loss == 0:
                found.append(False)
                continue
            speed = system.team.sum(np.abs(point.rhs[index]).sum(dtype=np.float64))
            size = species.cells * unevenness(system, index, point.u[index])
            found.append(speed < BALANCE_SHARE * -loss * size)
        return found

    @cached_property
    def held(self) -> list[int]:
        """The species that a source holds against their loss, so that nothing in them can grow."""
        every = range(len(self.parts))
        return [
            i
            for i in every
            if self._only_loses[i] and self.is_balanced[i] and not self.has_tails(i)
        ]

    @cached_property
    def fadings(self) -> list[Fading | None]:
        """How each species' errors fade; None where they may last."""
        found: list[Fading | None] = [None] * len(self.parts)
        for index, (part, loss) in enumerate(zip(self.parts, self._losses, strict=True)):
            # Where the reaction couples cells, its derivatives do not show what the others get.
            is_known = len(self.parts) == 1 or not self.coupling
            if loss < 0 and is_known and self._is_smoothed(index):
                slopes, probe = self._derivatives[index], self._probes[index]
                found[index] = find_fading(
                    part.diffusion, index, self._t, self._point, slopes, -loss, probe
                )
        return found

    def shift(self, index: int, dt: float) -> float:
        """The part of the reaction that an exponential step takes with the linear part.

        Diffusion leaves only smooth errors, and those decay at about the mean rate.
        """
        loss = self._losses[index]
        # Where some cells grow, a shift makes that growth look faster to the explicit part. Unless
        # diffusion evens that out, it also slows the drift of a kink, which no estimate sees.
        helps = self._only_loses[index] or (
            self.fadings[index] is not None and -loss * dt > SHIFT_EFOLDS
        )
        return loss if helps and self._is_smoothed(index) else 0.0

    def _is_smoothed(self, index: int) -> bool:
        """Whether a species' diffusion is faster than its mean loss."""
        part = self.exponential_part(index)
        return part is not None and part.radius > -self._losses[index]

    def has_tails(self, index: int) -> bool:
        """Whether part of a species is at rest, and could grow from an error that reached it."""
        if index not in self._tails:
            self._tails[index] = self._find_tails(index)
        return self._tails[index]

    @cached_property
    def has_any_tails(self) -> bool:
        return any(map(self.has_tails, range(len(self.parts))))

    def _find_tails(self, index: int) -> bool:
        system, point, species = self.system, self._point, self.system.species[index]
        if point.reaction is None or not (species.terms or self.coupling):
            return False
        rates = np.abs(point.rhs[index]) + np.abs(point.reaction[index])
        resting = (rates <= AT_REST * system.team.max(rates.max())) & species.inside
        slope = self._derivatives[index]
        if len(self.parts) == 1 and not system.depends_on_time:
            # Another species or a season could make a stable state unstable later on.
            resting &= slope > ROW_SUM_NOISE * self.coupling if self.coupling else slope >= 0
        # A seed need not be at rest, if it is the only thing that moves.
        low, high = system.bounds(index, point.u[index])
        is_near = np.abs(point.reaction[index]) < SEED_SHARE * (high - low) * slope
        resting |= is_near & (slope > self.coupling)  # Smaller row sums may come from the coupling.
        return system.team.sum(int(np.count_nonzero(resting))) > TAIL_SHARE * species.cells

    def exponential_part(self, index: int) -> LinearPart | None:
        """The terms of a species' exchange whose exponential there is a way to apply."""
        part = self.parts[index]
        if not part.has_real_spectrum and (self.has_tails(index) or part.exact_symbol is None):
            part = part.diffusion
        return part if part.terms and part.radius > 0 else None

    def remainder_radius(self, index: int) -> float:
        """The radius of what an exponential step must take explicitly."""
        part, whole = self.exponential_part(index), self.parts[index]
        linear = whole.radius - (0.0 if part is None else part.radius)
        return linear + self.nonlinear_radii[index]

    def implicit_radius(self, index: int) -> float:
        """The radius of a species' exchange, or 0 if solving for it would seed the species' tails.

        Only a series in an even, non-negative linear part is local.
        """
        species = self.system.species[index]
        is_local = species.is_linear and self.parts[index].has_real_spectrum
        radius = self.parts[index].likely_radius + self.nonlinear_radii[index]
        return radius if is_local or not self.has_tails(index) else 0.0

    @property
    def implicit_coupling(self) -> float:
        """The same for the reaction's coupling of cells."""
        return 0.0 if self.has_any_tails else self.coupling

    @cached_property
    def invariants(self) -> Invariants:
        return Invariants(self.system, self._t, self._point)
