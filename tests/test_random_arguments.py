"""Valid arguments give the right answer, and junk is refused with an error that names it."""

import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.integrate import solve_ivp

import nldiff as nd
from fuzzing import examples
from reference import bilateral_sum, defining_sum, links, range_function

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::nldiff.ResolutionWarning"),
]

DTYPES = ["f8", "f4", "i8", "u1"]
# The reference loops over offsets, so kernels on more axes are narrower.
LARGEST_RADIUS = {1: 12.0, 2: 4.0, 3: 2.0}
# Round-off, as a share of the largest flux that the field could carry.
ROUND_OFF = {"float64": 1e-12, "float32": 2e-6}


def pick(rng, *options):
    return options[rng.integers(len(options))]


def random_shape(rng):
    return tuple(rng.integers(1, 7, rng.integers(1, 4)).tolist())


def random_spatial(rng, ndim):
    radius, truncate = rng.uniform(0.05, LARGEST_RADIUS[ndim]), rng.uniform(0.5, 4)
    weights = rng.random(2 * rng.integers(0, 3, ndim) + 1)
    weights *= rng.random(weights.shape) < 0.7
    return pick(
        rng,
        nd.Box(radius),
        nd.Ball(radius),
        nd.Gaussian(radius / truncate, truncate),
        nd.Radial(np.exp, radius),
        nd.Stencil(weights + np.flip(weights)),
        nd.Pairwise(lambda x, y: 1 / (1 + (x[0] - y[0]) ** 2), radius),
    )


def random_range_kernel(rng):
    return pick(
        rng,
        nd.Linear(),
        nd.PLaplacian(pick(rng, 1, 1.5, 2, 3, 4, 5)),
        nd.PLaplacian(rng.uniform(1, 12)),
        nd.GaussianRange(rng.uniform(0.05, 4)),
        nd.RangeFunction(np.sinh),
    )


def random_scheme(rng, spatial, whole_numbers):
    tol = pick(rng, 0.9, 1e-2, 1e-4, 1e-6, 1e-300)
    levels = pick(rng, 2, 3, 50, 10**6, 2**40)
    # Whole numbers would lie halfway between a field's own levels, where either may be taken.
    span = (rng.uniform(-2, 0), rng.uniform(0.1, 2))
    span = span if whole_numbers else pick(rng, span, None)
    schemes = [nd.Ptw(), nd.Auto(tol), nd.RR(levels, span=span)]
    if not isinstance(spatial, nd.Pairwise):
        padding = pick(rng, "minimal", "pow2", "fast")
        schemes += [
            nd.LowRank(tol),
            nd.RR(levels, span=span, kernel_levels=pick(rng, 4, 50)),
            nd.FFT(levels, span=span, interpolate=pick(rng, True, False), padding=padding),
        ]
    return pick(rng, *schemes)


def random_boundary(rng, ndim):
    sides = ("neumann", "periodic", nd.Dirichlet(rng.uniform(0, 3)))
    per_axis = tuple(pick(rng, *sides) for _ in range(ndim))
    return per_axis[0] if len(set(per_axis)) == 1 else pick(rng, per_axis, *sides)


def assert_defining_sum(op, u, boundary, largest_difference):
    """`op(u)` is within the scheme's `tol`, or within round-off where the scheme has none."""
    model = {"scheme": op.scheme, "boundary": boundary, "mask": op.mask, "rate": op.rate}
    expected = defining_sum(op.grid, op.spatial, op.range_kernel, u, **model)
    result = op(u)
    assert (result.shape, result.dtype) == (u.shape, "f4" if u.dtype == "f4" else "f8")
    mass = sum(rates.max() for rates in links(op.grid, op.spatial)[1])
    fluxes = range_function(op.range_kernel)(np.linspace(0, largest_difference, 1000))
    precision = ROUND_OFF[result.dtype.name]
    if isinstance(op.scheme, nd.FFT) and getattr(op.range_kernel, "p", 2) < 2:
        # At a cusp, close levels differ much, and a value's place between them has few digits.
        precision += op.scheme.levels * np.finfo(float).eps
    round_off = precision * u.size * op.rate * mass * fluxes.max()
    allowed = getattr(op.scheme, "tol", 0) * abs(expected).sum() + round_off
    assert abs(result - expected).sum() <= allowed, op


@pytest.mark.parametrize("seed", range(20))
def test_valid_operators_equal_the_defining_sum(seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        u = rng.uniform(0, 3, random_shape(rng)).astype(pick(rng, *DTYPES))
        grid = nd.Grid(u.shape, spacing=rng.uniform(0.8, 2, u.ndim))
        spatial, boundary = random_spatial(rng, u.ndim), random_boundary(rng, u.ndim)
        mask = rng.random(u.shape) < 0.7
        mask.flat[0] = True
        op = nd.Operator(
            grid,
            spatial,
            random_range_kernel(rng),
            scheme=random_scheme(rng, spatial, whole_numbers=u.dtype.kind != "f"),
            boundary=boundary,
            mask=pick(rng, None, mask),
            rate=rng.uniform(0, 3),
            threads=pick(rng, None, 1, 3),
            shortcuts=pick(rng, True, False),
        )
        # Coarse levels lie up to their own spacing beyond the values.
        is_coarse = getattr(op.scheme, "levels", math.inf) <= 3
        assert_defining_sum(op, u, boundary, largest_difference=7 if is_coarse else 3)
        assert op.stable_dt(u) >= 0


@examples(200)
@given(
    arrays.arrays(st.sampled_from(DTYPES), arrays.array_shapes(max_dims=3, max_side=5)),
    st.sampled_from([nd.Linear(), nd.PLaplacian(1.5), nd.PLaplacian(3)]),
    st.sampled_from([nd.Ptw(), nd.Auto(), nd.LowRank()]),
)
def test_fields_of_any_bits(u, range_kernel, scheme):
    op = nd.Operator(nd.Grid(u.shape, spacing=1), nd.Box(1.0), range_kernel, scheme=scheme)
    if not np.isfinite(u).all():
        with pytest.raises(ValueError, match=r"^u is -?(nan|inf) at index"):
            op(u)
    elif 1e-12 < (size := abs(u.astype(float)).max()) < (1e15 if u.dtype == "f4" else 1e100):
        assert_defining_sum(op, u, "neumann", largest_difference=2 * size)
    else:
        # Fluxes may underflow or overflow here, so the manual promises only a result.
        assert op(u).shape == u.shape


def euler_frames(rhs, u, times, stepper):
    share = {"start": 0, "middle": 0.5, "end": 1}[stepper.reaction_time]
    t = 0
    for frame_time in times:
        while (dt := min(stepper.dt, frame_time - t)) > 1e-12:
            u, t = u + dt * rhs(t + share * dt, u), t + dt
        yield u


@pytest.mark.parametrize("seed", range(40))
def test_valid_runs_follow_the_equation(seed):
    rng = np.random.default_rng(seed)
    grid, spatial = nd.Grid(5), nd.Box(rng.uniform(0.2, 1))
    matrix = np.transpose([defining_sum(grid, spatial, nd.Linear(), unit) for unit in np.eye(5)])
    u0 = pick(rng, rng.uniform(-3, 3, 5), rng.uniform(-3, 3))
    t_end, rtol = rng.uniform(0.05, 4), 10 ** rng.uniform(-7, -2)
    reaction = pick(rng, None, lambda t, x, u: -u, lambda t, x, u: np.cos(t + x[0]) - u / 2)
    save_at = pick(rng, None, rng.uniform(0, t_end, 3))
    euler = nd.Euler(rng.uniform(0.01, 0.5), reaction_time=pick(rng, "start", "middle", "end"))
    stepper = pick(rng, euler, nd.Adaptive(rtol), nd.Adaptive(rtol, rtol, max_dt=0.5))

    solution = nd.solve(
        nd.Operator(grid, spatial), u0, t_end, reaction=reaction, stepper=stepper, save_at=save_at
    )

    def rhs(t, u):
        return matrix @ u + (reaction(t, grid.coords, u) if reaction else 0)

    times = [0, t_end] if save_at is None else sorted(save_at)
    assert (solution.t, solution.times.tolist()) == (t_end, times)
    start, times = np.broadcast_to(u0, 5), [*times, t_end]
    if stepper is euler:
        expected, error = list(euler_frames(rhs, start, times, euler)), 1e-11
    else:
        exact = solve_ivp(rhs, (0, t_end), start, rtol=1e-11, atol=1e-11, dense_output=True)
        expected, error = exact.sol(times).T, 10 * rtol
    np.testing.assert_allclose([*solution.frames, solution.u], expected, rtol=0, atol=error)


@pytest.mark.parametrize("seed", range(60))
def test_valid_filters_equal_their_definition(seed):
    rng = np.random.default_rng(seed)
    shape, tol = random_shape(rng), pick(rng, 0, 1e-6, 1e-3, 0.05)
    channels = rng.uniform(0, 255, (rng.integers(1, 4), *shape)).astype(pick(rng, *DTYPES))
    truncate = rng.uniform(0.5, 4)
    sigmas = rng.uniform(0.05, LARGEST_RADIUS[len(shape)]) / truncate, rng.uniform(1, 200)
    window = {
        "truncate": truncate,
        "spacing": rng.uniform(0.8, 2, len(shape)),
        "guide": pick(rng, None, rng.uniform(0, 255, shape)),
        "mask": pick(rng, None, rng.random(shape) < 0.7),
    }
    axis = int(rng.integers(-channels.ndim, channels.ndim))

    image = np.moveaxis(channels, 0, axis)
    result = nd.bilateral(image, *sigmas, channel_axis=axis, tol=tol, **window)

    assert result.dtype == image.dtype
    expected = [bilateral_sum(channel, *sigmas, **window) for channel in channels]
    rounding = 255 * ROUND_OFF.get(result.dtype.name, 0.5001 / 255)
    errors = abs(np.moveaxis(result, axis, 0) - expected)
    assert errors.max() <= 8 * tol * 255 + rounding
    assert np.sqrt(np.mean(errors**2)) <= tol * 255 + rounding


JUNK = {
    "None": None,
    "True": True,
    "word": "box",
    "-1": -1,
    "0": 0,
    "tiny": 1e-320,
    "huge": 1e300,
    "overflow": 10**400,
    "nan": math.nan,
    "inf": math.inf,
    "complex": 1j,
    "empty": [],
    "ragged": [[1], []],
    "four": (1, 2, 3, 4),
    "dict": {},
    "object": object(),
}
GRID = nd.Grid((3, 5), spacing=1)
FIELD = np.arange(15.0).reshape(GRID.shape) / 15
OP = nd.Operator(GRID, nd.Box(1.0))


def evaluate(spatial=OP.spatial, range_kernel=OP.range_kernel, **options):
    return nd.Operator(GRID, spatial, range_kernel, **options)(FIELD)


def run(stepper):
    return nd.solve(OP, FIELD, 1e-3, stepper=stepper).u


# Each callable has valid arguments, and a way to get numbers from what it returns.
CALLS = {
    nd.Grid: ({"shape": (3, 5)}, lambda grid: grid.coords[0]),
    nd.Box: ({"radius": 1}, evaluate),
    nd.Ball: ({"radius": 1}, evaluate),
    nd.Gaussian: ({"sigma": 1}, evaluate),
    nd.Radial: ({"func": np.exp, "radius": 1}, evaluate),
    nd.Displacement: ({"func": lambda z: 1.0, "radius": 1}, evaluate),
    nd.Exponential: ({"scale": 1}, evaluate),
    nd.Peridynamic: ({"horizon": 1}, evaluate),
    nd.Fractional: ({"s": 0.5}, evaluate),
    nd.Pairwise: ({"func": lambda x, y: 1.0, "radius": 1}, evaluate),
    nd.Stencil: ({"weights": np.ones((3, 3))}, evaluate),
    nd.PLaplacian: ({"p": 3}, lambda a: evaluate(range_kernel=a)),
    nd.GaussianRange: ({"sigma": 1}, lambda a: evaluate(range_kernel=a)),
    nd.RangeFunction: ({"func": np.sinh}, lambda a: evaluate(range_kernel=a)),
    nd.Dirichlet: ({"value": 1}, lambda side: evaluate(boundary=side)),
    nd.RR: ({}, lambda scheme: evaluate(scheme=scheme)),
    nd.FFT: ({}, lambda scheme: evaluate(scheme=scheme)),
    nd.LowRank: ({}, lambda scheme: evaluate(scheme=scheme)),
    nd.Auto: ({}, lambda scheme: evaluate(scheme=scheme)),
    nd.Operator: ({"grid": GRID, "spatial": OP.spatial}, lambda op: op(FIELD)),
    nd.Convolution: ({"grid": GRID, "spatial": OP.spatial}, lambda convolve: convolve(FIELD)),
    OP.__call__: ({"u": FIELD}, np.asarray),
    nd.Euler: ({"dt": 0.1}, run),
    nd.Adaptive: ({}, run),
    nd.solve: ({"op": OP, "u0": FIELD, "t_end": 0.1}, lambda solution: solution.u),
    nd.bilateral: ({"image": FIELD, "sigma_spatial": 1, "sigma_range": 1}, np.asarray),
}
# Each argument, with those entries of JUNK that are valid for it after all.
ARGUMENTS = {
    nd.Grid: {"shape": "", "length": "None", "spacing": "None", "origin": "-1 0 tiny"},
    nd.Box: {"radius": ""},
    nd.Ball: {"radius": ""},
    nd.Gaussian: {"sigma": "", "truncate": "", "shift": "-1 0 tiny"},
    nd.Radial: {"func": "", "radius": "", "normalize": "True"},
    nd.Displacement: {"func": "", "radius": "", "normalize": "True"},
    nd.Exponential: {"scale": ""},
    nd.Peridynamic: {"horizon": "", "exponent": "-1 0 tiny"},
    nd.Fractional: {"s": "tiny"},
    nd.Pairwise: {"func": "", "radius": ""},
    nd.Stencil: {"weights": ""},
    nd.PLaplacian: {"p": "huge"},
    nd.GaussianRange: {"sigma": "tiny huge"},
    nd.RangeFunction: {"func": ""},
    nd.Dirichlet: {"value": "-1 0 tiny huge"},
    nd.RR: {"levels": "", "span": "None", "kernel_levels": "None"},
    nd.FFT: {"levels": "", "span": "None", "interpolate": "True", "padding": ""},
    nd.LowRank: {"tol": "tiny"},
    nd.Auto: {"tol": "tiny"},
    nd.Operator: {
        "grid": "",
        "spatial": "",
        "range_kernel": "",
        "scheme": "",
        "boundary": "",
        "mask": "None",
        "rate": "0 tiny huge",
        "threads": "None",
        "shortcuts": "True",
    },
    nd.Convolution: {"grid": "", "spatial": "", "boundary": "", "mask": "None", "threads": "None"},
    OP.__call__: {"u": "", "t": "-1 0 tiny huge"},
    nd.Euler: {"dt": "huge", "reaction_time": ""},
    nd.Adaptive: {"rtol": "tiny", "atol": "None tiny huge", "max_dt": "None huge"},
    nd.solve: {
        "op": "",
        "u0": "True -1 0 tiny huge",
        "t_end": "0 tiny huge",
        "reaction": "None",
        "stepper": "",
        "save_at": "None 0 tiny empty",
        "callback": "None",
        "progress": "True",
    },
    nd.bilateral: {
        "image": "four",
        "sigma_spatial": "",
        "sigma_range": "tiny huge",
        "truncate": "",
        "spacing": "None",
        "guide": "None",
        "mask": "None",
        "channel_axis": "None -1 0",
        "tol": "0 tiny huge",
        "threads": "None",
        "alpha": "None",
    },
}


def assert_names(error, argument):
    # A length is judged by the spacing that it gives.
    name = "length|spacing" if argument == "length" else argument
    assert re.search(rf"\b({name})\b", str(error)), f"{error} does not name {argument}"
    assert "incompatible" not in str(error), "an argument reached the core unchecked"


@pytest.mark.parametrize(
    ("function", "argument"),
    [(function, argument) for function in ARGUMENTS for argument in ARGUMENTS[function]],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_junk_is_refused_by_name(function, argument):
    valid, numbers_from = CALLS[function]
    accepted = set()
    for label, junk in JUNK.items():
        try:
            numbers = numbers_from(function(**valid | {argument: junk}))
        except (ValueError, TypeError) as error:
            assert_names(error, argument)
        else:
            assert np.isfinite(numbers).all(), label
            accepted.add(label)
    assert accepted == set(ARGUMENTS[function][argument].split())


@pytest.mark.parametrize("returned", ["rate", None, [1, 2], 1j], ids=repr)
def test_junk_from_a_reaction_is_refused_by_name(returned):
    with pytest.raises((ValueError, TypeError), match="reaction"):
        nd.solve(OP, FIELD, 0.1, reaction=lambda t, x, u: returned)


@pytest.mark.parametrize("scheme", [nd.FFT(), nd.LowRank()], ids=repr)
def test_a_scheme_that_cannot_serve_the_kernel_is_refused(scheme):
    with pytest.raises(ValueError, match=f"{type(scheme).__name__}.*Pairwise"):
        evaluate(nd.Pairwise(lambda x, y: 1.0, 1), scheme=scheme)
