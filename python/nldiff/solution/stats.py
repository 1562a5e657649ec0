"""What a run cost."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

_COSTS = ("steps", "evaluations", "cpu_seconds", "wall_seconds")


@dataclass(frozen=True)
class Stats(Mapping[str, float]):
    """What a run cost. It is also a mapping, so ``stats.steps`` equals ``stats["steps"]``.

    Attributes
    ----------
    steps : int
        The number of accepted time steps.
    evaluations : int
        The number of evaluations of the operator, those of rejected steps included.
    cpu_seconds : float
        The processor time, summed over threads.
    wall_seconds : float
        The elapsed time.
    method : str
        The methods that took the steps, such as "Cash-Karp 5(4), exponential Runge-Kutta 4(3)". It
        is no entry of the mapping, and result files do not keep it.

    Examples
    --------
    >>> op = nd.Operator(nd.Grid(50), nd.Gaussian(0.1))
    >>> nd.solve(op, lambda x: x[0] < 0.5, t_end=1.0, stepper=nd.Euler(0.25)).stats.steps
    4
    """

    steps: int
    evaluations: int
    cpu_seconds: float
    wall_seconds: float
    method: str = dataclasses.field(default="", compare=False)

    def __getitem__(self, name: str) -> float:
        if name not in _COSTS:
            raise KeyError(name)
        value: float = getattr(self, name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(_COSTS)

    def __len__(self) -> int:
        return len(_COSTS)
