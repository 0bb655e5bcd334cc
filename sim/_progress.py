"""Progress bars, for a terminal and for a notebook."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeAlias

Progress: TypeAlias = Callable[[str, int, int], None]  # what is running, its steps so far, and all its steps
_REDRAW = 0.2  # seconds


@contextmanager
def shown(progress: Progress | bool | None) -> Iterator[Progress | None]:
    """True stands for bars of our own."""
    if progress is not True:
        yield progress or None
    elif _in_notebook():
        yield _notebook_bars()
    else:
        with terminal_bars() as bars:
            yield bars


@contextmanager
def terminal_bars() -> Iterator[Progress]:
    """One bar for each thing that runs. Nothing is shown where standard error is no terminal."""
    from rich import progress
    from rich.console import Console

    tasks: dict[str, progress.TaskID] = {}
    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    bars = progress.Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())

    def show(name: str, done: int, total: int) -> None:
        if name not in tasks:
            tasks[name] = bars.add_task(name, total=total)
        bars.update(tasks[name], completed=done, total=total)

    with nullcontext() if bars.disable else bars:  # some versions of rich print an empty line even when disabled
        yield show


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _notebook_bars() -> Progress:
    """Plain HTML, as widgets need an extension that many notebooks lack."""
    from IPython.display import display

    handles: dict[str, Any] = {}
    due = 0.0

    def show(name: str, done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() < due and done < total and name in handles:
            return
        due, text = time.monotonic() + _REDRAW, f"{name}: {done:,} of {total:,}"
        bar = {
            "text/plain": text,
            "text/html": f'<progress value="{done}" max="{total}"></progress> {html.escape(text)}',
        }
        if handles.get(name):
            handles[name].update(bar, raw=True)
        else:
            handles[name] = display(bar, raw=True, display_id=True)

    return show
