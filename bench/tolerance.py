"""How often LowRank and Auto exceed their tolerance, on random fields and kernels."""

import argparse
from collections import defaultdict
from functools import partial

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

import nldiff as nd
from harness import describe_machine, heading, row
from peers import Array

Mask = NDArray[np.bool_]
Case = tuple[Array, nd.Gaussian | nd.Box | nd.Ball, nd.PLaplacian | nd.GaussianRange]
# The words by which `explain` names the ways that are counted apart.
WAYS = ("moments", "slices", "local histograms", "pyramid")


def random_field(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Smoothed noise, made hard by a random choice of distortions."""
    u = scipy.ndimage.gaussian_filter(
        rng.standard_normal(shape), rng.choice([0, 1, 4, 15]), mode="wrap"
    )
    u = (u - u.mean()) / u.std()
    distortions = [
        lambda v: np.exp(rng.uniform(1, 4) * v / np.abs(v).max() * 3),
        lambda v: np.floor(2 * v),
        lambda v: np.maximum(v, np.quantile(v, rng.choice([0.5, 0.98]))),
        lambda v: v + 30 * nd.Grid(shape).coords[0],
        lambda v: (
            v + 10 ** rng.uniform(0, 5) * (rng.random(shape) < 2e-4) * rng.standard_normal(shape)
        ),
        lambda v: v + 1e-3 * rng.standard_cauchy(shape),
        lambda v: v + 1e6,
    ]
    for index in rng.choice(len(distortions), rng.integers(0, 3), replace=False):
        u = distortions[index](u)
    return u


def with_rare_patches(rng: np.random.Generator, u: Array) -> tuple[Array, Mask | None]:
    """Raises a few small patches far from the rest. A mask may make one of them an island."""
    u, mask = u.copy(), None
    for _ in range(rng.integers(1, 4)):
        side, moat = rng.choice([1, 2, 4, 8]), rng.integers(2, 8)
        corner = [rng.integers(0, n - side) for n in u.shape]
        patch = tuple(slice(at, at + side) for at in corner)
        u[patch] += rng.choice([-1, 1]) * 10 ** rng.uniform(0, 8)
        if rng.random() < 0.2:
            mask = np.ones(u.shape, bool)
            mask[tuple(slice(max(at - moat, 0), at + side + moat) for at in corner)] = False
            mask[patch] = True
    return u, mask


def any_case(rng: np.random.Generator, has_patches: bool) -> Case:
    shape = [(12000,), (130, 150), (180, 200), (26, 28, 30)][rng.integers(4)]
    u = random_field(rng, shape)
    width = rng.uniform(0.02, 0.08) * (2 if len(shape) == 3 else 1)
    if has_patches and rng.random() < 0.5:
        # The kernel is narrow enough for the pointwise sum in single precision.
        width = rng.uniform(1, 3 if len(shape) < 3 else 1.5) / shape[0]
    spatial = [nd.Gaussian(width), nd.Box(3 * width), nd.Ball(3 * width)][rng.integers(3)]
    gaussian = nd.GaussianRange((u.std() or 1) * rng.uniform(0.1, 2))
    return (
        u,
        spatial,
        [nd.PLaplacian(3), nd.PLaplacian(rng.uniform(1, 5)), gaussian][rng.integers(3)],
    )


def cusp_case(rng: np.random.Generator) -> Case:
    """A wide Gaussian and a rough A, for which Auto takes local histograms."""
    shape = [(9000,), (100, 110), (400, 36), (20, 22, 24)][rng.integers(4)]
    sigma = rng.uniform(1, 2) * {1: 250, 2: 8, 3: 4}[len(shape)]
    kernel = nd.PLaplacian(rng.choice([1, rng.uniform(1, 1.3), rng.uniform(1.3, 2.5)]))
    return random_field(rng, shape), nd.Gaussian([sigma / n for n in shape]), kernel


def plane_case(rng: np.random.Generator) -> Case:
    """A Gaussian on a plane, which may go through a pyramid or a grid of moments."""
    shape = (2 * rng.integers(50, 80), rng.integers(100, 160))
    p, sigma = (2, rng.uniform(4, 12)) if rng.random() < 0.5 else (3, rng.uniform(12, 25))
    return random_field(rng, shape), nd.Gaussian([sigma / n for n in shape]), nd.PLaplacian(p)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100, help="with any kernels")
    parser.add_argument("--cusps", type=int, default=120, help="with a cusp on a wide Gaussian")
    parser.add_argument("--planes", type=int, default=60, help="with p = 2 or 3 on a coarse grid")
    arguments = parser.parse_args()
    describe_machine()
    shares = defaultdict(list)
    kinds = ["any"] * arguments.cases + ["cusp"] * arguments.cusps + ["plane"] * arguments.planes
    for seed, kind in enumerate(kinds):
        rng = np.random.default_rng(seed)
        is_cusp, has_patches = kind == "cusp", seed % 2 == 1
        make = {
            "any": partial(any_case, has_patches=has_patches),
            "cusp": cusp_case,
            "plane": plane_case,
        }
        u, spatial, kernel = make[kind](rng)
        u, mask = with_rare_patches(rng, u) if has_patches else (u, None)
        boundary = str(rng.choice(["neumann", "periodic"]))
        model = partial(
            nd.Operator, nd.Grid(u.shape), spatial, kernel, boundary=boundary, mask=mask
        )
        exact = model(scheme=nd.Ptw())(u)
        for scheme in (nd.Auto if is_cusp else nd.LowRank, nd.Auto):
            tol = 10 ** rng.uniform(-5.5, -2)
            op = model(scheme=scheme(tol))
            error, how = np.abs(op(u) - exact).sum(), op.explain(u)
            share = error and error / (tol * np.abs(exact).sum())
            shares[next((way for way in WAYS if way in how), "others")].append(share)
            if share > 1:
                print(f"seed {seed}: {share:.2f} tol with {spatial}, {kernel}; {how}", flush=True)
    heading("Errors", ["Way", "Evaluations", "Above tol", "Largest, in units of tol"])
    for way, found in sorted(shares.items()):
        row(way, len(found), sum(share > 1 for share in found), f"{max(found):.2f}")


if __name__ == "__main__":
    main()
