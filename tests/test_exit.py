"""Python ends quietly while daemon threads are inside the C++ core."""

import subprocess
import sys

import pytest

# The slow finaliser keeps the interpreter in its shutdown for several polls of each thread.
SCRIPT = """
import ctypes, threading, time, numpy as np, nldiff as nd
from nldiff.operator.literal import literal_operator

class SlowToEnd:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)

def on(n, sigma, kernel, threads, scheme=nd.Ptw()):
    op = nd.Operator(nd.Grid((n, n)), nd.Gaussian(sigma), kernel, scheme=scheme, threads=threads)
    return lambda: op(u[:n, :n])

def repeat(work, started):
    started.set()
    while True:
        work()

u = np.random.default_rng(0).random((400, 400))
grid, power = nd.Grid(u.shape), nd.PLaplacian(2.3)
callback = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(lambda s: s**3)
for work in [{works}]:
    started = threading.Event()
    threading.Thread(target=repeat, args=(work, started), daemon=True).start()
    started.wait()
time.sleep(0.2)
import json
json.slow_to_end = SlowToEnd()
"""

WORKS = {
    "long evaluations": "on(400, 0.2, power, 1), on(400, 0.2, power, 2)",
    "short evaluations": "on(20, 0.1, power, 1), on(99, 0.05, power, 2, nd.Auto())",
    "convolution": "lambda c=nd.Convolution(grid, nd.Gaussian(0.05)): c(u)",
    "weights": "lambda: nd.Fractional(0.5).weights(grid)",
    "exact filter": "lambda: nd.bilateral(u, 80, 0.1, tol=0, threads=2)",
    "fast filter": "lambda: nd.bilateral(u, 4, 0.3, threads=1)",
    "NumPy function": "on(400, 0.2, nd.RangeFunction(np.tanh), 1)",
    "ctypes function": "on(400, 0.2, nd.RangeFunction(callback), 2)",
    "literal scheme": "lambda op=literal_operator(grid, nd.Gaussian(0.2), power, nd.Ptw()): op(u)",
    "run": "lambda op=nd.Operator(grid, nd.Box(0.01)): nd.solve(op, u, 1.0)",
}


@pytest.mark.parametrize("name", WORKS)
def test_exit_while_a_daemon_thread_works(name):
    script = SCRIPT.format(works=WORKS[name])
    ended = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=100, check=False
    )
    assert (ended.returncode, ended.stderr) == (0, "")
