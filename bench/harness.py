"""Timing and tables for the benchmarks."""

import math
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import nldiff as nd
from nldiff._support import native


def race(*runs: Callable[[], object], rounds: int = 9, seconds: float = 6.0) -> list[float]:
    """The median time of each. They take turns, so a busy spell of the machine slows all alike."""
    times: list[list[float]] = [[] for _ in runs]
    deadline = time.perf_counter() + seconds
    for _ in range(rounds):
        for run, taken in zip(runs, times, strict=True):
            start = time.perf_counter()
            run()
            taken.append(time.perf_counter() - start)
        if time.perf_counter() > deadline:
            break
    return [statistics.median(taken) for taken in times]


def timed(run: Callable[[], object]) -> tuple[object, float]:
    """The result of one run, and its time."""
    start = time.perf_counter()
    result = run()
    return result, time.perf_counter() - start


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def verdict(value: float, least: float = -math.inf, most: float = math.inf) -> str:
    return "met" if least <= value <= most else "MISSED"


def heading(title: str, columns: Sequence[str]) -> None:
    """Start a Markdown table."""
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(
    title: str, columns: list[str], measure: Callable, cases: list[tuple], word: str
) -> list[object]:
    """Measure each case whose name, which comes first in it, has the word."""
    chosen = [case for case in cases if word.lower() in case[0].lower()]
    if chosen:
        heading(title, columns)
    return [measure(*case) for case in chosen]


def describe_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    print(f"nldiff {nd.__version__} ({native.cpu_level}) on {processor}")


_MEASURE_MEMORY = """
import re, time, numpy as np, nldiff as nd
from nldiff import paper
def status(name):
    return 1024 * int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
{setup}
before = status("VmRSS")
with open("/proc/self/clear_refs", "w") as reset:
    reset.write("5")
start = time.perf_counter()
{work}
print(time.perf_counter() - start, status("VmHWM"), status("VmHWM") - before)
"""


def in_new_process(setup: str, work: str) -> tuple[float, float, float]:
    """Seconds, peak resident bytes and their rise during `work`. Linux only."""
    code = _MEASURE_MEMORY.format(setup=setup, work=work)
    output = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE)
    seconds, peak, rise = map(float, output.stdout.split())
    return seconds, peak, rise
