"""The problems of the suite that are not stiff, each with its peers and its reference.

A reference takes the exact sum through SciPy's steps or Euler's, so it owes nothing to nldiff's
approximations or to its adaptive stepper.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from skimage import data

import nldiff as nd
import peers
from contest import Contest, kept
from nldiff import paper
from peers import Array, Evaluate

REFERENCE_RTOL = 1e-7
# The noise of the photograph, in grey levels.
NOISE = 10.0
# Some of these peers need a minute.
TIME_LIMIT = 300.0
# The p-Laplacian whose p falls from 2.5 for small differences to 1.5 for large ones.
VARIABLE_EXPONENT = nd.RangeFunction(lambda s: np.abs(s) ** (1 / (1 + s**2) - 0.5) * s)


@dataclass
class Model:
    """du/dt is the p-Laplacian of a Gaussian, with logistic growth if the model `grows`."""

    name: str
    grid: nd.Grid
    sigma: float
    p: float
    u0: Array
    t_end: float
    grows: bool = False

    def operator(self, **options: object) -> nd.Operator:
        return nd.Operator(self.grid, nd.Gaussian(self.sigma), nd.PLaplacian(self.p), **options)

    def solve(self, threads: int) -> nd.Solution:
        reaction = (lambda t, x, u: u * (1 - u)) if self.grows else None
        return nd.solve(self.operator(threads=threads), self.u0, self.t_end, reaction=reaction)

    def rhs(self, exchange: Evaluate) -> Evaluate:
        return (lambda u: exchange(u) + u * (1 - u)) if self.grows else exchange

    def weights(self, cut: float, dtype: type) -> Array:
        """The kernel up to `cut` times σ."""
        return nd.Gaussian(self.sigma, truncate=cut).weights(self.grid).astype(dtype)

    def numba_sum(self, cut: float, dtype: type) -> Evaluate:
        return peers.numba_sum(self.p, self.weights(cut, dtype), self.u0.astype(dtype))

    def rk45(self, exchange: Evaluate, dtype: type, rtol: float, atol: float) -> Callable:
        start = self.u0.astype(dtype)
        return partial(peers.rk45, self.rhs(exchange), start, self.t_end, rtol, atol)

    def euler(self, exchange: Evaluate, dtype: type, steps: int) -> Callable:
        return partial(peers.euler, self.rhs(exchange), self.u0.astype(dtype), self.t_end, steps)

    def reference(self) -> Array:
        exact = self.operator(scheme=nd.Ptw())
        if self.p == 1:
            # No order above the first survives the jump of A. This errs by about 1e-4.
            return kept(self.name, self.euler(exact, np.float32, 2000))
        if self.p < 2:  # Richardson's extrapolation
            coarse, fine = (self.euler(exact, np.float64, steps) for steps in (200, 400))
            return kept(self.name, lambda: 2 * fine() - coarse())
        # The far tail of a front later decides its place, so `atol` must not hide it.
        atol = 1e-14 if self.grows else REFERENCE_RTOL * self.u0.mean()
        return kept(self.name, self.rk45(exact, np.float64, REFERENCE_RTOL, atol))

    def contest(self, rivals: dict[str, Callable]) -> Contest:
        error = partial(nd.relative_error, exact=self.reference())
        return Contest(lambda threads: self.solve(threads).u, rivals, error, time_limit=TIME_LIMIT)


def datum(n: int, sigma: float, p: float, t_end: float) -> Model:
    grid = nd.Grid((n, n))
    return Model(f"datum-{n}-{sigma}-{p}", grid, sigma, p, grid.sample(paper.two_bumps), t_end)


def noisy_photograph() -> Array:
    """scikit-image's cameraman on 256² cells, with Gaussian noise."""
    return data.camera()[::2, ::2] + np.random.default_rng(0).normal(0, NOISE, (256, 256))


def photograph() -> Model:
    return Model("photograph", nd.Grid((256, 256), spacing=1.0), 8, 1, noisy_photograph(), 80)


def invasion(shape: tuple[int, ...], length: float, t_end: float) -> Model:
    grid = nd.Grid(shape, length=length, origin=-length / 2)
    start = 1.0 * (sum(axis**2 for axis in grid.coords) < 9)
    return Model(f"invasion-{len(shape)}", grid, 1, 2, start, t_end, grows=True)


# Each peer's cut, in units of σ, and its steps or tolerances are the cheapest that were found to
# reach an error of 1e-3.


def wide_contest() -> Contest:
    model = datum(300, 0.05, 3, 1)
    slices = peers.scipy_slices(model.grid.shape, model.weights(5, np.float32), levels=77)
    return model.contest(
        {
            "The FFT scheme, RK45": model.rk45(slices, np.float32, 1e-3, 1e-3),
            "Numba, RK45": model.rk45(model.numba_sum(4, np.float32), np.float32, 1e-3, 1e-3),
        }
    )


def narrow_contest() -> Contest:
    model = datum(300, 0.01, 3, 1)
    run = model.rk45(model.numba_sum(4, np.float32), np.float32, 3e-4, 3e-4)
    return model.contest({"Numba, RK45": run})


def root_contest() -> Contest:
    model = datum(200, 0.05, 1.5, 10)
    return model.contest(
        {"Numba, Euler": model.euler(model.numba_sum(4, np.float32), np.float32, 170)}
    )


def sign_contest() -> Contest:
    model = photograph()
    return model.contest(
        {"Numba, Euler": model.euler(model.numba_sum(4, np.float32), np.float32, 216)}
    )


def line_invasion_contest() -> Contest:
    model = invasion((2000,), 400, 100)
    exchange = peers.linear_exchange(model.weights(4.6, np.float32), model.grid.shape)
    return model.contest({"np.convolve, RK45": model.rk45(exchange, np.float32, 1.5e-4, 1e-6)})


def plane_invasion_contest() -> Contest:
    model = invasion((512, 512), 128, 20)
    exchange = peers.linear_exchange(model.weights(4.25, np.float32), model.grid.shape)
    return model.contest({"sepFilter2D, RK45": model.rk45(exchange, np.float32, 1.6e-4, 1e-6)})
