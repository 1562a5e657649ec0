"""A raster with gaps, from its file to an exported result: the time and memory of each command.

The model is an invasion on a habitat map, with all defaults. Memory is the peak of the whole
process, in arrays of float64 of the raster's size.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import rasterio

from harness import describe_machine, duration, heading, in_new_process, row, verdict

MOST_ARRAYS = 20
CELL, WEST, NORTH = 30.0, 400_000.0, 5_000_000.0
NO_DATA = -9999.0
CASE = """
[grid]
like = "habitat.tif"

[fields]
habitat = {{ file = "habitat.tif" }}

[operator]
spatial = {{ kind = "gaussian", sigma = 600 }}
mask = {{ expression = "isfinite(habitat)" }}

[initial]
expression = "0.5 * (hypot(x - {x}, y - {y}) < {radius})"

[reaction]
expression = "u * (habitat - u)"

[time]
end = 5.0
save_every = 2.5
units = "years"
"""


def write_inputs(folder: Path, size: int) -> np.ndarray:
    """Write an island with lakes and the case, and give the gaps."""
    y, x = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    gaps = (np.hypot(x, y) > 1) | (np.sin(23 * x) * np.sin(17 * y) > 0.8)
    quality = 0.6 + 0.3 * np.sin(9 * x) * np.cos(7 * y)
    quality += np.random.default_rng(0).uniform(-0.1, 0.1, gaps.shape)
    profile = {
        "crs": "EPSG:32631",
        "transform": rasterio.Affine(CELL, 0, WEST, 0, -CELL, NORTH),
        "dtype": "float32",
        "nodata": NO_DATA,
        "compress": "deflate",
        "tiled": True,
    }
    with rasterio.open(folder / "habitat.tif", "w", "GTiff", size, size, 1, **profile) as file:
        file.write(np.where(gaps, NO_DATA, quality).astype(np.float32), 1)
    half = size * CELL / 2
    (folder / "case.toml").write_text(CASE.format(x=WEST + half, y=NORTH - half, radius=half / 5))
    return gaps


def lies_on_top(result: Path, habitat: Path, gaps: np.ndarray) -> bool:
    with rasterio.open(result) as ours, rasterio.open(habitat) as theirs:
        in_place = ours.crs == theirs.crs and np.allclose(ours.bounds, theirs.bounds, rtol=1e-12)
        return in_place and np.array_equal(ours.read_masks(ours.count) == 0, gaps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", type=int, nargs="?", default=5000, help="cells along each side")
    size = parser.parse_args().size
    describe_machine()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        gaps = write_inputs(folder, size)
        case, result, export = (str(folder / n) for n in ("case.toml", "out.nc", "out.tif"))
        commands = {
            "run": ["run", case, "-o", result],
            "export": ["export", result, "-o", export],
            "plot": ["plot", result, "-o", str(folder / "out.png")],
        }
        heading(
            f"{size}² cells, of which {gaps.mean():.0%} are gaps",
            ["Command", "Time", "Peak memory", "Arrays", f"Under {MOST_ARRAYS}"],
        )
        times = {}
        for label, words in commands.items():
            times[label], peak, _ = in_new_process(
                "import contextlib, io\nfrom nldiff.cli import main",
                f"with contextlib.redirect_stdout(io.StringIO()): assert main({words!r}) == 0",
            )
            arrays = peak / (8 * gaps.size)
            memory = f"{peak / 1e6:.0f} MB", f"{arrays:.1f}", verdict(arrays, most=MOST_ARRAYS)
            row(label, duration(times[label]), *memory)
        print(
            f"\nFrom the file to the exported result: {duration(times['run'] + times['export'])}."
        )
        for path in (result, export):
            on_top = lies_on_top(Path(path), folder / "habitat.tif", gaps)
            print(f"{Path(path).name} has the raster's CRS, bounds and gaps in GDAL: {on_top}")


if __name__ == "__main__":
    main()
