"""A run of whole folders shares its tests among the cores, if pytest-xdist is installed."""

import gc
import os
import signal
from pathlib import Path

import pytest

# Each worker imports and collects everything, so more of them would add memory and no speed.
MOST_WORKERS = 8

# A shell starts background jobs with Ctrl-C ignored, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# The tests' matrices are small, and idle threads of BLAS spin on the cores that other tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def wants_workers(config):
    """Single files start sooner without them, and a debugger or `-s` needs the terminal."""
    option = config.option
    is_interactive = option.usepdb or option.trace or option.capture == "no"
    are_folders = all(Path(argument).is_dir() for argument in config.args)
    return are_folders and not is_interactive


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    if config.pluginmanager.hasplugin("xdist") and not hasattr(config, "workerinput"):
        option = config.option
        if option.numprocesses is None and wants_workers(config):
            from nldiff._support.native import default_threads

            workers = min(default_threads(), MOST_WORKERS)
            option.numprocesses = workers if workers > 1 else 0
        if option.numprocesses and option.dist == "no":
            # One worker takes a whole file, so that its fixtures are computed once. Sorted by
            # their number of tests, files with a few long ones would come last.
            option.dist, option.loadscopereorder = "loadfile", False
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    # Imports and tests live to the end, so the garbage collector would search them in vain.
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()
