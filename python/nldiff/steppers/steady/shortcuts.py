"""The equations whose steady state does not depend on the way to it.

Their reactions are recognised by sampling, over the values of the start and of the root.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..._support.introspection import reads_third_argument
from ..._support.types import Field
from ..differences import pattern
from ..method import Point
from ..stiff.invariants import ZERO_ULPS
from .descent import descend
from .equation import EPS, Equation
from .freedom import Freedom
from .newton import Newton
from .stability import Stability

# A reaction is sampled for linearity over these multiples of the range of the values.
AFFINE_WIDTHS = (1.0, 3.0, 1e6)
# For its slope it is sampled at this many even levels, and at shares of the range near zero.
LEVELS = 32
SMALL_SHARES = (1e-100, 1e-30, 1e-20, 1e-15, 1e-12, *np.geomspace(1e-10, 1 / LEVELS, 25)[:-1])
STRICT_SHARE = 1e-4
# The search for a level at which a population declines starts here, or higher.
LEAST_TOP = 1e-12
MOST_DOUBLINGS = 140
# Growth is taken to go on for ever if the reaction is still linear this far away.
FAR = 1e30
# The pseudo-time step spans this many times of the reaction, or else of the exchange.
REACTION_TIMES = 1e6
EXCHANGE_TIMES = 1e20


class NoSteadyStateError(Exception):
    """The search has failed. `point` is the state at which it ended."""

    def __init__(self, message: str, point: Point) -> None:
        super().__init__(message)
        self.point = point


def without_a_run(equation: Equation, start: Point) -> tuple[Field, str] | None:
    """The steady state and the name of the method, if the equation is of a known kind."""
    shortcuts = _Shortcuts(equation, start)
    shortcuts.require_balance()
    for way in (shortcuts.level, shortcuts.linear, shortcuts.monotone, shortcuts.logistic):
        if (found := way()) is not None:
            return found
    return None


class _Shortcuts:
    def __init__(self, equation: Equation, start: Point) -> None:
        self._equation, self._system, self._start = equation, equation.system, start
        self._diagnosis = equation.diagnose(start)
        self._is_affine, self._is_source = self._linearity(start.u)
        species = self._system.species
        self._is_symmetric = (
            len(species) == 1 and species[0].is_even and not self._diagnosis.coupling
        )
        self._keeps_order = (
            len(species) == 1
            and species[0].is_non_negative
            and equation.has_monotone_range
            and not self._diagnosis.coupling
        )

    def level(self) -> tuple[Field, str] | None:
        """Diffusion alone ends flat: at the value outside, or at each closed island's mean."""
        equation, system, state = self._equation, self._system, self._start.u.copy()
        levels_out = all(species.levels_out for species in system.species)
        if not (system.reaction is None and levels_out and equation.has_monotone_range):
            return None
        for species, islands, u in zip(system.species, equation.islands, state, strict=True):
            if not species.terms:
                continue
            flat = np.full(system.shape, species.exterior[0] if species.exterior else 0.0)
            if islands.closed is not None:
                means = islands.sums(u) / np.maximum(islands.sums(np.ones_like(u)), 1)
                np.copyto(flat, islands.spread(means), where=islands.spread(islands.closed))
            np.copyto(u, flat, where=species.inside)
        return state, "levelling"

    def linear(self) -> tuple[Field, str] | None:
        """A linear equation has one root with the start's masses, which attracts all or none."""
        if not (self._is_affine and all(species.is_linear for species in self._system.species)):
            return None
        if not all(each.are_two_way or each.closed is None for each in self._equation.islands):
            return None  # Where mass can only come in, it may gather in several places.
        root = self._newton(self._start)
        if root is None:
            self._require_no_growth()
            return None
        return (root.u, "linear solve") if self._is_alike_at(root.u) else None

    def monotone(self) -> tuple[Field, str] | None:
        """Where f falls as u rises, any two runs draw together."""
        equation, species = self._equation, self._system.species[0]
        if not (self._keeps_order and species.is_even and self._falls(self._start.u)):
            return None
        if species.is_linear and (found := self._newton(self._start)) is not None:
            return (found.u, "Newton") if self._falls(found.u) else None
        root, is_root = descend(equation, self._start, self._freedom())
        if not self._falls(root.u):
            return None
        if not is_root and (species.has_cusp or self._is_source):
            raise NoSteadyStateError("the least energy was not reached", root)
        return (root.u, "L-BFGS") if is_root else None

    def logistic(self) -> tuple[Field, str] | None:
        """Where f / u falls as u rises, every population tends to the greatest steady state."""
        equation, system, start = self._equation, self._system, self._start
        species, (low, top) = system.species[0], system.bounds(0, start.u[0])
        if not (self._keeps_order and species.is_linear and species.keeps_sign and low >= 0):
            return None
        if self._is_source or not (low > 0 or equation.islands[0].are_two_way):
            return None
        top = max([top, LEAST_TOP, *species.exterior])
        for _ in range(MOST_DOUBLINGS):
            if not system.team.any((self._at_level(top) > 0).any()):
                break
            top *= 2
        else:
            return None
        if not self._is_logistic(top):
            return None
        above = start.u + self._freedom().project(top - start.u)
        root = self._newton(equation.point(above))
        if root is None:
            return None
        low, high = system.bounds(0, root.u[0])
        return (root.u, "Newton") if low >= 0 and (high <= top or self._is_logistic(high)) else None

    def _freedom(self) -> Freedom:
        return Freedom(self._equation, self._start, self._diagnosis, self._is_source)

    def require_balance(self) -> None:
        """Refuse a source that fills or drains a closed island."""
        equation, start = self._equation, self._start
        if not self._is_source or start.reaction is None:
            return
        gains = start.reaction - self._freedom().project(start.reaction.copy())
        if (equation.norms(gains) <= equation.goals(start)).all():
            return
        if self._is_alike_at(start.u + FAR * np.sign(gains)):
            raise NoSteadyStateError(
                "the source changes the mass of a closed domain for ever; make its sum zero on "
                "each island, add a loss, or use a Dirichlet boundary",
                start,
            )
        self._is_affine = self._is_source = False

    def _require_no_growth(self) -> None:
        """Refuse a symmetric linear equation that has a growing mode."""
        equation, start = self._equation, self._start
        if not self._is_symmetric:
            return
        newton = Newton(equation, start, self._freedom(), self._is_source)
        mode = Stability(equation, newton, start, 0.0).growing_mode(start.rhs)
        if mode is not None and self._is_alike_at(start.u + FAR * np.sign(start.rhs)):
            raise NoSteadyStateError(
                "the equation is linear and unstable, with a mode that grows at a rate of about "
                f"{mode.real:.2g}; add a term that limits the growth",
                start,
            )

    def _is_alike_at(self, state: Field) -> bool:
        """Whether the reaction is as linear on the way to this state as it is near the start."""
        return self._linearity(state) == (self._is_affine, self._is_source)

    def _newton(self, first: Point) -> Point | None:
        """A root that is certainly stable, by Newton's method from this point."""
        equation = self._equation
        newton = Newton(equation, first, self._freedom(), self._is_source)
        rate = 0.0 if self._is_source else equation.diagnose(first).reaction_radius
        exchange = max(part.radius for part in equation.parts) or 1.0
        root = newton.solve(first, REACTION_TIMES / rate if rate else EXCHANGE_TIMES / exchange)
        if root is None:
            return None
        stability = Stability(equation, newton, root.point, 0.0)
        if stability.is_proved():
            return root.point
        # Arnoldi's method can miss an undamped oscillation, but a symmetric matrix has none.
        offset = self._start.u - root.point.u
        return root.point if self._is_symmetric and not stability.growing_mode(offset) else None

    def _range(self, state: Field) -> tuple[float, float]:
        """The values that a run from the start to this state may pass through."""
        system, start = self._system, self._start.u
        every = range(len(state))
        lows, highs = zip(
            *(system.bounds(i, u[i]) for u in (start, state) for i in every), strict=True
        )
        width = float(self._equation.sizes(state - start).max())
        low, high = min(lows), max(highs)
        width = width or high - low or abs(high) or 1.0
        # Many reactions are not defined below zero.
        return (low - width if low < 0 else max(low - width, 0.0)), high + width

    def _linearity(self, state: Field) -> tuple[bool, bool]:
        """Whether the reaction is affine in u, and whether it does not depend on u at all."""
        equation, start = self._equation, self._start
        if start.reaction is None or not equation.team.any(
            reads_third_argument(self._system.reaction)
        ):
            return True, True
        (low, high), is_source = self._range(state), True
        for seed, width in enumerate(AFFINE_WIDTHS):
            far = self._random(seed, min(low, low * width), high * width if high > 0 else high)
            end, middle = equation.reaction(far), equation.reaction((far + 3 * start.u) / 4)
            sizes = equation.sizes(end) + equation.sizes(start.reaction)
            bends = equation.sizes(end + 3 * start.reaction - 4 * middle)
            if not (np.isfinite(sizes) & (bends <= ZERO_ULPS * EPS * sizes)).all():
                return False, False
            is_source &= not equation.sizes(end - start.reaction).any()
        return True, is_source

    def _random(self, seed: int, low: float, high: float) -> Field:
        state = low + (high - low) * self._equation.noise(seed)
        for species, row in zip(self._system.species, state, strict=True):
            species.zero_outside(row)
        return state

    def _is_pointwise(self, low: float, high: float) -> bool:
        """Whether each cell ignores large changes in others. Small ones miss a threshold."""
        equation, chosen = self._equation, pattern(self._system, None)
        first, second = self._random(0, low, high), self._random(1, low, high)
        change = equation.reaction(np.where(chosen, first, second)) - equation.reaction(first)
        return not equation.team.any(change[0][chosen].any())

    def _at_level(self, level: float) -> Field:
        """The reaction of a flat field, in the cells of the domain."""
        state, inside = np.full_like(self._start.u, level), self._system.species[0].inside
        self._system.species[0].zero_outside(state[0])
        reaction: Field = self._equation.reaction(state)[0][inside].ravel()
        return reaction

    def _falls(self, state: Field) -> bool:
        """Whether f never rises with u, and falls wherever the exchange leaves the level free."""
        if self._is_source:
            return self._linearity(state)[1]
        low, high = self._range(state)
        if not self._is_pointwise(low, high):
            return False
        levels = np.linspace(low, high, LEVELS + 1)
        if low == 0:
            levels = np.union1d(levels, np.multiply(SMALL_SHARES, high))
        is_held = bool(self._system.species[0].terms) and self._equation.islands[0].closed is None
        strict = np.diff(levels) > (math.inf if is_held else STRICT_SHARE * (high - low))
        return self._decreases(map(self._at_level, levels), strict.tolist())

    def _is_logistic(self, top: float) -> bool:
        if self._system.team.any(not (self._at_level(0.0) >= 0).all()):
            return False
        if not self._is_pointwise(0.0, top):
            return False
        shares = np.union1d(SMALL_SHARES, np.linspace(0, 1, LEVELS + 1)[1:])
        rates = (self._at_level(level) / level for level in top * shares)
        return self._decreases(rates, (shares[1:] > STRICT_SHARE).tolist(), everywhere=False)

    def _decreases(
        self, samples: Iterator[Field], strict: list[bool], everywhere: bool = True
    ) -> bool:
        """Whether no sample exceeds the one before, and the `strict` ones are below it."""
        team = self._system.team
        for (before, after), must_fall in zip(itertools.pairwise(samples), strict, strict=True):
            slack = ZERO_ULPS * EPS * np.abs(before)
            if team.any(not (after <= before + slack).all()):
                return False
            if must_fall:
                falls = after < before - slack
                if team.any(not falls.all()) if everywhere else not team.any(falls.any()):
                    return False
        return True
