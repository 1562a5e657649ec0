"""A whole run of nldiff against the scripts that a user would write instead."""

import signal
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harness import duration, row, timed, verdict

MAX_ERROR = 1e-3
COLUMNS = ["Case", "nldiff", "Error", "Peer", "Time", "Error", "Ratio", "At least", ""]
# A peer that takes this many times as long as the fastest is timed only once.
HOPELESS = 1.5
# The others take turns with nldiff for this many rounds: the fewest, or more while time is left.
ROUNDS = 3, 9
RACE_SECONDS = 6.0
REFERENCES = Path(__file__).parent.parent / "build" / "references"

Field = NDArray[np.floating]
Run = Callable[[], Field]


@dataclass
class Contest:
    """Runs of one problem, and the measure of their results. `ours` takes a number of threads."""

    ours: Callable[[int], Field]
    peers: dict[str, Run]
    error: Callable[[Field], float]
    max_error: float = MAX_ERROR
    # A peer is stopped after this many seconds.
    time_limit: float = 20.0


def kept(name: str, compute: Run) -> Field:
    """A reference that takes minutes, so that only the first run computes it."""
    path = REFERENCES / f"{name}.npy"
    if not path.exists():
        reference = compute()
        REFERENCES.mkdir(parents=True, exist_ok=True)
        np.save(path, reference)
    return np.load(path)


def within(seconds: float, run: Callable[[], object]) -> tuple[object, float]:
    """The result of a run and its time. The result is None if the run had to be stopped."""

    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        return timed(run)
    except TimeoutError:
        return None, seconds
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def compete(name: str, contest: Contest, floor: float) -> float:
    """Print a row for each peer, and return the ratio to the fastest. A wrong result has 0."""

    def marked(error: float) -> str:
        return f"{error:.1e}" + ("" if error <= contest.max_error else " TOO LARGE")

    ours = partial(contest.ours, 1)
    our_error = contest.error(ours())
    our_times, results, times = [], {}, {peer: [] for peer in contest.peers}
    rivals = list(contest.peers)
    for done in range(1, max(ROUNDS) + 1):
        for peer in rivals:
            results[peer], seconds = within(contest.time_limit, contest.peers[peer])
            times[peer].append(seconds)
            our_times.append(timed(ours)[1])
        bar = min(HOPELESS * min(map(min, times.values())), contest.time_limit)
        rivals = [peer for peer in rivals if min(times[peer]) < bar]
        if done >= min(ROUNDS) and sum(map(sum, times.values())) > RACE_SECONDS:
            break

    our_time = statistics.median(our_times)
    medians = {peer: statistics.median(taken) for peer, taken in times.items()}
    score = min(medians.values()) / our_time if our_error <= contest.max_error else 0.0
    for place, peer in enumerate(sorted(medians, key=medians.get)):
        result, seconds = results[peer], medians[peer]
        over, their_error = ("over ", "") if result is None else ("", marked(contest.error(result)))
        theirs = peer, over + duration(seconds), their_error, f"{over}{seconds / our_time:.3g}×"
        if place == 0:
            outcome = f"{floor:g}×", verdict(score, floor)
            row(name, duration(our_time), marked(our_error), *theirs, *outcome)
        else:
            row("", "", "", *theirs, "", "")
    return score
