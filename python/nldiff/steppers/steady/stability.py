"""Whether a root attracts the states near it, or is a saddle that a run only passes."""

import numpy as np

from ..._support.types import Field
from ..method import Point, combine
from ..stiff.krylov import inner, norm
from ..system import NotFiniteError
from .equation import Equation, per_species
from .freedom import Freedom
from .linearisation import Linearisation
from .newton import Newton

# Differences cannot tell a rate of growth from zero below a share of the reaction's rates. It is
# the first at best, and the second in a run that has been long enough to show slower growth.
NEUTRAL_SHARES = (1e-9, 1e-5)
NEUTRAL_EFOLDS = 1e-3
# An oscillation counts as undamped if its decay is below this share of its frequency.
LEAST_DAMPING = 1e-5
# Arnoldi's method takes this many vectors about a fast rate of growth, and about a slow one.
FAST_VECTORS, SLOW_VECTORS = 16, 8
SLOW_SHARE = 1e-3
SOLVE_RTOL = 1e-6
# An eigenvalue counts once its residual is below this share of it.
CONVERGED = 0.2


class Stability:
    """The modes about `root`, which a run has come near at time `t`."""

    def __init__(self, equation: Equation, newton: Newton, root: Point, t: float) -> None:
        self._equation, self._newton, self._root = equation, newton, root
        self._diagnosis = diagnosis = equation.diagnose(root)
        species = equation.system.species
        self._is_dissipative = equation.has_monotone_range and all(
            each.is_non_negative for each in species
        )
        self._rate = diagnosis.reaction_radius
        if not self._is_dissipative:
            self._rate += max(map(diagnosis.exchange_radius, range(len(species))))
        self._neutral = NEUTRAL_SHARES[0] * self._rate
        if t > 0:
            slowest = min(NEUTRAL_SHARES[1] * self._rate, NEUTRAL_EFOLDS / t)
            self._neutral = max(self._neutral, slowest)

    def _shifted(self, shift: float) -> Linearisation:
        return self._newton.linearise(self._diagnosis, self._root, 1 / shift)

    def is_proved(self) -> bool:
        """Whether the signs of the Jacobian show that no mode grows."""
        if self._rate == 0:
            return True
        if not self._is_dissipative or self._diagnosis.coupling:
            return False
        matrix, freedom = self._shifted(self._neutral), self._newton.freedom
        if matrix.local_growth <= self._neutral:
            return True
        keeps_order = len(self._root.u) == 1 and not freedom.totals
        return keeps_order and _has_positive_inverse(self._equation, matrix, freedom)

    def growing_mode(self, offset: Field) -> complex | None:
        """The eigenvalue of a mode that does not decay, if Arnoldi's method finds one.

        `offset` is the way from the root to the state of the run.
        """
        equation, freedom, rate = self._equation, self._newton.freedom, self._rate
        if rate == 0:
            return None
        units = per_species(self._newton.units(self._root), offset)
        start = freedom.project((equation.noise(0) - 0.5) * units) / units
        for extra in (offset / units, freedom.live.astype(np.float64)):
            if size := norm(equation.team, extra):
                start += extra * (norm(equation.team, start) / size)
        start = freedom.project(start * units) / units
        for shift, count in ((2 * rate, FAST_VECTORS), (SLOW_SHARE * rate, SLOW_VECTORS)):
            matrix = self._shifted(shift)
            modes = shift * (1 - 1 / _ritz_values(equation, matrix, start, units, count))
            excess = modes.real + LEAST_DAMPING * np.abs(modes.imag)
            growing = excess > max(self._neutral, 10 * SOLVE_RTOL * shift)
            growing &= modes.real < 2 * rate
            if growing.any():
                return complex(modes[growing][np.argmax(modes.real[growing])])
            if matrix.was_indefinite:
                return complex(shift)
        return None


def _has_positive_inverse(equation: Equation, matrix: Linearisation, freedom: Freedom) -> bool:
    """A matrix with no positive entry off its diagonal is stable if it maps some x > 0 above 0."""
    ones = freedom.live.astype(np.float64)
    try:
        x = matrix.inverse(ones, 0.5 / max(norm(equation.team, ones), 1.0))
    except NotFiniteError:
        return False
    return not equation.team.any((x[freedom.live] <= 0).any())


def _ritz_values(
    equation: Equation, matrix: Linearisation, start: Field, units: Field, count: int
) -> np.ndarray:
    """The largest eigenvalues of (1 − τJ)⁻¹ that Arnoldi's method has found."""
    team, hessenberg = equation.team, np.zeros((count + 1, count))
    if not (size := norm(team, start)):
        return np.empty(0, complex)
    basis, done = [start / size], 0
    for k in range(count):
        try:
            image = matrix.any_inverse(basis[k] * units, SOLVE_RTOL) / units
        except NotFiniteError:
            break
        size = norm(team, image)
        for j, vector in enumerate(basis):
            hessenberg[j, k] = inner(team, vector, image)
            combine(image, [-hessenberg[j, k]], [vector], out=image)
        hessenberg[k + 1, k], done = norm(team, image), k + 1
        if not hessenberg[k + 1, k] > 10 * SOLVE_RTOL * size:
            break
        basis.append(image / hessenberg[k + 1, k])
    if not done:
        return np.empty(0, complex)
    values, vectors = np.linalg.eig(hessenberg[:done, :done])
    residuals = hessenberg[done, done - 1] * np.abs(vectors[-1])
    return np.array(values[residuals < CONVERGED * np.abs(values)], complex)
