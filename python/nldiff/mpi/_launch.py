"""What a launcher such as mpiexec or srun has started, and whether that is one run."""

import os

from .._support import checks
from .._support.team import Team

# Open MPI; MPICH, Intel MPI, Microsoft MPI, Flux and Slurm's PMI; MVAPICH.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
# These launchers need not tell the size: MPICH's through a port or PMIx, PRRTE, and Cray's two.
_LAUNCHER_VARIABLES = ("PMI_PORT", "MPI_LOCALNRANKS", "PRTE_LAUNCHED", "PALS_RANKID", "ALPS_APP_PE")


def _count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def launched_ranks() -> int:
    """The number of processes that a launcher started, without starting MPI; 0 if it is unknown."""
    for name in _SIZE_VARIABLES:
        if size := _count(name):
            return size
    if any(name in os.environ for name in _LAUNCHER_VARIABLES):
        return 0
    # Slurm comes last, since an mpiexec inside a job has srun start one task on each node.
    return _count("SLURM_STEP_NUM_TASKS") or (0 if "PMIX_RANK" in os.environ else 1)


def _unjoined(size: int) -> str | None:
    """What is wrong if MPI joins `size` processes, but a launcher has started another number."""
    # Where the total is unknown, the number on this machine is still a lower bound.
    started = launched_ranks() or max(_count("MPI_LOCALNRANKS"), size)
    # One is also the count where no launcher is known.
    if started in (1, size):
        return None
    return (
        f"{started} processes were started, but MPI joins {size}; use the mpiexec of the MPI "
        "library that mpi4py loads, or the srun --mpi=... that suits it"
    )


def warn_if_unjoined(team: Team) -> None:
    """Each such process still gets the right result, but does all the work."""
    if fault := _unjoined(team.size):
        checks.warn(fault, RuntimeWarning)


def require_one_run(team: Team, **arguments: object) -> None:
    """Refuse processes that a launcher started but MPI does not join, or whose arguments differ."""
    apart = (
        "; for a separate run in each task, use srun --mpi=none and unset SLURM_STEP_NUM_TASKS"
        if "SLURM_STEP_NUM_TASKS" in os.environ
        else ""
    )
    if fault := _unjoined(team.size):
        raise ValueError(fault + apart)
    require_same(team, apart, **arguments)


def require_same(team: Team, hint: str = "", /, **arguments: object) -> None:
    """Refuse arguments that differ between the ranks. `hint` ends the message."""
    first, *others = team.share(arguments)
    for rank, theirs in enumerate(others, start=1):
        for name, value in theirs.items():
            if value != first[name] and repr(value) != repr(first[name]):
                raise ValueError(
                    f"{name} is {first[name]!r} on rank 0, but {value!r} on rank {rank}; "
                    f"give every rank the same{hint}"
                )
