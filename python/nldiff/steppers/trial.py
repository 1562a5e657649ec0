"""One try at a step: a method's result, kept non-negative and judged by the tolerances."""

import math
from dataclasses import dataclass

from .._support.native import core
from .._support.types import Field
from .base import Span
from .method import Method, Point, Stages
from .sign import SignGuard
from .system import NotFiniteError, System
from .tolerance import Tolerance

# No step that leaves a field of zeros has a small relative error, so one this short is taken.
STEP_FROM_NOTHING = 1e-9


@dataclass(slots=True)
class Trial:
    """The new state `u` at time `t`, with its `error` in units of the tolerance."""

    t: float
    u: Field
    error: float
    fields: list[core.Survey]
    # The species whose negative values have been cut off.
    clipped: list[int]
    # The new state with its du/dt, if the method has evaluated that.
    end: Point | None


class Trials:
    """Makes the trials of one run. With `is_cellwise`, the tolerances have an `atol`."""

    def __init__(
        self, system: System, span: Span, tolerances: list[Tolerance], is_cellwise: bool
    ) -> None:
        self._system, self._span, self._tolerances = system, span, tolerances
        self._is_cellwise = is_cellwise
        # The species that a reaction must leave non-negative, as long as they are so.
        self._guardable = [
            index
            for index, species in enumerate(system.species)
            if system.reaction is not None and min(species.exterior, default=0.0) >= 0
        ]

    def make(
        self, method: Method, start: Point, t_new: float, latest: float, is_stiff: bool
    ) -> Trial:
        """A step to `t_new`, which takes the forcing no later than `latest`."""
        system, tolerances = self._system, self._tolerances
        dt, earliest = t_new - start.t, self._span.after(start.t)
        guarded = [index for index in self._guardable if tolerances[index].low >= 0]
        allowed = [each.forecast() for each in tolerances] if is_stiff else ()
        while True:
            guard = SignGuard(system, guarded)
            stages = Stages(
                system, start, earliest, t_new if t_new < latest else latest, guard, allowed
            )
            fields, clipped = [], []
            try:
                u, estimate = method.trial(stages, dt)
                for index, tolerance in enumerate(tolerances):
                    fields.append(field := tolerance.survey(start.u, u, estimate, stages.looseness))
                    if index in guarded and field.low < 0:
                        clipped.append(index)
                if clipped:
                    u, stages.end = guard.clip(stages.time(t_new), u, clipped), None
            except NotFiniteError:
                return Trial(t_new, start.u, math.inf, [], [], None)
            if not (crossed := guard.crossed()):
                break
            guarded = [index for index in guarded if index not in crossed]
        worst = 0.0
        for index, tolerance in enumerate(tolerances):
            field = fields[index]
            error = tolerance.error(field, index in clipped)
            if self._is_cellwise and not math.isnan(error):
                error = max(
                    tolerance.cellwise_error(start.u[index], u[index], estimate[index]), error
                )
            if error > 1 and dt <= STEP_FROM_NOTHING * self._span.t_end:
                error = 1.0 if tolerance.low == tolerance.field.high == 0 else error
            if index in stages.truncation:
                series = stages.truncation[index]
                error = max(error, tolerance.truncation_error(field, series, method.error_order))
            if error > worst or math.isnan(error):
                worst = error
        return Trial(t_new, u, worst, fields, clipped, stages.end)
