"""The runs of a study: every combination of the varied keys and the seeds, each checked before any begins."""

import copy
import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from hmpc import InputError
from hmpc._base.schema import to_text, to_ticks
from hmpc._base.settings import scheme_name
from plants._base.foreign import as_plain_data, library_of
from sim._loop import Loop
from sim._nesting import check_value
from sim._run import baselines
from sim._scenario import SPREADING, OwnPlant, Scenario, Source, factory_of
from sim._study.durations import UNSET
from sim._study.job import Job, JobFactory
from sim._study.metrics import Metrics

MAX_RUNS = 100_000
_STOPPING = ("budget", "tolerance", "deadline")  # keys of [control] that cannot make the set-up fail


@dataclass(frozen=True)
class PlannedRun:
    """One row of a study before it is computed: its labels, and the jobs that it needs."""

    labels: dict[str, Any]  # the varied keys, and the seed
    job: Job
    baselines: tuple[Job, Job]  # centralized MPC and the supervisor alone, at the first seed of this setting


def expand(
    source: Source,
    vary: Mapping[str, Sequence[Any]],
    changes: Mapping[str, Any],
    seeds: int,
    plant: OwnPlant,
    metrics: Metrics,
    keep: bool,
) -> list[PlannedRun]:
    """The first key changes slowest, and the seed fastest."""
    if not isinstance(vary, Mapping):
        raise InputError('vary must give each key its values, as in {"control.budget": [1, 5]}.')
    changes = {key: as_plain_data(value) for key, value in changes.items()}
    check_value(changes, "changes")
    if isinstance(source, Mapping) and library_of(case := dict(source.get("plant") or {}).get("case")):
        source = {**source, "plant": {**source["plant"], "case": as_plain_data(case)}}  # once, and not for each run
    axes = {key: _values(key, values) for key, values in vary.items()}
    if "run.seed" in axes and seeds > 1:
        raise InputError("run.seed is varied, and there are several seeds as well. Use one of the two.")
    if (count := seeds * math.prod(map(len, axes.values()))) > MAX_RUNS:
        raise InputError(f"That makes {count:,} runs, and the limit is {MAX_RUNS:,}. Use fewer values or seeds.")
    plant = factory_of(plant)
    jobs, runs = JobFactory(plant, metrics, keep), []
    known: dict[str, tuple[int, bool]] = {}
    for values in itertools.product(*axes.values()):
        setting = dict(zip(axes, values, strict=True))
        labels = {key: _label(value) for key, value in setting.items()}
        try:
            scenario = Scenario.load(source, copy.deepcopy({**changes, **setting}), plant).without(SPREADING)
            shares = _check(scenario, jobs, known)
        except InputError as error:
            where = ", ".join(f"{key} = {label}" for key, label in labels.items())
            raise InputError(f"{error}\nNothing was run. This was found at {where}." if where else str(error)) from None
        job, first = jobs(scenario), scenario.tables.run.seed
        start = 0 if "run.seed" in axes else first
        central, alone = (jobs(baseline).with_seed(start) for baseline in baselines(scenario, shares))
        runs += [
            PlannedRun(labels | {"seed": k}, job.with_seed(k), (central, alone)) for k in range(first, first + seeds)
        ]
    return runs


def _values(key: str, values: Any) -> list[Any]:
    if key in (f"control.{name}" for name in SPREADING):
        raise InputError(f"{key} changes no result, and each run of a study has one process. Vary another key.")
    if isinstance(values, str | bytes | Mapping | set | frozenset) or not isinstance(values, Iterable):
        raise InputError(f"{key} is to be varied over {values!r:.80}. Give a list of values.")
    listed = [_native(value) for value in itertools.islice(values, MAX_RUNS + 1)]
    if not listed:
        raise InputError(f"{key} is to be varied, but has no values. Give at least one.")
    check_value(listed, key)
    seen = set()
    for label in map(_label, listed):
        if label in seen:
            raise InputError(f"{key} has the value {label} twice. Give it once, and use seeds for repeats.")
        seen.add(label)
    return listed


def _native(value: Any) -> Any:
    if isinstance(value, timedelta) and value >= timedelta(0):
        return to_text(to_ticks(value))
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else as_plain_data(value)


def _label(value: Any) -> Any:
    """A value as one cell of a table, by which rows can be grouped."""
    if callable(value):
        return scheme_name(value)
    if isinstance(value, list | tuple | dict):
        return json.dumps(value, default=str, ensure_ascii=False)
    return value if isinstance(value, int | float) else UNSET if value is None else str(value)


def _check(scenario: Scenario, jobs: JobFactory, known: dict[str, tuple[int, bool]]) -> bool:
    """Set up each distinct plant and controller once. The result says whether the plant is a system with limits."""
    bare = scenario.without(_STOPPING)
    key = jobs(replace(bare, values=bare.values | {"network": None})).key
    if key not in known:
        try:
            loop = Loop(scenario)
            known[key] = loop.layout.agents, loop.shares_limits
        except InputError:
            raise
        except Exception:  # it is no fault of the input, so the run will meet it again and record it
            known[key] = 0, False
    agents, shares_limits = known[key]
    if agents and (network := scenario.network()):
        with scenario.blamed():
            network.connect(agents, 0, scenario.tables.control.step)
    return shares_limits
