"""Progress bars, which stay outside the kernels."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import rich.console
import rich.progress


def wanted(show: bool | None) -> bool:
    """`None` means: on a terminal only."""
    return bool(sys.stderr and sys.stderr.isatty()) if show is None else show


@contextlib.contextmanager
def bar(label: str, total: float, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances a bar on standard error."""
    if not wanted(show):
        yield lambda amount: None
        return
    console = rich.console.Console(stderr=True)
    columns = (*rich.progress.Progress.get_default_columns()[:3], rich.progress.TimeElapsedColumn())
    with rich.progress.Progress(*columns, console=console, transient=console.is_terminal) as bars:
        task = bars.add_task(label, total=total)
        yield lambda amount: bars.advance(task, amount)
