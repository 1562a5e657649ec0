"""The progress bar of a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(shown: bool, t: float, t_end: float) -> Iterator[Callable[[float, int], None]]:
    """Yields `report(t, steps)`, which moves a bar on standard error if it is `shown`."""
    if not shown:
        yield lambda t, steps: None
        return

    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("t = {task.completed:.4g} of {task.total:.4g}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[steps]} steps"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    # What a callback prints must stay on standard output when that is a file.
    with progress.Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task("", total=t_end, completed=t, steps=0)  # type: ignore[arg-type]
        yield lambda t, steps: bar.update(task, completed=t, steps=steps)
