"""One case study: every order and every start of the paper, and the cycles that go beyond it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hmpc._base.arrays import Floats
from hmpc._base.settings import ORDERS
from sim._paper.cases import SWEEPS, Case


@dataclass(frozen=True, eq=False)
class Study:
    """The results of one case study. Runs are named after their order, or their start."""

    case: Case
    radius: float | None
    errors: dict[str, list[float]]  # after sweeps 1 to 30
    plans: dict[str, Floats]  # those that the figures show
    resolutions: dict[int, str]  # the runs from one coarse solve, by its points per partition

    def summary(self) -> dict[str, Any]:
        case = self.case
        sizes = {"partitions": case.partitions, "points": case.points}
        return {
            **sizes,
            **({"diffusion": case.diffusion} if case.spatial else {}),
            "objective": case.problem.cost(case.optimum),
            "radius": self.radius,
            "errors": self.errors,
        }


def run_study(case: Case, progress: Callable[[int, int], None] = lambda done, total: None) -> Study:
    default = min(2 if case.spatial else 4, case.points)
    cells = sorted({default, *(count for count in ((1, 5) if case.spatial else (1, 10, 50)) if count < case.points)})
    resolutions = {count: "coarse" if count == default else f"coarse_{count}" for count in cells}
    divisors = [count for count in range(case.points // 2, 0, -1) if case.points % count == 0] or [1]
    runs: dict[str, dict[str, Any]] = {
        **{order: {"order": order} for order in ORDERS},
        **{name: {"supervisor": "time", "operators": [case.operators(count)]} for count, name in resolutions.items()},
        "sequential": {"supervisor": "time", "cycle": "sequential", "operators": list(map(case.operators, divisors))},
        case.improvement.name: case.improvement.settings,
    }
    errors, shown = {}, {}
    for done, (name, changes) in enumerate(runs.items()):
        progress(done, len(runs))
        plans = case.run(**changes)
        if name in resolutions.values():
            start = plans.pop(0) if len(plans) > 1 else case.optimum  # an agent that is alone needs no start
        plans = (plans + plans[-1:] * SWEEPS)[:SWEEPS]
        errors[name] = case.errors(plans)
        if name == "lexicographic":
            shown["cold"] = plans[0]
        elif name == "coarse":
            shown |= {"coarse": start, "first": plans[0], "tenth": plans[9], "last": plans[-1]}
    return Study(case, case.controller().certify(None).radius, errors, shown, resolutions)
