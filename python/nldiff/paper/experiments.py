"""Runs the paper's five experiments, and writes their numbers, tables and figures."""

from __future__ import annotations

import contextlib
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from .._support import checks
from . import figures, tables
from .cases import Archive, Case, error_case, timing_case
from .setups import REFERENCE_DT, Setup, table_cells, time_steps, timed_setups
from .tables import Record

EXPERIMENTS = (1, 2, 3, 4, 5)


def _cell_case(cell: Record) -> Case:
    setup = Setup(4, cell["sigma"], cell["n"], cell["scheme"], cell["levels"])
    return error_case(setup, cell["dt"])


def _schedule(experiments: list[int], full: bool) -> list[Case]:
    """Every case once, the cheap ones first."""
    ranked: list[tuple[float, Case]] = []
    for experiment in experiments:
        if experiment > 3:
            cells = table_cells(tables.published_errors(), experiment, full)
            ranked += [(case.cost, case) for case in map(_cell_case, cells)]
            continue
        for _, group in itertools.groupby(timed_setups(experiment, full), lambda s: s.width):
            setups = list(group)
            # The timings of one problem stay together, since they share their sample fields.
            ranked += [(0.0, timing_case(setup)) for setup in setups]
            # In Experiment 3 no error is known before the run that it is measured against.
            floor = error_case(setups[0], REFERENCE_DT).cost if experiment == 3 else 0.0
            for setup, dt in itertools.product(setups, reversed(time_steps(experiment))):
                case = error_case(setup, dt)
                ranked.append((max(case.cost, floor), case))
    ranked.sort(key=lambda entry: entry[0])
    return list({case.key: case for _, case in ranked}.values())


@contextlib.contextmanager
def _progress(shown: bool, total: float) -> Iterator[Callable[[str, float], None]]:
    """Yields `show(label, done)`, which moves a bar on standard error if it is `shown`."""
    from rich import progress
    from rich.console import Console

    if not shown:
        yield lambda label, done: None
        return
    columns = (*progress.Progress.get_default_columns(), progress.TextColumn("left"))
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, speed_estimate_period=600) as bar:
        task, last = bar.add_task("", total=total), 0.0

        def show(label: str, done: float) -> None:
            nonlocal last
            # The time left is judged from a limited number of updates, so they are spaced out.
            if done >= total or time.monotonic() - last > 0.5:
                bar.update(task, description=label, completed=done)
                last = time.monotonic()

        yield show


def _complete(cases: list[Case], archive: Archive, progress: bool) -> dict[str, Record]:
    results = {case.key: saved for case in cases if (saved := archive.load(case.key)) is not None}
    pending = [case for case in cases if case.key not in results]
    starts = [0.0, *itertools.accumulate(case.cost for case in pending)]
    with _progress(progress and bool(pending), starts[-1]) as show:
        for case, start in zip(pending, starts, strict=False):

            def report(share: float, start: float = start, cost: float = case.cost) -> None:
                show(f"case {len(results) + 1} of {len(cases)}", start + share * cost)

            report(0.0)
            results[case.key] = case.compute(archive, report)
            archive.save(case.key, results[case.key])
        show(f"{len(cases)} cases done", starts[-1])
    return results


def _timed_records(experiment: int, full: bool, results: dict[str, Record]) -> list[Record]:
    records = []
    for setup, dt in itertools.product(timed_setups(experiment, full), time_steps(experiment)):
        times = dict(results[timing_case(setup).key])
        run = times.pop("runs")[f"{dt:g}"]
        names = {"n": setup.n, "radius": setup.radius, "dt": dt, "scheme": setup.name}
        error = results[error_case(setup, dt).key]
        sigma = {"sigma": setup.width} if experiment == 3 else {}
        records.append(sigma | names | {"levels": setup.levels} | error | run | times)
    return records


def reproduce(
    directory: str | os.PathLike[str],
    experiments: Iterable[int] = EXPERIMENTS,
    *,
    full: bool = False,
    progress: bool = False,
) -> dict[int, list[Record]]:
    """Run experiments of the paper, and write their CSV files, tables and figures to a folder.

    Parameters
    ----------
    directory : str or os.PathLike
        The folder. Each finished case is saved at once under ``cases/``, and is not computed again.
    experiments : iterable of int
        Some of the numbers 1 to 5.
    full : bool
        Whether to run every case, and not only a subset on the coarser grids.
    progress : bool
        Whether to show a bar on standard error.

    Returns
    -------
    dict
        Each experiment's CSV rows, as a list of dicts.

    Examples
    --------
    >>> from nldiff import paper
    >>> cell = paper.reproduce("paper", [4])[4][0]
    >>> cell["scheme"], cell["dt"], round(cell["measured"], 4)
    ('Ptw', 0.01, 0.0016)
    """
    chosen = sorted({checks.integer("each experiment", k, 1, 5) for k in experiments})
    full, progress = checks.flag("full", full), checks.flag("progress", progress)
    folder = Path(directory)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; give the name of a folder")
    results = _complete(_schedule(chosen, full), Archive(folder / "cases"), progress)

    records = {}
    for experiment in chosen:
        if experiment <= 3:
            records[experiment] = _timed_records(experiment, full, results)
            tables.write_csv(folder / f"experiment{experiment}.csv", records[experiment])
            figures.draw_experiment(folder, experiment, records[experiment])
        else:
            cells = table_cells(tables.published_errors(), experiment, full)
            records[experiment] = [
                cell | {"measured": results[_cell_case(cell).key]["error"]} for cell in cells
            ]
    if any(experiment <= 3 for experiment in chosen):
        figures.draw_datum(folder / "datum.png")
    if cells := records.get(4, []) + records.get(5, []):
        tables.write_tables(folder, cells)
    return records
