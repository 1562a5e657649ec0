"""Semi-implicit backward differences of order 3, at one evaluation and one solve a substep.

With u and du/dt extrapolated from the last three states, the correction δ of that u solves

    (α − h W) δ = r,

where r is the residual of the backward differences and α the weight of the new state in them. The
order holds for any W (Ascher, Ruuth and Wetton, SIAM J. Numer. Anal. 32, 1995). Here it is each
species' stiff diffusion and its mean loss. δ is of third order, so a rough solve is enough.

A step is three substeps of length h, which share the cost of judging them. The third difference of
du/dt over their ends shows a jump in any of them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support.native import core
from ..._support.types import Field, Float64
from ..controller import STRETCH, clamp
from ..method import Method, Point, Stages
from ..tolerance import Tolerance, round_up
from .diagnosis import Diagnosis
from .krylov import mix, norm
from .resolvent import Resolvent

ORDER = SUBSTEPS = 3
# Terms that are taken explicitly are stable up to this radius · dt. The limit is 20/21 a substep.
EXPLICIT_LIMIT = 2.4
# A solve pays only if it allows a step that is this many times as long.
SOLVE_GAIN = 1.3
# One whose products are whole evaluations needs more.
DEAR_SOLVE_GAIN = 2.2
# Where errors fade, W is this many times the Jacobian's part. That part may exceed W by only 1/7,
# but fall short of it by 1/2.
STABILISING_FACTOR = 1.3
# An error that lasts counts this much over the cube root of rtol, as the number of steps goes.
LASTING_WEIGHT = 0.2
# Once a field has changed by this many times its size, that rises so that the sum stays bounded.
FREE_TURNOVER = 2.0
# An error that fades counts this much, over the e-folds by which it does so in a substep.
FADING_WEIGHT = 0.06
# What it passes to other species counts by this share, since that has either sign.
PASSED_SHARE = 0.5
# An error lasts if the other species get more than this of it, in units of their tolerances.
MOST_PASSED = 0.1
# It also lasts if one of those shrinks at this share of its rate. What that species gets then has
# one sign, and a slow decline turns it into a large error in the time of the collapse.
DECLINE_SHARE = 0.01
# An error fades only by as much as its rate exceeds this many times that of the field's decay.
SHRINKING_MARGIN = 2.0
# Diffusion is taken to make errors fade at most this many times as fast as the loss alone.
MOST_SMOOTHING = 4.0
# A solve is accurate to this over the weight of its species' errors, within the limits below.
SOLVE_SHARE = 0.05
SOLVE_RTOLS = (1e-3, 0.04)
# With no tails, growth is measured only after every so many steps.
GROWTH_STEPS = 3
# It then stays unseen for only a few e-folds, so its rate may err by this factor more.
GROWTH_LOOSENESS = 30.0
# With W = 0, a substep errs by h times these multiples of the last slopes, the newest first.
_MISFIT = [ORDER / (ORDER + 1) * weight for weight in (1, -3, 3, -1)]


@dataclass(slots=True)
class Past:
    """What later steps need of a point: each species' u and du/dt, and the masses to keep."""

    t: float
    u: list[Field]
    rhs: list[Field]
    # A row for u and one for the reaction.
    masses: Float64 | None

    @classmethod
    def of(cls, point: Point, diagnosis: Diagnosis) -> "Past":
        invariants, masses = diagnosis.invariants, None
        if invariants:
            held = invariants.masses(point.u)
            made = 0 * held if point.reaction is None else invariants.masses(point.reaction)
            masses = np.array([held, made])
        return cls(point.t, list(point.u), list(point.rhs), masses)


@dataclass(slots=True)
class _Solver:
    """How a step solves for one species, where W = `factor` (L + `shift`)."""

    resolvent: Resolvent
    factor: float
    shift: float
    rtol: float
    # The size of the field. Single precision has little range, so the solves work in this unit.
    unit: float
    # The last solve: `scale` times x is (1 − `tau` (L + `shift`))⁻¹ b.
    tau: float = 0.0
    scale: float = 0.0
    b: Any = None
    x: Any = None

    def solve(self, tau: float, weights: Sequence[float], fields: list[Field]) -> None:
        """Apply (1 − τW)⁻¹ to a weighted sum of fields."""
        self.tau = self.factor * tau
        self.scale = 1 / (1 - self.tau * self.shift)
        tau = self.scale * self.tau
        self.b = mix(self.resolvent.precision(tau), [w / self.unit for w in weights], fields)
        self.x = self.resolvent.solve(tau, self.b, self.rtol)


class SemiImplicitBdf(Method):
    """It goes on from the starts of the last two steps of any method, with the newest first."""

    name = "semi-implicit BDF 3"
    error_order = ORDER + 1
    growth_error = (3 / 4 / SUBSTEPS**ORDER, ORDER)

    def __init__(
        self, diagnosis: Diagnosis, tolerances: Sequence[Tolerance], past: Sequence[Past]
    ) -> None:
        self.diagnosis, self._tolerances = diagnosis, tolerances
        self._start: Point | None = None
        self._start_time = 0.0
        self._end: Point | None = None
        # The points before the start, and those before the end.
        self._past: list[Past] = []
        self._next_past = list(past)
        self._resolvents: dict[int, Resolvent] = {}
        # For each species, the rate at which the last solve has damped its field.
        self._dampings = [0.0] * len(tolerances)
        # The fields at the start, and the rates at which they have just shrunk.
        self._fields = [each.field for each in tolerances]
        self._shrinking = [0.0] * len(tolerances)
        # The steps that it has begun, its tries at the last, and the work of their solves.
        self.steps = self.tries = 0
        self.solve_work = 0.0

    def continues_at(self, point: Point) -> bool:
        """Whether no stop or guard has come between the last step and this point.

        Once that step has been taken, this lets go of what only another try at it would need.
        """
        if point is self._end:
            self._past, self._start = [], None
        return point is self._end or point is self._start

    def growth_reach(self, error: float) -> float:
        looseness = 1.0 if self.diagnosis.has_any_tails else GROWTH_LOOSENESS
        return super().growth_reach(looseness * error)

    def stable_step(self, planned: float) -> float:
        """The longest step that the explicit terms allow, with those that are not worth a solve."""
        diagnosis, radius = self.diagnosis, 0.0
        for index, whole in enumerate(diagnosis.parts):
            explicit = whole.radius - whole.diffusion.radius + diagnosis.nonlinear_radii[index]
            mild = whole.diffusion.likely_radius
            is_cheap = whole.diffusion.is_narrow or whole.diffusion.exact_symbol is not None
            gain = SOLVE_GAIN if is_cheap else DEAR_SOLVE_GAIN
            # A solve would spread its errors into tails.
            if mild * planned < gain * EXPLICIT_LIMIT or diagnosis.has_tails(index):
                explicit += mild
            radius = max(radius, explicit)
        return EXPLICIT_LIMIT / radius if radius > 0 else math.inf

    def _begin(self, start: Point) -> None:
        fields = [each.field for each in self._tolerances]
        if self.steps:
            efolds = map(_efolds_of_decay, self._fields, fields)
            self._shrinking = [round_up(each / (start.t - self._start_time)) for each in efolds]
        self._past = [Past.of(start, self.diagnosis), *self._next_past]
        self._start, self._start_time, self._fields = start, start.t, fields
        self.steps, self.tries, self.solve_work = self.steps + 1, 0, 0.0
        self.watches_growth = self.diagnosis.has_any_tails or self.steps % GROWTH_STEPS == 1

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        start, system, h = stages.start, stages.system, dt / SUBSTEPS
        if start is not self._start:
            self._begin(start)
        self._end, self._next_past, self.tries = None, [], self.tries + 1
        weights = [self._weight(index, stages.allowed, h) for index in range(len(start.u))]
        solvers = [self._solver(index, dt, weight) for index, weight in enumerate(weights)]
        past, point = self._past, start
        for substep in range(1, SUBSTEPS + 1):
            u = self._advance(past, point.u, h, solvers)
            t, is_last = start.t + substep * h, substep == SUBSTEPS
            t = start.t + dt if is_last else t
            keeps_reaction = is_last or bool(self.diagnosis.invariants)
            point = Point.evaluate(system, stages.time(t), u, stages.react, keeps_reaction)
            if not is_last:
                point.t = t
                past = [Past.of(point, self.diagnosis), *past[: ORDER - 1]]
        stages.end = self._end = point
        self._next_past = past[: ORDER - 1]

        # The error is the new state's defect in the backward differences, less their own error. So
        # it includes what the solve has left.
        estimate, alpha = np.empty_like(start.u), 1 + 1 / 2 + 1 / 3
        for index, (weight, solver) in enumerate(zip(weights, solvers, strict=True)):
            factors = [weight * h * each for each in _MISFIT]
            terms = [point.rhs[index], *(each.rhs[index] for each in past)]
            if solver is not None:
                factor = weight * alpha * solver.unit
                factors += [factor, -factor * solver.scale]
                terms += [solver.b, solver.x]
                if (size := solver.scale * norm(system.team, solver.x)) > 0:
                    damping = norm(system.team, solver.b) / size - 1
                    self._dampings[index] = round_up(damping / solver.tau)
            core.mix(estimate[index], factors, terms, None)
        return point.u, estimate

    def _advance(
        self, past: list[Past], start: Field, h: float, solvers: list[_Solver | None]
    ) -> Field:
        """The state one substep after the newest of `past`, which is `start`."""
        (new, mid, old), system = past, self.diagnosis.system
        # The three states are then 1, b and c substeps old.
        b, c = 1 + (new.t - mid.t) / h, 1 + (new.t - old.t) / h
        ahead = [b * c / ((b - 1) * (c - 1)), c / ((1 - b) * (c - b)), b / ((1 - c) * (b - c))]
        alpha = 1 + 1 / b + 1 / c
        # With W = 0, the new state has these weights of the old states and of their slopes.
        of_states = [ahead[0] / alpha, ahead[1] / (alpha * b), ahead[2] / (alpha * c)]
        of_slopes = [h / alpha * weight for weight in ahead]
        u = np.empty_like(start)
        for i, solver in enumerate(solvers):
            fields = [new.u[i], mid.u[i], old.u[i], new.rhs[i], mid.rhs[i], old.rhs[i]]
            if solver is None:
                core.combine(u[i], None, of_states + of_slopes, fields)
                continue
            before = system.evaluations
            beyond = [weight - each for weight, each in zip(of_states, ahead, strict=True)]
            solver.solve(h / alpha, beyond + of_slopes, fields)
            core.mix(u[i], [*ahead, solver.unit * solver.scale], [*fields[:ORDER], solver.x], None)
            self.solve_work += solver.resolvent.product_work * max(system.evaluations - before, 1)
        if invariants := self.diagnosis.invariants:
            # The masses are those that the formula would give with W = 0 and exact sums.
            held, made = np.stack([each.masses for each in past if each.masses is not None], axis=1)
            u -= start
            invariants.restore(u, (held - held[0]).T @ of_states + made.T @ of_slopes)
            u += start
        return u

    def _solver(self, index: int, dt: float, weight: float) -> _Solver | None:
        """None for a species whose W is 0."""
        diagnosis, field = self.diagnosis, self._tolerances[index].field
        part = diagnosis.parts[index].diffusion
        if part.likely_radius * dt <= STRETCH * EXPLICIT_LIMIT:
            return None
        if index not in self._resolvents:
            self._resolvents[index] = Resolvent(part)
        return _Solver(
            self._resolvents[index],
            factor=1.0 if diagnosis.fadings[index] is None else STABILISING_FACTOR,
            shift=diagnosis.shift(index, dt / SUBSTEPS),
            rtol=clamp(SOLVE_SHARE / weight, *SOLVE_RTOLS),
            unit=round_up(_magnitude(field)) or 1.0,
        )

    def _weight(self, index: int, allowed: Sequence[float], h: float) -> float:
        """How much the error of a substep counts in a species."""
        tolerance = self._tolerances[index]
        usual = LASTING_WEIGHT / tolerance.rtol ** (1 / ORDER)
        lasting = round_up(usual * max(tolerance.history.turnover / FREE_TURNOVER, 1.0) ** 2)
        fading = self.diagnosis.fadings[index]
        if fading is None or (passed := fading.passed(allowed[index], allowed)) > MOST_PASSED:
            return lasting
        declines = (r for r, share in zip(self._shrinking, fading.shares, strict=True) if share)
        if max(declines, default=0.0) > DECLINE_SHARE * fading.rate:
            return lasting
        smoothing = clamp(self._dampings[index] / fading.rate, 1.0, MOST_SMOOTHING)
        # An error must fade faster than the field itself, or it stays as large beside that.
        if (
            efolds := (smoothing * fading.rate - SHRINKING_MARGIN * self._shrinking[index]) * h
        ) <= 0:
            return lasting
        passed *= PASSED_SHARE * usual / smoothing
        return min(round_up(FADING_WEIGHT / efolds + passed), lasting)


def _magnitude(field: core.Survey) -> float:
    return max(field.high, -field.low)


def _efolds_of_decay(old: core.Survey, new: core.Survey) -> float:
    """By how much a field has come nearer to zero or to being flat."""
    pairs = (_magnitude(old), _magnitude(new)), (old.high - old.low, new.high - new.low)
    return max(math.log(a / b) if a > b > 0 else 0.0 for a, b in pairs)
