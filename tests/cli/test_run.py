import contextlib
import os
import pty
import resource
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray

import nldiff as nd
from nldiff.cli import main

CASE = """\
[grid]
shape = [24, 17]
[fields]
food = { file = "food.npy" }
[operator]
spatial = { kind = "gaussian", sigma = 0.06 }
range = { kind = "p-laplacian", p = 3 }
mask = { expression = "x + y > 0.4" }
[initial]
expression = "sqrt(x + y - 0.4)"
[reaction]
expression = "u * (food - u) + cos(t)**2"
[time]
end = 30
save_every = 0.25
"""
FOOD = np.random.default_rng(0).random((24, 17))
RUN = ["run", "case.toml", "-o", "out.nc"]
COMMAND = [sys.executable, "-m", "nldiff", *RUN]
OUT = Path("out.nc")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)
    np.save("food.npy", FOOD)


def edit(old, new):
    text = Path("case.toml").read_text()
    assert old in text
    Path("case.toml").write_text(text.replace(old, new))


def error_of(words, capsys):
    capsys.readouterr()
    assert main(words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


def unbroken():
    assert main(["run", "case.toml", "-o", "unbroken.nc"]) == 0
    return nd.load("unbroken.nc")


def saved_so_far(reference):
    """The number of frames in the file, all of which are right."""
    with xarray.open_dataset(OUT) as data:
        count = data.sizes["time"]
        assert data.u.values.tobytes() == reference.frames[:count].tobytes()
        assert data.time.values.tolist() == reference.times[:count].tolist()
    return count


def check_resume(reference):
    assert main([*RUN, "--resume"]) == 0
    assert saved_so_far(reference) == len(reference.times)
    assert nd.load(OUT).stats.steps == reference.stats.steps


def counted():
    with contextlib.suppress(FileNotFoundError), OUT.open("rb") as file:
        return int.from_bytes(file.read(8)[4:], "big")
    return 0


# The command stalls after some syncs, so that it cannot finish while the test waits for a core.
STALLING = """
import sys, time
from nldiff._support import host
from nldiff.cli import main

def sync(descriptor, sync=host.sync, allowed=iter(range(int(sys.argv[1])))):
    if next(allowed, None) is None:
        time.sleep(600)
    sync(descriptor)

host.sync = sync
sys.exit(main(sys.argv[2:]))
"""


def stop_after(more_frames, signal_number):
    def allow_interrupts():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    frames, syncs = counted() + more_frames, 2 * (more_frames + 10)
    command = [sys.executable, "-c", STALLING, str(syncs), *RUN, "--resume"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=allow_interrupts
    ) as process:
        while (seen := counted()) < frames and process.poll() is None:
            time.sleep(0.001)
        process.send_signal(signal_number)
        errors = process.communicate()[1]
    return seen, process.returncode, errors


def run_on_a_disk_of(size):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(
        [*COMMAND, "--resume"], capture_output=True, text=True, preexec_fn=limit, env=environment
    )


def test_the_result_is_that_of_solve(capsys):
    assert main(RUN) == 0
    grid = nd.Grid((24, 17))
    x, y = grid.coords
    mask = x + y > 0.4
    expected = nd.solve(
        nd.Operator(grid, nd.Gaussian(0.06), nd.PLaplacian(3), mask=mask),
        np.sqrt(np.where(mask, x + y - 0.4, np.nan)),
        30,
        reaction=lambda t, x, u: u * (FOOD - u) + np.cos(t) ** 2,
        save_at=np.arange(121) / 4,
    )
    found = nd.load(OUT)
    np.testing.assert_allclose(found.frames, expected.frames, rtol=1e-9)
    np.testing.assert_array_equal(found.mask, mask)
    np.testing.assert_array_equal(nd.read_field(OUT), found.frames[-1])
    assert (found.t, found.stats.evaluations) == (30, expected.stats.evaluations)
    with xarray.open_dataset(OUT) as data:
        assert (data.attrs["case"], data.attrs["nldiff_format"]) == (CASE, 1)
    out, err = capsys.readouterr()
    assert err == ""
    assert f"mass {expected.u[mask].mean() * mask.mean():.6g}\nSaved 121 frames in out.nc" in out
    assert sorted(os.listdir()) == ["case.toml", "food.npy", "out.nc"]


def test_kills_lose_no_frame():
    edit("end = 30", "end = 20")
    reference = unbroken()
    for step in (1, 20, 7):
        seen, status, _ = stop_after(step, signal.SIGKILL)
        assert status == -signal.SIGKILL
        assert seen <= saved_so_far(reference) < len(reference.times)
    seen, status, errors = stop_after(5, signal.SIGINT)
    assert (status, errors.count("\n")) == (130, 1)
    assert "--resume goes on" in errors
    assert seen <= saved_so_far(reference)
    check_resume(reference)


@pytest.mark.parametrize(
    ("dtype", "stepper"), [("float64", '{ kind = "euler", dt = 0.07 }'), ("float32", '"adaptive"')]
)
def test_a_full_disk_loses_no_frame(dtype, stepper):
    edit("[initial]", f'[initial]\ndtype = "{dtype}"')
    edit("end = 30", f"end = 8\nstepper = {stepper}")
    reference = unbroken()
    assert reference.frames.dtype == dtype
    done = run_on_a_disk_of(3000)
    assert (done.returncode, done.stderr) == (1, "nldiff: error: out.nc: File too large\n")
    assert sorted(os.listdir()) == ["case.toml", "food.npy", "unbroken.nc"]
    done = run_on_a_disk_of(os.path.getsize("unbroken.nc") // 2)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    count = saved_so_far(reference)
    assert count in (15, 16)
    assert f"holds the frames up to t = {reference.times[count - 1]:g}," in done.stderr
    check_resume(reference)


def test_resume_starts_afresh_and_leaves_a_complete_run_alone(capsys):
    edit("end = 30", "end = 1")
    OUT.touch()
    Path(".out.nc.part").write_bytes(b"left by a kill" * 10**4)
    check_resume(unbroken())
    assert not Path(".out.nc.part").exists()
    before = OUT.read_bytes()
    edit("end = 1", "# Only the spelling is new.\nend = 1.0")
    assert main([*RUN, "--resume"]) == 0
    assert "already complete" in capsys.readouterr().out
    assert OUT.read_bytes() == before


def test_an_existing_result_is_kept_unless_asked(capsys):
    edit("end = 30", "end = 1")
    assert main(RUN) == 0
    before = OUT.read_bytes()
    assert "out.nc exists; add --resume" in error_of(RUN, capsys)
    np.save("food.npy", FOOD / 2)
    assert "has changed in food.npy" in error_of([*RUN, "--resume"], capsys)
    edit("p = 3", "p = 4")
    assert "has changed in operator.range.p" in error_of([*RUN, "--resume"], capsys)
    edit("end = 1", 'end = 2\nstepper = { kind = "euler", dt = 1e-20 }')
    assert "steps, but the limit" in error_of([*RUN, "--overwrite"], capsys)
    assert OUT.read_bytes() == before
    edit("1e-20", "0.1")
    assert main([*RUN, "--overwrite"]) == 0
    assert nd.load(OUT).t == 2


def test_resume_refuses_other_files(capsys):
    OUT.write_text("notes")
    assert "not a NetCDF file" in error_of([*RUN, "--resume"], capsys)
    edit("end = 30", "end = 1")
    unbroken().save(OUT)
    assert "not written by `nldiff run`" in error_of([*RUN, "--resume"], capsys)
    for container in ("NETCDF4", "NETCDF3_CLASSIC"):
        xarray.load_dataset("unbroken.nc").isel(time=[0, 1]).to_netcdf(OUT, format=container)
        assert "rewritten by another program" in error_of([*RUN, "--resume"], capsys)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o food.npy --overwrite", "food.npy is an input"),
        ("-o out.png", "for a picture add --plot"),
        ("-o nowhere/out.nc", "its folder does not exist"),
        ("-o .", "is a folder"),
        ("-o out.nc --plot out.bmp", "end the name in .png"),
        ("-o out.nc --plot nowhere/out.png", "its folder does not exist"),
        ("-o out.nc --threads 0", "--threads must be at least 1"),
    ],
)
def test_bad_flags_are_refused_before_the_run(flags, message, capsys):
    assert message in error_of(["run", "case.toml", *flags.split()], capsys)
    assert sorted(os.listdir()) == ["case.toml", "food.npy"]


@pytest.mark.parametrize(
    ("shape", "every", "message"),
    [("[100000, 100000, 1000]", 1, "but the limit is"), ("[3000, 3000]", 3e-5, "but the disk has")],
)
def test_oversize_requests(shape, every, message, capsys):
    edit('{ file = "food.npy" }', "{ seed = 0 }")
    edit("[24, 17]", shape)
    edit("0.25", str(every))
    assert message in error_of(RUN, capsys)
    assert not OUT.exists()


@pytest.mark.filterwarnings("default")
def test_a_run_that_diverges_warns_and_keeps_its_frames(capsys):
    edit("save_every = 0.25", 'save_every = 20\nstepper = { kind = "euler", dt = 20 }')
    edit("end = 30", "end = 2000")
    assert main(RUN) == 1
    warning, error = capsys.readouterr().err.splitlines()
    assert warning.startswith("nldiff: warning: Euler(dt=20)")
    solution = nd.load(OUT)
    assert error.endswith(f"out.nc holds the frames up to t = {solution.t:g}")
    assert np.isfinite(solution.frames[:, solution.mask]).all()


def test_memory_does_not_grow_with_the_frames():
    edit('{ file = "food.npy" }', "{ seed = 0 }")
    edit("[24, 17]", "[120, 100]")
    edit("sigma = 0.06", "sigma = 0.006")
    tracemalloc.start()
    try:
        assert main(RUN) == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < OUT.stat().st_size / 3


def test_progress_shows_on_a_terminal():
    edit("end = 30", "end = 1")
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen(COMMAND, stderr=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    assert process.returncode == 0
    assert b"100%" in shown
