"""Keep a non-negative field non-negative under a reaction."""

import numpy as np

from .._support.types import Field
from .system import System


class SignGuard:
    """Cuts off the negative values that one step makes and the equation would not.

    Runge-Kutta stages undershoot in a field's far tail. However small that is, u(1 − u) blows it
    up and √u makes it NaN. The equation itself takes a cell below zero only if its slope at zero is
    negative: `crossed` tells that this was seen, and that the step must be taken without the guard.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._crossed = False

    @property
    def crossed(self) -> bool:
        return self._system.team.any(self._crossed)

    def slope(self, t: float, u: Field) -> Field:
        """du/dt, with the reaction taken at max(u, 0)."""
        system = self._system
        slope = system.diffuse(t, u)
        if u.min() < 0:
            growth = system.react(t, np.maximum(u, 0))
            self._look_for_crossing(growth, u)
        else:
            growth = system.react(t, u)
        np.add(slope, growth, out=slope, where=system.inside)
        return slope

    def clip(self, t: float, u: Field) -> Field:
        """max(u, 0), for the field that ends the step."""
        clipped = np.maximum(u, 0)
        self._look_for_crossing(self._system.react(t, clipped), u)
        if not self._system.keeps_sign:
            self._look_for_crossing(self._system.diffuse(t, clipped), u)
        return clipped

    def _look_for_crossing(self, slope_at_zero: Field, u: Field) -> None:
        self._crossed |= bool(((slope_at_zero < 0) & (u < 0)).any())
