"""The paper's two problems, and runs of the library's own agents on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from hmpc import Plan, Problem
from hmpc._agents.channel import InstantChannel
from hmpc._agents.workers import Workers
from hmpc._base.arrays import Floats, Sparse
from hmpc._base.settings import Settings
from hmpc._control.blocking import block_on
from hmpc._control.engine import Engine
from hmpc._supervisors.operators import indicator, operators
from plants._mesh import MeshModel, MeshSettings, load_parts
from plants._storage import StorageModel, StorageSettings, paper_signal

SWEEPS, ACCURACY = 30, 1e-6
CYCLES: dict[str, Any] = {"supervisor": "time", "cycle": "v", "order": "red_black"}
BEST_IN_TIME: dict[str, Any] = {"scheme": "impedance"}


@dataclass(frozen=True, eq=False)
class Case:
    """On a mesh, `partitions` and `points` count per side."""

    problem: Problem
    disturbance: Floats  # a vector in time, or a matrix in space
    partitions: int
    points: int
    diffusion: float | None = None

    @property
    def spatial(self) -> bool:
        return self.diffusion is not None

    @cached_property
    def optimum(self) -> Floats:
        return self.run(scheme="central")[-1]

    def state(self, x: Floats) -> Floats:
        """The levels or the potentials in a plan, in the shape of the disturbance."""
        return x[: self.disturbance.size].reshape(self.disturbance.shape)

    def operators(self, cells: int) -> tuple[Sparse, Sparse]:
        """The paper's T and U, which leave `cells` points of each partition in every direction."""
        merge = indicator(np.arange(self.partitions * self.points) * cells // self.points)
        if self.spatial:
            return operators(self.problem, None, sp.csr_array(sp.kron(merge, merge, format="csr")))
        return operators(self.problem, merge, None)

    def engine(self, **changes: Any) -> Engine:
        """Set up for cold lexicographic sweeps of the paper's scheme, unless `changes` say otherwise."""
        split = {"zones": self.partitions**2, "blocks": 1} if self.spatial else {"zones": 1, "blocks": self.partitions}
        keys = {"scheme": "paper", "order": "lexicographic", "supervisor": "none", "budget": SWEEPS, "tolerance": 0}
        settings = Settings.read({"horizon": self.problem.stages, **split, **keys, **changes})
        return Engine(self.problem, settings, False, Workers())

    def run(self, **changes: Any) -> list[Floats]:
        """The plan after each coarse grid of the start, and after each sweep."""
        plans: list[Plan] = []
        work = self.engine(**changes).decide(
            self.problem, lambda plan: plan.x, None, InstantChannel(), observer=plans.append
        )
        decision = block_on(work)[0]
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
    return Case(StorageModel(StorageSettings(), length).problem(0.0, signal, length, None), signal, partitions, points)


def spatial(partitions: int = 10, points: int = 10, diffusion: float = 1.0) -> Case:
    settings = MeshSettings(size=partitions * points, diffusion=diffusion)
    field = load_parts(settings.size).sum(axis=0)
    return Case(MeshModel(settings, 1).problem(np.zeros(0), field, 1, None), field, partitions, points, diffusion)
