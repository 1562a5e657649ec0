"""Each quick method of the filter, on the inputs that are hardest for it."""

import numpy as np
import pytest
import skimage.data

import nldiff as nd

CAMERA = skimage.data.camera()
ASTRONAUT = skimage.data.astronaut()
JOINT = {"channel_axis": -1, "joint": True}


def errors(image, *sigmas, tol=1e-3, **options):
    """The errors against the exact sum in units of tol times the range, less integers' rounding."""
    exact = nd.bilateral(image.astype(float), *sigmas, tol=0, **options)
    off = abs(nd.bilateral(image, *sigmas, tol=tol, **options) - exact)
    return np.maximum(off - 0.5 * (image.dtype.kind == "u"), 0) / (tol * float(np.ptp(image)))


def assert_within_tol(image, *sigmas, **options):
    off = errors(image, *sigmas, **options)
    assert off.max() <= 8
    assert np.sqrt(np.mean(off**2)) <= 1


@pytest.mark.parametrize("dtype", ["u1", "f4"])
@pytest.mark.parametrize("radius", [3, 4, 5])
def test_dropped_corners_move_no_pixel_by_more_than_tol(radius, dtype):
    """The centre of each window is pulled one way by its neighbours, and back by its corners."""
    side = 2 * radius + 1
    squares = (np.indices((side, side)) - radius) ** 2
    windows = []
    for ground in range(100, 215, 6):
        for inner in (1.2, 1.5):
            window = np.where(squares.sum(axis=0) > inner * radius**2, 80, ground)
            window[radius, radius] = 100
            windows.append(window)
    red = np.hstack([*windows, np.zeros((side, side)), np.full((side, side), 255)])
    image = np.dstack([red, 0 * red, 0 * red]).astype(dtype)
    assert errors(image, radius / 3, 30, **JOINT)[radius, radius::side].max() <= 1


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [
        ((9000,), 0.3),
        ((150, 290), 1),
        ((300, 3), 0.4),
        ((70, 140), (0.3, 50)),
        ((70, 140), (50, 0.3)),
        ((20, 70, 25), (1.5, 2, 1)),
        ((30, 9, 40), (1, 1, 50)),
    ],
    ids=str,
)
@pytest.mark.parametrize("masked", [False, True])
def test_middling_windows_on_one_channel(shape, spacing, masked):
    rng = np.random.default_rng(0)
    image = CAMERA[100:].ravel()[: np.prod(shape)].reshape(shape).copy()
    if len(shape) == 2:
        image = CAMERA[100 : 100 + shape[0], 150 : 150 + shape[1]].copy()
    lone = rng.random(shape) < 0.002
    image[lone] = rng.integers(0, 256, lone.sum())
    options = {"spacing": spacing, "mask": rng.random(shape) > 0.1 if masked else None}
    for tol in (1e-2, 1e-3):
        assert_within_tol(image.astype(np.float32), 7 / 3, 30, tol=tol, **options)


@pytest.mark.parametrize("width", [1, 9, 17, 24, 131])
@pytest.mark.parametrize("sigma", [3, 11])
def test_wide_windows_on_many_colours(width, sigma):
    rng = np.random.default_rng(1)
    image = rng.uniform(1000, 1255, (12, width, 3)).astype(np.float32)
    mask = rng.random((12, width)) > 0.2
    for sigma_range in (25, 60):
        assert errors(image, sigma, sigma_range, mask=mask, **JOINT).max() <= 1


@pytest.mark.parametrize(("length", "sigma"), [(61, 40), (1001, 40), (9001, 50), (20000, 150)])
def test_wide_windows_on_a_signal(length, sigma):
    signal = CAMERA[200:].ravel()[::3][:length].astype(np.float32)
    assert_within_tol(signal, sigma, 25)


@pytest.mark.parametrize("offset", [0, 1e3, 1e5, 1e9])
@pytest.mark.parametrize("guided", [False, True])
def test_doubles_are_rounded_only_where_that_is_harmless(offset, guided):
    ground = CAMERA[100:150, 200:260] / 255
    for sigma in (1, 4):
        assert_within_tol(offset + ground, sigma, 0.1, guide=ground if guided else None)
        assert_within_tol(ground, sigma, 0.1, guide=offset + ground if guided else None)


@pytest.mark.parametrize(("sigma", "channels"), [(7 / 3, 1), (3, 3)])
def test_bits_do_not_depend_on_threads(sigma, channels):
    image = ASTRONAUT[:330, :400, :channels].astype(np.float32)
    one, three = (nd.bilateral(image, sigma, 30, threads=n, **JOINT) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
