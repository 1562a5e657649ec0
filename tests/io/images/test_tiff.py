"""Stacks, time series and their calibration, with tifffile as their writer and second reader."""

import json
import struct
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

import nldiff as nd
from filtering import close, defining_sum, noise, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DIALECTS = [{"imagej": True}, {"ome": True}, {}]


def save(name, array, axes, notes=(), **options):
    options = {"photometric": "minisblack", "metadata": {"axes": axes, **dict(notes)}} | options
    tifffile.imwrite(name, array, **options)


def save_pages(name, pages, options):
    with tifffile.TiffWriter(name) as file:
        for page, own in zip(pages, options, strict=True):
            file.write(page, **{"metadata": None} | own)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_time_is_filtered_as_space_only_with_a_warning(dialect):
    film = np.array([100, 120, 100], "u1")[:, None, None] * np.ones((4, 5), "u1")
    save("a.tif", film, "TYX", **dialect)
    with pytest.warns(UserWarning, match="3 frames.*--each-frame"):
        run("a.tif", "b.tif")
    close(tifffile.imread("b.tif"), defining_sum(film))
    run("a.tif", "c.tif", "--each-frame")
    np.testing.assert_array_equal(tifffile.imread("c.tif"), film)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("flags", [[], ["--each-frame"]])
def test_each_volume_of_a_film_is_filtered_by_itself(dialect, flags):
    film = noise((2, 3, 2, 4, 5), "u2")
    save("a.tif", film, "TZCYX", **dialect)
    run("a.tif", "b.tif", "--spacing", 2, 1, 1, *flags)
    with tifffile.TiffFile("b.tif") as file:
        assert file.series[0].axes == "TZCYX"
        for t, c in np.ndindex(2, 2):
            close(file.asarray()[t, :, c], defining_sum(film[t, :, c], np.array([2, 1, 1])))


@pytest.mark.parametrize("shape", [(2, 5, 6), (2, 3, 5, 6)])
def test_frames_lie_along_the_first_axis_where_none_is_named(shape):
    film = noise(shape, "f4")
    np.save("a.npy", film)
    run("a.npy", "b.tif", "--each-frame")
    close(tifffile.imread("b.tif"), [defining_sum(frame) for frame in film])


def test_a_single_frame_is_not_cut_into_rows():
    np.save("a.npy", noise((5, 6)))
    with pytest.warns(UserWarning, match="single frame"):
        run("a.npy", "b.npy", "--each-frame")
    close(np.load("b.npy"), defining_sum(noise((5, 6))))


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("unit", [b"\\u00B5m", "µm".encode(), "µm".encode("latin1"), b"micron"])
def test_imagej_keeps_all_it_says(unit, byteorder, capsys):
    film = noise((2, 3, 4, 5), "u2")
    notes = {"unit": "#" * len(unit), "spacing": 2500, "zunit": "nm", "tunit": "min"}
    notes |= {"finterval": 5, "cf": 0, "c0": -3, "c1": 0.5, "vunit": "photons", "xorigin": 2}
    notes |= {"Labels": [f"plane µ{k}" for k in range(6)], "Info": "Zoë", "Ranges": (0.0, 90.0)}
    save("a.tif", film, "TZYX", notes, imagej=True, resolution=(2, 1), byteorder=byteorder)
    Path("a.tif").write_bytes(
        Path("a.tif").read_bytes().replace(b"=" + b"#" * len(unit), b"=" + unit)
    )
    run("a.tif", "b.tif", "--physical")
    assert "2.5 × 1 × 0.5 µm" in capsys.readouterr().out
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert after.imagej_metadata == before.imagej_metadata
        assert after.imagej_metadata["tunit"] == "min"
        assert after.pages[0].resolution == (2, 1)
        # ImageJ reads all planes from the offset of the first.
        assert after.series[0].dataoffset is not None
        close(after.asarray()[1], defining_sum(film[1], np.array([2.5, 1, 0.5])))


def test_time_has_no_size_in_space():
    save("a.tif", noise((2, 4, 5)), "TYX", {"unit": "um"}, imagej=True)
    with pytest.warns(UserWarning, match="frames"), pytest.raises(ValueError, match="--each-frame"):
        run("a.tif", "b.tif", "--physical")
    np.save("a.npy", noise((4, 5)))
    with pytest.raises(
        ValueError, match="does not give the size of a pixel; give it with --spacing"
    ):
        run("a.npy", "b.npy", "--physical")


def test_the_size_of_a_pixel_turns_with_the_image():
    image = noise((5, 6), "f4")
    turned = [(274, "H", 1, 6, False)]
    save("a.tif", image, "YX", resolution=(2, 0.5), resolutionunit="centimeter", extratags=turned)
    run("a.tif", "b.tif", "--physical")
    close(tifffile.imread("b.tif"), defining_sum(image, np.array([2, 0.5])))


def test_a_tint_is_kept_and_a_palette_of_classes_is_refused():
    green = np.outer([0, 256, 0], np.arange(256)).astype("u2")
    tifffile.imwrite("a.tif", noise((5, 6)), imagej=True, colormap=green)
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        np.testing.assert_array_equal(file.pages[0].colormap, green)
        close(file.asarray(), defining_sum(noise((5, 6))))
    tifffile.imwrite("a.tif", noise((5, 6)), imagej=True, colormap=500 * noise((3, 256), "u2"))
    with pytest.raises(ValueError, match="palette"):
        run("a.tif", "c.tif")


def ome_without_storage(name):
    with tifffile.TiffFile(name) as file:
        root = ElementTree.fromstring(file.ome_metadata)
    kept = (node for node in root.iterfind(".//*") if not node.tag.endswith(("TiffData", "UUID")))
    return [(node.tag, node.attrib, node.text) for node in kept]


@pytest.mark.parametrize("axes", ["TCZYX", "ZTCYX", "CZTYX"])
def test_ome_keeps_all_it_says(axes):
    film = noise((2, 2, 2, 4, 5), "u2")
    notes = {"PhysicalSizeX": 0.5, "PhysicalSizeXUnit": "µm", "PhysicalSizeY": 1.0}
    notes |= {"PhysicalSizeZ": 2500, "PhysicalSizeZUnit": "nm", "Name": "Zoë's cells"}
    notes |= {"TimeIncrement": 5, "TimeIncrementUnit": "min", "Plane": {"DeltaT": [*range(8)]}}
    notes |= {"Channel": {"Name": ["DAPI", "α-tubulin"]}}
    save("a.ome.tif", film, axes, notes)
    run("a.ome.tif", "b.ome.tif", "--physical")
    assert ome_without_storage("b.ome.tif") == ome_without_storage("a.ome.tif")
    assert 'Unit="µm"'.encode() in Path("b.ome.tif").read_bytes()
    volume = tuple(1 if letter in "TC" else slice(None) for letter in axes)
    expected = defining_sum(film[volume], np.array([2.5, 1, 0.5]))
    close(tifffile.imread("b.ome.tif")[volume], expected)


def test_the_positions_of_an_ome_file_stay_apart():
    volumes = noise((2, 3, 4, 5), "u2")
    with tifffile.TiffWriter("a.ome.tif") as file:
        for volume, name in zip(volumes, ["well A", "well B"], strict=True):
            notes = {"axes": "ZYX", "Name": name}
            file.write(volume, photometric="minisblack", metadata=notes, subifds=1)
            file.write(volume[:, ::2, ::2], photometric="minisblack", subfiletype=1)
    run("a.ome.tif", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as file:
        assert [series.name for series in file.series] == ["well A", "well B"]
        close(file.series[1].asarray(), defining_sum(volumes[1]))


def test_an_ome_set_of_files_becomes_one_file():
    planes = noise((2, 4, 5))
    places = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z, plane in enumerate(planes):
        xml = (
            f'<OME UUID="urn:uuid:{z}"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" '
            f'SizeX="5" SizeY="4" SizeZ="2" SizeC="1" SizeT="1">{places}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"{z}.ome.tif", plane, description=xml, metadata=None)
    run("1.ome.tif", "b.ome.tif")
    close(tifffile.imread("b.ome.tif"), defining_sum(planes))


def save_as_micro_manager(name, film):
    """A film of (time, position, rows, columns), with the index of its planes in the header."""
    frames, positions, height, width = film.shape
    summary = {"MicroManagerVersion": "2", "Frames": frames, "Positions": positions}
    summary = json.dumps(summary).encode()
    image = (
        f'<Image><Pixels DimensionOrder="XYCZT" Type="uint8" SizeX="{width}" SizeY="{height}" '
        f'SizeZ="1" SizeC="1" SizeT="{frames}" PhysicalSizeX="0.5" PhysicalSizeY="1"/></Image>'
    )
    xml, notes = f"<OME>{image * positions}</OME>\0".encode(), b'{"a": 1}\0'
    start = 40 + len(summary)
    body, index = xml + notes, b""
    # Each plane lies 162 bytes after the start of its directory.
    for t, r in np.ndindex(frames, positions):
        at, is_last = start + len(body), (t + 1, r + 1) == (frames, positions)
        tags = [(256, 4, 1, width), (257, 4, 1, height), (258, 3, 1, 8), (262, 3, 1, 1)]
        tags += [(270, 2, len(xml), start), (273, 4, 1, at + 162), (279, 4, 1, height * width)]
        tags += [(51123, 2, len(notes), start + len(xml))]
        entries = b"".join(struct.pack("<HHII", *tag) for tag in tags)
        following = struct.pack("<I", 0 if is_last else at + 162 + height * width)
        body += (struct.pack("<H", len(tags)) + entries + following).ljust(162, b"\0")
        body += film[t, r].tobytes()
        index += struct.pack("<5I", 0, 0, t, r, at)
    fields = start + len(xml + notes), 54773648, start + len(body), 0, 0, 0, 0, 2355492
    header = b"II*\0" + struct.pack("<9I", *fields, len(summary))
    index = struct.pack("<II", 3453623, frames * positions) + index
    Path(name).write_bytes(header + summary + body + index)


def test_micro_managers_positions_keep_their_planes_and_their_scale():
    film = noise((3, 2, 4, 5))
    save_as_micro_manager("a_MMStack.ome.tif", film)
    run("a_MMStack.ome.tif", "b.ome.tif", "--physical")
    assert ome_without_storage("b.ome.tif") == ome_without_storage("a_MMStack.ome.tif")
    for t, r in np.ndindex(3, 2):
        close(
            tifffile.imread("b.ome.tif", series=r)[t], defining_sum(film[t, r], np.array([1, 0.5]))
        )


def test_each_page_keeps_its_notes_in_their_own_encoding():
    texts = ["5 µm".encode(), "7 µm".encode("latin1")]
    scale = (34682, "s", 0, b"[Scan]\r\nPixelWidth=2e-9\r\n", True)
    options = [{"description": t, "extratags": [(285, "s", 0, t, True), scale]} for t in texts]
    save_pages("a.tif", noise((2, 4, 5)), options)
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert [page.description for page in file.pages] == ["5 µm", "7 µm"]
        assert [page.tags["PageName"].value for page in file.pages] == ["5 µm", "7 µm"]
        assert file.fei_metadata["Scan"]["PixelWidth"] == 2e-9
        close(file.asarray(), defining_sum(noise((2, 4, 5))))


def test_the_notes_of_tifffile_are_kept():
    save("a.tif", noise((2, 4, 5)), "CYX", {"dose": "3 µGy"}, planarconfig="separate")
    run("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert file.shaped_metadata[0] == {"shape": [2, 4, 5], "axes": "CYX", "dose": "3 µGy"}
        close(file.asarray()[1], defining_sum(noise((2, 4, 5))[1]))


def test_a_vendors_notes_are_not_dropped_in_silence():
    save_pages(
        "a.tif", noise((2, 4, 5)), [{"software": "SI.", "description": "frameNumbers = 1"}] * 2
    )
    with pytest.warns(UserWarning, match="SCANIMAGE"):
        run("a.tif", "b.tif")
    close(tifffile.imread("b.tif"), defining_sum(noise((2, 4, 5))))


@pytest.mark.parametrize(
    "options",
    [
        [{}, {"compression": "zlib"}] * 2,
        [{"compression": "lzw"} if k == 3 else {} for k in range(10)],
        [{"tile": (16, 16)}, {}, {"rowsperstrip": 1}],
        [{"metadata": {}}, {}, {"metadata": {}, "compression": "zlib"}],
        [{"description": "ImageJ=1.54\nimages=3\nslices=3\n", "compression": "lzw"}, {}, {}],
    ],
)
def test_pages_stay_in_order_however_each_is_stored(options):
    pages = noise((len(options), 4, 5), "u2")
    save_pages("a.tif", pages, options)
    np.testing.assert_array_equal(nd.read_field("a.tif"), pages, strict=True)
    run("a.tif", "b.tif")
    close(tifffile.imread("b.tif"), defining_sum(pages))


@pytest.mark.parametrize("first", [{}, {"metadata": {}}, {"description": "ImageJ=1.54\n"}])
def test_a_smaller_page_is_refused_unless_it_is_marked_as_an_overview(first):
    pages = [noise((64, 64)), noise((32, 32))]
    save_pages("a.tif", pages, [first, {}])
    with pytest.raises(ValueError, match="differ in size"):
        nd.read_field("a.tif")
    save_pages("a.tif", pages, [first, {"subfiletype": 1}])
    np.testing.assert_array_equal(nd.read_field("a.tif"), pages[0], strict=True)


def test_one_odd_page_among_many_is_refused():
    pages = [noise((4, 5), "i2" if k == 3 else "u2") for k in range(10)]
    save_pages("a.tif", pages, [{}] * 10)
    with pytest.raises(ValueError, match="differ in size or type"):
        nd.read_field("a.tif")


def test_pages_beyond_the_description_are_not_passed_over():
    description = {"description": "ImageJ=1.54\nimages=2\nslices=2\n"}
    save_pages("a.tif", noise((3, 4, 5)), [description, {}, {}])
    with pytest.raises(ValueError, match="3 pages, but its description counts 2"):
        nd.read_field("a.tif")


def test_a_files_name_is_not_taken_for_damage():
    tifffile.imwrite("missing series.tif", noise((4, 5)), extratags=[(42113, "s", 0, "-9999")])
    np.testing.assert_array_equal(nd.read_field("missing series.tif"), noise((4, 5)))


def test_a_single_row_stays_one():
    tifffile.imwrite("a.tif", noise(9))
    run("a.tif", "b.tif")
    close(tifffile.imread("b.tif"), defining_sum(noise(9)))
