"""NIfTI files, with nibabel as their writer and second reader."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import nldiff as nd
from filtering import close, defining_sum, noise, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIZES = np.array([0.8, 1.0, 2.5])
TURN = np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, -1]])
AFFINE = nib.affines.from_matvec(TURN * SIZES, [10, -20, 30])


def save(name, data, affine=AFFINE, kind=nib.Nifti1Image, order="<", **fields):
    header = kind.header_class(endianness=order)
    image = kind(data, affine, header, dtype=data.dtype)
    image.header.set_xyzt_units("mm", "msec")
    for field, value in fields.items():
        image.header[field] = value
    image.to_filename(name)


def stored(name):
    return np.asarray(nib.load(name).dataobj.get_unscaled())


def unpacked(name):
    data = Path(name).read_bytes()
    return gzip.decompress(data) if name.endswith(".gz") else data


def patch(name, **fields):
    data = Path(name).read_bytes()
    header = nib.Nifti1Header(data[:348], check=False)
    for field, value in fields.items():
        header[field] = value
    Path(name).write_bytes(header.binaryblock + data[348:])


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize(
    ("dtype", "source", "target"),
    [("u1", "a.nii", "b.nii.gz"), ("i2", "a.nii.gz", "b.nii"), ("f4", "a.nii.gz", "b.nii.gz")],
)
def test_the_header_and_its_extensions_are_kept_byte_for_byte(dtype, source, target, kind, order):
    volume = noise((5, 6, 4), dtype)
    image = kind(volume, AFFINE, kind.header_class(endianness=order), dtype=dtype)
    image.set_qform(np.diag([*SIZES, 1]), "scanner")
    image.set_sform(AFFINE, "mni")
    image.header["descrip"] = "Größe".encode()
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"echo time 30 ms"))
    image.to_filename(source)
    run(source, target)
    assert unpacked(target)[: -volume.nbytes] == unpacked(source)[: -volume.nbytes]
    assert nib.load(target).header.extensions[0].get_content() == b"echo time 30 ms"
    close(stored(target), defining_sum(volume))
    np.testing.assert_array_equal(nd.read_field(source), volume, strict=True)


@pytest.mark.parametrize("slope", [0.25, -2.0])
def test_scaled_integers_are_filtered_in_their_real_values(slope):
    save("a.nii", noise((5, 6, 4), "i2"), scl_slope=slope, scl_inter=-1024)
    real = nib.load("a.nii").get_fdata()
    np.testing.assert_array_equal(nd.read_field("a.nii"), real)
    run("a.nii", "b.nii")
    run("a.nii", "b.npy")
    run("a.nii", "c.nii", "--guide", "a.nii")
    result = nib.load("b.nii")
    assert (result.dataobj.slope, result.dataobj.inter) == (slope, -1024)
    assert result.get_data_dtype() == np.int16
    for found in result.get_fdata(), np.load("b.npy"), nib.load("c.nii").get_fdata():
        np.testing.assert_allclose(found, defining_sum(real), rtol=0, atol=0.51 * abs(slope))


@pytest.mark.parametrize("form", ["sform", "qform", "pixdim"])
def test_thick_slices_count_as_thick(form, capsys):
    volume = noise((5, 6, 4), "f4")
    save("a.nii", volume)
    patch("a.nii", sform_code=2 * (form == "sform"), qform_code=int(form == "qform"))
    run("a.nii", "b.nii", "--physical")
    close(stored("b.nii"), defining_sum(volume, SIZES))
    assert "0.8 × 1 × 2.5 mm" in capsys.readouterr().out
    run("a.nii", "c.nii")
    assert "see --physical" in capsys.readouterr().out


def test_a_length_in_the_wrong_units_is_noticed():
    save("a.nii", noise((5, 6, 4)))
    with pytest.warns(UserWarning, match="reaches 0.006 mm and a pixel measures 0.8 mm"):
        run("a.nii", "b.nii", "--physical", "--sigma-spatial", 0.002)


def test_a_doubtful_voxel_size_is_named():
    volume = noise((5, 6, 4), "f4")
    save("a.nii", volume)
    patch("a.nii", pixdim=1)
    with pytest.warns(UserWarning, match="at odds with its sform"):
        run("a.nii", "b.nii", "--physical")
    close(stored("b.nii"), defining_sum(volume, SIZES))
    patch("a.nii", sform_code=0, qform_code=0, pixdim=[1, 1, 1, 0, 1, 1, 1, 1])
    with pytest.raises(ValueError, match="size of a pixel along axis 2"):
        run("a.nii", "c.nii", "--physical")
    save("a.nii", volume, nib.affines.from_matvec([[1, 0, 0], [0, 1, 0.5], [0, 0, 2]]))
    with pytest.warns(UserWarning, match="sheared"):
        run("a.nii", "c.nii", "--physical")


@pytest.mark.parametrize("flags", [[], ["--each-frame"]])
@pytest.mark.parametrize("shape", [(5, 6, 4, 3), (5, 6, 1, 3), (5, 6, 4, 1, 3), (5, 6, 4, 2, 2)])
def test_each_volume_of_a_series_is_filtered_by_itself(shape, flags):
    series = noise(shape, "f4")
    known = noise(shape[:3]) > 20
    save("a.nii", series)
    save("mask.nii.gz", known.astype("u1")[..., None])
    run("a.nii", "b.nii", "--physical", "--mask", "mask.nii.gz", *flags)
    result = stored("b.nii")
    for frame in np.ndindex(shape[3:]):
        close(result[..., *frame], defining_sum(series[..., *frame], SIZES, known=known))


def test_each_volume_may_have_a_guide_of_its_own():
    series, guides = noise((2, 4, 5, 3, 2), "f4")
    save("a.nii", series)
    save("guide.nii", guides)
    run("a.nii", "b.nii", "--guide", "guide.nii")
    close(stored("b.nii")[..., 1], defining_sum(series[..., 1], guide=guides[..., 1]))


@pytest.mark.parametrize("letters", ["RGB", "RGBA"])
def test_colours_are_channels(letters):
    colours = noise((5, 6, 4, len(letters)))
    save("a.nii", colours.view([(letter, "u1") for letter in letters])[..., 0])
    np.testing.assert_array_equal(nd.read_field("a.nii", channel="green"), colours[..., 1])
    run("a.nii", "b.nii.gz")
    for k, letter in enumerate(letters):
        plane = colours[..., k]
        close(stored("b.nii.gz")[letter], plane if letter == "A" else defining_sum(plane))


def test_what_is_not_finite_is_a_gap():
    volume = noise((5, 6, 4), "f4")
    volume[0], volume[1] = np.nan, -np.inf
    save("a.nii", volume)
    run("a.nii", "b.nii")
    close(stored("b.nii"), defining_sum(volume, known=np.isfinite(volume)))


def test_a_mask_that_is_turned_otherwise_is_noticed():
    save("a.nii", noise((5, 6, 4)))
    nib.load("a.nii").slicer[::-1].to_filename("mask.nii")
    with pytest.warns(UserWarning, match="lies elsewhere or is turned"):
        run("a.nii", "b.nii", "--mask", "mask.nii")


def test_an_offset_left_at_zero_is_read():
    save("a.nii", noise((5, 6, 4)))
    patch("a.nii", vox_offset=0)
    np.testing.assert_array_equal(nd.read_field("a.nii"), noise((5, 6, 4)))


def test_what_cannot_be_filtered_or_kept_is_refused():
    volume = noise((5, 6, 4))
    save("a.nii", volume)
    save("complex.nii", volume.astype("c8"))
    save("labels.nii", volume, intent_code=1002)
    save("matrix.nii", volume, kind=nib.Nifti2Image, intent_code=3001)
    save("pair.hdr", volume, kind=nib.Nifti1Pair)
    np.save("a.npy", volume)
    Path("slice").write_bytes(bytes(128) + b"DICM")
    for source, target, cause in [
        ("slice", "b.nii", "DICOM.*convert it to NIfTI"),
        ("complex.nii", "b.nii", "complex64"),
        ("labels.nii", "b.nii", "labels"),
        ("matrix.nii", "b.nii", "CIFTI"),
        ("pair.hdr", "b.nii", "pair of files"),
        ("a.nii", "b.tif", "affine"),
        ("a.npy", "b.nii", "position"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run(source, target)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_file_cut_short_is_refused(name):
    save(name, noise((5, 6, 4)))
    data = Path(name).read_bytes()
    for length in range(len(data) - 1, 0, -7):
        Path(name).write_bytes(data[:length])
        with pytest.raises(ValueError, match=name):
            nd.read_field(name)


def test_a_wrong_checksum_is_noticed():
    save("a.nii", noise((5, 6, 4)))
    data = bytearray(gzip.compress(unpacked("a.nii"), 0))
    data[-20] ^= 1
    Path("a.nii.gz").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        nd.read_field("a.nii.gz")


def test_a_declared_size_is_refused_before_it_is_decoded():
    save("a.nii", noise((5, 6, 4)))
    patch("a.nii", dim=[3, 30000, 30000, 30000, 1, 1, 1, 1])
    Path("a.nii.gz").write_bytes(gzip.compress(unpacked("a.nii")))
    for name in ("a.nii", "a.nii.gz"):
        with pytest.raises(nd.MemoryLimitError, match=r"\(30000, 30000, 30000\) needs about"):
            nd.read_field(name)
