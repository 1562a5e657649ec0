"""The defining sums in plain NumPy, which the schemes are tested against."""

import inspect

import numpy as np

import nldiff as nd

# Each option of RR and FFT, with so few levels that a wrong rounding shows.
QUANTISING_SCHEMES = [
    nd.RR(41),
    nd.RR(9, span=(-0.5, 0.7)),
    nd.RR(33, kernel_levels=5),
    nd.FFT(12),
    nd.FFT(7, interpolate=False, padding="minimal"),
    nd.FFT(5, span=(-0.5, 0.7), padding="pow2"),
]
# The defining sum takes so many pairs of cells at a time that its arrays fit into a cache.
PAIRS_AT_ONCE = 12_000


def range_function(kernel):
    if isinstance(kernel, nd.PLaplacian):
        return lambda s: np.sign(s) * np.abs(s) ** (kernel.p - 1)
    if isinstance(kernel, nd.GaussianRange):
        return lambda s: s * np.exp(-(s**2) / (2 * kernel.sigma**2))
    if isinstance(kernel, nd.RangeFunction):
        return kernel.func
    return lambda s: s


def sides_of(boundary, ndim):
    return boundary if isinstance(boundary, tuple) else (boundary,) * ndim


def surroundings(grid, u, reach, boundary, mask, t):
    """The field, `reach` cells wider on each side, with NaN where there is no cell."""
    sides = sides_of(boundary, grid.ndim)
    cells = np.indices(np.add(grid.shape, 2 * reach))
    index = [
        (i - r) % n if side == "periodic" else i - r
        for i, r, n, side in zip(cells, reach, grid.shape, sides, strict=True)
    ]
    x = tuple(o + (i + 0.5) * h for i, o, h in zip(index, grid.origin, grid.spacing, strict=True))

    def data(side):
        return side.value(t, x) if callable(side.value) else side.value

    clipped = tuple(np.clip(i, 0, n - 1) for i, n in zip(index, grid.shape, strict=True))
    values = np.asarray(u, float)[clipped]
    if mask is not None:
        held = isinstance(boundary, nd.Dirichlet)
        values = np.where(mask[clipped], values, data(boundary) if held else np.nan)
    beyond = [(i < 0) | (i >= n) for i, n in zip(index, grid.shape, strict=True)]
    for outside, side in reversed(list(zip(beyond, sides, strict=True))):
        if isinstance(side, nd.Dirichlet):
            values = np.where(outside, data(side), values)
    for outside, side in zip(beyond, sides, strict=True):
        if side == "neumann":
            values = np.where(outside, np.nan, values)
    return values


def stencil_of(grid, spatial, boundary="neumann"):
    """The weights. Those of a kernel of unbounded reach depend on the boundary."""
    if "boundary" in inspect.signature(spatial.weights).parameters:
        return spatial.weights(grid, boundary=boundary)
    return spatial.weights(grid)


def links(grid, spatial, kernel_levels=None, boundary="neumann"):
    """The offsets in row-major order, and the rate of jumps by each, from each cell."""
    if isinstance(spatial, nd.Pairwise):
        reach = [int(spatial.radius / h + 1e-9) for h in grid.spacing]
        offsets = offsets_within(reach)
        offsets = offsets[
            np.linalg.norm(offsets * grid.spacing, axis=1) <= spatial.radius * (1 + 1e-12)
        ]
        x, rates = grid.coords, np.empty((len(offsets), *grid.shape))
        for rate, step in zip(rates, offsets * grid.spacing, strict=True):
            rate[...] = spatial.func(x, tuple(map(np.add, x, step)))
        return offsets, rates * grid.cell_volume
    weights = stencil_of(grid, spatial, boundary)
    if kernel_levels:
        step = np.abs(weights).max() / (kernel_levels - 1) or 1
        weights = np.rint(weights / step) * step
    return offsets_within(np.array(weights.shape) // 2), weights.reshape(-1, *(1,) * grid.ndim)


def offsets_within(reach):
    return np.argwhere(np.ones(2 * np.array(reach) + 1)) - reach


def defining_sum(
    grid, spatial, kernel, u, *, scheme=None, boundary="neumann", mask=None, rate=1.0, t=0.0
):
    """Ptw, or RR or FFT as `scheme` says. With an uneven stencil it is gains less losses."""
    u = np.asarray(u, float)
    if mask is not None:
        u = np.where(mask, u, np.nan)
    offsets, losses = links(grid, spatial, getattr(scheme, "kernel_levels", None), boundary)
    reach = offsets.max(axis=0)
    seen = surroundings(grid, u, reach, boundary, mask, t)
    a = range_function(kernel)
    # In row-major order, the opposite offsets are the same ones backwards.
    gains = losses if isinstance(spatial, nd.Pairwise) else losses[::-1]
    is_even = np.array_equal(gains, losses)

    def total(centre, source=lambda v: v):
        windows = np.lib.stride_tricks.sliding_window_view(source(seen), grid.shape)
        result, count = np.zeros(grid.shape), max(PAIRS_AT_ONCE // grid.size, 1)
        for some in (slice(k, k + count) for k in range(0, len(offsets), count)):
            values, gain, loss = (
                windows[tuple((offsets[some] + reach).T)],
                gains[some],
                losses[some],
            )
            flux = loss * a(values - centre) if is_even else gain * values - loss * centre
            result += np.where(np.isnan(values), 0, flux).sum(axis=0)
        return rate * np.where(np.isnan(u), 0, result)

    if not isinstance(scheme, nd.RR | nd.FFT):
        return total(u)
    lo, hi = scheme.span or (np.nanmin(seen), np.nanmax(seen))
    step = (hi - lo) / (scheme.levels - 1) or 1

    def level(number):
        return np.where(number == scheme.levels - 1, hi, lo + number * step)

    def nearest(v):
        return level(np.rint((v - lo) / step))

    if isinstance(scheme, nd.RR):
        return total(nearest(u), nearest)
    if not scheme.interpolate:
        return total(nearest(u))
    number = np.floor((u - lo) / step)
    share = np.nan_to_num((u - level(number)) / step)
    return (1 - share) * total(level(number)) + share * total(level(number + 1))


def convolution_sum(grid, weights, u, *, boundary="neumann", mask=None, t=0.0):
    """The sum of w(x - y) u(y) over the cells y that take part, leaving 0 outside the mask."""
    reach = np.array(weights.shape) // 2
    seen = np.nan_to_num(surroundings(grid, u, reach, boundary, mask, t))
    windows = np.lib.stride_tricks.sliding_window_view(seen, grid.shape)
    return np.tensordot(np.flip(weights), windows, grid.ndim) * (1 if mask is None else mask)


def jump_matrix(grid, weights, boundary="neumann", mask=None):
    """The linear operator with exterior values of 0, on the cells inside the mask.

    It follows each jump from each cell, and so shares no step with `defining_sum`.
    """
    sides = sides_of(boundary, grid.ndim)
    inside = np.ones(grid.shape, bool) if mask is None else mask
    number = np.cumsum(inside).reshape(grid.shape) - 1
    matrix = np.zeros((inside.sum(),) * 2)
    for start in map(tuple, np.argwhere(inside)):
        for index, rate in np.ndenumerate(weights):
            end = np.add(start, index) - np.array(weights.shape) // 2
            axes = list(zip(end, grid.shape, sides, strict=True))
            end = tuple(i % n if side == "periodic" else i for i, n, side in axes)
            crossed = [side for i, n, side in axes if side != "periodic" and not 0 <= i < n]
            if not crossed and inside[end]:
                matrix[number[end], number[start]] += rate
            elif "neumann" in crossed or not (crossed or isinstance(boundary, nd.Dirichlet)):
                continue  # There is no cell to jump to.
            matrix[number[start], number[start]] -= rate
    return matrix


def bilateral_sum(image, sigma, sigma_range, truncate=3, spacing=1.0, guide=None, mask=None):
    """The bilateral filter of one channel."""
    values = np.asarray(image, float)
    guide = values if guide is None else np.asarray(guide, float)
    steps = np.broadcast_to(spacing, values.ndim)
    reach = [round(truncate * sigma / h) for h in steps]
    inside = np.ones(values.shape, bool) if mask is None else mask
    padded = [
        np.pad(np.where(inside, a, 0), [(r, r) for r in reach]) for a in (values, guide, inside)
    ]
    total = norm = 0
    for index in np.ndindex(*(2 * r + 1 for r in reach)):
        window = tuple(slice(i, i + n) for i, n in zip(index, values.shape, strict=True))
        value, other, present = (a[window] for a in padded)
        distance = np.linalg.norm(np.subtract(index, reach) * steps)
        weight = present * np.exp(
            -((distance / sigma) ** 2 + ((other - guide) / sigma_range) ** 2) / 2
        )
        total, norm = total + weight * value, norm + weight
    return np.where(inside, total / np.where(inside, norm, 1), values)


def two_peaks(grid):
    """The paper's datum, continued along any third axis."""

    def normal(x, mean, sigma):
        return np.exp(-(((x - mean) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))

    return grid.sample(
        lambda x: (
            normal(x[0], 0.55, 0.05) * normal(x[-1], 0.5, 0.1)
            + normal(x[0], 0.45, 0.025) * normal(x[-1], 0.5, 0.025)
        )
    )


def assert_close(result, expected, tol=1e-12):
    """Equal up to `tol` of the largest expected value, for fields of about unit size."""
    scale = max(np.abs(expected).max(), 1e-3)
    # NumPy's assertion takes longer than most of the sums that it judges.
    is_alike = np.shape(result) == np.shape(expected)
    if not (is_alike and np.abs(np.subtract(result, expected)).max() < tol * scale):
        np.testing.assert_allclose(result, expected, rtol=0, atol=tol * scale)
