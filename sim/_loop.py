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
from sim._event_loop import SimPyLoop
from sim._market import Market
from sim._scenario import Scenario


@dataclass(frozen=True)
class Step:
    """One step of a closed loop."""

    number: int
    decision: hmpc.Decision
    record: Record
    seconds: float  # of wall time in the controller
    price_uncertainty: float | None  # None if it is not known
    readings: Any = None  # of a live step


class Loop:
    """A scenario's closed loop. Making one checks the whole scenario, and simulates nothing.

    `live` has the arguments of a live controller.
    """

    def __init__(self, scenario: Scenario, live: Mapping[str, Any] | None = None) -> None:
        scenario, self.plant = scenario.with_plant()
        self.scenario, self.tables, self.live, self._network = scenario, scenario.tables, live, scenario.network()
        self.steps = scenario.steps(self.plant)
        self.period, self.horizon = self.tables.control.step, self.tables.control.horizon
        with scenario.blamed():
            self.link_cautions = self._network._settings.cautions() if self._network else []
            self.notes, self.stored_at_start = [*self.plant.notes(), *self.link_cautions], self.plant.stored()
            self._set_up({})

    def _set_up(self, changes: dict[str, Any]) -> None:
        observation, began = self.plant.observe(0, self.horizon), time.perf_counter()
        control = self.scenario.control(self.plant) | changes
        kind = hmpc.Controller if self.live is None else hmpc.LiveController
        self.controller = kind(self.plant.model, network=self._network, **control, **(self.live or {}))
        self.layout = self.controller.prepare(*observation)
        self.setup_seconds = time.perf_counter() - began

    def make_instant(self) -> None:
        """Backdate every action, whatever the scenario says. It starts the controller afresh."""
        self.controller.close()
        self._set_up({"actuation": "instant"})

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
    def has_unit(self) -> bool:
        """Whether the plant's facts name the unit of its powers."""
        return self.scenario.factory is make_plant and self.tables.plant["kind"] in ("site", "neighbourhood")

    @property
    def shares_limits(self) -> bool:
        """Whether the plant's model is a system with shared limits."""
        return bool(getattr(self.plant.model, "_subsystems", None) and self.plant.model._limits)

    @cached_property
    def market(self) -> Market | None:
        return Market(self.plant.facts(), self.layout.zone, self.period / HOUR) if self.plant.has_market else None

    def run(self, first: int = 0) -> Generator[Step, None, None]:
        """The steps from `first` on. The plant, the nodes and their links are processes in one SimPy environment."""
        env = simpy.Environment(first * self.period)
        sensors, actuators, records = simpy.Store(env), simpy.Store(env), simpy.Store(env)

        def plant() -> Generator[simpy.Event, Any, None]:
            for number in range(first, self.steps):
                yield sensors.put(self.plant.observe(number, self.horizon))
                decision = yield actuators.get()
                yield env.timeout((number + 1) * self.period - env.now)
                yield records.put(self.plant.apply(number, decision))
                yield actuators.get()  # until the step is on record, as the next measurement may change the plant

        env.process(plant())
        self.controller._share_loop(SimPyLoop(env))
        with self.controller:
            for number in range(first, self.steps):
                observation: Any = env.run(sensors.get())
                self.controller.model, began = self.plant.model, time.perf_counter()
                decision = self.controller.step(*observation)  # it runs the environment until the nodes are done
                seconds = time.perf_counter() - began
                actuators.put(decision)
                record = cast(Record, env.run(records.get()))
                readings = getattr(self.controller, "readings", None)
                yield Step(number, decision, record, seconds, self._price_uncertainty(decision), readings)
                actuators.put(None)

    def _price_uncertainty(self, decision: hmpc.Decision) -> float | None:
        """The plant's estimate of what zones leave open between them. It would miss the error of a coarse plan."""
        if decision.converged:
            return 0.0
        zoned = self.layout.zone.any() and "agent" in decision.sources
        return self.plant._price_uncertainty(decision.plan) if zoned else None
