import subprocess

import numpy as np

import nldiff as nd
from nldiff.cli import main
from nldiff.io.results.netcdf import ResultFile
from rasters import ROWS, eastward, gdal_view, write_raster

CASE = """
[grid]
like = "map.tif"

[species.a]
initial = { file = "map.tif" }
operator = { spatial = { kind = "box", radius = 45 }, scheme = "ptw", mask = { file = "map.tif" } }

[species.b]
initial = { expression = "y - 5e6" }
reaction = { expression = "a - b" }

[time]
end = 1.0
save_every = 0.25
stepper = { kind = "euler", dt = 0.125 }
"""


def test_ranks_resume_a_run_on_a_map(mpiexec, tmp_path, monkeypatch):
    """The map has fewer rows than there are ranks, so one of them writes none."""
    monkeypatch.chdir(tmp_path)
    write_raster("map.tif", ROWS[:2], nodata=10)
    (tmp_path / "case.toml").write_text(CASE)
    assert main(["run", "case.toml", "-o", "out.nc"]) == 0
    serial, data = nd.load("out.nc"), (tmp_path / "out.nc").read_bytes()
    with ResultFile("out.nc") as result:
        end = result.layout().file_size(2)
    (tmp_path / "out.nc").write_bytes(data[:4] + (2).to_bytes(4) + data[8:end])
    words = [*mpiexec(3), "-m", "nldiff", "run", "case.toml", "-o", "out.nc", "--resume"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert "from t = 0.25" in done.stdout
    for name in serial:
        bands, *place = gdal_view(f"netcdf:out.nc:{name}")
        np.testing.assert_allclose([eastward(b) for b in bands], serial[name].frames, rtol=1e-13)
        assert tuple(place) == gdal_view("map.tif")[1:]
