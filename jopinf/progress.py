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
def bar(label: str, total: float | None, show: bool | None) -> Iterator[Callable[..., None]]:
    """Yield a function that advances a bar on standard error, and may change its label."""
    if not wanted(show):
        yield lambda amount, label=None: None
        return
    console = rich.console.Console(stderr=True)
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),  # forms hold brackets
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
    )
    with rich.progress.Progress(*columns, console=console, transient=console.is_terminal) as bars:
        task = bars.add_task(label, total=total)
        yield lambda amount, label=None: bars.update(task, advance=amount, description=label)
