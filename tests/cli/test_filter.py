import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from filtering import close, defining_sum, noise, run


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("target", ["b.png", "b.tif"])
def test_16_bit_colour_keeps_its_depth_and_alpha(target):
    pixels = noise((6, 7, 4), "u2", base=40000)
    cv2.imwrite("a.png", pixels[..., [2, 1, 0, 3]])
    run("a.png", target)
    if target == "b.tif":
        result = tifffile.imread(target)
    else:
        result = cv2.imread(target, cv2.IMREAD_UNCHANGED)[..., [2, 1, 0, 3]]
    assert result.dtype == np.uint16
    assert np.array_equal(result[..., 3], pixels[..., 3])
    for k in range(3):
        close(result[..., k], defining_sum(pixels[..., k]))


@pytest.mark.parametrize("target", ["b.png", "b.jpg", "b.tif"])
@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif"])
def test_orientation_profile_and_resolution_are_kept(source, target):
    exif = Image.Exif()
    exif[274] = 6
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    picture = Image.fromarray(noise((6, 9))).convert("RGB")
    picture.save(source, exif=exif, dpi=(300, 150), icc_profile=profile)
    run(source, target, "--spacing", 1, 2)
    with Image.open(source) as before, Image.open(target) as after:
        assert after.getexif()[274] == 6
        assert after.info["icc_profile"] == profile
        assert tuple(map(float, after.info["dpi"])) == pytest.approx((300, 150), rel=1e-3)
        shown = [np.asarray(ImageOps.exif_transpose(image))[..., 0] for image in (before, after)]
    expected = defining_sum(shown[0], np.array([1, 2]))
    np.testing.assert_allclose(shown[1], expected, atol=6 if target == "b.jpg" else 0.51)


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4"])
@pytest.mark.parametrize("shape", [(3, 10, 11), (3, 3, 3)])
def test_a_grey_stack_is_a_volume(dtype, shape):
    volume = noise(shape, dtype)
    tifffile.imwrite("a.tif", volume, photometric="minisblack")
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert len(file.pages) == 3
        assert file.asarray().dtype == dtype
        close(file.asarray(), defining_sum(volume))


@pytest.mark.parametrize(("kind", "size"), [("imagej", "spacing"), ("ome", "PhysicalSizeZ")])
def test_a_hyperstack_keeps_its_axes_and_calibration(kind, size):
    stack = noise((3, 2, 5, 6), "u2")
    tifffile.imwrite("a.tif", stack, metadata={"axes": "ZCYX", size: 2.5}, **{kind: True})
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert file.series[0].axes == "ZCYX"
        assert f"{size}=2.5" in file.pages[0].description.replace('"', "")
        close(file.asarray()[:, 1], defining_sum(stack[:, 1]))


def test_three_planes_marked_as_colour_need_a_word():
    planes = noise((3, 5, 6))
    tifffile.imwrite("a.tif", planes, photometric="rgb", planarconfig="separate")
    with pytest.raises(ValueError, match="--channel-axis"):
        run("a.tif", "b.tif")
    run("a.tif", "b.tif", "--channel-axis", "none")
    close(tifffile.imread("b.tif"), defining_sum(planes))
    run("a.tif", "c.png", "--channel-axis", "first")
    close(cv2.imread("c.png")[..., 1], defining_sum(planes[1]))


def test_a_maps_missing_data_stays_out_and_stays_marked():
    heights = noise((5, 6), "i2")
    heights[2, 3] = -1
    tags = [(42113, "s", 0, "-1"), (33550, "d", 3, (30.0, 30.0, 0.0))]
    tifffile.imwrite("a.tif", heights, extratags=tags)
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert [file.pages[0].tags[tag[0]].value for tag in tags] == ["-1", (30, 30, 0)]
        close(file.asarray(), defining_sum(heights, known=heights != -1))


def test_guide_mask_and_truncate():
    image, guide = noise((2, 6, 7), "f8")
    known = guide > 20
    np.save("a.npy", image)
    np.save("guide.npy", guide)
    Image.fromarray(known).save("mask.png")
    run("a.npy", "b.npy", "--guide", "guide.npy", "--mask", "mask.png", "--truncate", 1)
    close(np.load("b.npy"), defining_sum(image, guide=guide, known=known, truncate=1))


@pytest.mark.parametrize(
    ("pixels", "target", "cause"),
    [
        (noise((4, 5), "u2"), "b.jpg", "JPEG does not hold uint16"),
        (noise((4, 5), "f4"), "b.png", "PNG does not hold float32"),
        (noise((4, 5, 3)), "b.png", "3 axes"),
        (noise((2, 2, 2, 2)), "b.npy", "4 spatial axes"),
        (noise((4, 5)) > 9, "b.npy", "1-bit"),
        (noise((4, 5)), "b.gif", "end the name"),
    ],
)
def test_a_loss_is_refused(tmp_path, pixels, target, cause):
    np.save("a.npy", pixels)
    with pytest.raises(ValueError, match=cause):
        run("a.npy", target)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]


def test_nothing_is_overwritten_unasked():
    np.save("a.npy", noise(9))
    with pytest.raises(ValueError, match="--overwrite"):
        run("a.npy", "a.npy")
    assert np.array_equal(np.load("a.npy"), noise(9))
    run("a.npy", "a.npy", "--overwrite")
    close(np.load("a.npy"), defining_sum(noise(9)))


@pytest.mark.parametrize("channels", [3, 4])
def test_joint_weighs_all_colours_alike_and_leaves_alpha_out(channels):
    pixels = noise((6, 7, channels))
    Image.fromarray(pixels).save("a.png")
    run("a.png", "b.png", "--joint")
    result = np.asarray(Image.open("b.png"))
    for k in range(3):
        close(result[..., k], defining_sum(pixels[..., k], guide=pixels[..., :3]))
    assert np.array_equal(result[..., 3:], pixels[..., 3:])


def test_joint_goes_frame_by_frame_through_four_channels():
    film = noise((2, 4, 5, 6), "f4")
    tifffile.imwrite("a.tif", film, imagej=True, metadata={"axes": "TCYX"})
    run("a.tif", "b.tif", "--joint", "--each-frame")
    for t, c in np.ndindex(2, 4):
        expected = defining_sum(film[t, c], guide=np.moveaxis(film[t], 0, -1))
        close(tifffile.imread("b.tif")[t, c], expected)


@pytest.mark.parametrize("guide", ["guide.png", "guide.tif", "guide.npy"])
@pytest.mark.parametrize("shape", [(6, 7), (6, 7, 2)])
def test_a_guide_may_have_colours_with_joint(guide, shape):
    image, colours = noise(shape, "f4"), noise((6, 7, 4))
    Image.fromarray(colours).save("guide.png")
    planes = np.moveaxis(colours[..., :3], -1, 0)
    tifffile.imwrite("guide.tif", planes, imagej=True, metadata={"axes": "CYX"})
    np.save("guide.npy", colours[..., :3])
    np.save("a.npy", image)
    flags = ["--guide", guide, "--channel-axis", "last" if len(shape) == 3 else "none"]
    with pytest.raises(ValueError, match="--joint"):
        run("a.npy", "b.npy", *flags)
    run("a.npy", "b.npy", "--joint", *flags)
    expected = defining_sum(np.atleast_3d(image)[..., -1], guide=colours[..., :3])
    close(np.atleast_3d(np.load("b.npy"))[..., -1], expected)


@pytest.mark.parametrize("guided", [False, True])
def test_joint_keeps_each_bands_gaps(guided):
    bands, guide = noise((2, 2, 5, 6), "f4")
    bands[0, 1, 2] = bands[1, 3, 4] = np.nan
    np.save("a.npy", bands)
    np.save("guide.npy", guide)
    flags = ["--guide", "guide.npy"] if guided else []
    run("a.npy", "b.npy", "--joint", "--channel-axis", "first", *flags)
    complete = ~np.isnan(bands).any(axis=0)
    for band, result in zip(bands, np.load("b.npy"), strict=True):
        if guided:
            expected = defining_sum(band, guide=np.moveaxis(guide, 0, -1), known=~np.isnan(band))
        else:
            together = defining_sum(band, guide=np.moveaxis(bands, 0, -1), known=complete)
            expected = np.where(complete, together, defining_sum(band, known=~np.isnan(band)))
        close(result, expected)


def test_joint_without_channels_is_noticed():
    np.save("a.npy", noise((4, 5, 3)))
    with pytest.warns(UserWarning, match="--channel-axis"):
        run("a.npy", "b.npy", "--joint")
