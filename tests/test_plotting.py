import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from nldiff import plotting
from nldiff.grid import Grid


def plot_frames(grid, times, frames, mask=None):
    return plotting.plot_frames(grid, times, [plotting.Series(frames, mask)])


def save_plot(path, grid, times, frames):
    plotting.save_plot(path, grid, times, [plotting.Series(frames)])


class Decaying:
    """Frames made on demand, which remembers the ones that were asked for."""

    def __init__(self, field, count, last=1.0):
        self.field, self.factors, self.asked = field, np.geomspace(1, last, count), set()

    def __len__(self):
        return len(self.factors)

    def __getitem__(self, index):
        self.asked.add(index)
        return self.field * self.factors[index]


def images(figure):
    return [image for axes in figure.axes for image in axes.images]


def test_a_map_has_x_along_axis_0_and_hides_masked_cells():
    grid = Grid((4, 3), (2.0, 1.0), origin=(1.0, 0.0))
    u = np.arange(12.0).reshape(4, 3)
    (image,) = images(plot_frames(grid, [0.0], [u], mask=u < 11))
    assert (image.axes.get_xlabel(), image.axes.get_ylabel()) == ("x", "y")
    assert list(image.get_extent()) == [1, 3, 0, 1]
    assert image.origin == "lower"
    assert image.get_array()[0, 3] == u[3, 0]
    assert image.get_array().mask[2, 3]
    assert image.get_clim() == (0, 10)
    assert image.colorbar is not None


@pytest.mark.parametrize(("last", "top"), [(0.5, 11.0), (0.01, 0.11)])
def test_frames_share_a_scale_only_while_all_stay_readable(last, top):
    frames = Decaying(np.arange(12.0).reshape(4, 3), 1000, last)
    figure = plot_frames(Grid((4, 3)), np.arange(1000), frames)
    assert images(figure)[-1].get_clim() == pytest.approx((0, top))
    assert len(frames.asked) == 6
    assert {0, 999} <= frames.asked


@pytest.mark.parametrize(
    ("shape", "count", "layout"), [((4, 3), 4, (2, 2)), ((4, 3), 5, (2, 3)), ((4, 3, 2), 9, (4, 3))]
)
def test_panels_fill_their_rows(shape, count, layout):
    figure = plot_frames(Grid(shape), range(count), Decaying(np.ones(shape), count))
    assert images(figure)[0].axes.get_gridspec().get_geometry() == layout


def test_slices_find_a_feature_away_from_the_centre():
    u = np.zeros((9, 8, 7))
    u[1, 2, 5] = 1
    figure = plot_frames(Grid(u.shape), [0.0], [u])
    assert figure._repr_png_()[1:4] == b"PNG"
    slices = images(figure)
    assert [image.get_array().shape for image in slices] == [(8, 9), (7, 9), (7, 8)]
    assert all(image.get_array().max() == 1 for image in slices)


def test_a_grid_with_one_long_axis_gives_a_profile():
    (axes,) = plot_frames(Grid((1, 3)), [0.0], [[[1, 2, 4]]]).axes
    assert axes.get_xlabel() == "y"
    assert list(axes.lines[0].get_ydata()) == [1, 2, 4]


@pytest.mark.parametrize("shape", [(9,), (5, 4), (4, 3, 2)])
def test_gif_has_a_picture_for_each_frame(tmp_path, shape):
    frames = Decaying(np.random.default_rng(0).random(shape), 3, 0.01)
    save_plot(tmp_path / "a.GIF", Grid(shape), [0, 1, 2], frames)
    with Image.open(tmp_path / "a.GIF") as gif:
        assert gif.n_frames == 3


@pytest.mark.parametrize(
    ("suffix", "mark", "values"),
    [("png", b"PNG", [-1.7e308, 1.7e308]), ("pdf", b"%PDF", [np.nan] * 2), ("svg", b"xml", [0, 0])],
)
def test_formats_and_fields_without_a_usable_range(tmp_path, suffix, mark, values):
    save_plot(tmp_path / f"a.{suffix}", Grid((2, 2)), [0], [[values, values]])
    assert mark in (tmp_path / f"a.{suffix}").read_bytes()[:10]


def test_bad_requests(tmp_path):
    with pytest.raises(ValueError, match=r"\.png"):
        save_plot(tmp_path / "a.doc", Grid(2), [0], [[0, 1]])
    with pytest.raises(ValueError, match="no saved frame"):
        plot_frames(Grid(2), [], [])
    with pytest.raises(ValueError, match="2 times for 1 frames"):
        plot_frames(Grid(2), [0, 1], [[0, 1]])


def test_shows_in_a_notebook_without_pyplot():
    code = (
        "import sys, nldiff; from nldiff.plotting import Series, plot_frames;"
        "assert 'matplotlib' not in sys.modules;"
        "assert plot_frames(nldiff.Grid(2), [0], [Series([[0, 1]])])._repr_png_()[1:4] == b'PNG';"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
