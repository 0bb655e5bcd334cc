"""Short runs on which a heuristic could matter. Each takes a `Trial`, and returns its measures."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import random_problems
from grids import SLOW_LINKS, STANDARD_RUNS, scenario, standard_run
from speed_parts import small_plants
from trials import linear

import hmpc
import sim
from heuristics_parts.switches import Switch
from hmpc._base.reuse import reusing
from sim._files.tally import gap_percent
from sim._paper.cases import CYCLES, spatial
from sim._run import centralized, summarize
from sim._scenario import Scenario

Measures = dict[str, float]
Source = Callable[[Path, int], Scenario]
CASES = {int(name[4:].split("_")[0]): name for name in STANDARD_RUNS}
_central: dict[str, dict[str, Any]] = {}


class Trial(NamedTuple):
    """The seed draws the losses and delays, and moves the peak load by 0.1%. What that changes is noise."""

    load: Path
    seed: int
    switches: list[Switch]

    def timed(self, function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """The result with the switches applied, and its seconds on the processor."""
        with ExitStack() as stack:
            for switch in self.switches:
                stack.enter_context(switch())
            began = time.process_time()
            return function(*arguments), time.process_time() - began


def grid(buses: int, steps: int = 8, changes: dict[str, Any] | None = None, **control: Any) -> Source:
    """The first steps of a standard run."""

    def source(load: Path, seed: int) -> Scenario:
        base = standard_run(load, CASES[buses]).changed({"run.steps": steps, "run.seed": seed} | _control(control))
        return _varied(base.changed(changes or {}), seed)

    return source


def large(case: str, steps: int = 1, peak: float = 1.0, **control: Any) -> Source:
    return lambda load, seed: _varied(scenario(load, case, peak, **control).changed({"run.steps": steps}), seed)


def template(name: str, steps: int, changes: dict[str, Any] | None = None, **control: Any) -> Source:
    """What `hmpc new` writes."""
    file = str(files("sim") / "_templates" / f"{name}.toml")
    keys = {"run.steps": steps} | _control(control) | (changes or {})
    return lambda load, seed: Scenario.load(file, keys | {"run.seed": seed})


def _control(settings: dict[str, Any]) -> dict[str, Any]:
    return {f"control.{key}": value for key, value in settings.items()}


def _varied(base: Scenario, seed: int) -> Scenario:
    return base.changed({"load.peak": base.values["load"]["peak"] * (1 + 1e-3 * seed)})


def _reference(solve: Callable[[Scenario], dict[str, Any]], base: Scenario) -> dict[str, Any]:
    """Centralized MPC's result, with all heuristics on."""
    central = centralized(base)
    if (key := f"{solve.__name__} {central.values}") not in _central:
        _central[key] = solve(central)
    return _central[key]


def _first_plan(base: Scenario) -> dict[str, Any]:
    return sim.plan(base.values)


def loop(source: Source, trial: Trial) -> Measures:
    """A closed loop, with its gap to centralized MPC in percent."""
    base = source(trial.load, trial.seed)
    summary, seconds = trial.timed(summarize, base)
    measures = {"gap": gap_percent(summary, _reference(summarize, base)) or 0.0, "solves": summary["updates"]}
    if "network" in base.values:
        measures |= {"decision": summary["decision_seconds"], "messages": summary["messages_sent"]}
    elif base.values["control"].get("supervisor") == "zonal":
        measures["kB"] = summary["bytes_sent"] / 1000
    return measures | {"cpu": seconds}


def plan(source: Source, trial: Trial) -> Measures:
    """The first horizon, until the agents agree or their budget is spent."""
    base = source(trial.load, trial.seed)
    result, seconds = trial.timed(_first_plan, base)
    gap = 100 * (result["cost"] / _reference(_first_plan, base)["cost"] - 1)
    return {"sweeps": len(result["history"]), "gap": gap, "violation": result["violation"], "cpu": seconds}


def cost(source: Source, trial: Trial) -> Measures:
    """A closed loop on a grid that is too large for centralized MPC to be quick."""
    summary, seconds = trial.timed(summarize, source(trial.load, trial.seed))
    return {"cost": summary["cost"], "cpu": seconds}


def study(source: Source, trial: Trial) -> Measures:
    """Four seeds in a row, as a study's worker runs them."""
    with reusing():
        runs = [source(trial.load, trial.seed).changed({"run.seed": number}) for number in range(4)]
        return {"cpu": sum(trial.timed(summarize, run)[1] for run in runs)}


def cycles(partitions: int, points: int, trial: Trial) -> Measures:
    """The paper's spatial problem. The measure is the change of the plan in the sixth V-cycle."""
    plans, seconds = trial.timed(partial(spatial(partitions, points, 100).run, **CYCLES, budget=6))
    return {"change": float(np.linalg.norm(plans[-1] - plans[-2]) / np.linalg.norm(plans[-1])), "cpu": seconds}


def in_blocks(name: str, steps: int, trial: Trial) -> Measures:
    """A small plant with limits in closed loop, in four time blocks that sweep until they agree."""
    plant, decisions = small_plants.PLANTS[name], []
    limits = {"u_min": -plant.u_max, "u_max": plant.u_max, "x_min": -plant.x_max, "x_max": plant.x_max}
    model = hmpc.LinearModel(plant.A, plant.B, x_ref=plant.target, **limits)

    def run() -> None:
        controller = hmpc.Controller(model, horizon=plant.horizon, blocks=4)

        def policy(state: np.ndarray) -> np.ndarray:
            decisions.append(controller.step(state))
            return decisions[-1].action

        small_plants.closed_loop(plant, policy, steps)

    seconds = trial.timed(run)[1]
    return {"solves": sum(decision.updates for decision in decisions), "cpu": seconds}


def trials(numbers: range, trial: Trial) -> Measures:
    """Problems of `random_problems.py`. The gap is the mean of those that are not convex, in percent."""
    numbers = range(numbers.start + trial.seed * numbers.stop, (trial.seed + 1) * numbers.stop, numbers.step)
    results, seconds = trial.timed(lambda: [result for number in numbers for result in random_problems.trial(number)])
    verdicts = Counter(verdict for _, _, verdict, _ in results)
    gaps = [100 * gap for _, _, verdict, gap in results if verdict == "solved, not convex"]
    wrong = sum(count for verdict, count in verdicts.items() if "FALSELY" in verdict)
    unsolved = verdicts["feasible, and not solved"] + verdicts["infeasible, and not converged"]
    return {"unsolved": unsolved, "wrong": wrong, "gap": float(np.mean(gaps or [0])), "cpu": seconds}


def runaways(count: int, trial: Trial) -> Measures:
    """Linear plants with an unstable state that its input cannot hold, solved whole."""
    failures, seconds = trial.timed(sum, map(_runaway_fails, range(trial.seed * count, (trial.seed + 1) * count)))
    return {"unsolved": failures, "cpu": seconds}


def _runaway_fails(seed: int) -> bool:
    random = np.random.default_rng(seed)
    try:
        linear.solve(linear.make(random, "runaway"), random, {})
    except hmpc.SolveError:
        return True
    return False


def programs(count: int, trial: Trial) -> Measures:
    """Random QPs for `solve_qp`, in units that differ by a factor of a million. Every other has stray numbers."""
    solutions, seconds = trial.timed(list, map(_random_qp, range(trial.seed * count, (trial.seed + 1) * count)))
    unsolved, sweeps = sum(not found.converged for found in solutions), sum(found.sweeps for found in solutions)
    return {"unsolved": unsolved, "sweeps": sweeps, "cpu": seconds}


def _random_qp(seed: int, size: int = 16) -> Any:
    random = np.random.default_rng(seed)
    root, G, A = (random.normal(size=(rows, size)) * (random.random((rows, size)) < 0.3) for rows in (32, 8, 4))
    x, q, room = random.normal(size=size), 3 * random.normal(size=size), random.random(size)
    if seed % 2:
        room[::3], q[1::4], G[G == 0] = 1e9, 1e-14, 1e-13 * (random.random((G == 0).sum()) < 0.1)
    unit = 10 ** random.uniform(-3, 3, size)
    P, h, limits = (root * unit).T @ (root * unit), G @ x + random.random(8), ((x - room) / unit, (x + room) / unit)
    return hmpc.solve_qp(P, q * unit, G * unit, h, A * unit, A @ x, *limits, budget=200)


def _event(kind: str, at: str, duration: str, **keys: Any) -> dict[str, Any]:
    return SLOW_LINKS | {"event": [{"kind": kind, "at": at, "duration": duration, **keys}]}


NONE, ZONAL = {"supervisor": "none"}, {"supervisor": "zonal", "budget": 3}
FORWARD = {"scheme": "forward", "zones": None}
CRASH = _event("agent_crash", "7202s", "1s", agent=1)
CUT = _event("link_outage", "2h", "2h", between=[-1, 1])
LATE = SLOW_LINKS | {"network.supervisor": {"delay": "1500ms"}, "control.supervisor_wait": "1s"}
RESTART = _event("supervisor_outage", "1h", "2s") | {"network.supervisor": {"delay": "1ms"}}
LONG_CUT = _event("link_outage", "2h", "5h", between=[-1, 1])
BUSY = {"network.delay": "5ms", "network.supervisor": {"delay": "5ms"}, "network.solve_time": "1ms"}
BUSY |= {"event": [{"kind": "supervisor_outage", "at": "1h", "duration": "20min"}], "control.supervisor_wait": "5min"}
SPILLING = {"load.peak": 0.42}
SHEDDING = {"load.peak": 1.6}
INSTANT = {"network.delay": 0, "network.jitter": 0, "network.loss": 0, "control.order": "red_black"}
LIMITED_MESH = {"plant.size": 16, "plant.u_max": 1.5}
FILLING = {"plant.fleet": None, "plant.storage": [{"bus": 3, "power": 20, "energy": 900, "initial": 0, "final": 250}]}

WORKLOADS: dict[str, Callable[[Trial], Measures]] = {
    # Closed loops in zones, named by supervisor and buses.
    "none24": partial(loop, grid(24, budget=3, **NONE)),
    "none118": partial(loop, grid(118, 6, budget=3, **NONE)),
    "time118": partial(loop, grid(118, 6, budget=3)),
    "time300": partial(loop, grid(300, 3, budget=5)),
    "zonal73": partial(loop, grid(73, 6, **ZONAL)),
    "zonal118": partial(loop, grid(118, 6, **ZONAL)),
    "ramps73": partial(loop, grid(73, 4, {"plant.ramp": 0.2}, **ZONAL)),
    # Slow links that lose messages, and faults.
    "free24": partial(loop, grid(24, 8, SLOW_LINKS, budget=10, **NONE)),
    "ample240": partial(loop, grid(240, 8, SLOW_LINKS, budget=30, **NONE)),
    "hurried73": partial(loop, grid(73, 12, {"network.delay": "15min"}, budget=30, actuation="instant", **NONE)),
    "distant73": partial(loop, grid(73, 12, {"network.delay": "90min"}, budget=30, actuation="instant", **NONE)),
    "ordered24": partial(loop, grid(24, 6, SLOW_LINKS, budget=10, order="red_black", **NONE)),
    "slowzonal24": partial(loop, grid(24, 8, SLOW_LINKS, **ZONAL)),
    "late24": partial(loop, grid(24, 4, LATE, budget=30)),
    "crash24": partial(loop, grid(24, 6, CRASH, budget=10, **NONE)),
    "cutmesh": partial(loop, template("mesh", 12, CUT | {"plant.size": 12}, zones=4)),
    "restart24": partial(loop, grid(24, 4, RESTART, budget=3)),
    "study73": partial(study, grid(73, 4, SLOW_LINKS, budget=3)),
    # Sweeps until the agents agree.
    "hour118": partial(plan, grid(118, horizon=1, budget=500, **NONE)),
    "hour300": partial(plan, grid(300, horizon=1, budget=500, zones=4, **NONE)),
    "plan24": partial(plan, grid(24, budget=300)),
    "surplus24": partial(plan, grid(24, 1, SPILLING, horizon=8, budget=150)),
    "central24": partial(cost, grid(24, 6, SPILLING, horizon=8, scheme="central", zones=None)),
    "freeplan24": partial(plan, grid(24, 1, SLOW_LINKS, horizon=8, budget=500, **NONE)),
    "admm24": partial(plan, grid(24, horizon=4, scheme="admm", budget=500)),
    "sequential24": partial(plan, grid(24, cycle="sequential", levels=3, budget=300)),
    "spacecycles24": partial(plan, grid(24, horizon=6, cycle="v", coarsen="space", budget=300)),
    "cycles24": partial(plan, grid(24, horizon=12, cycle="v", budget=300)),
    # The forward scheme.
    "week118": partial(plan, grid(118, horizon=168, **FORWARD)),
    "search73": partial(plan, grid(73, budget=30, **FORWARD)),
    "final24": partial(plan, grid(24, 1, FILLING, **FORWARD)),
    "large1354": partial(cost, large("case1354_pegase", 2)),
    "large2312": partial(cost, large("case2312_goc", 2)),
    "spilling2736": partial(cost, large("case2736sp_k")),
    "week1354": partial(cost, large("case1354_pegase", horizon=168, **FORWARD)),
    # Time blocks, meshes and random problems.
    "store": partial(loop, template("storage", 60, INSTANT, budget=2, **NONE)),
    "slowstore": partial(loop, template("storage", 30)),
    "mesh": partial(loop, template("mesh", 6)),
    "softmesh": partial(loop, template("mesh", 4, {"plant.size": 16}, zones=4, scheme="impedance")),
    "papermesh": partial(loop, template("mesh", 3, LIMITED_MESH, zones=4, budget=6)),
    "trials": partial(trials, range(60)),
    "runaways": partial(runaways, 20),
    "programs": partial(programs, 6),
    # Larger or harder cases.
    "plan89": partial(plan, large("case89_pegase", horizon=8, zones=4, budget=300)),
    "smallmesh": partial(cost, template("mesh", 12, scheme="paper", supervisor="none", cycle="start")),
    "plan200": partial(plan, large("case200_activ", 1, 1.15, zones=4, budget=300)),
    "congested118": partial(plan, large("case118_ieee__api", horizon=6, zones=4, budget=300)),
    "shedding39": partial(plan, grid(39, 1, SHEDDING, horizon=12, budget=300)),
    "blocks118": partial(plan, grid(118, zones=1, blocks=4, budget=300)),
    "levels118": partial(plan, grid(118, levels=3, budget=3)),
    "ten500": partial(loop, grid(500, 3, budget=10)),
    "zonal500": partial(loop, grid(500, 3, **ZONAL)),
    "cut24": partial(loop, grid(24, 10, LONG_CUT, budget=3)),
    "long73": partial(loop, grid(73, 12, horizon=48, agent_horizon=6, supervisor_every=6, budget=3)),
    "cycles500": partial(cycles, 10, 50),
    "masses": partial(in_blocks, "6 masses", 100),
    "areas": partial(loop, template("frequency", 20, INSTANT, budget=300, actuation="instant", **NONE)),
    "busy24": partial(loop, grid(24, 3, BUSY, budget=3)),
}
