"""The command `hmpc compare`, which runs one scenario with several schemes."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

import sim
from hmpc import Error, InputError
from sim._cli.common import AsJson, Changes, Out, ScenarioFile, parse_changes, print_json, progress_bars, resumable
from sim._words import duration, money, number, percent

if TYPE_CHECKING:
    import pandas as pd

    from sim._scenario import Scenario

_KEY = "control.scheme"
_FIGURES = ("cost", "gap_percent", "updates", "bytes_sent", "decision_seconds", "unconverged_steps")


def compare(
    scenario: ScenarioFile,
    schemes: Annotated[str, typer.Option(metavar="A,B,C", help="The schemes.")] = "impedance,admm,decentralized",
    seeds: Annotated[int, typer.Option(metavar="N", help="Runs of each scheme, with seeds from run.seed on.")] = 1,
    out: Out = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Runs at a time. Default: one per core.")] = None,
    changes: Changes = None,
    as_json: AsJson = False,
) -> None:
    """Run a scenario with each scheme, and compare their costs, solves, bytes and decision times."""
    from sim._scenario import Scenario

    changed, names = parse_changes(changes), [name.strip() for name in schemes.split(",")]
    loaded = Scenario.load(scenario, changed)
    control = loaded.tables.control
    if loaded.tables.plant.get("kind") == "neighbourhood":
        raise InputError("Homes are no neighbours, so no scheme applies to them. Use `hmpc run --compare`, or a study.")
    if control.zones in (None, 1) and control.blocks in (None, 1):
        raise InputError(
            f"{scenario} has one agent, so all schemes would do the same. Split it, as with --set control.zones=3 or "
            "--set control.blocks=4."
        )
    with resumable(out, "Run the same command again to continue."), progress_bars() as bars:
        results = sim.study(scenario, {_KEY: names}, changed, seeds=seeds, out=out, workers=workers, progress=bars)
    rows = [_row(str(name), runs) for name, runs in results.groupby(_KEY, sort=False)]
    baselines = _means(results, ("central_cost", "supervisor_cost", "supervisor_gap_percent"))
    if as_json:
        print_json({"schemes": rows, **baselines})
    else:
        print(_table(rows, baselines), end="\n\n")
        if "stored_credit" in results:
            print("A gap allows for the energy that is left in store, so it need not follow the cost.")
        print("Solves and bytes are totals of a run, and the decision time is the mean of a step, in simulated time.")
        if orders := _other_orders(loaded, [row["scheme"] for row in rows if not row["error"]]):
            print(f"All ran in the scenario's order. If none is set, {', '.join(orders)}.")
        for row in rows:
            if row["error"]:
                print(f"{row['scheme']} failed with: {row['error']}")
        if out:
            print(f"See {out / 'results.csv'} and {out / 'report.html'}.")
    if results["error"].notna().all():
        raise Error(f"Every run failed. The first: {results['error'].iloc[0]}")


def _other_orders(scenario: "Scenario", schemes: list[str]) -> list[str]:
    """A phrase for each scheme whose default order the scenario overrides."""
    from sim._loop import Loop
    from sim._scenario import SPREADING

    if (given := scenario.tables.control.order) is None:
        return []
    phrases = []
    for scheme in schemes:
        layout = Loop(scenario.without(("order", *SPREADING)).changed({_KEY: scheme})).layout
        if layout.agents > 1 and (default := layout.settings["order"]) != given:
            phrases.append(f'{scheme} takes order = "{default}"')
    return phrases


def _row(scheme: str, runs: "pd.DataFrame") -> dict[str, Any]:
    """A scheme's means. It gets none unless all its seeds ran, as a mean of the others would flatter it."""
    errors = runs["error"].dropna()
    figures = dict.fromkeys(_FIGURES) if len(errors) else _means(runs, _FIGURES)
    return {"scheme": scheme, **figures, "error": errors.iloc[0] if len(errors) else None}


def _means(runs: "pd.DataFrame", columns: tuple[str, ...]) -> dict[str, float | None]:
    means = runs.reindex(columns=list(columns)).astype(float).mean()
    return {key: None if math.isnan(means[key]) else float(means[key]) for key in columns}


def _table(rows: list[dict[str, Any]], baselines: dict[str, float | None]) -> str:
    import pandas as pd

    alone = {"cost": baselines["supervisor_cost"], "gap_percent": baselines["supervisor_gap_percent"]}
    others = [{"scheme": "supervisor alone", **alone}, {"scheme": "centralized MPC", "cost": baselines["central_cost"]}]
    columns: dict[str, tuple[str, Any]] = {
        "scheme": ("scheme", str),
        "cost": ("cost", money),
        "gap": ("gap_percent", percent),
        "solves": ("updates", number),
        "bytes": ("bytes_sent", number),
        "decision": ("decision_seconds", duration),
        "unconverged steps": ("unconverged_steps", number),
    }
    lines = [
        {title: "-" if row.get(key) is None else show(row[key]) for title, (key, show) in columns.items()}
        for row in rows + others
    ]
    return str(pd.DataFrame(lines).to_string(index=False))
