"""Launchers, and the limits that the ranks on one machine share."""

import os
import subprocess
import sys

import pytest

import nldiff as nd
from nldiff._support.team import Team
from nldiff.cli import main
from nldiff.mpi._launch import launched_ranks, require_one_run

CASE = """
grid.shape = [12, 8]
operator.spatial = { kind = "box", radius = 0.2 }
initial.seed = 1
time.end = 1.0
"""
RUN = ["-m", "nldiff", "run", "case.toml", "-o", "out.nc"]


@pytest.fixture(autouse=True)
def outside_a_job(tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM", "PMI", "OMPI")) or name in (
            "NLDIFF_NUM_THREADS",
            "OMP_NUM_THREADS",
        ):
            monkeypatch.delenv(name)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case.toml").write_text(CASE)


def finish(words):
    return subprocess.run(words, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ("", 1),
        ("SLURM_NTASKS=8", 1),  # A batch script, with no launcher.
        ("SLURM_NTASKS=8 SLURM_STEP_NUM_TASKS=2", 2),
        ("SLURM_STEP_NUM_TASKS=2 PMIX_RANK=0", 2),
        ("SLURM_STEP_NUM_TASKS=1 PMI_SIZE=4", 4),
        ("SLURM_STEP_NUM_TASKS=1 OMPI_COMM_WORLD_SIZE=4 PMIX_RANK=0", 4),
        ("SLURM_STEP_NUM_TASKS=1 PMI_PORT=node:1", 0),
        ("MV2_COMM_WORLD_SIZE=3", 3),
        ("PMIX_RANK=0", 0),
        ("PALS_RANKID=0", 0),
    ],
)
def test_launchers(variables, ranks, monkeypatch):
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    assert launched_ranks() == ranks


def test_one_task_needs_no_mpi4py(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    monkeypatch.setenv("PMIX_RANK", "0")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "1")
    assert main(RUN[2:]) == 0
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    assert main(RUN[2:]) == 1
    assert "needs mpi4py" in capsys.readouterr().err


@pytest.mark.parametrize("variable", ["SLURM_STEP_NUM_TASKS", "MPI_LOCALNRANKS"])
def test_tasks_that_mpi_does_not_join_are_refused(variable, monkeypatch):
    monkeypatch.setenv(variable, "2")
    with pytest.raises(ValueError, match="2 processes were started, but MPI joins 1"):
        require_one_run(Team())


def test_a_script_whose_tasks_run_alone_is_told_so(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    code = "import nldiff as nd, nldiff.mpi; nd.mpi.solve(nd.Grid(4), 1.0, 1.0)"
    done = finish([sys.executable, "-c", code])
    assert done.returncode == 0, done.stderr
    assert "RuntimeWarning: 2 processes were started, but MPI joins 1" in done.stderr


def test_a_launch_through_a_port_is_one_run(mpiexec):
    launcher, *rest = mpiexec(2)
    done = finish([launcher, "-pmi-port", *rest, *RUN])
    assert (done.returncode, done.stdout.count("Saved")) == (0, 1), done.stderr
    assert nd.load("out.nc").t == 1


def test_ranks_with_different_cases_are_refused(mpiexec):
    done = finish([*mpiexec(1), *RUN, ":", *mpiexec(1)[1:], *RUN[:3], "other.toml", *RUN[4:]])
    assert "other.toml' on rank 1; give every rank the same" in done.stderr


SHARED_LIMITS = """
import numpy as np, nldiff as nd, nldiff.mpi
from mpi4py import MPI
from nldiff._support import host
from nldiff.mpi._team import together

def attempt(megabytes, pool, gather):
    host.memory_limits = lambda: [host.Limit(megabytes * 1e6, "a test", pool)]
    try:  # The frames take 20 MB on each rank.
        nldiff.mpi.solve(
            nd.Operator(nd.Grid(50_000), nd.Box(1e-4)), 1.0, 1.0, save_at=np.linspace(0, 1, 100),
            gather=gather, callback=lambda t, u: True,
        )
    except nd.MemoryLimitError as error:
        return str(error)
    return "fits"

rank = MPI.COMM_WORLD.Get_rank()
assert "limit is 15 MB (a test, 30 MB, divided among 2 ranks)" in attempt(30, "job", False)
assert attempt(30, f"task {rank}", False) == attempt(30, None, False) == "fits"
assert "needs about 80.8 MB, but the limit is 70 MB (a test)" in attempt(70, "job", True)
assert attempt(90, "job", True) == "fits"

host.allowed_cores = lambda: set(range(64))
with together() as team:
    for pool, threads in [("job", 3), (f"task {rank}", 6)]:
        host.cpu_quotas = lambda: (host.Limit(6.0, "a test", pool),)
        assert team.threads() == threads
"""


def test_ranks_on_one_machine_divide_the_limits_that_they_share(mpiexec):
    done = finish([*mpiexec(2), "-c", SHARED_LIMITS])
    assert done.returncode == 0, done.stderr
