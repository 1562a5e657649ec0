import os

import netCDF4
import numpy as np
import pytest

from nldiff.grid import Grid
from nldiff.io.results import classic
from nldiff.io.results.netcdf import ResultFile, read_last_field, result_contents, result_layout
from nldiff.io.results.store import Store

GRID = Grid((5, 3))
FRAMES = np.arange(45.0).reshape(3, 5, 3)
CONTENTS = result_contents(GRID, {None: False})


def start(path, grid=GRID):
    layout = result_layout(grid, FRAMES.dtype, {"case": "# ñ"}, CONTENTS, checkpoints=True)
    store = Store.draft(path, layout, grid, {})
    store.publish()
    return store


def test_a_power_cut_at_any_write_leaves_whole_frames(tmp_path, monkeypatch):
    """Of the writes since the last sync, any one may be the only one to reach the disk."""
    path, copy = tmp_path / "result.nc", tmp_path / "copy.nc"
    events = []
    with start(path) as store, monkeypatch.context() as patch:
        synced = path.read_bytes()
        patch.setattr(os, "pwrite", lambda _, data, at: events.append((at, data)) or len(data))
        patch.setattr(os, "fsync", lambda _: events.append("sync"))
        for index, frame in enumerate(FRAMES):
            store.append(index, [frame], {"index": index})
            assert events[-1] == "sync"

    def written(contents, at, data):
        return contents[:at].ljust(at, b"\0") + data + contents[at + len(data) :]

    cached, counts = synced, []
    for event in events:
        if event == "sync":
            synced = cached
            continue
        cached = written(cached, *event)
        copy.write_bytes(written(synced, *event))
        with ResultFile(copy) as result:
            counts.append(len(result))
            np.testing.assert_array_equal(result.times, range(len(result)))
            for index in range(len(result)):
                np.testing.assert_array_equal(result.field()[index], FRAMES[index])
            assert result.checkpoint() == ({"index": len(result) - 1} if len(result) else None)
    assert counts == sorted(counts)
    assert set(counts) == {0, 1, 2, 3}


def test_two_writers_share_a_frame_by_rows(tmp_path):
    path = tmp_path / "result.nc"
    with start(path) as first:
        with Store.join(*first.invitation()) as second:
            second.write_rows(0, 2, [FRAMES[1, 2:]])
        first.write_rows(0, 0, [FRAMES[1, :2]])
        with pytest.raises(ValueError, match="no frame yet"):
            read_last_field(path)
        first.commit(0.5, {})
    np.testing.assert_array_equal(read_last_field(path), FRAMES[1])
    with ResultFile(path) as result:
        np.testing.assert_array_equal(result.field().frame(0, slice(1, 4)), FRAMES[1, 1:4])


def test_a_file_in_use_is_neither_resumed_nor_replaced(tmp_path):
    path = tmp_path / "result.nc"
    with start(path) as store:
        store.append(0.0, [FRAMES[0]], {})
        with ResultFile(path) as result, pytest.raises(ValueError, match="another run"):
            Store.reopen(result)
        layout = result_layout(GRID, FRAMES.dtype, {}, CONTENTS)
        with Store.draft(path, layout, GRID, {}) as other:
            with pytest.raises(ValueError, match="another run"):
                Store.draft(path, layout, GRID, {})
            with pytest.raises(ValueError, match="another run"):
                other.publish()
    np.testing.assert_array_equal(read_last_field(path), FRAMES[0])


def test_a_link_is_followed_and_a_pipe_refused(tmp_path):
    (tmp_path / "link.nc").symlink_to("real.nc")
    start(tmp_path / "link.nc").close()
    assert (tmp_path / "link.nc").is_symlink()
    assert (tmp_path / "real.nc").is_file()
    os.mkfifo(tmp_path / "pipe.nc")
    with pytest.raises(ValueError, match="give the name of a file"):
        start(tmp_path / "pipe.nc")


def test_the_wide_format_can_be_read_and_continued(tmp_path, monkeypatch):
    monkeypatch.setattr(classic, "_NARROW_LIMIT", 100)
    path = tmp_path / "result.nc"
    with start(path) as store:
        store.append(0.0, [FRAMES[0]], {})
    with ResultFile(path) as result, Store.reopen(result) as store:
        store.append(1.0, [FRAMES[1]], {})
    with netCDF4.Dataset(path) as data:
        assert data.data_model == "NETCDF3_64BIT_DATA"
        np.testing.assert_array_equal(data["u"][:], FRAMES[:2])


def test_frames_beyond_4_gib(tmp_path):
    # Only one row of each frame is written, so the file is sparse.
    path, grid = tmp_path / "result.nc", Grid((30_000, 20_000))
    row = np.arange(20_000.0)[None]
    with start(path, grid) as store:
        for index in range(2):
            store.write_rows(index, 29_999, [row + index])
            store.commit(index, {})
    with ResultFile(path) as result:
        np.testing.assert_array_equal(result.field().frame(1, slice(29_999, None)), row + 1)
    path.unlink()
