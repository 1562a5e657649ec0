"""`nldiff run`: solve a case file, and write its frames as they come."""

import argparse
import contextlib
import os
import sys
import warnings
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._support import checks, native
from .._support.limits import require_memory
from .._support.team import Team
from .._support.types import Field
from ..case.case import Case, read_case
from ..case.placing import is_same_place
from ..case.table import CaseError
from ..io.destination import check_destination, holds_data, require_disk
from ..io.results.netcdf import ResultFile, result_contents, result_layout
from ..io.results.on_map import as_stored
from ..io.results.store import Store
from ..mpi._case import case_system, whole_rows
from ..mpi._launch import launched_ranks, require_one_run
from ..mpi._team import MpiTeam, load_mpi, together
from ..solution import Stats
from ..steppers.loop import Checkpoint, Outcome, initial_state, march
from ..steppers.steady.search import search
from ..steppers.system import System
from .plot import check_picture, plot_result

_RESULT_SUFFIXES = (".nc", ".cdf", "")
_SOURCE = f"nldiff {native.version}"
_Resume: TypeAlias = tuple[float, Checkpoint] | None
_DESCRIPTION = """\
Solve the problem in a case file, and write its frames to a NetCDF file as they come.
A run that is stopped in any way keeps every frame that it has saved.
Under `mpiexec -n N`, the N processes share the run."""
_EPILOG = """\
example:
  nldiff example habitat > case.toml
  nldiff run case.toml -o out.nc --plot out.png"""


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "run", help="solve a case file", description=_DESCRIPTION, epilog=_EPILOG
    )
    add = parser.add_argument
    add("case", type=Path, metavar="CASE.toml", help="the problem; see `nldiff example`")
    add("-o", "--output", type=Path, required=True, metavar="OUT.nc", help="the result to write")
    add("--plot", type=Path, metavar="PICTURE", help="draw it too: .png, .pdf, .svg or .gif")
    add("--threads", type=int, metavar="N", help="use N threads (default: the available cores)")
    existing = parser.add_mutually_exclusive_group().add_argument
    existing("--resume", action="store_true", help="go on from the last frame in OUT.nc, if any")
    existing("--overwrite", action="store_true", help="replace OUT.nc if it exists")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    if launched_ranks() == 1:
        _run_case(arguments, Team())
    elif load_mpi().COMM_WORLD.Get_rank() == 0:
        _run_on_ranks(arguments)
    else:
        # Rank 0 learns of every error, and speaks for all.
        warnings.simplefilter("ignore")
        try:
            _run_on_ranks(arguments)
        except (Exception, KeyboardInterrupt):
            return 1
        return 0
    if arguments.plot is not None:
        plot_result(arguments.output, arguments.plot)
    return 0


def _run_on_ranks(arguments: argparse.Namespace) -> None:
    with together() as team:
        case, output = (os.path.abspath(path) for path in (arguments.case, arguments.output))
        require_one_run(team, case=case, output=output)
        _run_case(arguments, team)


def _run_case(arguments: argparse.Namespace, team: Team) -> None:
    if arguments.threads is not None:
        checks.integer("--threads", arguments.threads, 1, native.MOST_THREADS)
    try:
        case = read_case(arguments.case)
        if team.rank == 0:
            _check_outputs(case, arguments)
        fields = case.stepper._fields() * len(case.species)
        species = f" of {len(case.names)} species" if case.names else ""
        require_memory(
            fields * case.grid.size * case.dtype.itemsize // team.size,
            f"a run{species} on a grid of shape {case.grid.shape}",
            'use fewer cells, dtype = "float32" or the Euler stepper',
        )
        _solve(case, arguments, team)
    except CaseError as error:
        raise ValueError(f"{arguments.case}: {error}") from None


def _check_outputs(case: Case, arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    check_destination(output)
    if arguments.plot is not None:
        check_picture(arguments.plot)
    for target in (output, arguments.plot):
        inputs = (arguments.case, *case.inputs.paths.values())
        if target and target.exists() and any(os.path.samefile(target, path) for path in inputs):
            raise ValueError(f"{target} is an input of this case; write to another name")
    if output.suffix.lower() not in _RESULT_SUFFIXES:
        raise ValueError(f"a result is NetCDF, so end {output} in .nc; for a picture add --plot")
    if holds_data(output) and not (arguments.resume or arguments.overwrite):
        raise ValueError(f"{output} exists; add --resume to go on with it, or --overwrite")


def _check_same_run(case: Case, result: ResultFile) -> None:
    remedy = "choose another name, or start again with --overwrite"
    if not {"case", "case_files"} <= set(result.attributes):
        raise ValueError(f"{result.path} was not written by `nldiff run`; {remedy}")
    # A map's sidecar files can move it, or give it another CRS.
    moved = ["the place or the CRS of its grid"] * (not is_same_place(case.grid, result.grid))
    if changes := case.changes(result.attributes) or moved:
        raise ValueError(
            f"cannot resume {result.path}: the case has changed in {', '.join(changes)}; {remedy}"
        )
    if (source := result.attribute("source")) != _SOURCE:
        warnings.warn(
            f"{result.path} was begun by {source}, so its bits may differ from an unbroken run's",
            stacklevel=1,
        )


def _system(case: Case, threads: int | None, team: Team) -> System:
    if isinstance(team, MpiTeam):
        return case_system(case, team, threads)
    return System(case.operator(threads), case.reaction(threads=threads))


def _solve(case: Case, arguments: argparse.Namespace, team: Team) -> None:
    output: Path = arguments.output
    with contextlib.ExitStack() as stack:
        opened = [_open_result(case, arguments, stack)] if team.rank == 0 else []
        offers = team.share([(store.invitation(), resume) for store, resume in opened])
        invitation, resume = offers[0][0]
        store = opened[0][0] if opened else stack.enter_context(Store.join(*invitation))
        system = _system(case, arguments.threads, team)
        if resume is None:
            u = initial_state(system, case.initial(system.rows))
        else:
            with ResultFile(output) as result:
                u = np.stack([f.frame(store.frames - 1, system.rows) for f in result.fields])
            if opened and resume[0] < case.t_end:
                print(f"Resuming {output} from t = {resume[0]:g}", flush=True)
            elif opened:
                print(f"{output} is already complete")
        outcome = _march_into(store, case, system, u, resume)
    _summarise(case, system, outcome, store)


def _open_result(
    case: Case, arguments: argparse.Namespace, stack: contextlib.ExitStack
) -> tuple[Store, _Resume]:
    """The file to go on with, and from where; or else a new one."""
    output: Path = arguments.output
    attributes = {"source": _SOURCE, **case.attributes()}
    contents = result_contents(case.grid, {s.name: s.mask is not None for s in case.species})
    layout = result_layout(
        case.grid, case.dtype, attributes, contents, checkpoints=True, time_units=case.time_units
    )
    resume = None
    if arguments.resume and holds_data(output):
        with ResultFile(output) as result:
            _check_same_run(case, result)
            if (checkpoint := result.checkpoint()) is not None:
                store = stack.enter_context(Store.reopen(result))
                resume = float(result.times[-1]), checkpoint
    require_disk(output, layout.file_size(len(case.times)))
    if resume is None:
        masks = {contents[s.name]["mask"]: s.mask for s in case.species if s.mask is not None}
        store = stack.enter_context(Store.draft(output, layout, case.grid, masks))
    return store, resume


def _march_into(store: Store, case: Case, system: System, u: Field, resume: _Resume) -> Outcome:
    team = system.team

    def save(t: float, frame: Field, checkpoint: Checkpoint) -> None:
        start, fields = system.rows.start, list(frame)
        if case.grid._is_map:
            pairs = zip(frame, system.species, strict=True)
            fields = [as_stored(case.grid, field, species.mask) for field, species in pairs]
            if isinstance(team, MpiTeam):
                start, fields = whole_rows(team, fields)
        store.write_rows(store.frames, start, fields)
        if team.rank:
            store.sync()
        team.share(None)  # A frame counts only once every rank's rows are on the disk.
        if team.rank:
            store.frames += 1
        else:
            store.commit(t, checkpoint)
            # A new file appears, and an old one goes, only with the first frame.
            store.publish()

    def kept() -> str:
        return f"{store.path} holds the frames up to t = {case.times[store.frames - 1]:g}"

    if case.steady_rtol is not None:
        if resume is not None:
            return Outcome(0.0, u, Stats(**resume[1]), None)
        outcome = search(system, u, case.steady_rtol)
        if outcome.failure is not None:
            raise ArithmeticError(_failure(case, outcome))
        save(outcome.t, outcome.u, dict(outcome.stats))
        return outcome
    try:
        progress = sys.stderr.isatty()
        outcome = march(
            system,
            u,
            case.t_end,
            case.stepper,
            case.times,
            save,
            stops=case.stops,
            resume=resume,
            progress=progress,
        )
    except (KeyboardInterrupt, OSError, MemoryError) as error:
        if store.frames and store.is_published:
            error.add_note(f"{kept()}, and --resume goes on from there")
        raise
    if outcome.failure is not None:
        raise ArithmeticError(f"{_failure(case, outcome)}; {kept()}")
    return outcome


def _failure(case: Case, outcome: Outcome) -> str:
    """Why a run failed. One that took no step may have met a gap in a map."""
    gap = None if outcome.stats.steps else case.find_gap()
    return f"{outcome.failure}; {gap}" if gap else str(outcome.failure)


def _summarise(case: Case, system: System, outcome: Outcome, store: Store) -> None:
    stats = outcome.stats
    goal = "a steady state" if case.steady_rtol else f"t = {outcome.t:g}"
    lines = [
        f"Reached {goal} in {stats.steps} steps "
        f"({stats.evaluations} evaluations, {stats.wall_seconds:.3g} s)"
        + (f" by {stats.method}" if stats.method else "")
    ]
    for index, (species, u) in enumerate(zip(system.species, outcome.u, strict=True)):
        low, high = system.bounds(index, u)
        with np.errstate(over="ignore"):
            total = system.team.sum(u.sum(where=species.inside, dtype=np.float64))
        mass = total * case.grid.cell_volume
        lines.append(f"{species.label} runs from {low:.4g} to {high:.4g}, with mass {mass:.6g}")
    if system.team.rank == 0:
        saved = "it" if case.steady_rtol else f"{store.frames} frame{'s' * (store.frames > 1)}"
        print(*lines, f"Saved {saved} in {store.path}", sep="\n")
