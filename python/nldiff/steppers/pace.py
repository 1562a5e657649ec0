"""Notices a run whose steps are so short that it will hardly end."""

import math
import time
from dataclasses import dataclass

from .base import Run, StepError

# The pace is the mean step over this many steps.
PACE_STEPS = 1000
# A slow start is common, so a run is judged only after this many steps.
PATIENT_STEPS = 20_000
# It may get its warning sooner, after this many seconds.
PATIENT_SECONDS = 30.0
# A run that a callback or a steady state may end is given this many times as many steps.
EXTRA_PATIENCE = 50
# With this many steps to go, a run gets a warning.
SLOW_STEPS = 1e5
# With this many, it is ended.
HOPELESS_STEPS = 1e8
# Steps above this share of `max_dt` are short because the user has asked for that.
ASKED_SHARE = 0.9


@dataclass
class Pace:
    """`pace_time` is the time at which the pace was last taken."""

    pace_time: float = 0.0

    def __post_init__(self) -> None:
        self._began = time.perf_counter()

    def check(self, run: Run, max_dt: float, may_end_early: bool) -> None:
        """Warn of a crawl, or end a hopeless one. Call it after every `PACE_STEPS` steps."""
        dt = max(run.t - self.pace_time, math.ulp(run.t)) / PACE_STEPS
        self.pace_time = run.t
        left = (run.span.t_end - run.t) / dt
        if left < SLOW_STEPS or dt > ASKED_SHARE * max_dt:
            return
        message = (
            f"after {run.steps} steps, dt is {dt:.2g} and t_end={run.span.t_end:g} is {left:.1g} "
            "steps away, as the problem is not smooth, or is stiff under method='explicit'; use a "
            "shorter t_end, a looser rtol, or a smoother reaction or range kernel"
        )
        patience = PATIENT_STEPS * (EXTRA_PATIENCE if may_end_early else 1)
        if run.steps >= patience and left > HOPELESS_STEPS:
            raise StepError(message)
        if run.steps >= PATIENT_STEPS or time.perf_counter() - self._began > PATIENT_SECONDS:
            run.warn(f"the run is crawling: {message}")
