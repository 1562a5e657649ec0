"""The settings of time steps that are chosen to meet a tolerance."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from .._support import checks
from .._support.types import Field
from .adaptive_run import AdaptiveRun
from .base import Run, Span, Stepper
from .system import System


@dataclass(frozen=True)
class Adaptive(Stepper):
    r"""Time steps chosen to meet a tolerance.

    Parameters
    ----------
    rtol : float, default 1e-4
        The error of a step, as a share of the field's mean deviation from its mean. The default
        aims at a relative L¹ error of 1e-3 for the whole run, and that error falls with `rtol`.
    atol : float, optional
        With a number, each cell's error is measured against ``atol + rtol * |u|`` instead.
    max_dt : float, optional
        The longest step.
    method : {"auto", "explicit", "stiff"}, default "auto"
        "auto" takes explicit steps while they are the cheapest, and exponential, stabilised or
        linearly implicit ones while the problem is stiff. The other two keep to one side.
        ``stats.method`` tells what ran.

    See Also
    --------
    Euler : Fixed steps, as in the paper.

    Notes
    -----
    Without `atol`, a step with the estimated error e is accepted if

    .. math:: \operatorname{mean} |e| \le \text{rtol} \cdot \operatorname{mean} |u - \bar u|,

    and no cell's error is large beside the field's range. The tolerance tightens where errors add
    up or grow, as in cycles and at fronts. It loosens where nonlinear diffusion damps them.

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.05))
    >>> usual = nd.solve(op, lambda x: x[0] < 0.5, 1.0)
    >>> tight = nd.solve(op, lambda x: x[0] < 0.5, 1.0, stepper=nd.Adaptive(1e-8))
    >>> bool(nd.relative_error(usual.u, tight.u) < 1e-3)
    True
    """

    rtol: float = 1e-4
    atol: float | None = None
    _: KW_ONLY
    max_dt: float | None = None
    method: Literal["auto", "explicit", "stiff"] = "auto"

    def __post_init__(self) -> None:
        checks.choice("method", self.method, ("auto", "explicit", "stiff"))
        checks.settle(self, rtol=checks.positive)
        if self.rtol >= 1:
            raise ValueError(f"rtol must be less than 1, got {self.rtol:g}; the default is 1e-4")
        for name in ("atol", "max_dt"):
            if getattr(self, name) is not None:
                checks.settle(self, **{name: checks.positive})

    def _start(self, system: System, t: float, u: Field, span: Span) -> Run:
        max_dt = self.max_dt or math.inf
        return AdaptiveRun(system, t, u, span, self.rtol, self.atol, max_dt, self.method)

    def _fields(self) -> int:
        return 11  # a state and its reaction before and after a step, and seven slopes

    def _longest_step(self) -> tuple[str, float]:
        return "max_dt", self.max_dt or math.inf
