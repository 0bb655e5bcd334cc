"""Seeded runs in which everything goes wrong at once. Set HMPC_STORMS=1000 for the long version."""

import os

import numpy as np
import pytest
from grids import random_grid
from setups import SETUPS, setup_scenario

import sim

GRID_TEAMS = [control for kind, control in SETUPS.values() if kind == "grid"]
STEPS, SEEDS = 4, range(int(os.environ.get("HMPC_STORMS", 36)))


def storm(random, control):
    """Steps are as short as a second, so that messages and faults run into later ones."""

    def pick(*options):
        return options[random.integers(len(options))]

    def links():
        loss = pick(0, 0.1, 0.3, 0.6, 0.9, 1)
        delays = {"delay": pick(0, "50ms", "300ms", "2s"), "distribution": pick("uniform", "exponential", "pareto")}
        return delays | {"jitter": "1s", "loss": loss, "burst": pick(None, 10), "duplicates": pick(0, 0.3)}

    agents, seconds = control.get("zones", 1) * control.get("blocks", 1), pick(1, 10, 3600)
    network = links() | {"solve_time": pick(0, "20ms", "100ms"), "supervisor": pick("same", "same", links())}
    events = []
    for _ in range(random.integers(1, 6)):
        at = random.integers(STEPS) * seconds + pick(0, random.uniform(0, 2), random.uniform(0, seconds))
        first, second = random.choice(agents, 2, replace=False).tolist()
        fault = pick(
            {"kind": "agent_crash", "agent": first},
            {"kind": "supervisor_outage"},
            {"kind": "link_outage"},
            {"kind": "link_outage", "between": [first, pick(second, -1)]},
        )
        duration = pick(0.2, 2, seconds, 2.5 * seconds) * random.uniform(0.1, 1)
        events.append(fault | {"at": f"{round(1000 * at)}ms", "duration": f"{round(1000 * duration)}ms"})
    supervised = control.get("supervisor") != "none"
    control = control | {"step": f"{seconds}s", "horizon": 6, "budget": pick(1, 3, 12, 30, 0 if supervised else 2)}
    control |= {"deadline": f"{pick(1000, 300) * seconds}ms"}
    return {"control": control | {"tolerance": pick(0, 1e-2, None)}, "network": network, "event": events}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_storm_ends_with_every_device_within_its_limits(tmp_path, seed):
    grid, control = random_grid(seed, tmp_path, buses=12), GRID_TEAMS[seed % len(GRID_TEAMS)]
    tables = storm(np.random.default_rng(seed), control)
    result = sim.run(
        tables | {"plant": grid.tables["plant"], "load": {"shape": "daily"}, "run": {"steps": STEPS, "seed": seed}}
    )
    assert len(result.steps) == STEPS
    assert np.isfinite(result.steps.cost).all()
    assert result.steps.decision_seconds.max() <= int(tables["control"]["deadline"][:-2]) / 1000
    generators, stores = (result.devices[result.devices.kind == kind] for kind in ("generator", "storage"))
    least, most = np.array([own[1:3] for own in grid.generators])[generators.id - 1].T
    for column in ("setpoint_mw", "power_mw"):
        assert generators[column].between(least - 1e-6, most + 1e-6).all()
        assert stores[column].between(-20 - 1e-6, 20 + 1e-6).all()
    assert stores.level_mwh.between(-1e-6, 50 + 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_after_short_faults_nobody_waits_for_the_deadline(tmp_path, seed):
    random = np.random.default_rng(seed)
    tables = setup_scenario(list(SETUPS)[seed % len(SETUPS)], tmp_path, seed, steps=1)
    tables["control"] |= {"order": str(random.choice(["red_black", "async"])), "budget": 12}
    faults = [{"kind": "supervisor_outage"}, {"kind": "link_outage"}]
    faults += [{"kind": "agent_crash", "agent": agent} for agent in range(3)]
    tables["event"] = [
        faults[k] | {"at": f"{random.integers(12_000)}ms", "duration": f"{random.integers(1, 3000)}ms"}
        for k in random.integers(len(faults), size=4)
    ]
    assert sim.run(tables).steps.decision_seconds[0] < 400  # the deadline is an hour
