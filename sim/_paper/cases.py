"""The paper's two problems, and runs of the library's own agents on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc import Controller, Plan, Problem
from hmpc._base.arrays import Floats, Sparse
from plants import Context, make_plant
from plants._base.paper import load_parts, paper_signal

SWEEPS, ACCURACY = 30, 1e-6
CYCLES: dict[str, Any] = {"supervisor": "time", "cycle": "v", "order": "red_black"}
BEST_IN_TIME: dict[str, Any] = {"scheme": "impedance"}


class Improvement(NamedTuple):
    """The library's best settings for a case, which go beyond the paper."""

    name: str  # of its run
    label: str  # in a figure
    words: str  # in a claim
    settings: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _FixedModel:
    """A model that is one problem."""

    fixed: Problem

    def problem(self, state: Any, forecast: Any, horizon: int, previous: Floats | None) -> Problem:
        return self.fixed

    def action(self, plan: Plan) -> Floats:
        return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Case:
    """One of the paper's two problems, with its split. On a mesh, `partitions` and `points` count per side."""

    problem: Problem
    disturbance: Floats  # a vector in time, or a matrix in space
    partitions: int
    points: int
    diffusion: float | None = None

    @property
    def spatial(self) -> bool:
        return self.diffusion is not None

    @property
    def improvement(self) -> Improvement:
        if self.spatial:
            return Improvement("v_cycle", "cycles (ours)", "cycles", CYCLES)
        return Improvement("impedance", "impedance (ours)", "impedance interfaces", BEST_IN_TIME)

    @cached_property
    def optimum(self) -> Floats:
        return self.run(scheme="central")[-1]

    def state(self, x: Floats) -> Floats:
        """The levels or the potentials in a plan, in the shape of the disturbance."""
        return x[: self.disturbance.size].reshape(self.disturbance.shape)

    def operators(self, cells: int) -> tuple[Sparse, Sparse]:
        """The paper's T and U, which leave `cells` points of each partition in every direction."""
        point = np.arange(self.partitions * self.points)
        merge = sp.csr_array((np.ones(len(point)), (point, point * cells // self.points)))
        merge = sp.kron(merge, merge, format="csr") if self.spatial else merge
        return sp.block_diag([merge, merge], format="csr"), merge  # each point has two variables and one row

    def controller(self, **changes: Any) -> Controller:
        """A controller for cold lexicographic sweeps of the paper's scheme, unless `changes` say otherwise."""
        split = {"zones": self.partitions**2, "blocks": 1} if self.spatial else {"zones": 1, "blocks": self.partitions}
        keys = {"scheme": "paper", "order": "lexicographic", "supervisor": "none", "budget": SWEEPS, "tolerance": 0}
        settings: dict[str, Any] = {"horizon": self.problem.stages, "shift": False, **split, **keys, **changes}
        return Controller(_FixedModel(self.problem), **settings)

    def run(self, **changes: Any) -> list[Floats]:
        """The plan after each coarse grid of the start, and after each sweep."""
        plans: list[Plan] = []
        decision = self.controller(**changes).step(None, watch=plans.append)
        return [plan.x for plan in plans or [decision.plan]]

    def errors(self, plans: list[Floats]) -> list[float]:
        return [float(np.linalg.norm(x - self.optimum)) for x in plans]

    def sweeps_needed(self, errors: list[float]) -> int | None:
        """The first sweep whose error is at most `ACCURACY` times the optimum's size."""
        limit = ACCURACY * np.linalg.norm(self.optimum)
        return next((number for number, error in enumerate(errors, 1) if error <= limit), None)


def temporal(partitions: int = 10, points: int = 100) -> Case:
    length = partitions * points
    signal = paper_signal(np.arange(1.0, length + 1), length)
    model = make_plant({"kind": "storage", "period": length}, Context(horizon=length, steps=1)).model
    return Case(model.problem(0.0, signal, length, None), signal, partitions, points)


def spatial(partitions: int = 10, points: int = 10, diffusion: float = 1.0) -> Case:
    field = load_parts(partitions * points).sum(axis=0)
    model = make_plant({"kind": "mesh", "size": len(field), "diffusion": diffusion}, Context(horizon=1, steps=1)).model
    return Case(model.problem(np.zeros(0), field, 1, None), field, partitions, points, diffusion)
