"""ROS34PW2 of Rang and Angermann (BIT 45, 2005), a linearly implicit method of order 3(2).

It is L-stable, and a W-method: it keeps its order with any matrix in place of the Jacobian. So
terms that are not stiff can be left out, and rough differences do for the rest.
"""

import math
from typing import Any

import numpy as np

from ..._support.types import Field
from ..method import Method, Stages, combine
from .diagnosis import Diagnosis
from .jacobian import ShiftedJacobian

GAMMA = 0.435866521508459
_ALPHA = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = np.array(
    [
        [GAMMA, 0, 0, 0],
        [-0.87173304301691801, GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, GAMMA],
    ]
)
_WEIGHTS = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, GAMMA])
_EMBEDDED_WEIGHTS = np.array([0.37810903145369372, -0.096042292212423178, 0.5, GAMMA / 2])

# The estimate is the error of the second-order result, and the third-order one is taken.
ESTIMATE_SHARE = 0.5

# In the variables Γk, no stage needs a product with the Jacobian (Hairer and Wanner, IV.7).
_INVERSE = np.linalg.inv(_GAMMAS)
_TO_STAGE = (_ALPHA @ _INVERSE).tolist()
_CARRIED = (-GAMMA * _INVERSE).tolist()
_TO_RESULT = (_WEIGHTS @ _INVERSE).tolist()
_TO_ESTIMATE = (ESTIMATE_SHARE * (_WEIGHTS - _EMBEDDED_WEIGHTS) @ _INVERSE).tolist()
_NODES = _ALPHA.sum(axis=1).tolist()
_TIME_WEIGHTS = _GAMMAS.sum(axis=1).tolist()

# Each solve may err by this share of the step's tolerance.
SOLVE_SHARE = 0.03
# The forcing's derivative in time is a difference over at least this share of the step.
TIME_DIFFERENCE = 1e-3


class Rosenbrock(Method):
    name = "Rosenbrock-W 3(2)"
    error_order = 3
    growth_error = (1 / 38, 3)

    def __init__(self, diagnosis: Diagnosis) -> None:
        self._diagnosis = diagnosis
        # The species whose ∂f/∂u was nowhere positive when the last step began.
        self.losing: list[int] = []

    def trial(self, stages: Stages, dt: float) -> tuple[Field, Field]:
        start, invariants = stages.start, self._diagnosis.invariants
        tau, t = GAMMA * dt, stages.time(start.t)
        matrix = ShiftedJacobian(self._diagnosis, t, start, tau)
        self.losing = matrix.losing_species()
        allowed = [SOLVE_SHARE * allowed for allowed in stages.allowed]
        drift = self._drift(stages, dt)
        increments: list[Field] = []
        gains: Any = 0.0
        for stage, node in enumerate(_NODES):
            rhs, reaction = start.rhs, start.reaction
            if stage:
                state = combine(start.u, _TO_STAGE[stage][:stage], increments)
                rhs, reaction = self._evaluate(stages, matrix, start.t + node * dt, state)
                del state
            if invariants and reaction is not None:
                gains = gains + dt * _WEIGHTS[stage] * invariants.masses(reaction)
            factors, terms = [tau, *_CARRIED[stage][:stage]], [rhs, *increments]
            if drift is not None:
                factors, terms = [*factors, tau * _TIME_WEIGHTS[stage]], [*terms, drift]
            b = combine(None, factors, terms)
            del rhs, reaction, terms
            increments.append(matrix.solve(b, allowed))
        change = combine(None, _TO_RESULT, increments)
        if invariants:
            invariants.restore(change, gains)
        change += start.u
        return change, combine(None, _TO_ESTIMATE, increments)

    def _evaluate(
        self, stages: Stages, matrix: ShiftedJacobian, t: float, state: Field
    ) -> tuple[Field, Field | None]:
        """du/dt at a stage, and the reaction's part of it."""
        system = stages.system
        rhs = system.exchange(stages.time(t), state)
        if system.reaction is None:
            return rhs, None
        reaction = np.empty_like(rhs)
        system.passes.add(rhs, stages.react(t, state), reaction)
        # Stages of a stiff decay lie well below zero, where the guard hides the reaction's slope.
        if (undershoot := stages.guard.undershoot(state)) is not None:
            hidden = matrix.reaction_product(undershoot)
            reaction += hidden
            rhs += hidden
        return rhs, reaction

    def _drift(self, stages: Stages, dt: float) -> Field | None:
        """dt times the derivative of du/dt in time alone; None if it has none."""
        start = stages.start
        if not stages.system.depends_on_time:
            return None
        share = max(TIME_DIFFERENCE, math.sqrt(np.finfo(start.u.dtype).eps) * 100)
        t, later = stages.time(start.t), stages.time(start.t + share * dt)
        if not later > t:
            return None
        rate = dt / (later - t)
        return combine(None, [rate, -rate], [stages.rhs(later, start.u), start.rhs])
