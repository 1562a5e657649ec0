import signal
import subprocess
import time

import numpy as np
import pytest

import nldiff as nd
from nldiff.cli import main

CASE = """
[grid]
shape = [13, 8]

[operator]
spatial = { kind = "box", radius = 0.15 }
range = { kind = "p-laplacian", p = 3 }
scheme = "ptw"
boundary = "periodic"
mask = { expression = "sin(17 * x + 9 * y) > -0.6" }

[initial]
seed = 3

[reaction]
expression = "u * (1 + x - crowding(u))"
kernels = { crowding = { kind = "box", radius = 0.45 } }

[time]
end = 1.0
save_every = 0.25
"""


@pytest.fixture
def command(mpiexec, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def build(ranks, *flags, case=CASE):
        (tmp_path / "case.toml").write_text(case)
        return [*mpiexec(ranks), "-m", "nldiff", "run", "case.toml", "-o", "out.nc", *flags]

    return build


def finish(words):
    return subprocess.run(words, capture_output=True, text=True, timeout=300, check=False)


def keep_frames(path, count):
    """As a kill leaves it: later rows may be there, but the header does not count them."""
    with open(path, "r+b") as file:
        width = 8 if file.read(4) == b"CDF\x05" else 4
        file.write(count.to_bytes(width, "big"))
    assert len(nd.load(path).times) == count


def test_ranks_write_the_serial_result_and_resume_with_the_same_bits(command, capsys):
    done = finish(command(2))
    assert (done.returncode, done.stderr) == (0, "")
    assert main(["run", "case.toml", "-o", "serial.nc"]) == 0
    assert done.stdout.splitlines()[1:2] == capsys.readouterr().out.splitlines()[1:2]
    assert len(done.stdout.splitlines()) == 3
    shared, serial = nd.load("out.nc"), nd.load("serial.nc")
    np.testing.assert_allclose(shared.frames, serial.frames, rtol=1e-12)
    assert np.array_equal(shared.mask, serial.mask)

    keep_frames("out.nc", 2)
    done = finish(command(2, "--resume"))
    assert done.stdout.count("Resuming out.nc from t = 0.25") == 1
    assert np.array_equal(nd.load("out.nc").frames, shared.frames)

    keep_frames("out.nc", 3)
    assert main(["run", "case.toml", "-o", "out.nc", "--resume"]) == 0
    np.testing.assert_allclose(nd.load("out.nc").frames, serial.frames, rtol=1e-12)


def test_a_mistake_on_one_rank_gives_one_line_and_no_file(command, tmp_path):
    done = finish(command(2, case=CASE.replace("seed = 3", 'expression = "sqrt(0.9 - x)"')))
    assert done.returncode != 0
    (line,) = [line for line in done.stderr.splitlines() if "nldiff" in line]
    assert "the initial field is nan at index (12," in line
    assert [path.name for path in tmp_path.iterdir()] == ["case.toml"]


def test_ctrl_c_ends_all_ranks_and_keeps_the_frames(command, tmp_path):
    endless = CASE.replace("end = 1.0", "end = 1e5").replace("every = 0.25", "every = 5e4")
    # Adaptive steps could grow so long that the run ends before the signal comes.
    endless += 'stepper = { kind = "euler", dt = 0.05 }'
    with subprocess.Popen(command(2, case=endless), stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and not (tmp_path / "out.nc").exists():
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            _, errors = process.communicate(timeout=120)
        finally:
            process.terminate()
    assert process.returncode != 0
    assert "Traceback" not in errors
    assert list(nd.load("out.nc").times) == [0]


SPECIES = """
grid.shape = [13, 8]
time = { end = 1.0, save_every = 0.25 }

[species.hares]
operator.spatial = { kind = "box", radius = 0.15 }
operator.boundary = "periodic"
operator.mask.expression = "sin(17 * x + 9 * y) > -0.6"
initial.seed = 3
reaction.expression = "hares * (grass - K(fish)) + L(fish)"
reaction.kernels.K = { kind = "box", radius = 0.3 }
reaction.operators.L = { spatial = "laplacian", rate = 0.001 }

[species.fish]
operator = { spatial = "laplacian", rate = 0.01, mask.expression = "x < 0.3" }
initial.seed = 4

[species.grass]
initial.expression = "x"
reaction.expression = "1 - grass * hares"
"""


def test_ranks_run_and_resume_species(command):
    done = finish(command(3, case=SPECIES))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("grass runs from") == 1
    whole = nd.load("out.nc")
    keep_frames("out.nc", 2)
    assert finish(command(3, "--resume", case=SPECIES)).returncode == 0
    assert main(["run", "case.toml", "-o", "serial.nc"]) == 0
    for name, serial in nd.load("serial.nc").items():
        np.testing.assert_array_equal(nd.load("out.nc")[name].frames, whole[name].frames)
        np.testing.assert_allclose(whole[name].frames, serial.frames, atol=1e-10)
        np.testing.assert_array_equal(whole[name].mask, serial.mask)
