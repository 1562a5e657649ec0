"""Fields on which an approximation is likely to miss its tolerance."""

import numpy as np

from reference import two_peaks


def hard_fields(grid):
    rng = np.random.default_rng(5)
    x, y = grid.coords
    noise = rng.standard_normal(grid.shape)
    peaks = two_peaks(grid)
    outlier = noise.copy()
    outlier[40, 70] = 1e6
    spikes = np.zeros(grid.shape)
    spikes[rng.integers(0, grid.shape[0], 9), rng.integers(0, grid.shape[1], 9)] = rng.lognormal(
        0, 2, 9
    )
    return {
        "peaks": peaks,
        "noise": noise,
        "heavy tails": rng.standard_cauchy(grid.shape),
        "lognormal": np.exp(3 * noise),
        "outlier": outlier,
        "spikes": spikes,
        "offset": 1e9 + peaks,
        "tiny": 1e-60 * peaks,
        "huge": 1e60 * noise,
        "ramp": x + 2 * y,
        "wave": np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y),
        "step": 1.5 * (x + y > 1),
        "noisy steps": np.floor(4 * x) + 0 * y + 1e-3 * noise,
        "8-bit": np.rint(np.clip(128 + 100 * np.sin(9 * x * y) + 9 * noise, 0, 255)),
    }
