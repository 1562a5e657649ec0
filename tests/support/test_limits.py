"""Requests that cannot fit are refused before anything is allocated for them."""

import re
import subprocess
import sys

import numpy as np
import pytest

import nldiff as nd

UNDER_A_LIMIT = """
import resource, sys, numpy as np, nldiff as nd
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30,) * 2)
def ones(*shape):
    return np.broadcast_to(np.uint8(1), shape)
for request in sys.argv[1:]:
    try:
        eval(request)
        print("accepted")
    except Exception as error:
        print(repr(error))
"""
REQUESTS = [
    "nd.Grid((20000, 20000)).sample(lambda x: x[0])",
    "nd.Operator(nd.Grid((2**40, 2**40)), nd.Box(1e-11))",
    "nd.Operator(nd.Grid((9000, 9000)), nd.Box(0.01))(ones(9000, 9000))",
    "nd.solve(nd.Operator(nd.Grid((400, 400, 400)), nd.Box(0.01)), 1.0, 1.0)",
    "nd.solve(nd.Operator(nd.Grid(10**6), nd.Box(0.01)), 1, 999, save_at=range(1000))",
    "nd.Operator(nd.Grid(100), nd.Gaussian(1e9))",
    "nd.Operator(nd.Grid((100, 100, 100)), nd.Ball(30))",
    "nd.Gaussian(5).weights(nd.Grid((100, 100, 100)))",
    "nd.Operator(nd.Grid((9, 9)), nd.Gaussian(99), boundary=nd.Dirichlet(max))(ones(9, 9))",
    "nd.Operator(nd.Grid((90, 90, 90)), nd.Gaussian(3), scheme=nd.RR(kernel_levels=9))",
    "nd.Operator(nd.Grid((500, 500)), nd.Pairwise(lambda x, y: 1, 0.05))(ones(500, 500))",
    "nd.bilateral(ones(12000, 12000), 2, 1)",
]


@pytest.fixture(scope="module")
def refusals():
    command = [sys.executable, "-c", UNDER_A_LIMIT, *REQUESTS]
    lines = subprocess.check_output(command, text=True, timeout=120).splitlines()
    return dict(zip(REQUESTS, lines, strict=True))


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
@pytest.mark.parametrize("request_", REQUESTS)
def test_refused_with_the_estimate_and_the_limit(request_, refusals):
    assert re.match(r"MemoryLimitError.*needs about.*\(what ulimit -v leaves\)", refusals[request_])


@pytest.mark.parametrize(
    ("u0", "estimate"),
    [
        (1, "float64 needs about 8 TB"),
        (np.ones(10**6, np.uint8), "float64 needs about 8 TB"),
        (np.ones(10**6, np.float32), "float32 needs about 4 TB"),
    ],
)
def test_the_estimate_for_frames_follows_the_dtype(u0, estimate):
    op = nd.Operator(nd.Grid(10**6), nd.Box(0.01))
    with pytest.raises(nd.MemoryLimitError, match=estimate):
        nd.solve(op, u0, 1, save_at=np.linspace(0, 1, 10**6))
