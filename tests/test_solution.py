import dataclasses
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from fuzzing import examples
from nldiff.grid import Grid
from nldiff.solution import Solution, Stats, load

STATS = Stats(steps=2**40 + 1, evaluations=7, cpu_seconds=0.1, wall_seconds=0.3)


def make(shape=(3, 5), count=2, dtype="f8", masked=True, ends_on_frame=False):
    rng = np.random.default_rng(0)
    fields = rng.normal(size=(count + 1, *shape)).astype(dtype)
    mask = rng.random(shape) < 0.7 if masked else None
    if masked:
        fields[:, ~mask] = np.nan
    last = count - 1 if ends_on_frame and count else count
    return Solution(
        grid=Grid(shape, length=0.7, origin=-1 / 3),
        u=fields[last],
        t=last / 3,
        times=np.arange(count) / 3,
        frames=fields[:count],
        stats=STATS,
        mask=mask,
    )


def assert_same(found, expected):
    assert (found.grid, found.t, found.stats) == (expected.grid, expected.t, expected.stats)
    for name in ("u", "times", "frames", "mask"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)


@examples(60)
@given(
    st.builds(
        make,
        shape=st.lists(st.integers(1, 5), min_size=1, max_size=3).map(tuple),
        count=st.integers(0, 3),
        dtype=st.sampled_from(["f4", "f8"]),
        masked=st.booleans(),
        ends_on_frame=st.booleans(),
    )
)
def test_everything_survives_the_file(tmp_path_factory, solution):
    path = tmp_path_factory.mktemp("saved") / "result.nc"
    solution.save(path)
    assert_same(load(path), solution)
    assert os.listdir(path.parent) == ["result.nc"]


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_xarray_opens_the_file_as_it_is(tmp_path, engine):
    solution = make()
    solution.save(tmp_path / "result.nc")
    with xarray.open_dataset(tmp_path / "result.nc", engine=engine) as data:
        assert data.u.dims == ("time", "x", "y")
        np.testing.assert_array_equal(data.u, solution.frames)
        np.testing.assert_allclose(data.y, -1 / 3 + 0.14 * (np.arange(5) + 0.5))
        assert data.mask.dtype == bool
        xarray.testing.assert_equal(data, solution.to_xarray())


def test_a_copy_by_xarray_loads_too(tmp_path):
    make().to_xarray().to_netcdf(tmp_path / "copy.nc")
    assert_same(load(tmp_path / "copy.nc"), make())


def test_format_1_still_opens():
    solution = load(Path(__file__).parent / "io" / "results" / "data" / "format-1.nc")
    expected = Solution(
        grid=Grid((2, 3), spacing=(0.5, 0.1), origin=(-1, 2)),
        u=np.full((2, 3), 7, np.float32),
        t=0.75,
        times=np.array([0, 0.5]),
        frames=np.arange(12, dtype=np.float32).reshape(2, 2, 3),
        stats=Stats(3, 19, 0.25, 0.5),
        mask=np.array([[True, True, False], [True, True, True]]),
    )
    assert_same(solution, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign_attrs(nldiff_format=3), "format 3.*upgrade nldiff"),
        (lambda data: data.drop_attrs(), "no result of nldiff"),
        (lambda data: data.drop_vars("u"), "no variable 'u'"),
        (lambda data: data.isel(x=slice(1, None)), "x does not match"),
        (lambda data: data.transpose("time", "y", "x"), "u has the dimensions"),
    ],
)
def test_files_that_would_be_misread_are_refused(tmp_path, change, message):
    change(make().to_xarray()).to_netcdf(tmp_path / "changed.nc")
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "changed.nc")


def test_a_file_cut_anywhere_is_refused(tmp_path):
    path = tmp_path / "result.nc"
    make().save(path)
    data = path.read_bytes()
    for size in range(0, len(data), 7):
        path.write_bytes(data[:size])
        with pytest.raises(ValueError, match=r"result\.nc is (damaged|not a NetCDF|a NetCDF file)"):
            load(path)


def test_names_with_accents_and_spaces(tmp_path):
    make().save(tmp_path / "résultat 一.nc")
    assert_same(load(tmp_path / "résultat 一.nc"), make())


def test_a_failed_save_keeps_the_old_file(tmp_path):
    path = tmp_path / "result.nc"
    make().save(path)
    with pytest.raises(ValueError, match="could not convert"):
        dataclasses.replace(make(), frames=np.full((2, 3, 5), "a"), t=9.0).save(path)
    with pytest.raises(ValueError, match="frames has shape"):
        dataclasses.replace(make(), frames=np.zeros((2, 5, 3))).save(path)
    assert_same(load(path), make())
    assert os.listdir(tmp_path) == ["result.nc"]


@pytest.mark.parametrize("ends_on_frame", [True, False])
def test_the_plot_ends_with_the_last_field(ends_on_frame):
    solution = make((6,), masked=False, ends_on_frame=ends_on_frame)
    lines = [line for panel in solution.plot().axes for line in panel.lines]
    assert len(lines) == (2 if ends_on_frame else 3)
    np.testing.assert_array_equal(lines[-1].get_ydata(), solution.u)


def test_the_method_is_no_entry_of_the_stats():
    stats = Stats(3, 19, 0.25, 0.5, method="Euler")
    assert "method" not in stats
    assert stats.get("method") is None


def test_stats_by_name_and_pickling():
    assert STATS["evaluations"] == STATS.evaluations == 7
    assert list(STATS) == ["steps", "evaluations", "cpu_seconds", "wall_seconds"]
    assert_same(pickle.loads(pickle.dumps(make())), make())
