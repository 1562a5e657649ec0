"""What the tests of `nldiff filter` share: the command, and the sum that it must give."""

import argparse

import numpy as np

from nldiff.cli.filter import register


def run(*words):
    parser = argparse.ArgumentParser()
    register(parser.add_subparsers())
    fixed = ["--sigma-spatial", "2", "--sigma-range", "40", "--tol", "0"]
    arguments = parser.parse_args(["filter", *fixed, *map(str, words)])
    arguments.run(arguments)


def defining_sum(image, spacing=1.0, guide=None, known=None, truncate=3):
    """The filter that `run` asks for, over all pairs of pixels. Channels of `guide` come last."""
    x = np.indices(image.shape).reshape(image.ndim, -1).T * spacing
    offsets = x[:, None] - x
    known = np.ones(image.size, bool) if known is None else known.ravel()
    values = image.ravel().astype(float)
    edges = (image if guide is None else guide).reshape(image.size, -1).astype(float)
    edges = np.where(known[:, None], edges, 0)
    weights = np.exp(-(offsets**2).sum(-1) / 8 - ((edges[:, None] - edges) ** 2).sum(-1) / 3200)
    reach = np.floor(2 * truncate / np.asarray(spacing) + 0.5) * spacing
    weights *= (np.abs(offsets) <= reach + 1e-9).all(-1) & known
    result = weights @ np.where(known, values, 0) / np.maximum(weights.sum(1), 1e-300)
    return np.where(known, result, values).reshape(image.shape)


def noise(shape, dtype="u1", base=0):
    return (np.random.default_rng(1).integers(0, 120, shape) + base).astype(dtype)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=0.51 if actual.dtype.kind in "iu" else 1e-3)
