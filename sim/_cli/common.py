"""The options and the output that the commands share."""

import json
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID

from hmpc import InputError
from sim._files.names import plain

_interrupted = threading.Event()  # compiled solvers may swallow a KeyboardInterrupt, or turn it into another error

ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A TOML file. `hmpc new` prints one.")]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a key. May be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result files and the report here.")]


def parse_changes(assignments: list[str] | None) -> dict[str, Any]:
    from sim._scenario import parse_value

    changes = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} has no value. Write it as in --set control.budget=5.")
        changes[key.strip()] = parse_value(value)
    return changes


def print_json(result: Any) -> None:
    print(json.dumps(plain(result), indent=2))


def print_pairs(pairs: Sequence[tuple[str, str]]) -> None:
    width = max(len(name) for name, _ in pairs)
    print(*(f"{name:<{width}}  {text}" for name, text in pairs), sep="\n")


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """One bar for each thing that runs, on a terminal only."""
    tasks: dict[str, TaskID] = {}
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bars = Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
    with nullcontext() if bars.disable else bars:  # some versions of rich print an empty line even when disabled

        def show(name: str, done: int, total: int) -> None:
            if _interrupted.is_set():
                raise KeyboardInterrupt
            if name not in tasks:
                tasks[name] = bars.add_task(name, total=total)
            bars.update(tasks[name], completed=done, total=total)

        yield show


@contextmanager
def resumable(out: Path | None, remedy: str) -> Iterator[None]:
    """Say what is kept when Ctrl-C or a full disk ends the work."""
    kept = f" What was finished is in {out}. {remedy}" if out else ""

    def interrupt(*details: object) -> None:
        _interrupted.set()
        raise KeyboardInterrupt

    _interrupted.clear()
    before = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except KeyboardInterrupt:
        _interrupted.set()
    except OSError as error:
        sys.exit(
            f"error: cannot write the results: {error.strerror or error}. Free some space, or fix the folder.{kept}"
        )
    finally:
        signal.signal(signal.SIGINT, before)
        if _interrupted.is_set():
            # Ctrl-C can leave a coroutine unstarted or a cluster's event loop half made. That is no news at exit.
            sys.unraisablehook = lambda details: None
            warnings.filterwarnings("ignore", "coroutine .* was never awaited", RuntimeWarning)
            logging.getLogger("asyncio").disabled = True
            sys.exit(f"Interrupted.{kept}")
