"""Other systems and clusters, as mocks that follow their documentation."""

import ast
import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import nldiff as nd
from nldiff._support import host, limits, native
from nldiff.io.results.netcdf import ResultFile, result_contents, result_layout
from nldiff.io.results.store import Store

GRID = nd.Grid((5, 3))
FRAME = np.arange(15.0).reshape(5, 3)

WITHOUT_POSIX = """
import os, signal, sys
sys.modules["fcntl"] = sys.modules["resource"] = None
import netCDF4, numpy as np
for name in "pread pwrite sysconf sched_getaffinity O_NOFOLLOW".split():
    vars(os).pop(name, None)
del signal.SIGPIPE
import nldiff as nd
from nldiff.cli import main

solution = nd.solve(nd.Operator(nd.Grid(20), nd.Box(0.1)), lambda x: x[0], 1.0)
solution.save("saved.nc")
assert (nd.load("saved.nc").u == solution.u).all()

run = ["run", "case.toml", "-o", "out.nc"]
assert main(["info"]) == main(run) == 0
whole = nd.load("out.nc").frames
with open("out.nc", "r+b") as file:
    file.write(b"CDF\\2\\0\\0\\0\\2")  # Two frames count, as after a kill.
assert main([*run, "--resume"]) == 0
assert len(whole) == 5 and np.array_equal(nd.load("out.nc").frames, whole)
"""
CASE = """
grid.shape = [12, 8]
operator.spatial = { kind = "box", radius = 0.2 }
initial.seed = 1
time = { end = 1.0, save_every = 0.25 }
"""


def test_solves_saves_and_resumes_without_posix(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    command = [sys.executable, "-c", WITHOUT_POSIX]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert "Resuming out.nc from t = 0.25" in run.stdout
    assert "has no locks" in run.stderr


SYSTEM_MODULES = {"fcntl", "resource", "signal", "msvcrt", "winreg", "pwd", "grp", "termios", "pty"}
# Every system that Python runs on has these, with the same meaning.
PORTABLE = {
    *("PathLike", "path", "sep", "pathsep", "devnull", "environ", "getpid", "getcwd", "strerror"),
    *("fspath", "fsencode", "fsdecode", "access", "R_OK", "W_OK", "stat", "fstat", "replace"),
    *("remove", "unlink", "listdir", "scandir", "makedirs", "chmod", "utime"),
    *("open", "O_WRONLY", "fdopen", "dup", "dup2", "close", "read", "write", "ftruncate"),
}


def system_interfaces(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from SYSTEM_MODULES & {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from SYSTEM_MODULES & {node.module}
            if node.module == "os":
                yield from {alias.name for alias in node.names} - PORTABLE
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            name = f"{node.value.id}.{node.attr}"
            if name == "sys.platform" or (node.value.id == "os" and node.attr not in PORTABLE):
                yield name
        elif isinstance(node, ast.Constant) and str(node.value).startswith(("/proc", "/sys/")):
            yield node.value


def test_only_one_module_depends_on_the_system():
    found = {
        file: set(system_interfaces(file.read_text(encoding="utf-8")))
        for file in Path(nd.__file__).parent.rglob("*.py")
    }
    assert {"signal", "os.pwrite", "/proc/self"} <= found.pop(Path(host.__file__))
    assert {file.name: names for file, names in found.items() if names} == {}


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Makes the process's groups, the mounts and the files of a hierarchy."""
    top = tmp_path / "cgroup fs"
    monkeypatch.setattr(host, "_PROCESS", tmp_path)
    monkeypatch.setattr(host, "allowed_cores", lambda: set(range(64)))
    for name in ("NLDIFF_NUM_THREADS", "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)

    def make(groups, mounts, files):
        (tmp_path / "cgroup").write_text("\n".join(groups) + "\n")
        escaped = str(top).replace(" ", r"\040")
        lines = ["22 1 8:1 / / rw - ext4 /dev/root rw"] + [
            f"30 22 0:26 {root} {escaped}/{folder} rw shared:4 - {kind} cgroup rw,{options}"
            for root, folder, kind, options in mounts
        ]
        (tmp_path / "mountinfo").write_text("\n".join(lines) + "\n")
        for name, text in files.items():
            (top / name).parent.mkdir(parents=True, exist_ok=True)
            (top / name).write_text(f"{text}\n")
        host.cpu_quotas.cache_clear()

    yield make
    host.cpu_quotas.cache_clear()


V1_MOUNTS = [("/", "memory", "cgroup", "memory"), ("/", "cpu,cpuacct", "cgroup", "cpu,cpuacct")]
# Each has a least limit of 50 MB and of 2.5 cores, and a lesser one that is not the process's.
HIERARCHIES = {
    "slurm-v2": (
        ["0::/slurm/job_1/step_0/task_0"],
        [("/", "v2", "cgroup2", "nsdelegate")],
        {
            "v2/slurm/memory.max": 90_000_000,
            "v2/slurm/cpu.max": "250000 100000",
            "v2/slurm/job_1/memory.max": 50_000_000,
            "v2/slurm/job_1/cpu.max": "400000 100000",
            "v2/slurm/job_1/step_0/task_0/memory.max": "max",
            "v2/slurm/job_1/step_0/task_0/cpu.max": "max 100000",
            "v2/slurm/job_2/memory.max": 1,
        },
    ),
    "slurm-v1": (
        ["5:cpuset:/job_2", "4:memory:/job_1/step_0", "3:cpu,cpuacct:/a:b/c", "0::/"],
        [*V1_MOUNTS, ("/", "unified", "cgroup2", "nsdelegate")],
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/job_1/memory.limit_in_bytes": 50_000_000,
            "memory/job_1/step_0/memory.limit_in_bytes": 9223372036854771712,
            "memory/job_2/memory.limit_in_bytes": 1,
            "cpu,cpuacct/a:b/cpu.cfs_quota_us": 125000,
            "cpu,cpuacct/a:b/cpu.cfs_period_us": 50000,
            "cpu,cpuacct/a:b/c/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/a:b/c/cpu.cfs_period_us": 100000,
        },
    ),
    "container-v1": (
        ["4:memory:/docker/f00", "3:cpu,cpuacct:/docker/f00"],
        [("/docker/f00", *mount[1:]) for mount in V1_MOUNTS] + [("/x", "x", "cgroup", "memory")],
        {
            "memory/memory.limit_in_bytes": 50_000_000,
            "cpu,cpuacct/cpu.cfs_quota_us": 250000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "x/memory.limit_in_bytes": 1,
        },
    ),
    "container-v2": (
        ["0::/"],
        [("/", "v2", "cgroup2", "nsdelegate")],
        {"v2/memory.max": 50_000_000, "v2/cpu.max": "250000 100000", "v2/child/memory.max": 1},
    ),
}


@pytest.mark.parametrize("name", HIERARCHIES)
def test_the_least_limit_along_the_path_counts(cgroups, name):
    cgroups(*HIERARCHIES[name])
    assert native.default_threads() == 3
    with pytest.raises(nd.MemoryLimitError, match=r"50 MB \(the memory of the job or container\)"):
        nd.Grid((3000, 3000)).sample(lambda x: x[0])


def test_without_cgroups_the_machine_is_the_limit(cgroups):
    host.cpu_quotas.cache_clear()
    assert native.default_threads() == 64
    pages, page = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
    assert limits.memory_limit() == (pages * page, "the machine's memory")


def start(path):
    layout = result_layout(
        GRID, FRAME.dtype, {}, result_contents(GRID, {None: False}), checkpoints=True
    )
    return Store.draft(path, layout, GRID, {})


def save(path):
    with start(path) as store:
        store.append(0.0, [FRAME], {})
        store.publish()


def check_locks(path):
    """A running result can be read, and is neither replaced nor resumed until it ends."""
    with start(path) as running:
        with pytest.raises(ValueError, match="another run is writing"):
            start(path)
        running.publish()
        running.append(1.0, [2 * FRAME], {})
        with pytest.raises(ValueError, match="another run is writing"):
            save(path)
        with ResultFile(path) as result, pytest.raises(ValueError, match="another run is writing"):
            Store.reopen(result)
    with ResultFile(path) as result, Store.reopen(result) as resumed:
        resumed.append(2.0, [3 * FRAME], {})
    np.testing.assert_array_equal(nd.read_field(path), 3 * FRAME)
    save(path)
    np.testing.assert_array_equal(nd.read_field(path), FRAME)


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_running_result_is_locked_on_nfs(tmp_path, monkeypatch):
    def nfs_flock(descriptor, operation, flock=fcntl.flock):
        reads_only = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
        if operation & fcntl.LOCK_EX and reads_only:
            failing(errno.EBADF)()
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", nfs_flock)
    check_locks(tmp_path / "result.nc")


def test_a_lock_that_fails_is_never_passed_over_in_silence(tmp_path, monkeypatch):
    path = tmp_path / "result.nc"
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    save(path)
    with pytest.warns(UserWarning, match="has no locks"):
        save(path)
    monkeypatch.setattr(fcntl, "flock", failing(errno.EIO))
    with pytest.raises(OSError, match="cannot lock it"):
        save(path)


def test_a_reader_is_not_taken_for_a_run(tmp_path):
    save(path := tmp_path / "result.nc")
    with path.open("rb") as reader:
        fcntl.flock(reader, fcntl.LOCK_SH)
        with pytest.raises(ValueError, match="is open for reading"):
            save(path)


def test_a_draft_that_is_published_while_another_run_opens_it_survives(tmp_path, monkeypatch):
    first = start(path := tmp_path / "result.nc")
    first.append(0.0, [FRAME], {})

    def lock_too_late(descriptor):
        first.publish()
        first.close()
        return True

    monkeypatch.setattr(host, "lock", lock_too_late)
    with pytest.raises(ValueError, match="another run is writing"):
        start(path)
    np.testing.assert_array_equal(nd.read_field(path), FRAME)


def test_macos_flushes_the_drive(monkeypatch):
    calls = []
    macos = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda *arguments: calls.append(arguments))
    monkeypatch.setattr(host, "_fcntl", macos)
    monkeypatch.setattr(os, "fsync", calls.append)
    host.sync(7)
    macos.fcntl = failing(errno.ENOTSUP)
    host.sync(8)
    assert calls == [(7, 51), 8]
    macos.fcntl = failing(errno.EIO)
    with pytest.raises(OSError, match="Input/output"):
        host.sync(9)


@pytest.fixture
def windows(monkeypatch):
    """Win32's calls on top of POSIX's, with a descriptor for a handle."""
    last_error = [0]

    def create_file(name, access, share, security, disposition, attributes, template):
        # GENERIC_READ | GENERIC_WRITE; without FILE_SHARE_DELETE a draft could not be renamed.
        assert (access.value, share) == (0x80000000 | 0x40000000, 1 | 2 | 4)
        try:
            return os.open(name, os.O_RDWR | {3: 0, 4: os.O_CREAT}[disposition])
        except FileNotFoundError:
            last_error[0] = 2
            return -1

    def lock_file(handle, flags, reserved, low, high, overlapped):
        assert (flags & 1, low, high) == (1, 1, 0)
        assert int.from_bytes(bytes(overlapped.contents)[16:24], "little") > 2**60
        try:
            kind = fcntl.LOCK_EX if flags & 2 else fcntl.LOCK_SH
            fcntl.flock(handle.value, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            last_error[0] = 33
            return 0
        return 1

    def memory_status(status):
        status.contents.total_physical = 8 * 10**9
        return status.contents.length == 64

    mocks = {
        "_fcntl": None,
        "_resource": None,
        "_PROCESS": Path("/no/such/folder"),
        "_msvcrt": SimpleNamespace(open_osfhandle=lambda handle, _: handle, get_osfhandle=int),
        "_windows": SimpleNamespace(
            get_last_error=lambda: last_error[0], WinError=lambda code: OSError(code, "failed")
        ),
        "_kernel32": SimpleNamespace(
            CreateFileW=create_file, LockFileEx=lock_file, GlobalMemoryStatusEx=memory_status
        ),
    }
    for name, mock in mocks.items():
        monkeypatch.setattr(host, name, mock)
    monkeypatch.delattr(os, "pwrite")


def test_windows(windows, tmp_path):
    check_locks(tmp_path / "result.nc")
    assert limits.memory_limit() == (8e9, "the machine's memory")
