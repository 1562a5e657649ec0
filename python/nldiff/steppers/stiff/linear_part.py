"""The linear part L of a species' exchange: its sum with all Dirichlet values taken as 0."""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import ranges
from ..._support.native import core, thread_count
from ..._support.types import Field, Float64, Mask
from ...boundary import Dirichlet, Side
from ...kernels import Exponential, Gaussian
from ...operator import Operator
from ...schemes import Auto
from ..species import is_linear
from ..system import System
from .circulant import Circulant, half_symbol
from .krylov import Linear, Spectrum, conjugate_gradients, mix
from .modes import Diagonal, has_small_factors, modes_of
from .pieces import Pieces
from .propagators import fits_single
from .sparse import SparseMatrix
from .symbol import Basis, Transform

# A symbol counts as exact if it gives the sum to this share of its size.
EXACT_SYMBOL = 1e-10
# A preconditioner runs in single precision if its eigenvalues span no more than this.
SINGLE_PRECISION_CONDITION = 1e6
# With a symbol, a solve fails after this many iterations.
MOST_ITERATIONS = 500
# The least number that has a finite inverse.
TINY = float(np.finfo(float).tiny)
# A narrow stencil has at most this many weights, zeros included.
NARROW_SIZE = 125


class LinearPart:
    """The linear terms of one species."""

    def __init__(self, system: System, index: int) -> None:
        self.system, self.species, self._index = system, system.species[index], index
        self.terms = [term for term in self.species.terms if is_linear(term)]
        # How many of the system's evaluations were terms of the core's series, which cost far less.
        self.sparse_products = 0

    @cached_property
    def as_if_linear(self) -> "LinearPart":
        """All the species' terms, each with A(s) = s."""
        twin = LinearPart(self.system, self._index)
        twin.terms = [term._with(range_kernel=ranges.Linear()) for term in self.species.terms]
        return twin

    @cached_property
    def radius(self) -> float:
        """A bound on the eigenvalues' magnitude, by Gershgorin's theorem."""
        return 2 * sum(map(self.system.exchange_rate, self.terms))

    @property
    def has_real_spectrum(self) -> bool:
        """Whether the eigenvalues lie from −radius to 0."""
        return all(map(_is_diffusion, self.terms))

    @cached_property
    def diffusion(self) -> "LinearPart":
        """The part whose terms are even and non-negative."""
        if self.has_real_spectrum:
            return self
        part = LinearPart(self.system, self._index)
        part.terms = list(filter(_is_diffusion, self.terms))
        return part

    @cached_property
    def likely_radius(self) -> float:
        """Half of `radius` for kernels that have no negative eigenvalues."""
        is_definite = all(isinstance(t.spatial, Gaussian | Exponential) for t in self.terms)
        return self.radius / 2 if is_definite and self.has_real_spectrum else self.radius

    @cached_property
    def homogeneous(self) -> list[Operator]:
        twins = []
        for term in self.terms:
            # Levels would round the field, and then the sum would not be linear.
            twin = term if isinstance(term.scheme, Auto) else self.system.exact(term)
            has_data = any(isinstance(s, Dirichlet) and s.value != 0 for s in term.boundary)
            twins.append(
                twin._with(**vars(twin._settings.with_exterior(0.0))) if has_data else twin
            )
        return twins

    def __call__(self, v: Field) -> Field:
        """L v, as a new array."""
        self.system.evaluations += 1
        return self._product(v)

    def _product(self, v: Field) -> Field:
        return self.system.sum_of(self.homogeneous, 0.0, v)

    def rough_product(self, v: Field) -> Field:
        """L v, by the `circulant` if there is one and v is in single precision."""
        if v.dtype != np.float32 or self.circulant is None:
            return self(v)
        self.system.evaluations += 1
        return self.circulant(v)

    @cached_property
    def _threads(self) -> int:
        return min((thread_count(term._settings.threads) for term in self.species.terms), default=1)

    def _bases(self, exact: bool) -> list[Basis]:
        def basis(side: Side) -> Basis:
            if isinstance(side, Dirichlet):
                return "sine beyond" if exact else "sine"
            return "fourier" if side == "periodic" else "cosine"

        terms = self.species.terms
        strongest = max(terms, key=self.system.exchange_rate, default=None)
        sides = ["neumann"] * len(self.system.shape) if strongest is None else strongest.boundary
        bases = [basis(side) for side in sides]  # type: ignore[arg-type]
        # Each rank preconditions its own slab, as if the others were held fixed.
        return ["sine", *bases[1:]] if self.system.team.size > 1 else bases

    def symbol_in(self, transform: Transform) -> Any:
        """0 where no term has a stencil."""
        symbol: Any = 0.0
        for term in self.terms:
            if (stencil := term._evaluator.stencil) is not None:
                symbol = symbol + term.rate * transform.symbol(core.dense_weights(stencil))
        return symbol

    @cached_property
    def exact_symbol(self) -> Diagonal | None:
        """L in the transform that diagonalises it; None if there is none."""
        system = self.system
        if system.team.size > 1 or self.species.mask is not None or not self.terms:
            return None
        bases = self._bases(exact=True)
        if not (all(basis == "fourier" for basis in bases) or self.is_narrow):
            return None
        transform = Transform(system.shape, bases, False, self._threads)
        symbol = self.symbol_in(transform)
        # The conditions for that are many, so the symbol must prove itself on a rough field.
        probe = np.random.default_rng(0).random(system.shape) - 0.5
        misfit = transform.backward(symbol * transform.forward(probe))
        for term in self.homogeneous:
            misfit -= system.exact(term)(probe)
        is_exact = np.abs(misfit).max() <= EXACT_SYMBOL * self.radius
        return Diagonal(transform, symbol) if is_exact else None

    @cached_property
    def is_narrow(self) -> bool:
        """Whether the stencils are so small that an evaluation costs far less than a transform."""
        stencils = [term._evaluator.stencil for term in self.terms]
        return all(stencil is not None and stencil.size <= NARROW_SIZE for stencil in stencils)

    def _matrix(self) -> tuple[Float64, tuple[bool, ...], Mask] | None:
        """The terms' summed weights, the axes that wrap and the domain, if those describe L."""
        wraps = {tuple(side == "periodic" for side in term.boundary) for term in self.terms}
        stencils = [(term.rate, term._evaluator.stencil) for term in self.terms]
        if self.system.team.size > 1 or len(wraps) != 1 or any(s is None for _, s in stencils):
            return None
        weights = reduce(
            _centred_sum, (rate * core.dense_weights(s) for rate, s in stencils if s is not None)
        )
        inside = np.ascontiguousarray(np.broadcast_to(self.species.inside, self.system.shape))
        return weights, wraps.pop(), inside

    @cached_property
    def sparse(self) -> SparseMatrix | None:
        """The matrix of a Chebyshev series in L, where the core can sum that by itself."""
        if not self.is_narrow or (matrix := self._matrix()) is None:
            return None
        return SparseMatrix(*matrix, self._product, self.radius)

    @cached_property
    def circulant(self) -> Circulant | None:
        """L by the core's transforms, for a wide stencil that is even along each axis."""
        if self.is_narrow or len(self.system.shape) == 1 or (matrix := self._matrix()) is None:
            return None
        weights, periodic, inside = matrix
        if not all(has_small_factors(n) for n, p in zip(inside.shape, periodic, strict=True) if p):
            return None
        if not all(np.array_equal(weights, np.flip(weights, a)) for a in range(weights.ndim)):
            return None
        is_open = all(map(_all_jumps_happen, self.terms))
        box = half_symbol(weights, periodic, inside.shape)
        del matrix, weights  # They may take several times the room of a field.
        return Circulant(*box, inside, None if is_open else self._product, self._threads)

    @cached_property
    def transform(self) -> Transform:
        """The transform in which L is nearly diagonal."""
        padded = self.species.mask is not None
        return Transform(self.system.shape, self._bases(exact=False), padded, self._threads)

    @cached_property
    def symbol(self) -> Any:
        """The eigenvalues in `transform`, but for those of growth, which cannot precondition."""
        return damping(self.symbol_in(self.transform))

    def preconditioner(self, eigenvalues: NDArray[Any], masked: bool = True) -> Linear:
        """The inverse of a matrix that has these eigenvalues in `transform`, in the mask or not."""
        sizes = np.abs(eigenvalues)
        least, is_single = sizes.min(), sizes.max() < SINGLE_PRECISION_CONDITION * sizes.min()
        dtype = np.float32 if is_single else np.float64
        gains = least / eigenvalues
        gains = gains.astype(
            np.result_type(dtype, np.complex64) if np.iscomplexobj(gains) else dtype
        )
        transform, mask = self.transform, self.species.mask if masked else None
        modes = modes_of(transform, dtype, transform.is_mirrored(eigenvalues))
        gains = modes.arrange(gains)

        def precondition(residual: Field) -> Field:
            residual = np.ascontiguousarray(residual)
            unit = max(core.largest(residual), TINY)
            if residual.dtype == dtype and fits_single(unit, least):
                return modes.filter(residual, gains, 1 / float(least), mask)
            image = modes.filter(mix(dtype, [1 / unit], [residual]), gains)
            return mix(residual.dtype, [unit / float(least)], [image], mask)

        return precondition

    @cached_property
    def has_walls(self) -> bool:
        """Whether a closed mask holds jumps back, of which the symbol knows nothing."""
        return self.species.mask is not None and not all(map(_all_jumps_happen, self.species.terms))

    @cached_property
    def _pieces(self) -> Pieces | None:
        if (mask := self.species.mask) is None or not self.has_walls:
            return None
        part = self if self.species.is_linear else self.as_if_linear
        return Pieces(self.system.team, mask, lambda v: part._product(v) / (part.radius or 1.0))

    def rough_resolvent(self, eigenvalues: NDArray[Any], span: float) -> Linear:
        """The `preconditioner` of 1 − τL, where `span` is τ times the radius of L."""
        precondition, pieces = self.preconditioner(eigenvalues), self._pieces
        return precondition if pieces is None else pieces.correct(precondition, span)

    def resolvent(self, tau: float) -> Callable[[Field, float], Field]:
        """solve(b, rtol), which gives x with x − tau L x = b. L must have a real spectrum."""
        eigenvalues = np.atleast_1d(1 - tau * self.symbol)
        precondition = self.rough_resolvent(eigenvalues, tau * self.radius)

        def product(v: Field) -> Field:
            image = self.rough_product(v)
            core.combine(image, v, [-tau], [image])
            return image

        # Without a symbol, as for a Pairwise kernel, the iterations grow with the stiffness.
        most = MOST_ITERATIONS + int(10 * math.sqrt(tau * self.radius / eigenvalues.size))
        team, spectrum = self.system.team, Spectrum()
        return lambda b, rtol: conjugate_gradients(
            team, product, precondition, b, rtol, most, spectrum
        )


def _centred_sum(first: Float64, second: Float64) -> Float64:
    shape = np.maximum(first.shape, second.shape)
    one, other = (np.pad(w, (shape - w.shape)[:, None] // 2) for w in (first, second))
    total: Float64 = one + other
    return total


def _all_jumps_happen(term: Operator) -> bool:
    """Whether neither a closed side nor a closed mask holds any back."""
    if term.mask is not None:
        return term._settings.held is not None
    return all(isinstance(side, Dirichlet) or side == "periodic" for side in term.boundary)


def _is_diffusion(term: Operator) -> bool:
    return term._evaluator.is_even and term._evaluator.is_non_negative


def damping(symbol: Any) -> Any:
    """A symbol without its positive real parts."""
    return symbol - np.maximum(np.real(symbol), 0)
