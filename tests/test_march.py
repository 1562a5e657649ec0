import json

import numpy as np
import pytest

import nldiff as nd
from nldiff.io.results.netcdf import CHECKPOINT_LENGTH
from nldiff.steppers.loop import march
from nldiff.steppers.system import System


def stiff(t, x, u):
    return 1e4 * (np.cos(t + x[0]) - u**3)


def seasonal(t, x, u):
    return u * (np.cos(t) - u)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("stepper", "p", "reaction", "t_end"),
    [
        (nd.Euler(0.013), 3, seasonal, 1.0),
        (nd.Adaptive(), 3, seasonal, 5.0),
        (nd.Adaptive(1e-3, 1e-5), 1.5, seasonal, 2.0),
        (nd.Adaptive(), 1.5, None, 200.0),
        (nd.Adaptive(), 2, None, 200.0),
        (nd.Adaptive(1e-3), 3, stiff, 1.0),
        (nd.Adaptive(method="stiff"), 2, lambda t, x, u: u * (1 - u), 20.0),
        (nd.Adaptive(method="stiff"), 5, None, 20.0),
        (nd.Adaptive(), 2, lambda t, x, u: u * (1 - u - 2 * (t % 1 < 0.2)), 5.0),
    ],
)
def test_a_restart_from_any_frame_gives_the_same_bits(stepper, p, reaction, t_end, dtype):
    mask = np.arange(9) != 4
    op = nd.Operator(nd.Grid(9, spacing=1.0), nd.Stencil([1, 0, 1]), nd.PLaplacian(p), mask=mask)
    u0 = np.where(mask, np.random.default_rng(1).random(9), np.nan).astype(dtype)[None]

    def run(u, resume):
        saved = []

        def sink(t, frame, checkpoint):
            saved.append((t, frame, json.dumps(checkpoint, allow_nan=False)))

        times = np.linspace(0, t_end, 6)
        return march(System(op, reaction), u, t_end, stepper, times, sink, resume=resume), saved

    whole, frames = run(u0, None)
    for index, (t, frame, text) in enumerate(frames):
        assert len(text) <= CHECKPOINT_LENGTH
        rest, later = run(frame, (t, json.loads(text)))
        assert [f[1].tobytes() for f in later] == [f[1].tobytes() for f in frames[index + 1 :]]
        assert rest.u.tobytes() == whole.u.tobytes()
        assert rest.stats.steps == whole.stats.steps
        assert rest.stats.evaluations == whole.stats.evaluations
