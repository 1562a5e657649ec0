"""Filters with one weight for all channels, and the bounds of each method."""

import tracemalloc
import warnings

import cv2
import numpy as np
import pytest
import skimage.data

import nldiff as nd
from nldiff.filters import _pixels

ASTRONAUT = skimage.data.astronaut()


def joint(image, *sigmas, **options):
    return nd.bilateral(image, *sigmas, **{"channel_axis": -1, "joint": True} | options)


def definition(image, sigma, sigma_range, spacing=1.0, guide=None, mask=None, cells=None):
    """The defining sum at each of `cells`, or else at all; channels are last."""
    values = image.astype(float)
    guide = values if guide is None else guide.astype(float)
    shape = values.shape[:-1]
    inside = np.ones(shape, bool) if mask is None else mask
    steps = np.broadcast_to(spacing, len(shape))
    result = values.copy()
    for cell in np.argwhere(inside if cells is None else inside & cells):
        reach = np.rint(3 * sigma / steps).astype(int)
        window = tuple(map(slice, np.maximum(cell - reach, 0), np.minimum(cell + reach + 1, shape)))
        there = inside[window]
        offsets = (np.argwhere(there) + [w.start for w in window] - cell) * steps / sigma
        differences = (guide[window][there] - guide[tuple(cell)]) / sigma_range
        weights = np.exp(-((offsets**2).sum(-1) + (differences**2).sum(-1)) / 2)
        result[tuple(cell)] = weights @ values[window][there] / weights.sum()
    return result


def assert_within(tol, result, exact, scale):
    errors = abs(result - exact)
    if result.dtype.kind in "iu":
        errors = np.maximum(errors - 0.5, 0)
    assert errors.max() <= 8 * tol * scale
    assert np.sqrt(np.mean(errors**2)) <= tol * scale


def test_the_distance_is_euclidean():
    result = joint(np.array([[0.0, 0, 0], [3, 4, 0]]), 1e9, 5, tol=0)
    weight = np.exp(-0.5)
    np.testing.assert_allclose(result[0], np.array([3, 4, 0]) * weight / (1 + weight))


@pytest.mark.parametrize("shape", [(1,), (70,), (13, 18), (5, 6, 7)], ids=str)
@pytest.mark.parametrize(("channels", "guides"), [(2, 0), (3, 0), (17, 0), (1, 3), (3, 2)])
@pytest.mark.parametrize("masked", [False, True])
def test_exact_filter_equals_its_definition(shape, channels, guides, masked):
    rng = np.random.default_rng(0)
    image = rng.random((*shape, channels))
    options = {
        "spacing": (1, 0.7, 1.6)[: len(shape)],
        "guide": rng.random((*shape, guides)) if guides else None,
        "mask": rng.random(shape) > 0.3 if masked else None,
    }
    if masked:
        image[~options["mask"]] = [np.inf, *[np.nan] * (channels - 1)]
    expected = definition(image, 1.2, 0.6, **options)
    np.testing.assert_allclose(joint(image, 1.2, 0.6, tol=0, **options), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "u2", ">u2", "i2", "i4", "u4", "i8", "f2", "f4", "f8", "g"]
)
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_every_dtype_and_layout_with_alpha_and_a_mask(dtype, axis):
    rng = np.random.default_rng(1)
    image = rng.integers(0, 120, (9, 11, 4)).astype(dtype)
    mask = rng.random((9, 11)) > 0.2
    stored = np.moveaxis(image, -1, axis).copy()
    result = joint(stored, 1, 40, channel_axis=axis, mask=mask, alpha=True)
    assert result.dtype == dtype
    assert result.flags.c_contiguous
    result = np.moveaxis(result, axis, -1)
    assert_within(1e-3, result[..., :3], definition(image[..., :3], 1, 40, mask=mask), 119)
    np.testing.assert_array_equal(result[..., 3], image[..., 3])
    np.testing.assert_array_equal(result[~mask], image[~mask])


@pytest.mark.parametrize(("offset", "scale"), [(0, 1e300), (0, 1e-300), (2**62, 1)])
def test_channels_of_an_extreme_size_keep_their_distance(offset, scale):
    image = np.array([[0, 0], [300, 4000]])
    result = joint(offset + scale * image, 1e9, 5000 * scale, tol=0)
    expected = joint(image.astype(float), 1e9, 5000, tol=0)
    np.testing.assert_allclose((result - offset) / scale, expected, atol=0.5 if offset else 1e-9)


def hard_colours(name, rng):
    """Bytes that span their whole range, and the cells where an error would show."""
    shape = (100, 110)
    image = ASTRONAUT[20:120, 150:260].copy()
    lone = rng.random(shape) < 0.004
    if name == "noise":
        image = rng.integers(0, 256, image.shape, np.uint8)
    elif name == "flat":
        image[:] = 40, 90, 20
        image[:, 80:] = 200, 60, 60
    image[lone] = rng.integers(0, 256, (lone.sum(), 3))
    image[0, :2] = [[0], [255]]
    return image, lone | (rng.random(shape) < 0.004)


@pytest.mark.parametrize("name", ["photograph", "flat", "noise"])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("sigma", "sigma_range"), [(2 / 3, 30), (4 / 3, 13), (7 / 3, 30), (2, 300), (14, 50)]
)
def test_tol_holds_at_lone_pixels_and_rare_colours(name, channels, sigma, sigma_range):
    image, cells = hard_colours(name, np.random.default_rng(2))
    image = image[..., :channels]
    exact = definition(image, sigma, sigma_range, cells=cells)[cells]
    for dtype in ("u1", "f4"):
        assert_within(1e-3, joint(image.astype(dtype), sigma, sigma_range)[cells], exact, 255)


@pytest.mark.parametrize(
    ("shape", "sigma", "channels", "guides"),
    [
        ((90, 100), 15, 3, 0),
        ((90, 100), 15, 1, 3),
        ((300, 70), 6, 2, 1),
        ((60, 70), 18, 16, 0),
        ((20, 22, 24), 4, 2, 0),
        ((3000,), 400, 2, 0),
    ],
    ids=str,
)
def test_wide_windows_are_approximated_within_tol(shape, sigma, channels, guides):
    rng = np.random.default_rng(3)

    def colours(count):
        """A ramp between two colours, with a few strangers."""
        ramp = np.abs(np.indices(shape).sum(axis=0) / sum(shape) + rng.normal(0, 0.03, shape))
        values = ramp[..., None] * rng.uniform(0.5, 1, count)
        strangers = rng.random(shape) < 0.001
        values[strangers] = rng.random((strangers.sum(), count))
        return values.astype(np.float32)

    image = colours(channels)
    options = {"guide": colours(guides) if guides else None, "mask": rng.random(shape) > 0.1}
    exact = joint(image.astype(float), sigma, 0.4, tol=0, **options)
    for tol in (1e-2, 1e-3, 1e-6):
        assert_within(tol, joint(image, sigma, 0.4, tol=tol, **options), exact, np.ptp(image))


@pytest.mark.parametrize("sigma", [1, 7])
@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_bits_do_not_depend_on_threads(sigma, dtype):
    image = ASTRONAUT[:300, :200].astype(dtype)
    np.testing.assert_array_equal(*(joint(image, sigma, 120, threads=n) for n in (1, 3)))


@pytest.mark.parametrize("shape", [(3, 2100), (3, 70, 9)], ids=str)
def test_tiles_leave_no_seams(shape):
    image = np.random.default_rng(4).integers(0, 256, (*shape, 3), np.uint8)
    cells = np.zeros(shape, bool)
    cells[1] = True
    exact = definition(image, 1, 60, cells=cells)
    assert_within(1e-3, joint(image, 1, 60)[1], exact[1], 255)


@pytest.mark.parametrize("shape", [(70,), (70, 5), (70, 3, 2)], ids=str)
@pytest.mark.parametrize(
    ("dtype", "guide_dtype"), [("i4", None), (">f8", None), ("i1", "u1"), ("f4", "i8")]
)
@pytest.mark.parametrize("axis", [0, -1])
def test_slabs_of_a_converted_image_leave_no_seams(monkeypatch, shape, dtype, guide_dtype, axis):
    monkeypatch.setattr(_pixels, "_SLAB_VALUES", 1)
    rng = np.random.default_rng(7)
    image = rng.integers(0, 120, (*shape, 4)).astype(dtype)
    guide = rng.integers(0, 120, (*shape, 2)).astype(guide_dtype) if guide_dtype else None
    mask = rng.random(shape) > 0.2
    mask[20:52] = False  # a whole slab with its halo
    stored, guiding = (a if a is None else np.moveaxis(a, -1, axis) for a in (image, guide))
    options = {"mask": mask, "spacing": (0.8, 1, 2)[: len(shape)]}
    result = joint(stored, 1, 60, guide=guiding, channel_axis=axis, alpha=True, tol=0, **options)
    expected = np.concatenate(
        [definition(image[..., :3], 1, 60, guide=guide, **options), image[..., 3:]], axis=-1
    )
    assert_within(1e-7, np.moveaxis(result, axis, -1), expected, 119)


def test_an_error_in_a_slab_names_its_place_in_the_image(monkeypatch):
    monkeypatch.setattr(_pixels, "_SLAB_VALUES", 1)
    image = np.ones((70, 5, 3), np.float16)
    image[60, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"channel 1 is nan at index \(60, 2\)"):
        joint(image, 1, 1)


@pytest.mark.parametrize("dtype", ["i4", "i8", "f2", ">f8"])
def test_an_image_is_not_converted_whole(monkeypatch, dtype):
    monkeypatch.setattr(_pixels, "_SLAB_VALUES", 2**13)
    image = ASTRONAUT[:, :128].astype(dtype)
    tracemalloc.start()
    try:
        joint(image, 0.7, 30)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * image.nbytes


def test_an_image_as_its_own_guide_leaves_out_alpha_too():
    image = np.random.default_rng(5).random((10, 12, 4))
    options = {"alpha": True, "tol": 0}
    np.testing.assert_allclose(
        joint(image, 1, 0.3, guide=image, **options), joint(image, 1, 0.3, **options), rtol=1e-13
    )


def test_opencv_adds_the_absolute_differences():
    image = np.zeros((9, 9, 3), np.float32)
    image[:, 5:] = 30, 40, 0
    theirs = cv2.bilateralFilter(image, 7, 70, 0.5)
    np.testing.assert_allclose(joint(image, 0.5, 50, truncate=6, tol=0), theirs, atol=1e-3)


def test_a_fourth_band_is_not_skipped_in_silence():
    bands = np.random.default_rng(6).random((6, 7, 4))
    with pytest.warns(UserWarning, match="alpha=False") as caught:
        result = nd.bilateral(bands, 1, 1, channel_axis=-1)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(result[..., 3], bands[..., 3])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        nd.bilateral((255 * bands).astype(np.uint8), 1, 1, channel_axis=-1)
        nd.bilateral(bands, 1, 1, channel_axis=-1, alpha=True)


def test_joint_without_channels_warns_of_a_volume():
    with pytest.warns(UserWarning, match="channel_axis=-1"):
        nd.bilateral(np.ones((4, 5, 3)), 1, 1, joint=True)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"guide": np.ones((40, 30, 3)), "joint": False}, ValueError, "joint=True"),
        ({"guide": np.ones((3, 40, 30))}, ValueError, "guide has shape"),
        ({"guide": np.full((40, 30, 2), [1, np.inf])}, ValueError, "guide channel 1 is inf"),
        ({"joint": "yes"}, TypeError, "joint must be True or False"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        joint(np.ones((40, 30, 3)), 1, 1, **options)
