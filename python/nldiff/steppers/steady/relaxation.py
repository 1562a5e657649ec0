"""Finds a root without a Jacobian, for a reaction with a threshold as in a neural field."""

import numpy as np

from ..method import Point, combine
from ..stiff.krylov import inner, norm
from ..system import NotFiniteError
from .equation import Equation

MOST_STEPS = 100
# Each step must cut the residual to this share.
PROGRESS = 0.8


def relax(equation: Equation, earlier: Point, point: Point) -> Point | None:
    """A root, by Euler steps as long as the decay time that the run has shown since `earlier`."""
    team, change = equation.team, point.u - earlier.u
    if not (decay := inner(team, change, earlier.rhs - point.rhs)) > 0:
        return None
    dt = inner(team, change, change) / decay
    try:
        for _ in range(MOST_STEPS):
            new = equation.point(combine(point.u, [dt], [point.rhs]))
            equation.iterations += 1
            if not norm(team, new.rhs) < PROGRESS * norm(team, point.rhs):
                break
            point = new
        goals = np.maximum(equation.goals(point), equation.floors(point))
    except NotFiniteError:
        return None
    return point if (equation.norms(point.rhs) <= goals).all() else None
