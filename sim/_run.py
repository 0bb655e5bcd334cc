"""A closed-loop run with its baselines and its files."""

import json
import logging
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from hmpc import InputError
from hmpc._base.errors import suggest
from plants._base.events import NETWORK_KINDS
from plants._base.plant import PlantError
from sim._files import checkpoint
from sim._files.identity import identity
from sim._files.journal import Journal
from sim._files.live import recorded_network
from sim._files.lock import writing_to
from sim._files.names import CHECKPOINT, RUN_FILES, SUMMARY, make_room, plain, write_whole
from sim._files.recording import record
from sim._files.tally import STORES, Tally, gap_percent, stored_credit
from sim._loop import Loop
from sim._progress import Progress, shown
from sim._result import Result
from sim._scenario import OwnPlant, Scenario, Source

_CHECKPOINT_SECONDS = 1.0
_NO_GAIN = 1e-3  # percent of the cost
_PROBLEM = ("step", "horizon", "stages", "solver")  # the keys of [control] that a baseline keeps
_LIVE_KEYS = ("broker", "external", "pace", "patience", "team", "wait")
_log = logging.getLogger("hmpc")


def run(
    scenario: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    compare: bool = False,
    resume: bool = False,
    log_messages: bool = False,
    report: bool = True,
    plant: OwnPlant = None,
    progress: Progress | bool | None = None,
    live: bool | Mapping[str, Any] = False,
    replay: str | os.PathLike[str] | None = None,
) -> Result:
    """Run a scenario in closed loop.

    Args:
        scenario: A TOML file, or its tables as a dictionary.
        changes: Dotted keys to change, as in `{"control.budget": 5}`. None removes a key.
        out: The folder for the result files and the report. Without it, nothing is written.
        compare: Whether to run three baselines on the same disturbances: centralized MPC, the same with a horizon of
            one step, and the supervisor alone. Under shared limits, equal shares take the place of the last.
        resume: Whether to continue the interrupted run in `out`.
        log_messages: Whether to record every message.
        report: Whether to write the report to `out`.
        plant: A function `plant(table, context)` that builds a `plants.Plant` of your own, or an `hmpc.System`,
            which is then its own plant.
        progress: True shows bars, in a terminal or a notebook. A function gets a name, the steps done, and all steps.
        live: True runs each node as a process of its own. A dictionary does so with these arguments of
            `hmpc.LiveController`: `broker`, `external`, `pace`, `patience`, `team` and `wait`.
        replay: The folder of a live run. Its delays and solve times take the place of the scenario's `[network]`.

    Returns:
        The summary and the tables.

    Raises:
        InputError: The scenario or one of its files is wrong. Nothing has then been run or written.
        SolveError: A step's problem has no solution, or its AC power flow has none. After the latter, the steps before
            are written as usual, and are the error's `result`.
    """
    loaded = Scenario.load(scenario, changes, plant)
    loaded = loaded if replay is None else _replayed(loaded, replay, out)
    loop, folder = Loop(loaded, _live_options(live)), None if out is None else Path(out).absolute()
    name = f"{identity(loaded)}/{log_messages}{'/live' * (loop.live is not None)}" if folder else ""
    if resume and folder is None:
        raise InputError("resume needs the folder of the interrupted run. Give it as out.")
    with writing_to(folder), shown(progress) as show:
        tally, journal, failure = _simulate(loop, folder, name, resume, log_messages, show)
        summary = tally.summary(loop)
        if failure:
            summary["error"] = str(failure)
        elif compare:
            central, simple = baselines(loaded, loop.shares_limits)
            alone = summarize(simple, show, "equal shares" if loop.shares_limits else "supervisor alone")
            best = summarize(central, show, "centralized MPC")
            summary |= comparison(summary, best, alone) | _myopic(loop, best, show)
        summary.pop(STORES, None)
        result = Result(plain(summary), folder or journal.contents())
        if folder is not None:
            write_whole(folder / SUMMARY, json.dumps(result.summary, indent=2).encode() + b"\n")
            if report:
                from sim._report import write_run_report  # matplotlib is slow to load

                write_run_report(result, folder)
    if failure:
        failure.result = result
        raise failure
    return result


def _simulate(
    loop: Loop, folder: Path | None, name: str, resume: bool, log_messages: bool, show: Progress | None
) -> tuple[Tally, Journal, PlantError | None]:
    """Take the steps that are left, and save checkpoints under the run's `name`. A plant's failure ends them."""
    if resume and folder is not None and (folder / CHECKPOINT).exists():
        tally, journal = checkpoint.restore(folder, name, loop)
    else:
        if folder is not None and (aside := make_room(folder, RUN_FILES)):
            _log.warning("Moved the earlier results to %s.", aside)
        tally, journal = Tally(), Journal(folder)

    saved = -_CHECKPOINT_SECONDS
    try:
        with closing(journal), closing(loop.run(tally.steps)) as steps:
            for step in steps:
                tally.add(loop, step)
                record(journal, loop, step, log_messages)
                is_due = time.monotonic() - saved >= _CHECKPOINT_SECONDS or tally.steps == loop.steps
                if folder is not None and is_due:
                    checkpoint.save(folder, name, loop, tally, journal)
                    saved = time.monotonic()
                if show:
                    show("run", tally.steps, loop.steps)
    except PlantError as error:
        kept = f" The {tally.steps:,} step(s) before it are kept." * bool(tally.steps)
        error.args = (f"Step {tally.steps}, at {loop.plant.time(tally.steps, loop.period)}: {error}{kept}",)
        if not tally.steps:
            raise
        return tally, journal, error
    return tally, journal, None


def _live_options(live: bool | Mapping[str, Any]) -> Mapping[str, Any] | None:
    if not isinstance(live, Mapping):
        return {} if live else None
    if unknown := [key for key in live if key not in _LIVE_KEYS]:
        raise InputError(f"live has no key {unknown[0]!r}. {suggest(str(unknown[0]), _LIVE_KEYS)}")
    return live


def _replayed(scenario: Scenario, folder: str | os.PathLike[str], out: str | os.PathLike[str] | None) -> Scenario:
    if out is not None and Path(out).resolve() == Path(folder).resolve():
        raise InputError(f"{out} holds the run that is replayed. Give another folder for the output.")
    return replace(scenario, values=scenario.values | {"network": recorded_network(folder)}).changed({})


def summarize(
    scenario: Scenario, progress: Progress | None = None, name: str = "run", journal: Journal | None = None
) -> dict[str, Any]:
    """The summary of a run. It records nothing else, unless it has a `journal`."""
    loop, tally = Loop(scenario), Tally()
    for step in loop.run():
        tally.add(loop, step)
        if journal:
            record(journal, loop, step, log_messages=False)
        if progress:
            progress(name, tally.steps, loop.steps)
    return tally.summary(loop)


def centralized(scenario: Scenario) -> Scenario:
    """Centralized MPC on the same disturbances. No setting of the agents or their network is left in it."""
    return _baseline(scenario, _PROBLEM, {"scheme": "central"})


def supervisor_alone(scenario: Scenario) -> Scenario:
    """The supervisor's plan applied as it is, on the same disturbances."""
    kept = (*_PROBLEM, *scenario.tables.control.of_supervisor())
    return _baseline(scenario, kept, {"budget": 0})


def baselines(scenario: Scenario, shares_limits: bool) -> tuple[Scenario, Scenario]:
    """Centralized MPC, and a controller without coordination: equal shares of the limits, or the supervisor alone."""
    if shares_limits:
        return centralized(scenario), _baseline(scenario, _PROBLEM, {"supervisor": "none"})
    return centralized(scenario), supervisor_alone(scenario)


def comparison(summary: dict[str, Any], central: dict[str, Any], alone: dict[str, Any]) -> dict[str, Any]:
    """The keys that the two baselines add to a summary."""
    name = "equal_shares" if alone.get("equal_shares") else "supervisor"
    credits = {"stored_credit": summary, f"{name}_stored_credit": alone}
    gap, other_gap = gap_percent(summary, central), gap_percent(alone, central)
    keys = {
        **{key: stored_credit(outcome, central) for key, outcome in credits.items() if "stored_mwh" in central},
        "central_cost": central["cost"],
        "gap_percent": gap,
        "central_step_seconds": central["step_seconds"],
        f"{name}_cost": alone["cost"],
        f"{name}_gap_percent": other_gap,
    }
    if name == "equal_shares":
        keys["gain_percent"] = None
        if gap is not None and other_gap is not None and other_gap > _NO_GAIN:
            keys["gain_percent"] = 100 * (1 - gap / other_gap)
    return keys


def _myopic(loop: Loop, central: dict[str, Any], progress: Progress | None) -> dict[str, Any]:
    """The keys that centralized MPC with a horizon of one step adds to a summary."""
    scenario = _baseline(loop.scenario, ("step", "solver"), {"scheme": "central", "horizon": 1})
    try:
        myopic = summarize(scenario.changed({"run.steps": loop.steps}), progress, "no planning ahead")
    except Exception as error:  # it may run into its limits, and a user's plant may not allow for such a horizon
        return {"myopic_cost": None, "myopic_gap_percent": None, "myopic_error": " ".join(str(error).split())}
    credit = {"myopic_stored_credit": stored_credit(myopic, central)} if "stored_mwh" in central else {}
    return {"myopic_cost": myopic["cost"], "myopic_gap_percent": gap_percent(myopic, central), **credit}


def _baseline(scenario: Scenario, kept: Sequence[str], control: dict[str, Any]) -> Scenario:
    values = scenario.values
    control = {key: value for key, value in values.get("control", {}).items() if key in kept} | control
    events = [event for event in values.get("event", ()) if event["kind"] not in NETWORK_KINDS]
    values = {key: table for key, table in values.items() if key != "network"} | {"control": control, "event": events}
    return Scenario(scenario.name, scenario.folder, values, scenario.factory)
