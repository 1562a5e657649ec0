"""The bilateral filter beside OpenCV, DIPlib, scikit-image and SimpleITK, and its memory.

dB is the peak signal-to-noise ratio against the exact filter with a square window of 6σ + 1,
away from the border, where the libraries differ by design. For uint8, rounding alone leaves 59 dB.
In colour, OpenCV's figure mostly shows that it adds the channels' absolute differences.

For the 97×97 window, OpenCV is timed on a strip of the photograph that keeps all its threads busy,
and its time is scaled by the number of pixels. The exact filter is taken on a patch.
"""

import argparse
import math
from functools import partial

import cv2
import diplib
import numpy as np
import SimpleITK
import skimage.data
import skimage.restoration

import nldiff as nd
from harness import describe_machine, duration, in_new_process, race, row, table, timed, verdict
from peers import Array

SIGMA_RANGE = 25


# The least speed over OpenCV on one thread, by the window's side.
FLOORS = {"colour": {5: 1.2, 9: 2, 15: 3, 97: 10}, "grey": {5: 1.2, 9: 4, 15: 6, 97: 100}}
BYTES_SIGMA_RANGE = 30
# OpenCV gives a thread about this many pixels at a time, so a strip has as many for each thread.
STRIP_PIXELS = 2**16
WIDEST_WHOLE_WINDOW = 15
PATCH = 128

VOLUME = """
rng = np.random.default_rng(0)
x, y, z = nd.Grid(({n},) * 3).coords
regions = 3000 * (np.sin(9 * x) * np.cos(7 * y) + z > 0.6)
image = rng.normal(2000 + regions, 300).astype(np.uint16)
"""
PHOTOGRAPH = """
import skimage.data
image = np.tile(skimage.data.camera(), (8, 12))[:4000, :6000].astype(np.float32)
"""
COLOUR = """
import skimage.data
image = np.tile(skimage.data.{name}(), ({n}, {n}, 1))[:4000, :6000].astype("{dtype}", order="C")
"""


def photographs() -> dict[str, Array]:
    """An easy photograph of 2 megapixels, and a busy one of 1.1, pieced together at full detail."""
    data = skimage.data
    top = np.hstack([data.stereo_motorcycle()[0][:500, :728], data.astronaut()[:500]])
    bottom = np.hstack([data.coffee(), data.rocket()[:400]])
    return {"retina": data.retina(), "busy": np.vstack([top, bottom])}


def decibels(result: Array, exact: Array, border: int, peak: float, axes: int = 2) -> str:
    inner = (slice(border, -border),) * axes
    error = np.sqrt(np.mean((np.asarray(result, float) - exact)[inner] ** 2))
    return f"{20 * math.log10(peak / error):.0f} dB"


def beside_opencv(name: str, image: Array, window: int, threads: int, floor: float) -> None:
    radius = window // 2
    sigma = radius / 3
    colour = {"channel_axis": -1, "joint": True} if image.ndim == 3 else {}
    ours = partial(nd.bilateral, sigma_spatial=sigma, sigma_range=BYTES_SIGMA_RANGE, **colour)
    theirs = partial(cv2.bilateralFilter, d=window, sigmaColor=BYTES_SIGMA_RANGE, sigmaSpace=sigma)
    cv2.setNumThreads(threads)
    top = len(image) // 3
    rows = threads * math.ceil(STRIP_PIXELS / image.shape[1])
    strip = image[top : top + rows] if window > WIDEST_WHOLE_WINDOW else image
    our_time, their_time = race(
        partial(ours, image, threads=threads), partial(theirs, strip), seconds=1.5
    )
    their_time *= len(image) / len(strip)
    ratio = their_time / our_time
    cells = [duration(our_time), duration(their_time), f"{ratio:.1f}×", "", ""]
    if threads == 1:  # Results do not depend on the threads.
        patch = tuple(slice(n // 3, n // 3 + PATCH + 2 * radius) for n in image.shape[:2])
        exact = ours(image[patch].astype(float), tol=0)
        for i, result in enumerate([ours(image)[patch], theirs(image[patch].copy())]):
            cells[i] += f", {decibels(result, exact, radius, 255)}"
        cells[3:] = f"{floor}×", verdict(ratio, floor)
    row(name, *cells)


def beside_peers(name: str, sigma: float, floor: float) -> None:
    image = skimage.data.camera().astype(np.float32)
    window = 6 * sigma + 1
    cv2.setNumThreads(1)
    runs = [
        partial(nd.bilateral, image, sigma, SIGMA_RANGE, threads=1),
        partial(cv2.bilateralFilter, image, window, SIGMA_RANGE, sigma),
        partial(
            diplib.BilateralFilter,
            image,
            spatialSigmas=[sigma],
            tonalSigma=SIGMA_RANGE,
            truncation=3,
            method="pwlinear",
        ),
        partial(skimage.restoration.denoise_bilateral, image, window, SIGMA_RANGE, sigma),
    ]
    exact = nd.bilateral(image.astype(float), sigma, SIGMA_RANGE, tol=0)
    results, times = map(list, zip(*map(timed, runs), strict=True))
    times[:3] = race(*runs[:3], rounds=15, seconds=3)
    cells = [
        f"{duration(t)}, {decibels(r, exact, 3 * sigma, 255)}"
        for r, t in zip(results, times, strict=True)
    ]
    ratio = times[1] / times[0]
    row(name, *cells, f"{ratio:.1f}×", f"{floor}×", verdict(ratio, floor))


def small_volume(name: str) -> None:
    names = {"np": np, "nd": nd}
    exec(VOLUME.format(n=48), names)
    image = names["image"]
    exact = nd.bilateral(image.astype(float), 3, 600, tol=0)
    peer = SimpleITK.GetImageFromArray(image)
    ours = partial(nd.bilateral, image, 3, 600, threads=1)
    runs = [
        (ours(), race(ours)[0]),
        timed(lambda: SimpleITK.GetArrayFromImage(SimpleITK.Bilateral(peer, 3, 600))),
    ]
    peak = float(np.ptp(image))
    row(name, *(f"{duration(t)}, {decibels(r, exact, 9, peak, axes=3)}" for r, t in runs))


def large(name: str, setup: str, arguments: str, values: float, bound: float) -> None:
    seconds, _, rise = in_new_process(setup, f"nd.bilateral(image, {arguments})")
    # The input counts as one copy, or as two in double precision.
    copies = 1 + ("float64" in setup) + rise / (4 * values)
    row(name, duration(seconds), f"{copies:.1f}", bound, verdict(copies, most=bound))


def opencv_cases(threads: int) -> list[tuple]:
    return [
        (f"{kind} {window}×{window}, {name}", pixels, window, threads, floor)
        for name, image in photographs().items()
        for kind, pixels in [("colour", image), ("grey", cv2.cvtColor(image, cv2.COLOR_RGB2GRAY))]
        for window, floor in FLOORS[kind].items()
    ]


def large_cases() -> list[tuple]:
    joint = f"{BYTES_SIGMA_RANGE}, channel_axis=-1, joint=True"
    colour = [
        (
            f"large colour, 24 megapixels of {name}, {dtype}, {window}×{window}, "
            f"{threads} thread(s)",
            COLOUR.format(name=name, n=n, dtype=dtype),
            f"{window // 2 / 3}, {joint}, threads={threads}",
            72e6,
            5,
        )
        for name, n, dtype, window, threads in [
            ("astronaut", 12, "uint8", 9, 1),
            ("astronaut", 12, "uint8", 9, 2),
            ("retina", 5, "uint8", 97, 2),
            ("retina", 5, "float64", 97, 2),
        ]
    ]
    grey = [
        (
            f"large {name}, σ = {sigma}, 1 thread",
            setup,
            f"{sigma}, {sigma_range}, threads=1",
            cells,
            10,
        )
        for name, setup, cells, sigma_range, sigmas in [
            ("grey, 24 megapixels, float32", PHOTOGRAPH, 24e6, SIGMA_RANGE, (2, 16)),
            ("volume, 256³, uint16", VOLUME.format(n=256), 256**3, 600, (3, 8)),
        ]
        for sigma in sigmas
    ]
    return colour + grey


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("word", nargs="?", default="", help="run only the rows with this word")
    parser.add_argument("--peers", action="store_true", help="run the slower libraries instead")
    arguments = parser.parse_args()
    word = arguments.word
    diplib.SetNumberOfThreads(1)
    SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    describe_machine()
    if arguments.peers:
        columns = ["", "nldiff", "OpenCV", "DIPlib", "scikit-image", "Over OpenCV", "Floor", ""]
        cases = [(f"σ = {sigma}", sigma, floor) for sigma, floor in [(2, 1), (5, 5), (16, 50)]]
        table("512² float32, one thread", columns, beside_peers, cases, word)
        table("48³ uint16", ["", "nldiff", "SimpleITK"], small_volume, [("volume, σ = 3",)], word)
        return
    for threads in (1, 2):
        title = f"uint8 photographs, sigma_range={BYTES_SIGMA_RANGE}, {threads} thread(s)"
        columns = ["", "nldiff", "OpenCV", "Over OpenCV", "Floor", ""]
        table(title, columns, beside_opencv, opencv_cases(threads), word)
    columns = ["", "Time", "Peak memory, in float32 copies", "Bound", ""]
    table("Large inputs", columns, large, large_cases(), word)


if __name__ == "__main__":
    main()
