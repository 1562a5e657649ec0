"""Tells when a run only smooths its field, and how much looser its steps may then be.

A monotone A under even, non-negative weights brings two fields no further apart in L¹, and closed
boundaries keep the mean. So no error grows, and the field's norm never falls below its mean. The
estimate of an Adams step is then a multiple of the error of the whole run, and not of one step.
"""

import math

import numpy as np

from ..operator import Operator
from ..ranges import Linear, PLaplacian
from .species import Species
from .system import System
from .tolerance import Tolerance, round_up

# Adams' method has a step's bookkeeping at each evaluation, which this many terms of a sum repay.
LEAST_TERMS = 2e5
# Below this rtol a smooth A is cheaper by steps of a higher order.
LEAST_SMOOTH_RTOL = 3e-5
# A field of one sign has a mean of at least this share of its mean deviation.
LEAST_MEAN = 0.5
# The scale of the error is at most this many mean deviations.
MOST_DEVIATIONS = 2.0
# For a smooth A, the estimate may be this many rtol of that scale.
SMOOTH_LOOSENESS = 20.0
# The errors of many steps add up, so a smooth A gets less looseness after this many.
MANY_STEPS = 40
# It then keeps this share.
MANY_STEPS_SHARE = 0.5
# At a cusp the next two tables are interpolated between these values of p.
CUSP_POWERS = (1.0, 1.03, 1.3, 1.5, 1.8)
# The estimate may be this many rtol of the scale, as measured on discs, peaks and photographs.
CUSP_LOOSENESS = (3.0, 3.0, 4.0, 7.0, 7.0)
# A flat area should pass mass on at once, but its chatter does so a kernel's width at a time. So
# the looseness falls with that width, once the width is below this share of the grid.
FULL_WIDTHS = (1 / 34, 1 / 12, 1 / 18, 1 / 22, 1 / 64)
# The narrowest kernel keeps this share of the looseness.
LEAST_WIDTH_SHARE = 0.2
# At p = 1 the error is mostly the latest chatter. So the looseness goes as the root of the share of
# the way that is left to the frame, and has its usual value at this share.
STEADY_SHARE_LEFT = 0.25
# It stops falling once this share of the way is left.
LEAST_SHARE_LEFT = 0.02
# A range kernel is checked at this many differences.
SAMPLES = 256


def could_smooth(system: System, rtol: float) -> bool:
    """Whether the system is one closed, nonlinear diffusion with dear evaluations."""
    species, *others = system.species
    if others or system.is_driven or species.is_linear:
        return False
    terms = species.cells * sum(term._evaluator.neighbours for term in species.terms)
    is_loose = species.has_cusp or rtol >= LEAST_SMOOTH_RTOL
    return species.is_closed and species.levels_out and terms >= LEAST_TERMS and is_loose


def smooths(system: System, tolerance: Tolerance) -> bool:
    """Whether such a system's errors stay small beside the field, from the present state on."""
    field = tolerance.field
    return abs(field.mean) >= LEAST_MEAN * field.deviation and all(
        _is_monotone(term, field.high - field.low) for term in system.species[0].terms
    )


def _is_monotone(term: Operator, spread: float) -> bool:
    if isinstance(term.range_kernel, Linear | PLaplacian):
        return True
    # The samples crowd near zero, as the differences of neighbours do.
    values = term.range_kernel(spread * np.linspace(0, 1, SAMPLES + 1)[1:] ** 3)
    return bool((np.diff(values, prepend=0.0) >= 0).all())


def usual_looseness(species: Species) -> float:
    """How many rtol of the field's scale the estimate of an Adams step may be."""
    if not species.has_cusp:
        return SMOOTH_LOOSENESS
    return float(np.interp(species.p, CUSP_POWERS, CUSP_LOOSENESS)) * width_share(species)


def width_share(species: Species) -> float:
    """At a cusp, the share of the tolerance that the kernel's width leaves to the chatter."""
    width = min(term._evaluator.relative_width for term in species.terms)
    share = width / np.interp(species.p, CUSP_POWERS, FULL_WIDTHS)
    return float(np.clip(share, LEAST_WIDTH_SHARE, 1))


def share_of_looseness(p: float, steps: int, share_left: float) -> float:
    """The factor on the usual looseness, with this share of the way left to the frame."""
    if p == 1:
        return math.sqrt(max(share_left, LEAST_SHARE_LEFT) / STEADY_SHARE_LEFT)
    return MANY_STEPS_SHARE if p >= 2 and steps > MANY_STEPS else 1.0


def looseness(tolerance: Tolerance, usual: float) -> float:
    """By how much the estimate of the next Adams step may exceed the tolerance."""
    field = tolerance.field
    size = max(field.size, tolerance.least_scale())
    if size == 0 or tolerance.history.goes_flat:
        return 1.0
    # With any offset that leaves it one sign, the field's mean is as far from 0 as from an extreme.
    scale = min(
        field.mean - field.low,
        field.high - field.mean,
        abs(field.mean),
        MOST_DEVIATIONS * field.deviation,
    )
    # A field that is too small to follow keeps the tolerance that tells when it is flat.
    return round_up(max(usual * scale / size, min(usual * LEAST_MEAN, 1.0)))
