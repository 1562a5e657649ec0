"""The search for a steady state, under `steady`, `nldiff run` and `nldiff.mpi.steady`.

An equation whose steady state does not depend on the way to it is solved at once. Any other is
followed in time until a root is near, and Newton's method does the rest.
"""

import math
import time

import numpy as np

from ..._support import checks
from ..._support.limits import require_memory
from ..._support.types import Field
from ...solution import Stats
from ..loop import Outcome, inside_from
from ..system import NotFiniteError, System
from .equation import Equation
from .pursuit import Pursuit
from .shortcuts import NoSteadyStateError, without_a_run

DEFAULT_RTOL = 1e-8
# The least number of float64 arrays for each species that a search holds at once.
FIELDS = 16
# The forcing at these times must equal that at t = 0. No round period divides them.
PROBE_TIMES = (0.0137, 0.618, 2.718, 31.41, 577.2, 141421.3)


def checked_rtol(rtol: object) -> float:
    value = checks.positive("rtol", rtol)
    if value >= 1:
        raise ValueError(f"rtol must be less than 1, got {value:g}; the default is 1e-8")
    return value


def search(system: System, u0: Field, rtol: float) -> Outcome:
    """The steady state from `u0`, which comes from `initial_state`. Its time is 0."""
    require_memory(
        FIELDS * 8 * u0.size, f"a steady state of shape {system.shape}", "use fewer cells"
    )
    cpu_zero, wall_zero = time.process_time(), time.perf_counter()
    state: Field = inside_from(system, u0, 0).astype(np.float64)
    is_timed = _freeze_time(system)
    equation, pursuit = Equation(system, rtol), None
    method, failure = "", None
    # Probes and trial steps may overflow. Each looks for that itself.
    with np.errstate(all="ignore"):
        try:
            start = equation.point(state)
            _require_constant_forcing(equation.system, state, is_timed)
            equation.system.forgives_overflow = True
            if system.team.largest(start.rhs) > 0:
                if (found := without_a_run(equation, start)) is None:
                    pursuit = Pursuit(system, equation, start)
                    found = pursuit.settle(), pursuit.finish
                state, method = found
                _require_constant_forcing(equation.system, state, is_timed)
        except NoSteadyStateError as error:
            state, failure = error.point.u, _explain(equation, error)
        except NotFiniteError:
            failure = (
                "no steady state was found: the residual is NaN or infinite; check that the "
                "reaction is finite for the values of u0"
            )
        state = inside_from(system, state.astype(u0.dtype), u0)
    stats = Stats(
        steps=equation.iterations + (0 if pursuit is None else pursuit.steps),
        evaluations=system.evaluations + equation.system.evaluations,
        cpu_seconds=round(time.process_time() - cpu_zero, 6),
        wall_seconds=round(time.perf_counter() - wall_zero, 6),
        method=", ".join(filter(None, [*([] if pursuit is None else pursuit.methods), method])),
    )
    return Outcome(0.0, state, stats, failure)


def _explain(equation: Equation, error: NoSteadyStateError) -> str:
    message = f"no steady state was found, and {equation.describe(error.point)}: {error}"
    p = min(species.p for species in equation.system.species)
    if p == 1:
        message += "; for p = 1 equal neighbours exchange nothing, so there may be no root: try 1.2"
    elif p < 2:
        message += "; for p < 2 convergence slows as p nears 1, so try a larger rtol or p"
    return message


def _freeze_time(system: System) -> bool:
    """Spare the run its search for switches in time. Tells whether any function may read t."""
    is_timed = system.depends_on_time
    system.reaction_reads_time, system.timed_boundaries = False, []
    return is_timed


def _require_constant_forcing(system: System, state: Field, is_timed: bool) -> None:
    if not is_timed:
        return
    first = system.rhs(0.0, state)
    for t in PROBE_TIMES:
        change = system.team.largest(system.rhs(t, state) - first)
        if change > 0 or math.isnan(change):
            raise ValueError(
                f"the reaction or the boundary data differ between t = 0 and t = {t:g}, but a "
                "steady state needs them constant; put a fixed time in place of t, or follow the "
                "run in time"
            )
