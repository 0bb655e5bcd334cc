"""The command `hmpc study`, which runs a scenario over a grid of settings."""

import re
import sys
from typing import Annotated, Any

import typer

import sim
from hmpc import Error, InputError
from sim._cli.common import (
    AsJson,
    Changes,
    FmuFile,
    Out,
    ScenarioFile,
    SystemFile,
    own_plant,
    parse_changes,
    print_json,
    progress_bars,
    resumable,
)
from sim._progress import Progress

_SHOWN_ERRORS = 3


def study(
    scenario: ScenarioFile,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="SECTION.KEY=A,B,C", help="A key and its values. May be repeated.")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs of each setting, with seeds from run.seed on.")] = 1,
    out: Out = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Runs at a time. Default: one per core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this running Dask cluster.")] = None,
    gap: Annotated[
        float, typer.Option(metavar="PERCENT", help="The report gives the smallest budget that meets this gap.")
    ] = 0.1,
    keep: Annotated[bool, typer.Option("--keep", help="Keep each run's files in DIR.")] = False,
    plot: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Draw it against each key. May be repeated.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the study in DIR, as is done anyway.")] = False,
    changes: Changes = None,
    as_json: AsJson = False,
    system: SystemFile = None,
    fmu: FmuFile = None,
) -> None:
    """Run every combination of some keys' values, and compare each with centralized MPC."""
    if resume and out is None:
        raise InputError("--resume needs the folder of the interrupted study. Give it as --out.")
    if (keep or plot) and out is None:
        raise InputError(f"--{'keep' if keep else 'plot'} needs a folder for its files. Give it as --out.")
    axes = _parse_axes(vary or [])
    with resumable(out, "Run the same command again to continue."), progress_bars() as bars:
        results = sim.study(
            scenario,
            axes,
            parse_changes(changes),
            seeds=seeds,
            out=out,
            workers=workers,
            scheduler=scheduler,
            gap=gap,
            plant=own_plant(system, fmu),
            keep=keep,
            plot=plot or (),
            progress=bars if sys.stderr.isatty() else _progress_lines(),
        )
    errors = results["error"].dropna()
    counts = {"runs": len(results), "failed": len(errors), "reused": results.attrs["reused"]}
    best = results.attrs["best_budgets"]
    if as_json:
        rows = results.astype(object).where(results.notna(), None).to_dict("records")
        print_json({"keys": list(axes), **counts, "best_budgets": best, "results": rows})
    else:
        from sim._study.tables import best_table, settings_table

        print(settings_table(results, list(axes)), end="\n\n")
        if best:
            print(best_table(best, list(axes)), end="\n\n")
        print("{runs} run(s), {failed} failed, {reused} saved earlier.".format(**counts))
        for error, count in errors.value_counts().head(_SHOWN_ERRORS).items():
            print(f"{count} failed with: {error}")
        print(f"See {out / 'results.csv'} and {out / 'report.html'}." if out else "Add --out DIR for a report.")
    if len(errors) == len(results):
        raise Error(f"Every run failed. The first: {errors.iloc[0]}")


def _parse_axes(assignments: list[str]) -> dict[str, list[Any]]:
    from sim._scenario import parse_value

    axes = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        values = _split(text)
        if not all(value.strip() for value in values):
            raise InputError(f"--vary {assignment} lacks a value. Write it as in --vary control.budget=1,5,20.")
        if key in axes:
            raise InputError(f"--vary names {key} twice. Give all its values at once, with commas between them.")
        axes[key] = [parse_value(value) for value in values]
    return axes


def _split(text: str) -> list[str]:
    """Cut at the commas that are outside quotes, lists and tables."""
    values, depth = [""], 0
    for token in re.findall(r""""(?:\\.|[^"\\])*"|(?<!\w)'[^']*'|.""", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    return values


def _progress_lines() -> Progress:
    """Progress for a log file: a line at each tenth of the way."""
    shown = set()

    def show(name: str, done: int, total: int) -> None:
        if (tenth := 10 * done // total) not in shown:
            shown.add(tenth)
            print(f"{name}: {done}/{total} runs", file=sys.stderr)

    return show
