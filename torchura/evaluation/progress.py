"""The one progress bar."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache


@contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int, str], None]]:
    """Yield a function that takes the count done and a remark. The bar goes to standard error."""
    if not shown:
        yield lambda done, remark: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    title_column, remark_column = (
        TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[remark]}")
    )
    columns = (
        title_column,
        BarColumn(20),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        remark_column,
    )
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total, remark="")
        yield lambda done, remark: bar.update(task, completed=done, remark=remark)
        bar.update(task, total=bar.tasks[0].completed)  # a run that met its target early has no time remaining


@contextmanager
def share_bar(title: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """The same for work that knows only the share that is done. The bar appears when that is first told."""
    with ExitStack() as stack:
        bar = cache(lambda: stack.enter_context(progress_bar(title, 100, shown)))
        yield lambda share: bar()(round(100 * share), "")
        if bar.cache_info().currsize:
            bar()(100, "")
