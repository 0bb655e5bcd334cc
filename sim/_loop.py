"""The closed loop: one plant, one controller and one network, on one clock."""

import time
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import simpy

import hmpc
from hmpc._base.schema import HOUR
from plants import Record, make_plant
from plants._base.plant import live
from sim._market import Market
from sim._scenario import Scenario


@dataclass(frozen=True)
class Step:
    number: int
    decision: hmpc.Decision
    record: Record
    seconds: float  # of wall time in the controller
    price_uncertainty: float | None  # None if it is not known
    readings: Any = None  # of a live step


class Loop:
    """Building one checks the whole scenario, and simulates nothing. `live` has the arguments of a live controller."""

    def __init__(self, scenario: Scenario, live: Mapping[str, Any] | None = None) -> None:
        scenario, self.plant = scenario.with_plant()
        self.scenario, self.tables, self.live, self._network = scenario, scenario.tables, live, scenario.network()
        self.steps = scenario.steps(self.plant)
        self.period, self.horizon = self.tables.control.step, self.tables.control.horizon
        with scenario.blamed():
            self.link_cautions = self._network._settings.cautions() if self._network else []
            self.notes, self.stored_at_start = [*self.plant.notes(), *self.link_cautions], self.plant.stored()
            self._commission({} if self.plant.follows_timing else {"actuation": "instant"})

    def _commission(self, changes: dict[str, Any]) -> None:
        observation, began = self.plant.observe(0, self.horizon), time.perf_counter()
        control = self.scenario.values.get("control", {}) | changes
        if self._network is not None:
            self._network._faults_only = self.tables.network is None
        kind = hmpc.Controller if self.live is None else hmpc.LiveController
        self.controller = kind(self.plant.model, network=self._network, **control, **(self.live or {}))
        self.layout = self.controller.prepare(*observation)
        self.setup_seconds = time.perf_counter() - began

    def make_instant(self) -> None:
        """Backdate every action, whatever the scenario says. It starts the controller afresh."""
        self.controller.close()
        self._commission({"actuation": "instant"})

    @property
    def timing(self) -> dict[str, str]:
        """If decisions take time: when actions take effect, and what makes them instant against the scenario's wish."""
        if self._network is None and self.live is None:
            return {}
        actuation = self.layout.settings["actuation"] if self.layout.agents else "instant"
        if not self.layout.agents:
            return {"actuation": actuation, "instant_because": "central"}
        if actuation == self.tables.control.actuation:
            return {"actuation": actuation}
        return {"actuation": actuation, "instant_because": "version_1" if self.plant.follows_timing else "plant"}

    @property
    def supervisor_links(self) -> str | None:
        """How they are simulated, if there is a network and a supervisor."""
        supervised = len(self.layout.hierarchy.levels) > 1
        links = self._network._settings.supervisor_links if self._network and supervised else None
        return "real" if links == "ideal" and self.live is not None else links

    @property
    def is_site(self) -> bool:
        return self.scenario.factory is make_plant and self.tables.plant["kind"] == "site"

    @cached_property
    def market(self) -> Market | None:
        return Market(self.plant.facts(), self.layout.zone, self.period / HOUR) if self.plant.has_market else None

    def run(self, first: int = 0) -> Generator[Step, None, None]:
        """The steps from `first` on. While the controller decides, it is the one that advances the clock."""
        env = simpy.Environment(first * self.period)
        if self._network is not None:
            self._network._env = env
        sensors, actuators = simpy.Store(env), simpy.Store(env)
        with self.controller:
            for number in range(first, self.steps):
                env.process(live(self.plant, env, number, self.period, self.horizon, sensors, actuators))
                observation: Any = env.run(sensors.get())
                self.controller.model, began = self.plant.model, time.perf_counter()
                decision = self.controller.step(*observation)
                seconds = time.perf_counter() - began
                actuators.put(decision)
                record = cast(Record, env.run(sensors.get()))
                readings = getattr(self.controller, "readings", None)
                yield Step(number, decision, record, seconds, self._price_uncertainty(decision), readings)

    def _price_uncertainty(self, decision: hmpc.Decision) -> float | None:
        """The plant's estimate finds what zones leave open between them. It would miss the error of a coarse plan."""
        if decision.converged:
            return 0.0
        zoned = self.layout.zone.any() and "agent" in decision.sources
        return self.plant._price_uncertainty(decision.plan) if zoned else None
