import cv2
import numpy as np
import pytest
import skimage.data

import nldiff as nd
from reference import bilateral_sum

CAMERA = skimage.data.camera()[60:260, 150:390]


@pytest.mark.parametrize("shape", [(1,), (90,), (1, 7), (21, 34), (3, 3, 3), (8, 9, 19)], ids=str)
@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_exact_filter_equals_its_definition(shape, guided, masked):
    rng = np.random.default_rng(0)
    image = rng.random(shape)
    options = {
        "spacing": (1, 0.7, 1.6)[: len(shape)],
        "guide": rng.random(shape) if guided else None,
        "mask": rng.random(shape) > 0.3 if masked else None,
    }
    if masked:
        image[~options["mask"]] = np.nan
    before = image.copy()
    result = nd.bilateral(image, 1.2, 0.3, tol=0, **options)
    np.testing.assert_allclose(result, bilateral_sum(image, 1.2, 0.3, **options), rtol=1e-13)
    np.testing.assert_array_equal(image, before)


def hard_images():
    rng = np.random.default_rng(1)
    stars = rng.normal(20, 3, (150, 170))
    stars[rng.integers(0, 150, 40), rng.integers(0, 170, 40)] = rng.uniform(90, 255, 40)
    stars[:, 140:] = 250
    volume = rng.normal(0, 15, (26, 28, 34)) + 150 * (np.indices((26, 28, 34)).sum(axis=0) > 40)
    return {
        "camera": CAMERA,
        "stars": stars,
        "noise": rng.uniform(0, 255, (120, 130)),
        "volume": volume + 50,
    }


IMAGES = hard_images()


@pytest.mark.parametrize(
    ("name", "sigma"),
    [(name, sigma) for name in IMAGES for sigma in (2, 5, 16) if (name, sigma) != ("volume", 16)],
)
@pytest.mark.parametrize("sigma_range", [6, 25, 200])
def test_default_tolerance(name, sigma, sigma_range):
    image = np.clip(IMAGES[name], 0, 255).astype(np.uint8)
    exact = nd.bilateral(image.astype(float), sigma, sigma_range, tol=0)
    error = nd.bilateral(image.astype(np.float32), sigma, sigma_range) - exact
    assert np.sqrt(np.mean(error**2)) <= 1e-3 * np.ptp(image)
    assert np.abs(nd.bilateral(image, sigma, sigma_range) - exact).max() <= 2.6


def test_tol_bounds_the_error_with_a_guide_and_a_mask():
    rng = np.random.default_rng(2)
    image = 1e4 + rng.random(CAMERA.shape).astype(np.float64)
    options = {"guide": CAMERA, "mask": rng.random(CAMERA.shape) > 0.2}
    exact = nd.bilateral(image, 12, 20, tol=0, **options)
    for tol in (3e-2, 1e-3, 1e-4, 1e-6):
        error = nd.bilateral(image, 12, 20, tol=tol, **options) - exact
        assert 0 < np.sqrt(np.mean(error**2)) <= tol
        assert np.abs(error).max() <= 8 * tol


def test_a_constant_guide_gives_a_plain_blur():
    flat = np.full(CAMERA.shape, 7, np.uint8)
    image = CAMERA.astype(np.float32)
    blurred = nd.bilateral(image, 9, 1e9, tol=0)
    np.testing.assert_allclose(nd.bilateral(image, 9, 1, guide=flat), blurred, atol=0.01)
    np.testing.assert_array_equal(nd.bilateral(flat, 9, 1), flat)


@pytest.mark.parametrize("marker", [-3.4e38, 9.97e36])
def test_a_no_data_marker_leaves_far_pixels_alone(marker):
    image = CAMERA[:40, :40].astype(np.float32) / 255
    expected = bilateral_sum(image, 2, 0.1)
    image[0, 0] = marker
    np.testing.assert_allclose(nd.bilateral(image, 2, 0.1)[7:], expected[7:], rtol=1e-6)


@pytest.mark.parametrize("marker", [np.finfo(float).min, 1e300])
@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize(("sigma", "tol"), [(1, 0), (8, 1e-3)])
def test_a_marker_in_double_precision_leaves_far_pixels_alone(marker, guided, sigma, tol):
    image = CAMERA[:70, :40] / 255
    marked = image.copy()
    marked[0, 0] = marker
    result = nd.bilateral(
        image if guided else marked, sigma, 0.1, guide=marked if guided else None, tol=tol
    )
    expected = bilateral_sum(image, sigma, 0.1)
    np.testing.assert_allclose(result[25:], expected[25:], rtol=0, atol=8 * tol + 1e-14)


def test_hot_pixels_in_sixteen_bits():
    image = CAMERA.astype(np.uint16) * 8
    image[::37, ::41] = 65535
    exact = nd.bilateral(image, 9, 200, tol=0)
    assert np.abs(nd.bilateral(image, 9, 200).astype(int) - exact).max() <= 2


def test_agrees_with_opencv_away_from_the_border():
    image = CAMERA.astype(np.float32)
    # At six sigma the corners that OpenCV's round window lacks weigh nothing.
    ours = nd.bilateral(image, 2, 25, truncate=6, tol=0)
    assert np.abs(ours - cv2.bilateralFilter(image, 25, 25, 2))[12:-12, 12:-12].max() < 0.01


@pytest.mark.parametrize(
    "dtype", ["u1", "i1", "u2", ">u2", "i2", "i4", "u4", "i8", "f2", "f4", "f8"]
)
def test_the_result_has_the_images_dtype(dtype):
    result = nd.bilateral(np.array([0, 10], dtype), 1e3, 10)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, [3.775, 6.225] if "f" in dtype else [4, 6], atol=3e-3)


@pytest.mark.parametrize(
    ("dtype", "offset", "scale"),
    [
        ("i2", -32768, 1),
        ("u8", 2**64 - 11, 1),
        ("i8", -(2**63), 1),
        ("f4", 0, 3e37),
        ("f4", 0, 1e-38),
        ("f8", 0, 1e307),
    ],
)
def test_the_ends_of_each_dtype(dtype, offset, scale):
    result = nd.bilateral(np.array([offset, offset + 10 * scale], dtype), 1e3, 10 * scale)
    moved = [(value - offset) / scale for value in result.tolist()]
    np.testing.assert_allclose(moved, [3.775, 6.225] if "f" in dtype else [4, 6], atol=1e-3)


def test_the_window_grows_with_sigma():
    out = nd.bilateral(np.eye(41)[20], 3, 1e9, tol=0)
    assert out[26] / out[20] == pytest.approx(0.1353, abs=1e-4)


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("guide", [None, CAMERA[:20, :30]])
def test_channels_and_alpha(axis, guide):
    planes = np.random.default_rng(0).integers(0, 256, (4, 20, 30), np.uint8)
    each = [nd.bilateral(plane, 2, 40, guide=guide) for plane in planes]

    def filtered(channels, **options):
        image = np.moveaxis(channels, 0, axis)
        return np.moveaxis(
            nd.bilateral(image, 2, 40, guide=guide, channel_axis=axis, **options), axis, 0
        )

    np.testing.assert_array_equal(filtered(planes[:3]), each[:3])
    np.testing.assert_array_equal(filtered(planes), [*each[:3], planes[3]])
    np.testing.assert_array_equal(filtered(planes, alpha=False), each)
    np.testing.assert_array_equal(filtered(planes[:2], alpha=True), [each[0], planes[1]])


@pytest.mark.parametrize("sigma", [2, 9])
def test_bits_do_not_depend_on_threads(sigma):
    image = skimage.data.camera().astype(np.float32)
    np.testing.assert_array_equal(*(nd.bilateral(image, sigma, 25, threads=n) for n in (1, 3)))


@pytest.mark.parametrize(
    ("image", "options", "words"),
    [
        ([1, np.nan], {}, r"nan at index \(1,\).*mask"),
        (np.ones((2, 2, 2, 3)), {}, "channel_axis"),
        (np.ones((0, 3)), {}, "empty"),
        (np.ones((4, 3)), {"channel_axis": 2}, "at most 1"),
        (np.ones((4, 3)), {"guide": np.ones((3, 4))}, "guide has shape"),
        (np.ones((4, 3)), {"tol": -1}, "tol must be at least 0"),
    ],
)
def test_bad_arguments(image, options, words):
    with pytest.raises(ValueError, match=words):
        nd.bilateral(image, 1, 1, **options)
