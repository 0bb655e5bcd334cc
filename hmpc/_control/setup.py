"""Keeps a controller's engine for as long as it fits."""

from dataclasses import replace

import numpy as np

from hmpc._agents.workers import Workers
from hmpc._base.settings import Settings, natural_tolerance
from hmpc._control.engine import Engine
from hmpc._problem.decision import Activity, Decision, Sweep
from hmpc._problem.problem import Problem
from hmpc._supervisors.hierarchy import Layout

_LONG_SOLVE = 30_000  # entries of A, from which one solve takes tens of milliseconds


class Setup:
    """An engine. With `shortcut`, an agent that has nobody to talk to and no clock to watch is just one solve.

    PIQP holds the interpreter's lock while it solves. In the `background` of an event loop, one long solve of the whole
    problem therefore goes to Clarabel, which does not.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        zone: tuple[int, ...] | None,
        networked: bool,
        workers: Workers,
        background: bool = False,
        shortcut: bool = True,
    ) -> None:
        self._settings, chosen = settings, settings.resolved(problem, networked)
        self._direct = shortcut and not networked and _is_one_solve(chosen)
        whole = chosen.scheme == "central" or (chosen.zones, chosen.blocks) == (1, 1)
        self._long = whole and problem.A.nnz >= _LONG_SOLVE and "solver" not in settings.model_fields_set
        self._background = background
        if self._long and background:
            settings = settings.model_copy(update={"solver": "clarabel"})
        if self._direct:
            settings = settings.model_copy(update={"scheme": "central"})
        elif zone is not None and len(zone) == problem.places and max(zone) + 1 == chosen.zones:
            settings = settings.model_copy(update={"zones": zone if max(zone) else 1})
        self.engine = Engine(problem, settings, networked, workers)
        self.zone = tuple(self.engine.planner.partition.zone.tolist()) if self.engine.planner else None
        self._tolerance = natural_tolerance(problem) if self.engine.agents > 1 else None

    def fits(self, problem: Problem, background: bool) -> bool:
        """Whether it would decide as a new set-up would. Only then does a restored controller continue exactly."""
        own = self.engine.problem
        if not self.engine.fits(problem) or (self._long and background != self._background):
            return False
        labels = (
            (own.variables.place, problem.variables.place),
            (own.variables.stage, problem.variables.stage),
            (own.rows.place, problem.rows.place),
            (own.areas, problem.areas),
        )
        return all(old is new or np.array_equal(np.asarray(old), np.asarray(new)) for old, new in labels) and (
            self._tolerance is None or self._tolerance == natural_tolerance(problem)
        )

    @property
    def layout(self) -> Layout:
        layout = self.engine.layout
        if not self._direct:
            return layout
        levels = (layout.hierarchy.levels[0]._replace(agents=1),)
        settings = layout.settings | {"scheme": self._settings.scheme}
        return replace(layout, settings=settings, agents=1, hierarchy=replace(layout.hierarchy, levels=levels))

    def reported(self, decision: Decision) -> Decision:
        """The engine's decision, as the one agent would have reported it."""
        if not self._direct:
            return decision
        history = (Sweep(1, 0.0, 0.0, decision.plan.cost, decision.plan.violation),)
        activity = (Activity("update", 0, 0, 0.0, 0.0),)
        return replace(decision, sources=("agent",), updates=1, history=history, activity=activity)


def _is_one_solve(settings: Settings) -> bool:
    plain = settings.operators is None and settings.groups is None and isinstance(settings.order, str)
    alone = (settings.zones, settings.blocks, settings.fallback, settings.wall_deadline) == (1, 1, "agents", None)
    return plain and alone and settings.budget != 0 and settings.scheme not in ("central", "forward")
