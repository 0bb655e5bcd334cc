"""The options and the output that the commands share."""

import json
import logging
import runpy
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import hmpc
from hmpc import InputError
from hmpc._base.display import aligned
from sim._files.names import plain
from sim._progress import Progress, terminal_bars

_interrupted = threading.Event()  # compiled solvers may swallow a KeyboardInterrupt, or turn it into another error

ScenarioFile = Annotated[
    Path, typer.Argument(metavar="SCENARIO", help="A TOML file, which `hmpc new` prints, or just a network's file.")
]
Changes = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Change a key. May be repeated.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result files and the report here.")]
SystemFile = Annotated[
    Path | None,
    typer.Option("--system", metavar="FILE.py", help="Run this file, and control the System that it makes."),
]
FmuFile = Annotated[Path | None, typer.Option("--fmu", metavar="FILE.fmu", help="Use this FMU as the plant.")]


def own_plant(system: Path | None, fmu: Path | None) -> Any:
    """What the two options that name code come to, as the argument `plant`."""
    model = None if system is None else _system_in(system)
    if fmu is None:
        return model
    from plants import Fmu

    return Fmu(fmu, model)


def _system_in(file: Path) -> "hmpc.System":
    if not file.is_file():
        raise InputError(f"There is no file {file}. Give --system a Python file that makes an hmpc.System.")
    sys.path.insert(0, str(file.absolute().parent))  # as for a script
    made = runpy.run_path(str(file))
    systems = {name: value for name, value in made.items() if isinstance(value, hmpc.System)}
    if "system" not in systems and len(systems) != 1:
        raise InputError(f"{file} makes {len(systems)} systems. Have it assign one hmpc.System to the name `system`.")
    return systems.get("system") or next(iter(systems.values()))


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
    print(aligned(pairs))


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Terminal bars, which also see to it that Ctrl-C ends the work."""
    with terminal_bars() as bars:

        def show(name: str, done: int, total: int) -> None:
            if _interrupted.is_set():
                raise KeyboardInterrupt
            bars(name, done, total)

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
