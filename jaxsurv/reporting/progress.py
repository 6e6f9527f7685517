"""A progress bar with the time left, on stderr."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from jaxsurv.core.waiting import is_watched, line_in_use


@contextmanager
def progress_bar(
    description: str, total: int, *, done: int = 0, show: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. By default it shows in a terminal or notebook."""
    if not (is_watched() if show is None else show):
        yield lambda steps: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("left"),
        progress.TimeRemainingColumn(),
    )
    bar = progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
    with ExitStack() as stack, bar:
        if line_in_use.acquire(blocking=False):
            stack.callback(line_in_use.release)
        task = bar.add_task(description, total=total, completed=done)
        yield lambda steps: bar.advance(task, steps)
