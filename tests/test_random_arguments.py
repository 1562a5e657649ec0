"""Whatever the public interface is given, it returns a result or raises a clear error."""

import contextlib
import math
import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import nldiff as nd

quick = settings(max_examples=400, deadline=None, derandomize=True, database=None)

junk = st.sampled_from(
    [
        None,
        True,
        "box",
        -1,
        0,
        1e-320,
        1e300,
        10**400,
        math.nan,
        math.inf,
        1j,
        [],
        [[1], []],
        (1, 2, 3, 4),
        {},
        np.sin,
    ]
)


def mostly(good):
    """Rarely junk, so that calls with many arguments still reach the sums."""
    return st.integers(0, 24).flatmap(lambda roll: junk if roll == 13 else good)


def call(kind, *arguments, **options):
    """A strategy for a function that makes the call, since making it may raise."""
    return st.builds(
        lambda args, named: lambda: kind(*args, **named),
        st.tuples(*map(mostly, arguments)),
        st.fixed_dictionaries({}, optional={name: mostly(s) for name, s in options.items()}),
    )


size = st.floats(0.05, 4)
levels = st.sampled_from([2, 3, 50, 10**6, 2**40])
span = st.tuples(st.floats(-2, 0), st.floats(0, 2))
tol = st.sampled_from([0.9, 1e-2, 1e-6, 1e-300])
spatial = st.one_of(
    call(nd.Box, size),
    call(nd.Ball, size),
    call(nd.Gaussian, size, truncate=size),
    call(nd.Radial, st.just(np.exp), size),
    call(nd.Pairwise, st.just(lambda x, y: 1.0), size),
    call(
        nd.Stencil,
        st.sampled_from([[0], [1, 0, 1], np.eye(3), np.zeros((3, 1)), np.ones((1, 3, 5))]),
    ),
)
range_kernel = st.one_of(
    call(nd.Linear),
    call(nd.PLaplacian, st.floats(1, 12)),
    call(nd.GaussianRange, size),
    call(nd.RangeFunction, st.just(np.sinh)),
)
scheme = st.one_of(
    call(nd.Ptw),
    call(nd.RR, levels, span=span, kernel_levels=levels),
    call(nd.FFT, levels, span=span, interpolate=st.booleans(), padding=st.just("minimal")),
    call(nd.LowRank, tol),
    call(nd.Auto, tol),
)
boundary = st.sampled_from(["neumann", "periodic", nd.Dirichlet(1), ("periodic", nd.Dirichlet(0))])
fields = arrays.arrays(
    st.sampled_from(["f8", "f4", "i8", "u1"]), arrays.array_shapes(max_dims=3, max_side=6)
)


@contextlib.contextmanager
def result_or_clear_error():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", nd.StabilityWarning)
        try:
            yield
        except (ValueError, TypeError, nd.DivergenceError) as error:
            message = str(error)
        else:
            return
    assert "incompatible" not in message, "an argument reached the core unchecked"
    assert len(message.split()) >= 5


@quick
@given(fields, spatial, range_kernel, scheme, mostly(boundary), st.booleans(), st.data())
def test_operator(u, spatial, range_kernel, scheme, boundary, shortcuts, data):
    mask = data.draw(mostly(st.none() | arrays.arrays(bool, u.shape)))
    with result_or_clear_error():
        grid = nd.Grid(u.shape, spacing=data.draw(mostly(st.floats(0.8, 2))))
        options = {"scheme": scheme(), "boundary": boundary, "mask": mask, "shortcuts": shortcuts}
        op = nd.Operator(grid, spatial(), range_kernel(), **options)
        result = op(u)
        assert result.shape == u.shape
        assert op.stable_dt(u) >= 0
        if np.abs(u.astype(float)).max() < 100:
            assert np.isfinite(result).all()


@quick
@given(
    mostly(arrays.arrays("f8", 4, elements=st.floats(-3, 3)) | st.floats()),
    mostly(size),
    st.one_of(
        call(nd.Euler, size, reaction_time=st.just("middle")),
        call(nd.Adaptive, st.floats(1e-6, 0.5), atol=size),
    ),
    mostly(
        st.sampled_from([None, lambda t, x, u: -u, lambda t, x, u: "rate", lambda t, x, u: [1, 2]])
    ),
    mostly(st.none() | st.lists(size, max_size=3)),
)
def test_solve(u0, t_end, stepper, reaction, save_at):
    with result_or_clear_error():
        op = nd.Operator(nd.Grid(4), nd.Box(0.3))
        solution = nd.solve(op, u0, t_end, stepper=stepper(), reaction=reaction, save_at=save_at)
        assert solution.t == t_end
        assert np.isfinite(solution.u).all()


@quick
@given(
    call(
        nd.bilateral,
        fields,
        size,
        size,
        truncate=size,
        spacing=size,
        channel_axis=st.integers(-2, 2),
        tol=tol,
        threads=st.integers(1, 3),
    )
)
def test_bilateral(filtered):
    with result_or_clear_error():
        assert np.isfinite(filtered()[..., 0]).all()
