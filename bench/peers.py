"""What a user would write without nldiff, each as well as its library allows, on one thread."""

from collections.abc import Callable
from functools import partial

import cv2
import numba
import numpy as np
import scipy.fft
import scipy.integrate
from numpy.typing import NDArray

from harness import race

Array = NDArray[np.floating]
Evaluate = Callable[[Array], Array]

cv2.setNumThreads(1)


def numba_sum(p: float, weights: Array, sample: Array) -> Evaluate:
    """The direct sum of the p-Laplacian, in whichever of two loop orders is faster on `sample`.

    It computes in the precision of the weights, which `sample` and later fields must share.
    """
    zero, one = weights.dtype.type(0), weights.dtype.type(1)

    @numba.njit(fastmath=True, inline="always")
    def flux(s: float) -> float:
        if p == 1:
            return (one if s > 0 else zero) - (one if s < 0 else zero)
        if p == 1.5:
            return np.copysign(np.sqrt(abs(s)), s)
        return abs(s) * s if p == 3 else abs(s) ** (p - 2) * s

    @numba.njit(fastmath=True)
    def evaluate(u: Array, weights: Array) -> Array:
        rows, columns = u.shape
        reach_i, reach_j = weights.shape[0] // 2, weights.shape[1] // 2
        out = np.empty_like(u)
        for i in range(rows):
            for j in range(columns):
                first, last = max(j - reach_j, 0), min(j + reach_j + 1, columns)
                centre, total = u[i, j], zero
                for k in range(max(i - reach_i, 0), min(i + reach_i + 1, rows)):
                    # Slices from index 0 let LLVM vectorise the inner loop.
                    values = u[k, first:last]
                    row = weights[k - i + reach_i, first - j + reach_j : last - j + reach_j]
                    for m in range(values.size):
                        total += row[m] * flux(values[m] - centre)
                out[i, j] = total
        return out

    @numba.njit(fastmath=True)
    def evaluate_by_rows(u: Array, weights: Array) -> Array:
        """The same sum, with the inner loop along a row of results."""
        rows, columns = u.shape
        reach_i, reach_j = weights.shape[0] // 2, weights.shape[1] // 2
        out = np.zeros_like(u)
        for i in range(rows):
            for k in range(max(i - reach_i, 0), min(i + reach_i + 1, rows)):
                for d in range(-reach_j, reach_j + 1):
                    first, last = max(-d, 0), min(columns - d, columns)
                    weight = weights[k - i + reach_i, d + reach_j]
                    totals, centres = out[i, first:last], u[i, first:last]
                    values = u[k, first + d : last + d]
                    for m in range(totals.size):
                        totals[m] += weight * flux(values[m] - centres[m])
        return out

    orders = [lambda u: evaluate(u, weights), lambda u: evaluate_by_rows(u, weights)]
    strip = np.ascontiguousarray(sample[: max(weights.shape[0], 40)])
    race(*(partial(order, strip[:1]) for order in orders), rounds=1)  # compiles them
    times = race(*(partial(order, strip) for order in orders), rounds=5, seconds=2)
    return orders[int(np.argmin(times))]


def scipy_slices(shape: tuple[int, ...], weights: Array, levels: int) -> Evaluate:
    """The interpolated FFT scheme for p = 3, with the kernel's spectrum computed once."""
    reach = [n // 2 for n in weights.shape]
    padded = [scipy.fft.next_fast_len(n + r, real=True) for n, r in zip(shape, reach, strict=True)]
    kernel = np.zeros(padded, weights.dtype)
    kernel[: weights.shape[0], : weights.shape[1]] = weights
    spectrum = scipy.fft.rfft2(np.roll(kernel, [-r for r in reach], (0, 1))).real.copy()

    def evaluate(u: Array) -> Array:
        ladder, step = np.linspace(u.min(), u.max(), levels, retstep=True, dtype=u.dtype)
        position = ((u - ladder[0]) / step).ravel()
        order = np.argsort(position)
        starts = np.searchsorted(position[order], np.arange(-1, levels + 1))
        out = np.zeros(u.size, u.dtype)
        for i, level in enumerate(ladder):
            cells = order[starts[i] : starts[i + 2]]
            if cells.size:
                difference = u - level
                difference *= np.abs(difference)
                product = scipy.fft.rfft2(difference, padded)
                product *= spectrum
                sums = scipy.fft.irfft2(product, padded, overwrite_x=True)
                out[cells] += (1 - np.abs(position[cells] - i)) * sums[
                    np.unravel_index(cells, shape)
                ]
        return out.reshape(shape)

    return evaluate


def linear_exchange(weights: Array, shape: tuple[int, ...]) -> Evaluate:
    """A Gaussian's exchange within the grid, by `np.convolve` in 1-D and by OpenCV in 2-D."""
    line = weights.sum(axis=0) / np.sqrt(weights.sum()) if weights.ndim == 2 else weights

    def gains(u: Array) -> Array:
        if u.ndim == 1:
            return np.convolve(u, line, "same")
        return cv2.sepFilter2D(u, -1, line, line, borderType=cv2.BORDER_CONSTANT)

    losses = gains(np.ones(shape, weights.dtype))
    return lambda u: gains(u) - losses * u


def rk45(rhs: Evaluate, u0: Array, t_end: float, rtol: float, atol: float) -> Array:
    """SciPy's RK45, keeping no past steps. `rhs` gets its fields in the precision of `u0`."""

    def flat(t: float, y: Array) -> Array:
        return rhs(y.reshape(u0.shape).astype(u0.dtype, copy=False)).ravel()

    run = scipy.integrate.RK45(flat, 0, u0.ravel(), t_end, rtol=rtol, atol=atol)
    while run.status == "running":
        run.step()
    return run.y.reshape(u0.shape)


def euler(rhs: Evaluate, u0: Array, t_end: float, steps: int) -> Array:
    u = u0.copy()
    for _ in range(steps):
        u += t_end / steps * rhs(u)
    return u
