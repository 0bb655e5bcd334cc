"""Ways to look at a scenario without running its loop: its first plan, its check, and its nodes' files."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hmpc import Controller, SolveError
from hmpc._base.schema import SECOND
from sim._files.names import make_room, plain
from sim._loop import Loop
from sim._scenario import OwnPlant, Scenario, Source

_EXPORTING = {"external": True, "broker": "mqtt://127.0.0.1"}  # an export connects to nothing
_TRIAL = 1_000_000  # variables times sweeps


def plan(scenario: Source, changes: Mapping[str, Any] | None = None, *, plant: OwnPlant = None) -> dict[str, Any]:
    """Solve the first horizon alone.

    Args:
        scenario: A TOML file, or its tables as a dictionary.
        changes: Dotted keys to change.
        plant: A function that builds a plant of your own, as for `run`.

    Returns:
        What `hmpc plan --json` prints: the `status`, the `cost` and the `history` by sweep, among others.

    Raises:
        InputError: The scenario or one of its files is wrong.
        SolveError: The problem has no solution.
    """
    loop = Loop(Scenario.load(scenario, changes, plant).changed({"run.steps": 1}))
    observation, began = loop.plant.observe(0, loop.horizon), time.perf_counter()
    with loop.controller as controller:
        decision = controller.step(*observation)
        seconds = loop.setup_seconds + time.perf_counter() - began
    result = {
        "status": decision.status,
        "message": decision.message,
        "converged": decision.converged,
        "cost": decision.plan.cost,
        "lower_bound": decision.lower_bound,
        "violation": decision.plan.violation,
        "disagreement": decision.disagreement,
        "updates": decision.updates,
        "messages_sent": decision.messages_sent,
        "messages_lost": decision.messages_lost,
        "solver_retries": decision.retries,
        "seconds": seconds,
        "history": [sweep._asdict() for sweep in decision.history],
    }
    if "shortfall" in decision.plan.problem.groups:
        result["shortfall_mwh"] = decision.plan["shortfall"].sum().round(6)
    return dict(plain(result))


def check(
    scenario: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    plant: OwnPlant = None,
    out: str | os.PathLike[str] | None = None,
) -> dict[str, Any]:
    """Say how the inputs were read, how the problem is split, and whether the agents will converge.

    Args:
        scenario: A TOML file, or its tables as a dictionary.
        changes: Dotted keys to change.
        plant: A function that builds a plant of your own, as for `run`.
        out: A folder for a picture of a grid, with its zones, stores, ties, and the lines that are full in step 0.

    Returns:
        What `hmpc check --json` prints.

    Raises:
        InputError: The scenario or one of its files is wrong.
    """
    loop = Loop(Scenario.load(scenario, changes, plant))
    with loop.scenario.blamed(), loop.controller as controller:
        layout, observation = loop.layout, loop.plant.observe(0, loop.horizon)
        certificate = controller.certify(*observation)
        coordinated = layout.agents > 1 or bool(layout.agents and loop.timing)
        trial = {"trial": _trial(loop, observation)} if coordinated else {}
    result = {
        "inputs": loop.notes,
        "steps": loop.steps,
        "unused_steps": loop.plant._unused_steps,
        "start": loop.plant.time(0, loop.period),
        "events": [str(event) for event in loop.tables.event],
        "control": layout.settings,
        "network": loop.tables.network,
        "supervisor_links": loop.supervisor_links,
        **loop.timing,
        "agents": layout.agents,
        "zones": np.bincount(layout.zone),
        "blocks": np.bincount(layout.block),
        "links": [{"between": pair, "values": count} for pair, count in layout.links.items()],
        "levels": [level._asdict() for level in layout.hierarchy.levels],
        "hierarchy": str(layout.hierarchy),
        "certificate": {
            "guaranteed": certificate.guaranteed,
            "radius": certificate.radius,
            "delay_radius": certificate.delay_radius,
            "tolerance": certificate.tolerance,
            "sweeps": certificate.sweeps(),
            "holds": certificate.holds,
            "does_not_hold": certificate.does_not_hold,
            "text": str(certificate),
        },
    }
    if loop.plant.has_market and "limits" in loop.plant.facts():
        result["picture"] = None if out is None else str(_picture(loop, Path(out)))
    return dict(plain(result | trial))


def _picture(loop: Loop, folder: Path) -> Path:
    """The flows are those of a controller without zones or a network."""
    from sim._report.network import save_network  # matplotlib is slow to load

    plant, control = loop.plant, loop.layout.settings
    with Controller(plant.model, step=control["step"], horizon=loop.horizon) as controller:
        flows = plant.apply(0, controller.step(*plant.observe(0, loop.horizon))).details["flows"]
    make_room(folder, ("network.png", "network.svg"))
    save_network(plant.facts(), loop.layout.zone, np.array([flows]), file := folder / "network.png")
    return file


def export(
    scenario: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str],
    plant: OwnPlant = None,
) -> list[Path]:
    """Set up a scenario's nodes, and write one file for each, with its subproblem alone.

    Args:
        scenario: A TOML file, or its tables as a dictionary.
        changes: Dotted keys to change.
        out: The folder for the files.
        plant: A function that builds a plant of your own, as for `run`.

    Returns:
        The files. `hmpc node` or `hmpc.run_node` runs one.

    Raises:
        InputError: The scenario is wrong, or its scheme cannot run live.
    """
    loop = Loop(Scenario.load(scenario, changes, plant), live=_EXPORTING)
    files: list[Path] = loop.controller.export(out, *loop.plant.observe(0, loop.horizon))  # type: ignore[attr-defined]
    return files


def _trial(loop: Loop, observation: tuple[Any, Any]) -> dict[str, Any] | None:
    """How the first step ends, if that is found out in seconds."""
    if loop.layout.hierarchy.levels[0].variables * max(loop.layout.settings["startup_budget"], 1) > _TRIAL:
        return None
    try:
        decision = loop.controller.step(*observation)
    except SolveError as error:
        return {"status": "error", "message": str(error)}
    numbers = {"disagreement": decision.disagreement, "decision_seconds": decision.elapsed}
    longer = " That took longer than a step, which only step 0 may. Later steps will not get as far."
    message = decision.message + longer * (decision.elapsed > loop.period / SECOND)
    return {"status": decision.status, "message": message, **numbers}
