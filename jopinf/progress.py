"""Progress bars on standard error, for the fit and the demo.

Python code advances a bar between calls of compiled kernels, so the kernels have no side effects.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator

import rich.console
import rich.progress


def _is_shown(show: bool | None) -> bool:
    """Return `show`, or for None, whether standard error is a terminal."""
    return bool(sys.stderr and sys.stderr.isatty()) if show is None else show


@contextlib.contextmanager
def show_bar(label: str, total: float | None, show: bool | None) -> Iterator[Callable[..., None]]:
    """Show a progress bar for the duration of a `with` block.

    Args:
        label: The text in front of the bar.
        total: The amount of work in all, or None if that is unknown.
        show: True shows the bar and False hides it. None shows it on a terminal only.

    Yields:
        A function `advance(amount, label=None)`, which advances the bar and may change its label.
    """
    if not _is_shown(show):
        yield lambda amount, label=None: None
        return
    console = rich.console.Console(stderr=True)
    columns = (
        # Labels may contain forms such as "A[p0]", whose brackets rich would take for markup.
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeElapsedColumn(),
    )
    with rich.progress.Progress(*columns, console=console, transient=console.is_terminal) as bars:
        task = bars.add_task(label, total=total)
        yield lambda amount, label=None: bars.update(task, advance=amount, description=label)
