"""The paper's spatial model: a square mesh of nodes, whose sources hold the potentials near zero under a load field."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import scipy.sparse as sp
from pydantic import Field
from scipy.fft import dstn, idstn

from hmpc import Builder, Decision, InputError, Plan, Problem
from hmpc._base.arrays import Floats, Ints
from hmpc._base.memory import least_need, require
from hmpc._base.schema import Count, NonNegative, Number, Positive, Table
from plants._base.context import Context
from plants._base.events import intervals
from plants._base.paper import load_parts
from plants._base.plant import Plant, Record
from plants._readers.profile import LOAD_EVENTS, read_profile

_SHOWN = 50  # nodes per side in a record


class Stores(Table):
    """The `[plant.storage]` table of a mesh. A store's level counts from half full."""

    spacing: Count = 1  # a store stands at every such node, in both directions
    energy: Positive = np.inf
    power: Positive = np.inf
    wear: Positive = 0.1  # the weight on the square of its flow
    hold: NonNegative = 0.01  # the weight on the square of its level


class MeshSettings(Table):
    """The `[plant]` table of a mesh."""

    size: Annotated[Count, Field(le=2000)] = 20  # nodes per side
    diffusion: Positive = 1.0
    drift: Number = 0.01  # the share of the side by which the load field moves in a step
    u_max: Positive = np.inf
    storage: Stores | None = None

    @property
    def stores(self) -> Ints:
        """The nodes that have a store."""
        if self.storage is None:
            return np.zeros(0, dtype=np.int64)
        spacing = self.storage.spacing
        side = np.arange(min(spacing, self.size) // 2, self.size, spacing)
        return (side[:, None] * self.size + side).ravel()


class MeshModel:
    """The controller's model of a mesh.

    `D L p = u + d - s` with the five-point Laplacian `L`, at the cost `p'p + u'u`. Stores charge at the rate `s`.

    `unit` is the typical size of the load.
    """

    def __init__(self, settings: MeshSettings, horizon: int, unit: float = 1.0) -> None:
        size, nodes, stores = settings.size, np.arange(settings.size**2), settings.stores
        # A node has two variables and a row, and eight entries in the matrices. A store has as many, and five entries.
        require(
            horizon * least_need(3 * (len(nodes) + len(stores)), 8 * len(nodes) - 4 * size + 5 * len(stores)), horizon
        )
        builder = Builder(horizon)
        potentials = builder.variables("potentials", nodes, unit=unit)
        sources = builder.variables("sources", nodes, -settings.u_max, settings.u_max, unit=unit)
        builder.square(potentials, 1)
        builder.square(sources, 1)
        self._balance = balance = builder.rows(nodes, 0, 0, unit=unit, name="load")
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
        builder.couple(balance, potentials, settings.diffusion * sp.kronsum(line, line, format="csr"))
        builder.couple(balance, sources, -1)
        self._dynamics = np.zeros((horizon, 0), dtype=np.int64)
        if storage := settings.storage:
            flows = builder.variables("charge", stores, -storage.power, storage.power, unit=unit)
            levels = builder.variables("levels", stores, -storage.energy / 2, storage.energy / 2, unit=unit)
            builder.square(flows, storage.wear)
            builder.square(levels, storage.hold)
            builder.couple(balance[:, stores], flows)
            self._dynamics = dynamics = builder.rows(stores, 0, 0, unit=unit, name="stored")
            builder.couple(dynamics, levels)
            builder.couple(dynamics[1:], levels[:-1], -1)
            builder.couple(dynamics, flows, -1)
        positions = np.column_stack(np.divmod(nodes, size)) * 1.0
        self._template = builder.build(cost_unit=unit**2, positions=positions, always_feasible=True)

    def problem(self, state: Floats, forecast: Floats, horizon: int, previous: Floats | None) -> Problem:
        """`state` holds the stores' levels, and `forecast` one load field per stage."""
        target = np.zeros(len(self._template.lower))
        target[self._balance], target[self._dynamics[0]] = np.reshape(forecast, self._balance.shape), state
        return replace(self._template, lower=target, upper=target)

    def action(self, plan: Plan) -> Floats:
        """The sources, then the stores' flows."""
        return np.concatenate([plan[name][0] for name in ("sources", "charge") if name in plan.problem.groups])

    def action_places(self, problem: Problem) -> Ints:
        first = [problem.groups[name][0] for name in ("sources", "charge") if name in problem.groups]
        return problem.variables.place[np.concatenate(first)]


class Mesh(Plant):
    """The plant of `kind = "mesh"`: a diffusion equation on a square, under a load field that drifts."""

    follows_timing = True

    def __init__(self, table: dict[str, Any], context: Context) -> None:
        self._settings = settings = MeshSettings.read(table, "plant")
        self._profile = read_profile(context, np.ones_like, peak=1.0)  # a factor on the whole field
        self._events, self._period = context.plant_events(LOAD_EVENTS), context.period
        for event in self._events:
            if event.bus is not None and not (isinstance(event.bus, int) and 1 <= event.bus <= settings.size**2):
                raise InputError(f"event: the mesh has no node {event.bus}. Give a bus from 1 to {settings.size**2}.")
        self._stores = settings.stores
        self.steps, self._levels = self._profile.steps, np.zeros(len(self._stores))
        self._unused_steps = self._profile.timeline.unused_steps
        self._series_lines, self._input_cautions = self._profile.timeline.readings, self._profile.timeline.cautions()
        modes = 2 - 2 * np.cos(np.pi * np.arange(1, settings.size + 1) / (settings.size + 1))
        self._eigenvalues = settings.diffusion * (modes[:, None] + modes)
        self.model = MeshModel(settings, context.horizon, float(np.abs(self._profile.forecast(0)).max()) or 1.0)

    def observe(self, step: int, horizon: int) -> tuple[Floats, Floats]:
        expected = [factor * self._field(step + stage) for stage, factor in enumerate(self._profile.forecast(step))]
        return self._levels.copy(), np.array([self._load(step, step * self._period), *expected[1:]])

    def apply(self, step: int, decision: Decision) -> Record:
        settings, size, action = self._settings, self._settings.size, decision.mean_action
        sources = np.clip(action[: size**2], -settings.u_max, settings.u_max)
        cost, inflow = float(sources @ sources), sources.copy()
        if storage := settings.storage:
            wanted = self._levels + np.clip(action[size**2 :], -storage.power, storage.power)
            levels = np.clip(wanted, -storage.energy / 2, storage.energy / 2)
            flows, self._levels = levels - self._levels, levels
            inflow[self._stores] -= flows
            cost += float(storage.wear * flows @ flows + storage.hold * levels @ levels)
        load, potential = np.zeros((2, size, size))
        for time, share in intervals(self._events, step * self._period, (step + 1) * self._period):
            field = self._load(step, time).reshape(size, size)
            # The sine transform diagonalizes the Laplacian of a mesh that is grounded all round.
            response = idstn(dstn(field + inflow.reshape(size, size), type=1) / self._eigenvalues, type=1)
            cost += share * float((response**2).sum())
            load, potential = load + share * field, potential + share * response
        fields = {"load": load, "source": sources, "potential": potential}
        columns = {f"{name}_rms": float(np.sqrt(np.mean(values**2))) for name, values in fields.items()}
        if storage:
            columns["level_rms"] = float(np.sqrt(np.mean(self._levels**2)))
        shown = np.ix_(*[np.linspace(0, size - 1, min(size, _SHOWN)).round().astype(int)] * 2)
        return Record(cost, columns, details={"potential": _brief(potential[shown]), "load": _brief(load[shown])})

    def _field(self, step: int) -> Floats:
        return np.ravel(load_parts(self._settings.size, step * self._settings.drift).sum(axis=0))

    def _load(self, step: int, time: int) -> Floats:
        load = self._profile.actual[step] * self._field(step)
        for event in self._events:
            if event.kind == "load_jump" and event.holds_at(time):
                where = slice(None) if event.bus is None else slice(event.bus - 1, event.bus)
                if event.factor is None:
                    load[where] += (event.add or 0.0) / len(load[where])
                else:
                    load[where] *= event.factor
        return np.asarray(load)

    def time(self, step: int, period: int) -> str:
        return self._profile.time(step)

    def notes(self) -> list[str]:
        settings = self._settings
        return [
            f"The mesh has {settings.size} x {settings.size} nodes and {len(self._stores)} store(s). "
            f"Its load field moves by {100 * settings.drift:g}% of the side per step.",
            *self._profile.notes,
        ]

    def facts(self) -> dict[str, Any]:
        return {"size": self._settings.size}

    def snapshot(self) -> list[float]:
        return list(self._levels.tolist())

    def resume(self, snapshot: list[float]) -> None:
        self._levels = np.array(snapshot, dtype=float)


def _brief(field: Floats) -> list[list[float]]:
    """Five digits are enough for a picture, and keep a long run's files small."""
    return [[float(f"{value:.5g}") for value in row] for row in field.tolist()]
