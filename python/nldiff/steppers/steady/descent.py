"""Minimises the energy of one species with a nonlinear A, from its gradient −(op(u) + f) alone.

The Jacobian of such an exchange vanishes (p > 2) or is unbounded (p < 2) where neighbours are
equal, which defeats Newton's method. This is the limited-memory BFGS method (Nocedal and Wright,
Numerical Optimization, section 7.2), with the inverse of the linear exchange as its first guess,
or where it can be had that of `secant`.
"""

import math
from collections import deque

import numpy as np

from ..._support.types import Field, Float64
from ..method import Point, combine
from ..stiff.krylov import Linear, inner
from ..system import NotFiniteError
from .equation import EXTINCT, SETTLED, Equation
from .freedom import Freedom
from .preconditioner import exchange_inverse
from .secant import can_factorise, secant_inverse

MEMORY = 8
# The matrix of secants, where there is one, is made anew after this many steps.
SECANT_STEPS = 4
MOST_STEPS = 5000
# A line search ends where the slope has shrunk to this share.
FLATTER = 0.6
MOST_TRIALS = 60
EXPANSION = 8.0
# Progress is judged over this many steps, or over this share of those so far.
WINDOW = 25
WINDOW_SHARE = 0.25
# The method gives up after this many windows with no new least of the residual or the movement.
MOST_STALLS = 4
PROGRESS = 0.8


def descend(
    equation: Equation, start: Point, freedom: Freedom, reach: Float64 | float = math.inf
) -> tuple[Point, bool]:
    """The point that is reached within `reach` of the start, and whether it is a root."""
    team, point = equation.team, start
    has_cusp = equation.system.species[0].has_cusp
    history: deque[tuple[Field, Field, float]] = deque(maxlen=MEMORY)
    guess, is_factorised = _first_guess(equation), can_factorise(equation)
    window = SECANT_STEPS * 2 if is_factorised else WINDOW
    mark, review, stalls, least = start.u, 0, 0, np.full(2, math.inf)
    for step in range(MOST_STEPS):
        residual = equation.norms(point.rhs)[0]
        if residual <= equation.goals(point)[0]:
            return point, True
        if step >= review:
            extinct = equation.sizes(point.u) <= EXTINCT * equation.sizes(start.u)
            if step and (emptied := equation.emptied(point.u, extinct)) is not None:
                return emptied, True
            size, moved = equation.sizes(point.u)[0], equation.sizes(point.u - mark)[0]
            if step:
                if moved <= SETTLED * size and residual <= equation.floors(point)[0]:
                    return point, True
                if has_cusp and equation.is_at_rest(point, moved, size)[0]:
                    return point, True
                stalls = 0 if (np.array([residual, moved]) < PROGRESS * least).any() else stalls + 1
                least = np.minimum(least, [residual, moved])
            if stalls == MOST_STALLS or (equation.sizes(point.u - start.u) > reach).any():
                break
            mark, review = point.u, step + max(window, int(WINDOW_SHARE * step))
        if is_factorised and step % SECANT_STEPS == 0:
            guess = secant_inverse(equation, point)
            history.clear()
        direction = _direction(equation, freedom.project(point.rhs.copy()), history, guess)
        freedom.project(direction)
        if not history and not is_factorised:
            direction *= (equation.sizes(point.u)[0] or 1.0) / equation.sizes(direction)[0] / 100
        new = _line_search(equation, point, direction)
        equation.iterations += 1
        if new is None:
            review = 0 if not history else review
            history.clear()
            continue
        change, fall = new.u - point.u, freedom.project(point.rhs - new.rhs)
        if (curvature := inner(team, change, fall)) > 0:
            history.append((change, fall, curvature))
        point = new
    return point, False


def _first_guess(equation: Equation) -> Linear:
    """The inverse of the exchange with a linear A, up to a factor."""
    part = equation.parts[0].as_if_linear
    smooth = exchange_inverse(part, 0.0, 0.0)[0]
    return lambda residual: smooth(residual[0])[None]


def _direction(
    equation: Equation, residual: Field, history: deque[tuple[Field, Field, float]], guess: Linear
) -> Field:
    """The two-loop recursion."""
    team, weights = equation.team, []
    for change, fall, curvature in reversed(history):
        weights.append(inner(team, change, residual) / curvature)
        combine(residual, [-weights[-1]], [fall], out=residual)
    direction = guess(residual)
    if history:
        _, fall, curvature = history[-1]
        direction *= curvature / (inner(team, fall, guess(fall)) or curvature)
    for (change, fall, curvature), weight in zip(history, reversed(weights), strict=True):
        factor = weight - inner(team, fall, direction) / curvature
        combine(direction, [factor], [change], out=direction)
    return direction


def _line_search(equation: Equation, point: Point, direction: Field) -> Point | None:
    """A point near the least energy along a direction, by bracketing the zero of the slope."""
    first = inner(equation.team, point.rhs, direction)
    if not first > 0:
        return None
    length, (low, low_slope), (high, high_slope) = 1.0, (0.0, first), (math.inf, 0.0)
    for _ in range(MOST_TRIALS):
        try:
            trial = equation.point(combine(point.u, [length], [direction]))
            slope = inner(equation.team, trial.rhs, direction)
        except NotFiniteError:
            slope = -math.inf
        if abs(slope) <= FLATTER * first:
            return trial
        if slope > 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope
        if high == math.inf:
            length *= min(first / (first - slope), EXPANSION) if slope < first else EXPANSION
        else:
            length = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
    return None
