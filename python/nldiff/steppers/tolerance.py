"""The size of error that a step may make in one species.

Everything is measured by differences of the field, so its units and offset make no difference.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.native import core
from .._support.types import Field
from .system import NotFiniteError, System, join_bounds

# Empty space dilutes a mean, so no cell may err by more than this many rtol of the range.
# A reaction gets less, since steps at its limit of stability would overshoot its stable states.
CELL_FACTOR = 20.0
REACTION_CELL_FACTOR = 3.0
# Errors add up over growth, decay and cycles. Once the field has changed by this many times its
# own size, the tolerance tightens in proportion, down to `LEAST_SHARE` of rtol.
FREE_TURNOVER = 3.0
LEAST_SHARE = 0.03
# A decay is followed in relative terms, unless it would underflow before the next frame. Then it
# is followed down to this share of the field's largest size.
DECAY_DEPTH = 1e-6
UNDERFLOW_EFOLDS = 750
ROUND_OFF_EFOLDS = 50
# That forecast is dropped after this many steps in a row of a slower decay.
SLOW_STEPS = 4
# A rate is steady if it changes by less than this share while the field falls to the second share.
STEADY_RATE = 2e-3
RATE_WINDOW = 0.01
# What is left after a step counts as at least this share of its movement.
LEAST_REMAINDER = 1e-3
# Steps below this share of the time are closing in on an end in finite time.
COLLAPSE = 1e-10
# A level's distance from rest is its change over the e-folds of its speed, or over this many.
LEAST_EFOLDS = 0.03
# At a cusp a field ends in finite time. It is followed until this share of that time is left.
EXTINCTION_SHARE = 0.1
# Chatter does not add up from step to step, so at a cusp a step may err this many times as much.
CHATTER_FACTOR = 2.0
# At a cusp, the pace of a field is taken each time that it has shrunk to this share. If the next
# frame is this many e-folds away, or this many times as far as the end that this pace implies,
# the field will be flat there, and its path needs less accuracy.
PACE_SHARE = 0.95
FLAT_EFOLDS = 100
FLAT_LIFETIMES = 30
LOOSE_FACTOR = 100.0
LOOSEST_RTOL = 0.01
# Before a step, a field's size is taken to be at least this share of its range, Dirichlet
# values included. A flat field has no other size, and takes the second share.
FORECAST_SHARE = 0.01
FLAT_FORECAST_SHARE = 0.2
# A series is good for a step that shrinks the field by this factor at least.
LEAST_DECAY = 10.0
# Its sum errs by this many times the round-off of the field.
CANCELLATION = 4.0
# The round-off of a field, in units of its last place.
ROUND_OFF = {4: 2.0, 8: 64.0}
LARGEST = 1e300


def round_up(value: float) -> float:
    """To 5 bits, so that the round-off of a sum over processes does not steer a run."""
    if not math.isfinite(value):
        return value
    fraction, exponent = math.frexp(value)
    return math.ceil(fraction * 32) / 32 * 2.0 ** min(exponent, 1023)


class Survey(NamedTuple):
    """A field after a step. The last four are means over the domain, but for `largest_error`."""

    low: float
    high: float
    mean: float
    deviation: float  # from the mean before the step
    movement: float
    error: float
    largest_error: float

    @property
    def size(self) -> float:
        """A flat field has no deviation, but it moves."""
        return max(self.deviation, self.movement)

    @property
    def magnitude(self) -> float:
        return max(-self.low, self.high)


@dataclass
class History:
    """What the scale of a species depends on, beside the field itself."""

    peak: float = 0.0  # the largest size so far
    vanishes: float = 0  # not 0 if the decay would underflow before the next frame
    turnover: float = 0.0  # the sum over the steps of movement / size
    reach: float = 0.0  # at a cusp, how far the forcing would pull a flat field apart
    amplification: float = 1.0  # at a cusp, how much growth may magnify the chatter
    goes_flat: float = 0  # at a cusp, whether the field will be flat long before the next frame
    marked_size: float = 0.0  # with the time at which it was reached, for the pace
    marked_time: float = 0.0
    rate: float = 0.0  # of the decay, with the size at which that was taken
    rate_size: float = 0.0
    displacement: float = 0.0  # of the mean, with the farthest that it has been
    travel: float = 0.0
    speed: float = 0.0  # of the mean
    span: float = 0.0  # about how far the mean is from rest, but no more than its travel


class Tolerance:
    """`rtol` and `atol`, as they apply to one species. `field` describes the present state."""

    def __init__(
        self, system: System, index: int, u: Field, rtol: float, atol: float | None
    ) -> None:
        self._system, self._index, self._species = system, index, system.species[index]
        self.rtol, self.atol = rtol, atol
        limits = np.finfo(u.dtype)
        self._round_off = ROUND_OFF[u.itemsize] * float(limits.eps)
        self._tiny = float(limits.tiny)
        # For A(s) = |s|^(p−2) s, the size goes as the time left to the power 1 / (2 − p).
        p = self._species.p
        self.cusp_share = max(EXTINCTION_SHARE ** (1 / (2 - p)), DECAY_DEPTH) if p < 2 else 0.0
        reacts = system.reaction is not None and not self._species.has_cusp
        self._cell_factor = REACTION_CELL_FACTOR if reacts else CELL_FACTOR
        self.history = History()
        # Whether the exchange outweighs the reaction, so that steps chatter at a cusp.
        self.chatters = self._species.has_cusp
        self.describe(u)

    def describe(self, u: Field) -> None:
        """Set `field` for a state that no step has led to."""
        low, high = self._system.bounds(self._index, u)
        self.field = Survey(low, high, low / 2 + high / 2, 0, 0, 0, 0)
        for _ in range(2):  # The first pass finds the mean, and the second the deviation from it.
            self.field = self.survey(u, u, u)

    def survey(self, u: Field, u_new: Field, error: Field) -> Survey:
        """Raises `NotFiniteError` unless the new field is finite."""
        centre, cells = self.field.mean, max(self._species.cells, 1)
        parts = self._system.team.share(
            core.survey_step(u, u_new, error, centre, self._species.mask)
        )
        low, high = join_bounds(parts)
        shift, deviation, movement, total_error, _ = (
            sum(column) / cells for column in list(zip(*parts, strict=True))[2:]
        )
        if math.isnan(low + shift):
            raise NotFiniteError
        largest_error = max(part[-1] for part in parts)
        return Survey(low, high, centre + shift, deviation, movement, total_error, largest_error)

    def round_off(self, field: Survey) -> float:
        return max(self._round_off * max(field.magnitude, self.field.magnitude), self._tiny)

    def allowed(self, field: Survey) -> float:
        """The mean error that a step to this field may make; with `atol`, that near zero."""
        if self.atol is not None:
            return max(self.atol, self._tiny)
        history = self.history
        rtol = self.rtol / history.amplification
        if self.chatters:
            rtol *= CHATTER_FACTOR
        elif history.turnover > FREE_TURNOVER and not history.vanishes:
            rtol *= max(FREE_TURNOVER / history.turnover, LEAST_SHARE)
        size = max(field.size, history.span)
        if not history.vanishes:  # A long step can move a field by far more than is left of it.
            size = min(size, max(2 * field.magnitude, LEAST_REMAINDER * size))
        return self._share_of(size, rtol, field)

    def forecast(self) -> float:
        """About the mean error that the next step may make, before its movement is known."""
        field = self.field
        if self.atol is not None:
            return self.allowed(field)
        # The last step may have moved the field by far more than is left of it.
        spread = self._species.spread(field.low, field.high)
        share = FLAT_FORECAST_SHARE if field.low == field.high else FORECAST_SHARE
        size = max(min(field.deviation, spread), share * spread)
        return self.allowed(field._replace(deviation=size, movement=0.0))

    def truncation_error(self, field: Survey, truncation: float, order: int) -> float:
        """That of a series, in units of the tolerance. It tells only if the field has decayed."""
        if (
            self.atol is not None
            or self.history.vanishes
            or field.magnitude >= self.field.magnitude
        ):
            return 0.0
        # The new field is the small sum of the old one and its change.
        truncation = max(truncation, CANCELLATION * self.round_off(field))
        decay = self.field.magnitude / max(field.magnitude, self._tiny)
        limit = max(self.rtol * self.field.magnitude / max(truncation, self._tiny), LEAST_DECAY)
        # The controller expects a power of dt, and the e-folds are about proportional to dt.
        return decay / limit if decay > limit else (math.log(decay) / math.log(limit)) ** order

    def allowed_in_cell(self, field: Survey) -> float:
        if self.atol is not None:
            return self.allowed(field)
        old = self.field
        moved = max(abs(field.high - old.high), abs(field.low - old.low))
        scale = max(
            field.high - field.low, old.high - old.low, moved, field.movement, self.history.span
        )
        return self._share_of(scale, self.rtol, field)

    def _share_of(self, scale: float, rtol: float, field: Survey) -> float:
        allowed = max(rtol * max(scale, self.least_scale()), self.round_off(field))
        if not self.history.goes_flat:
            return allowed
        return max(allowed, min(LOOSE_FACTOR * rtol, LOOSEST_RTOL) * self.history.marked_size)

    @property
    def level(self) -> float:
        """The value to which diffusion flattens the field: that outside the domain, or the mean."""
        return self._species.exterior[0] if self._species.exterior else self.field.mean

    def chatter(self) -> float:
        """The range that steps within the tolerance leave in a field that should be flat."""
        least = max(self.least_scale(), self.cusp_share * self.history.peak)
        chatter = CELL_FACTOR * self.rtol * least if self.atol is None else 4 * self.atol
        return max(chatter, 4 * self.round_off(self.field))

    def least_scale(self) -> float:
        """The size below which the field is not followed in relative terms."""
        history = self.history
        least = DECAY_DEPTH * history.peak if history.vanishes else 0.0
        # A forcing that pulls the field apart keeps it alive, whatever its size once was.
        if self.chatters and not (self._system.is_driven and history.reach):
            least = max(least, self.cusp_share * history.peak)
        return max(least, self.cusp_share * history.reach)

    def error(self, field: Survey, u: Field, u_new: Field, estimate: Field) -> float:
        """The error of a step in units of the tolerance, or NaN. It may overwrite `estimate`."""
        if not math.isfinite(field.error):
            return math.nan
        if self.atol is not None:
            return self._cellwise_error(u, u_new, estimate)
        in_cell = field.largest_error / (self._cell_factor * self.allowed_in_cell(field))
        return max(field.error / self.allowed(field), in_cell)

    def _cellwise_error(self, u: Field, u_new: Field, estimate: Field) -> float:
        """The root mean square of error / (atol + rtol |u|), as in SciPy."""
        rtol, team = max(self.rtol, self._round_off), self._system.team
        estimate /= self.allowed(self.field) + rtol * np.maximum(np.abs(u), np.abs(u_new))
        worst = team.max(np.abs(estimate).max())
        if not 0 < worst < math.inf:
            return worst
        estimate /= worst
        squares = team.sum(np.square(estimate, out=estimate).sum())
        return worst * max(math.sqrt(squares / self._species.cells), 1 / self._cell_factor)

    def accept(self, field: Survey, t: float, dt: float, target: float, quiet: float) -> None:
        """Take note of a step of `dt` to time `t`, on the way to the frame at `target`.

        The forcing will not change much for the time `quiet`.
        """
        history = self.history
        self._follow_level(field, dt)
        size = max(field.size, history.span)
        history.peak = min(max(history.peak, size), LARGEST)
        if size > max(self.least_scale(), self.round_off(field) / self.rtol):
            history.turnover += field.movement / size
        self._forecast_decay(field, size, dt, min(target - t, quiet), t)
        if self.chatters:
            self._take_pace(field, t, target)
        self.field = field

    def _follow_level(self, field: Survey, dt: float) -> None:
        """Find how far a flat field's level is from rest, by how fast its speed changes."""
        history, old = self.history, self.field
        history.travel = min(max(history.travel, abs(field.mean - old.mean)), LARGEST)
        history.displacement = min(
            max(history.displacement + field.mean - old.mean, -LARGEST), LARGEST
        )
        history.travel = max(history.travel, abs(history.displacement))
        speed = min(abs(field.mean - old.mean) / dt, LARGEST)
        efolds = abs(math.log(speed / history.speed)) if speed and history.speed else 1.0
        history.span = min(round_up(speed * dt / max(efolds, LEAST_EFOLDS)), history.travel)
        history.speed = speed

    def _forecast_decay(self, field: Survey, size: float, dt: float, left: float, t: float) -> None:
        """Tell whether a decay is certain to run to its end within the time `left`."""
        history, system = self.history, self._system
        efolds = _decay(self.field, field)
        rate, has_fallen = min(efolds / dt, LARGEST), size < RATE_WINDOW * history.rate_size
        # A season, or another species, can turn a decay round. Its rate then changes on the way.
        is_certain = len(system.species) == 1 and not system.depends_on_time
        is_certain |= not system.is_driven or dt < COLLAPSE * t
        is_certain |= has_fallen and abs(rate - history.rate) < STEADY_RATE * rate
        if has_fallen or size > history.rate_size:
            history.rate, history.rate_size = rate, min(size, LARGEST)
        if size >= DECAY_DEPTH * history.peak:
            history.vanishes = False
        elif (is_certain or history.vanishes) and rate * left > self._efolds_left(field):
            history.vanishes = SLOW_STEPS
        elif history.vanishes:
            # A step of many e-folds understates the rate, and chatter has none.
            is_slow = 0 < efolds < 1 and field.movement > self.round_off(field)
            history.vanishes = history.vanishes - 1 if is_slow else SLOW_STEPS

    def _efolds_left(self, field: Survey) -> float:
        """How far a decay can go: to underflow, or to the round-off of the value that it nears."""
        nears_zero = field.magnitude < field.size / self.rtol
        return UNDERFLOW_EFOLDS if nears_zero else ROUND_OFF_EFOLDS

    def _take_pace(self, field: Survey, t: float, target: float) -> None:
        history, species = self.history, self._species
        size = field.deviation + sum(abs(field.mean - value) for value in species.exterior)
        pulled = self._system.is_driven and (history.reach or history.amplification > 1)
        efolds_left = (1 - PACE_SHARE) * (target - t) / max(t - history.marked_time, math.ulp(t))
        soon = (
            efolds_left > min(FLAT_EFOLDS, FLAT_LIFETIMES / (2 - species.p))
            and species.levels_out
            and not pulled
        )
        if size < PACE_SHARE * history.marked_size:
            history.goes_flat, history.marked_size, history.marked_time = soon, size, t
        elif size * PACE_SHARE > history.marked_size:
            history.goes_flat, history.marked_size, history.marked_time = False, size, t
        elif not soon:
            history.goes_flat = False


def _decay(old: Survey, new: Survey) -> float:
    """The e-folds by which a field has shrunk: its range, or if it is flat, its level."""
    before, after = old.high - old.low, new.high - new.low
    if after < new.movement:
        before, after = old.magnitude, new.magnitude
    return math.log(before / after) if before > after > 0 else 0.0
