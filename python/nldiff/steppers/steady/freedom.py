"""The changes that a run could make to a state. Newton's method must make no others."""

from dataclasses import dataclass

import numpy as np

from ..._support.types import Field, Float64, Mask
from ..method import Point
from ..stiff.diagnosis import Diagnosis
from ..stiff.invariants import PROBE_SHARE, ZERO_ULPS
from .equation import EPS, Equation, per_species
from .islands import Islands

# A combination of masses leaves out a species whose weight in it is below this.
LEAST_WEIGHT = 1e-9


@dataclass
class Totals:
    """Combinations of the masses of some species, which each of the `kept` islands keeps.

    With no `islands`, only the whole domain keeps them.
    """

    indices: list[int]
    combinations: Float64
    islands: Islands | None
    kept: Mask


class Freedom:
    """Masses that are conserved stay so, and an island on which a species is absent stays empty.

    With `is_source`, the reaction does not depend on u, and each closed island keeps its mass.
    """

    def __init__(
        self, equation: Equation, point: Point, diagnosis: Diagnosis, is_source: bool = False
    ) -> None:
        self._equation, self._system = equation, equation.system
        self._is_source, self._is_nonlocal = is_source, diagnosis.coupling > 0
        self._movable = np.stack(
            [np.broadcast_to(s.inside, self._system.shape) for s in self._system.species]
        )
        self.totals: list[Totals] = []
        self._find_masses(point)
        self._find_combinations(diagnosis)
        self.live = self._movable if is_source else np.zeros_like(self._movable)
        self._shares: list[Float64] = []
        self.wake(point)

    def _find_masses(self, point: Point) -> None:
        equation, probes = self._equation, []
        if point.reaction is not None and not self._is_source:
            sizes = equation.sizes(point.u)
            moves = per_species(PROBE_SHARE * np.where(sizes > 0, sizes, 1.0), point.u)
            probes = [equation.reaction(point.u + moves * equation.noise(k)) for k in range(2)]
            probes.append(point.reaction)
        for index, islands in enumerate(equation.islands):
            if not self._system.species[index].terms:
                self._movable[index] &= np.any([f[index] != 0 for f in probes], axis=0)
                continue
            if (kept := islands.closed) is None:
                continue
            for f in probes:
                sums, totals = islands.sums(f[index]), islands.sums(np.abs(f[index]))
                kept = kept & (np.abs(sums) <= ZERO_ULPS * EPS * totals)
            if kept[islands.labels is not None :].any():
                self.totals.append(Totals([index], np.ones((1, 1)), islands, kept))

    def _find_combinations(self, diagnosis: Diagnosis) -> None:
        system = self._system
        if system.reaction is None or self._is_source or not diagnosis.invariants:
            return
        combinations = diagnosis.invariants.combinations
        combinations[:, [totals.indices[0] for totals in self.totals if totals.kept.all()]] = 0
        indices = np.flatnonzero(np.abs(combinations).max(axis=0) > LEAST_WEIGHT).tolist()
        exchanges = any(system.species[index].terms for index in indices)
        # Without any exchange each cell keeps its own totals, as its own small system does too.
        if indices and (exchanges or self._is_nonlocal):
            _, weights, rows = np.linalg.svd(combinations[:, indices], full_matrices=False)
            islands = None if self._is_nonlocal else Islands(system, indices)
            kept = np.ones(1 if islands is None else islands.count, bool)
            self.totals.append(Totals(indices, rows[weights > LEAST_WEIGHT], islands, kept))

    def wake(self, point: Point) -> None:
        """Let the islands move on which a species is now present, or is being made."""
        team = self._system.team
        for index, islands in enumerate(self._equation.islands):
            movable = self._movable[index]
            awake = self.live[index] | (point.u[index] != 0) | (point.rhs[index] != 0)
            if self._system.species[index].terms and team.any((movable & ~awake).any()):
                awake = islands.spread(islands.sums(awake & movable) > 0)
            self.live[index] = awake & movable
        self._shares = []
        for totals in self.totals:
            rows, cells = totals.combinations, self._sums(totals, self.live)
            gram = np.einsum("ai,in,bi->nab", rows, cells, rows)
            shares = np.einsum("ai,nab,bj->nij", rows, np.linalg.pinv(gram), rows)
            self._shares.append(shares * totals.kept[:, None, None])

    def _sums(self, totals: Totals, state: Field | Mask) -> Float64:
        """The sums of the species over the islands, as entry [species, island]."""
        if totals.islands is None:
            sums = self._system.team.totals([state[i].sum() for i in totals.indices])
            return np.array(sums)[:, None]
        return np.array([totals.islands.sums(state[index]) for index in totals.indices])

    def rescale(self, clipped: Field, state: Field) -> None:
        """Give a state whose negative values were cut off the conserved masses that it had."""
        for totals in self.totals:
            if len(totals.indices) == 1 and totals.islands is not None:
                before, after = (self._sums(totals, each)[0] for each in (state, clipped))
                applies = totals.kept & (before > 0)
                factors = np.divide(before, after, out=np.ones_like(after), where=applies)
                clipped[totals.indices[0]] *= totals.islands.spread(factors)

    def project(self, change: Field) -> Field:
        """Turn a change into the nearest that is allowed, in place."""
        change *= self.live
        return self._balance(change)

    def drift(self, change: Field, earlier: "Freedom") -> Field | None:
        """The part of a change that alters the totals, if the same ones held `earlier`."""
        ours, theirs = ([(t.indices, t.kept.tolist()) for t in f.totals] for f in (self, earlier))
        return change - self._balance(change.copy()) if ours and ours == theirs else None

    def _balance(self, change: Field) -> Field:
        for totals, shares in zip(self.totals, self._shares, strict=True):
            excess = np.einsum("nij,jn->in", shares, self._sums(totals, change))
            for index, amounts in zip(totals.indices, excess, strict=True):
                shift = amounts[0] if totals.islands is None else totals.islands.spread(amounts)
                np.subtract(change[index], shift, out=change[index], where=self.live[index])
        return change
