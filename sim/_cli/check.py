"""`hmpc check`."""

import textwrap
from typing import Any

import sim
from sim._cli.common import AsJson, Changes, ScenarioFile, parse_changes, print_json
from sim._notices import notices


def check(scenario: ScenarioFile, changes: Changes = None, as_json: AsJson = False) -> None:
    """Say how the inputs were understood, how the problem is split, and whether it will converge."""
    result = sim.check(scenario, parse_changes(changes))
    if as_json:
        print_json(result)
        return
    network = _keys(result["network"]) if result["network"] is not None else "Messages are instant, and none is lost."
    _section("Inputs", [*result["inputs"], f"The run has {result['steps']} step(s), from {result['start']} on."])
    _section("Events", result["events"])
    _section("Control", [_keys(result["control"])])
    _section("Network", [network, *(text for _, text in notices(result))])
    _section("Split", _split(result))
    print("Levels", textwrap.indent(result["hierarchy"], "  "), "", sep="\n")
    _section("Convergence", result["certificate"]["text"].splitlines())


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
