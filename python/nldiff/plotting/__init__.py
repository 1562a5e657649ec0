"""Pictures of saved frames: profiles in 1-D, maps in 2-D and slices in 3-D."""

from .figures import new_figure, plot_frames
from .files import PLOT_SUFFIXES, plot_format, save_plot
from .view import Series

__all__ = ["PLOT_SUFFIXES", "Series", "new_figure", "plot_format", "plot_frames", "save_plot"]
