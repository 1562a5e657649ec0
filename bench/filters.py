"""The bilateral filter beside OpenCV, DIPlib, scikit-image and SimpleITK, on one thread.

dB is the peak signal-to-noise ratio against the exact filter with a square window of 6σ + 1,
away from the border, where the libraries differ by design.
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
from harness import describe_machine, duration, heading, in_new_process, race, row, timed, verdict
from peers import Array

SIGMA_RANGE = 25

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


def decibels(result: Array, exact: Array, border: int, peak: float) -> str:
    inner = (slice(border, -border),) * exact.ndim
    error = np.sqrt(np.mean((np.asarray(result, float) - exact)[inner] ** 2))
    return f"{20 * math.log10(peak / error):.0f} dB"


def photograph() -> None:
    image = skimage.data.camera().astype(np.float32)
    heading(
        "512² float32",
        ["σ", "nldiff", "OpenCV", "DIPlib", "scikit-image", "Over OpenCV", "Floor", ""],
    )
    for sigma, floor in [(2, 1), (5, 5), (16, 50)]:
        window = 6 * sigma + 1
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
        times[:3] = race(*runs[:3], rounds=15, seconds=12)
        cells = [
            f"{duration(t)}, {decibels(r, exact, 3 * sigma, 255)}"
            for r, t in zip(results, times, strict=True)
        ]
        ratio = times[1] / times[0]
        row(sigma, *cells, f"{ratio:.1f}×", f"{floor}×", verdict(ratio, floor))


def small_volume() -> None:
    names = {"np": np, "nd": nd}
    exec(VOLUME.format(n=48), names)
    image = names["image"]
    exact = nd.bilateral(image.astype(float), 3, 600, tol=0)
    peer = SimpleITK.GetImageFromArray(image)
    heading("48³ uint16, σ = 3", ["Filter", "Time", "Accuracy"])
    for name, run in {
        "nldiff": partial(nd.bilateral, image, 3, 600, threads=1),
        "SimpleITK": lambda: SimpleITK.GetArrayFromImage(SimpleITK.Bilateral(peer, 3, 600)),
    }.items():
        row(name, duration(race(run, rounds=3)[0]), decibels(run(), exact, 9, float(np.ptp(image))))


def large() -> None:
    heading("Large inputs", ["Image", "σ", "Time", "Peak memory, in float32 copies", "Bound", ""])
    for name, setup, cells, sigma_range, sigmas in [
        ("24 megapixels, float32", PHOTOGRAPH, 24e6, SIGMA_RANGE, (2, 16)),
        ("256³ uint16", VOLUME.format(n=256), 256**3, 600, (3, 8)),
    ]:
        for sigma in sigmas:
            seconds, _, rise = in_new_process(
                setup, f"nd.bilateral(image, {sigma}, {sigma_range}, threads=1)"
            )
            copies = 1 + rise / (4 * cells)  # The input counts as one.
            row(name, sigma, duration(seconds), f"{copies:.1f}", 10, verdict(copies, most=10))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    cv2.setNumThreads(1)
    diplib.SetNumberOfThreads(1)
    SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    describe_machine()
    photograph()
    small_volume()
    large()


if __name__ == "__main__":
    main()
