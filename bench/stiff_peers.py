"""What a user would write for stiff problems without nldiff, on one thread.

Each peer takes the weights of nldiff's kernels, so that both solve the same discrete problem, and
computes in the precision of the fields that it is given.
"""

from collections.abc import Callable

import cv2
import numpy as np
import pyamg
import scipy.fft
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.integrate import BDF
from scipy.sparse.linalg import LinearOperator, cg, splu
from sksundae.cvode import CVODE, CVODEPrecond

Field = NDArray[np.floating]
Mask = NDArray[np.bool_]

cv2.setNumThreads(1)

# Plants obey p′ = Lp + p²w − MORTALITY p, and water w′ = Lw + RAIN − w − p²w.
MORTALITY = 0.45
RAIN = 1.2
# The IMEX steps take this much of the uptake rate p² implicitly, which lets them be longer.
IMPLICIT_UPTAKE = 10.0
# A free ligand obeys a′ = La − f, and the share of sites that hold one b′ = f = k(a(1 − b) − b).
BINDING_RATE = 1e6


def symbol(weights: Field, shape: tuple[int, ...]) -> Field:
    """The eigenvalues of w∗u − (Σw) u for even weights on a periodic grid, in `rfftn`'s order."""
    wrapped = np.zeros(shape)
    offsets = [np.arange(size) - size // 2 for size in weights.shape]
    places = np.ix_(*(offset % n for offset, n in zip(offsets, shape, strict=True)))
    np.add.at(wrapped, places, weights)
    return scipy.fft.rfftn(wrapped).real - weights.sum()


def exchange_matrix(weights: Field, mask: Mask, *, closed: bool) -> sparse.csr_array:
    """The exchange among the cells of `mask`. Unless it is `closed`, the others hold 0."""
    count, reach = int(mask.sum()), len(weights) // 2
    numbers = np.full(mask.shape, -1, np.int32)
    numbers[mask] = np.arange(count)
    numbers = np.pad(numbers, reach, constant_values=-1)
    windows = np.lib.stride_tricks.sliding_window_view(numbers, weights.shape)
    neighbours = windows[mask][:, weights != 0]
    inside = neighbours >= 0
    values = np.broadcast_to(weights[weights != 0], inside.shape)[inside]
    starts = np.append(0, inside.sum(axis=1).cumsum()).astype(np.int32)
    gains = sparse.csr_array((values, neighbours[inside], starts), shape=(count, count))
    losses = gains.sum(axis=1) if closed else np.full(count, weights.sum())
    return gains - sparse.diags_array(losses, format="csr")


def separable_exchange(weights: Field, mask: Mask, dtype: np.dtype) -> Callable[[Field], Field]:
    """The closed exchange of a Gaussian among the cells of `mask`, by OpenCV's separable filter."""
    line = (weights.sum(axis=0) / np.sqrt(weights.sum())).astype(dtype)
    image, cells = np.zeros(mask.shape, dtype), slice(None) if mask.all() else np.flatnonzero(mask)

    def gains(u: Field) -> Field:
        image.ravel()[cells] = u
        return cv2.sepFilter2D(image, -1, line, line, borderType=cv2.BORDER_CONSTANT).ravel()[cells]

    losses = gains(np.ones(mask.sum(), dtype))
    return lambda u: gains(u) - losses * u


def vegetation_etdrk2(
    dispersal: Field, diffusion: Field, start: Field, t_end: float, steps: int
) -> Field:
    """Cox and Matthews's ETDRK2. The state stays in Fourier space, and only p²w is transformed."""
    shape, dt = start.shape[1:], t_end / steps
    z = dt * np.stack([symbol(dispersal, shape) - MORTALITY, symbol(diffusion, shape) - 1])
    phi1, phi2 = np.expm1(z) / z, (np.expm1(z) - z) / z**2
    rainfall = dt * phi1[1, 0, 0] * RAIN * start[0].size
    signed_dt = np.array([dt, -dt])[:, None, None]
    state = scipy.fft.rfft2(start)
    # NumPy multiplies two complex arrays faster than a real and a complex one.
    decay, first, second = np.array([np.exp(z), signed_dt * phi1, signed_dt * phi2], state.dtype)

    def uptake(state: NDArray) -> NDArray:
        plants, water = scipy.fft.irfft2(state, shape)
        return scipy.fft.rfft2(plants * plants * water)

    for _ in range(steps):
        before = uptake(state)
        state *= decay
        state += first * before
        state[1, 0, 0] += rainfall
        state += second * (uptake(state) - before)
    return scipy.fft.irfft2(state, shape)


def island_imex(
    dispersal: Field, diffusion: Field, mask: Mask, start: Field, t_end: float, steps: int
) -> Field:
    """Semi-implicit BDF2. The water's linear terms are implicit, by a sparse LU that is kept."""
    dt, dtype = t_end / steps, start.dtype
    disperse = separable_exchange(dispersal, mask, dtype)
    matrix = exchange_matrix(diffusion, mask, closed=True)
    shift = (1.5 / dt + 1 + IMPLICIT_UPTAKE) * sparse.eye_array(matrix.shape[0])
    matrix = (shift - matrix).astype(dtype).tocsc()
    # This ordering suits a symmetric matrix, and halves the fill of SuperLU's default.
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def explicit(u: Field) -> Field:
        uptake = u[0] * u[0] * u[1]
        plants = disperse(u[0]) + uptake - MORTALITY * u[0]
        return np.stack([plants, RAIN - uptake + IMPLICIT_UPTAKE * u[1]])

    def implicit(right: Field) -> Field:
        return np.stack([right[0] * (dt / 1.5), factors.solve(right[1])])

    # An Euler step of 2 dt / 3 has the same matrix, and the first step extrapolates it.
    old = start[:, mask]
    old_rate = explicit(old)
    u = old + 1.5 * (implicit(1.5 / dt * old + old_rate) - old)
    for _ in range(steps - 1):
        rate = explicit(u)
        u, old, old_rate = implicit((2 * u - 0.5 * old) / dt + 2 * rate - old_rate), u, rate
    return u


def scipy_bdf(
    rhs: Callable, jacobian: Callable, start: Field, t_end: float, rtol: float, atol: float
) -> Field:
    """The last state of SciPy's BDF. `solve_ivp` would also keep all the others."""
    solver = BDF(rhs, 0, start.ravel(), t_end, rtol=rtol, atol=atol, jac=jacobian)
    while solver.status == "running":
        message = solver.step()
    if solver.status == "failed":
        raise RuntimeError(message)
    return solver.y


def island_bdf(
    dispersal: Field, diffusion: Field, mask: Mask, start: Field, t_end: float, rtol: float
) -> Field:
    """SciPy's BDF. The Jacobian omits dispersal, which is not stiff and would fill the factors."""
    disperse = separable_exchange(dispersal, mask, start.dtype)
    matrix = exchange_matrix(diffusion, mask, closed=True)
    diagonal = sparse.diags_array

    def rhs(t: float, y: Field) -> Field:
        p, w = y.reshape(2, -1)
        uptake = p * p * w
        return np.append(disperse(p) + uptake - MORTALITY * p, matrix @ w + RAIN - w - uptake)

    def jacobian(t: float, y: Field) -> sparse.csc_array:
        p, w = y.reshape(2, -1)
        plants = [diagonal(2 * p * w - MORTALITY), diagonal(p * p)]
        water = [diagonal(-2 * p * w), matrix - diagonal(1 + p * p)]
        return sparse.block_array([plants, water], format="csc")

    return scipy_bdf(rhs, jacobian, start[:, mask], t_end, rtol, rtol / 10).reshape(2, -1)


def fractional_bdf2(
    weights: Field, mask: Mask, start: Field, t_end: float, steps: int, rtol: float
) -> Field:
    """BDF2 by conjugate gradients, with an extrapolated guess and a circulant preconditioner."""
    shape, dtype, dt = mask.shape, start.dtype, t_end / steps
    padded = (2 * shape[0], 2 * shape[1])
    spectrum = (1.5 - dt * symbol(weights, padded)).astype(dtype)
    inverse = 1 / spectrum[::2, ::2]
    inside = mask.astype(dtype)

    def product(u: Field) -> Field:
        # The rows of padding need no transform, on the way in or out.
        modes = scipy.fft.fft(scipy.fft.rfft(u.reshape(shape), padded[1]), padded[0], axis=0)
        modes *= spectrum
        rows = scipy.fft.ifft(modes, axis=0, overwrite_x=True)[: shape[0]]
        return inside * scipy.fft.irfft(rows)[:, : shape[1]]

    def precondition(u: Field) -> Field:
        return inside * scipy.fft.irfft2(inverse * scipy.fft.rfft2(u.reshape(shape)), shape)

    matrix, preconditioner = (
        LinearOperator((mask.size, mask.size), f, dtype=dtype) for f in (product, precondition)
    )

    def solve(right: Field, guess: Field) -> Field:
        return cg(matrix, right, guess, rtol=rtol, M=preconditioner)[0]

    # An Euler step of 2 dt / 3 has the same matrix, and the first step extrapolates it.
    old = start.ravel()
    u = old + 1.5 * (solve(1.5 * old, old) - old)
    for _ in range(steps - 1):
        u, old = solve(2 * u - 0.5 * old, 2 * u - old), u
    return u.reshape(shape)[mask]


def binding_rhs(weights: Field, shape: tuple[int, ...]) -> Callable[[float, Field], Field]:
    disperse = separable_exchange(weights, np.ones(shape, bool), np.float64)

    def rhs(t: float, y: Field) -> Field:
        free, bound = y.reshape(2, -1)
        flux = BINDING_RATE * (free * (1 - bound) - bound)
        return np.append(disperse(free) - flux, flux)

    return rhs


def binding_slopes(y: Field) -> tuple[Field, Field]:
    """∂f/∂a and −∂f/∂b."""
    free, bound = y.reshape(2, -1)
    return BINDING_RATE * (1 - bound), BINDING_RATE * (1 + free)


def binding_bdf(weights: Field, start: Field, t_end: float, rtol: float, atol: float) -> Field:
    """SciPy's BDF. The Jacobian omits dispersal, which is not stiff and would fill the factors."""

    def jacobian(t: float, y: Field) -> sparse.csc_array:
        on, off = binding_slopes(y)
        diagonals = [on, -np.append(on, off), off]
        return sparse.diags_array(diagonals, offsets=[-on.size, 0, on.size], format="csc")

    rhs = binding_rhs(weights, start.shape[1:])
    return scipy_bdf(rhs, jacobian, start, t_end, rtol, atol).reshape(start.shape)


def binding_cvode(weights: Field, start: Field, t_end: float, rtol: float, atol: float) -> Field:
    """CVODE with GMRES, preconditioned by the reaction's 2 × 2 block in each cell."""
    rhs = binding_rhs(weights, start.shape[1:])

    def fill(t: float, y: Field, rate: Field) -> None:
        rate[:] = rhs(t, y)

    def precondition(
        t: float, y: Field, rate: Field, r: Field, z: Field, gamma: float, delta: float, side: int
    ) -> None:
        (on, off), (free, bound) = binding_slopes(y), r.reshape(2, -1)
        moved = (on * free - off * bound) / (1 / gamma + on + off)
        z[: on.size], z[on.size :] = free - moved, bound + moved

    solver = CVODE(
        fill,
        rtol=rtol,
        atol=atol,
        linsolver="gmres",
        precond=CVODEPrecond(None, precondition),
        max_num_steps=10_000,
    )
    solver.init_step(0, start.ravel())
    result = solver.step(t_end)
    if not result.success:
        raise RuntimeError(result.message)
    return result.y.reshape(start.shape)


def aggregation_cg(matrix: sparse.csr_array, rtol: float) -> Field:
    """Solve for f = 1 by conjugate gradients, preconditioned by PyAMG's smoothed aggregation."""
    return _multigrid_cg(matrix, pyamg.smoothed_aggregation_solver(matrix), rtol)


def laplacian_cg(matrix: sparse.csr_array, laplacian: sparse.csr_array, rtol: float) -> Field:
    """The same with classical multigrid on the five-point Laplacian, which is far sparser."""
    return _multigrid_cg(matrix, pyamg.ruge_stuben_solver(laplacian), rtol)


def _multigrid_cg(matrix: sparse.csr_array, levels: pyamg.MultilevelSolver, rtol: float) -> Field:
    return cg(matrix, np.ones(matrix.shape[0]), rtol=rtol, M=levels.aspreconditioner())[0]
