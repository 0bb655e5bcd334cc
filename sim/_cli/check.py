"""The command `hmpc check`, which shows how a scenario is understood."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

import sim
from sim._cli.common import AsJson, Changes, FmuFile, ScenarioFile, SystemFile, own_plant, parse_changes, print_json
from sim._notices import notices
from sim._words import duration


def check(
    scenario: ScenarioFile,
    changes: Changes = None,
    as_json: AsJson = False,
    system: SystemFile = None,
    fmu: FmuFile = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Draw a grid here, as network.png and .svg.")] = None,
) -> None:
    """Say how the inputs were understood, how the problem is split, and whether it will converge."""
    from sim._network.settings import SOLVE_TIME

    result = sim.check(scenario, parse_changes(changes), plant=own_plant(system, fmu), out=out)
    if as_json:
        print_json(result)
        return
    network = "Messages are instant, and none is lost" + (", except in an event." if result["events"] else ".")
    if result["network"] is not None:
        network = _keys(result["network"]) or f"Messages are instant, and a solve takes {SOLVE_TIME}."
    _section("Inputs", [*result["inputs"], f"The run has {result['steps']} step(s), from {result['start']} on."])
    _section("Events", result["events"])
    _section("Control", [_keys(result["control"])])
    _section("Network", [network, *(text for _, text in notices(result))])
    _section("Split", _split(result))
    print("Levels", textwrap.indent(result["hierarchy"], "  "), "", sep="\n")
    _section("Convergence", result["certificate"]["text"].splitlines())
    _section("Within this budget", _trial(result["trial"], result["control"]) if "trial" in result else [])
    if "picture" in result:
        _section("Picture", [result["picture"] or "Add --out DIR to draw the zones, stores, ties and full lines."])


def _trial(trial: dict[str, Any] | None, control: dict[str, Any]) -> list[str]:
    if trial is None:
        return ["The problem is too large to try here. `hmpc plan` shows how far the first step gets."]
    if trial["status"] == "error":
        return [f"The first step was tried, and fails: {trial['message']}"]
    text = f"The first step was tried, with a budget of {control['startup_budget']}."
    if trial["status"] != "converged" and trial["disagreement"] is not None:
        text += f" The agents still differed by {trial['disagreement']:.2g} of a typical value or price."
    lines = [text, trial["message"], "Later steps start from the last plan, and may do better or worse."]
    if seconds := trial["decision_seconds"]:
        lines.insert(1, f"The decision took {duration(seconds)}, of a step of {control['step']}.")
    return lines


def _split(result: dict[str, Any]) -> list[str]:
    if not result["agents"]:
        return ["None: the problem is solved centrally."]
    zones, blocks, links = result["zones"], result["blocks"], result["links"]
    lines = [
        f"{result['agents']} agent(s): {len(zones)} zone(s) of {_span(zones)} place(s), "
        f"by {len(blocks)} block(s) of {_span(blocks)} stage(s)."
    ]
    if links:
        pairs = f": {', '.join('{}-{}'.format(*link['between']) for link in links)}" if len(links) <= 20 else ""
        lines.append(f"{len(links)} link(s), each sharing {_span([link['values'] for link in links])} value(s){pairs}.")
    return lines


def _span(counts: list[int]) -> str:
    return str(counts[0]) if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"


def _keys(table: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value!s:.60}" for key, value in table.items() if value is not None)


def _section(title: str, lines: list[str]) -> None:
    if lines:
        print(
            title,
            *(textwrap.fill(line, 110, initial_indent="  ", subsequent_indent="    ") for line in lines),
            "",
            sep="\n",
        )
