"""Looks at a scenario without running its loop: the first plan, how it was understood, and its nodes' files."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hmpc import SolveError
from sim._files.names import plain
from sim._loop import Loop
from sim._scenario import PlantFactory, Scenario, Source

_TRIAL = 1_000_000  # variables times sweeps


def plan(
    scenario: Source, changes: Mapping[str, Any] | None = None, *, plant: PlantFactory | None = None
) -> dict[str, Any]:
    """Solve the first horizon alone. The result is what `hmpc plan --json` prints."""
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
    scenario: Source, changes: Mapping[str, Any] | None = None, *, plant: PlantFactory | None = None
) -> dict[str, Any]:
    """How the inputs were read, the problem is split, and whether it converges: what `hmpc check --json` prints."""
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
    return dict(plain(result | trial))


def export(
    scenario: Source,
    changes: Mapping[str, Any] | None = None,
    *,
    out: str | os.PathLike[str],
    plant: PlantFactory | None = None,
) -> list[Path]:
    """Commission a scenario's nodes, and write one file for each into the folder `out`. The result lists the files."""
    loop = Loop(Scenario.load(scenario, changes, plant), live={})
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
    return {"status": decision.status, "message": decision.message, **numbers}
