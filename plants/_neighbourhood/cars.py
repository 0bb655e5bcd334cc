"""The cars of a neighbourhood, each a SimPy process. A car tells its need and its departure only as it plugs in."""

from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

from hmpc._base.arrays import Floats

_ARRIVAL, _DEPARTURE = (18.0, 2.0), (7.0, 0.75)  # the mean hour of the day, and its standard deviation
_STAYS_OUT = 0.15  # the chance of a day without a charge
_LEAST = 0.2  # of a car's greatest need


class Cars:
    """The cars of all homes, in steps of so many `hours` from that hour of the day on.

    `needed` has the kWh that each still lacks, and `leaves` the step at whose start it leaves, or 0 if it is away.
    """

    def __init__(self, energies: Floats, seed: int, first_hour: float, hours: float) -> None:
        self.needed, self.leaves = np.zeros(len(energies)), np.zeros(len(energies), dtype=np.int64)
        self._env, self._hours, self._first_hour = simpy.Environment(), hours, first_hour
        self._missed = np.zeros(len(energies))
        for number in np.flatnonzero(energies).tolist():
            self._env.process(self._drive(number, energies[number], np.random.default_rng([seed, number, 1])))
        self.advance(0)

    def advance(self, step: int) -> Floats:
        """Go on to the start of a step. The result is what each car that has left meanwhile lacked."""
        self.step = step
        while self._env.peek() <= step:
            self._env.step()
        missed, self._missed = self._missed, np.zeros(len(self._missed))
        return missed

    def _drive(self, number: int, energy: float, random: np.random.Generator) -> Generator[simpy.Event, Any, None]:
        env, midnight = self._env, -24.0 - self._first_hour
        while True:
            arrival = (midnight + np.clip(random.normal(*_ARRIVAL), 12, 23.5)) / self._hours
            departure = int((midnight + 24 + np.clip(random.normal(*_DEPARTURE), 4, 11)) // self._hours)
            needed, comes, midnight = energy * random.uniform(_LEAST, 1), random.random() > _STAYS_OUT, midnight + 24
            if comes and departure > np.ceil(max(arrival, env.now)):
                yield env.timeout(max(arrival - env.now, 0))
                self.needed[number] = (
                    needed * (departure - env.now) / (departure - arrival)
                )  # less if the run began later
                self.leaves[number] = departure
                yield env.timeout(departure - env.now)
                self._missed[number], self.needed[number], self.leaves[number] = self.needed[number], 0.0, 0
            else:
                yield env.timeout(max(departure - env.now, 0))
