"""What a case may say beyond its DC model: on commitment, on the whole period, and on the AC power flow."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Switching:
    """What it takes to start and to stop each generator. Times are in hours."""

    committable: Bools  # whether the case itself asks for that
    start_cost: Floats
    stop_cost: Floats
    up: Floats  # the least time on
    down: Floats
    held: Floats  # for how long it has been on, or if negative off
    start_ramp: Floats  # the most MW in its first step
    stop_ramp: Floats  # and in its last

    @staticmethod
    def free(start_cost: Floats, stop_cost: Floats) -> "Switching":
        """For generators that are on, and have no limits on switching."""
        none, endless = np.zeros(len(start_cost)), np.full(len(start_cost), np.inf)
        return Switching(none > 0, start_cost, stop_cost, none, none, endless, endless, endless)


class Port(NamedTuple):
    """A further bus of a link, with what that bus gets for each MW sent."""

    line: int
    bus: int
    gain: float


class Budget(NamedTuple):
    """The most that a weighted sum may come to over all snapshots, such as a cap on emissions."""

    name: str
    amount: float
    generators: Floats  # per MWh made
    stores: Floats  # per MWh by which a level ends below its start


class Regulator(NamedTuple):
    """A generator that holds the voltage of its bus."""

    generator: int
    table: str
    number: int
    voltage: float  # pu
    is_slack: bool
    limits: tuple[float, float] | None  # in MVAr, if the controller may choose that voltage


class Offer(NamedTuple):
    """The range of reactive power that a generator or a store can give to the grid, in MVAr."""

    kind: str
    position: int
    bus: int
    least: float
    most: float


@dataclass(frozen=True)
class AcData:
    """All that an AC power flow needs. Arrays go by bus, unless they say otherwise."""

    tables: dict[str, Any]  # pandapower's, without loads and without devices that do not hold a voltage
    branches: Ints  # for each line, its row among all of pandapower's branches
    voltages: Floats  # the least and the most, in two rows
    reactive_load: Floats  # MVAr
    reactive_fixed: Floats  # what other devices draw whatever the load is
    regulators: list[Regulator]
    offers: list[Offer]


@dataclass(frozen=True)
class Extras:
    """The parts of a case that only some have. Lists go by generator, and are empty if nothing is known."""

    names: list[str] = field(default_factory=list)
    fuels: list[str] = field(default_factory=list)
    switching: Switching | None = None
    ramp_down: Floats | None = None  # MW per hour, if it differs from the ramp
    ports: list[Port] = field(default_factory=list)
    budgets: list[Budget] = field(default_factory=list)
    cyclic: list[int] = field(default_factory=list)  # the stores that must end no lower than they began
    unstarted: list[int] = field(default_factory=list)  # those of them whose first level is still to be chosen
    external: list[int] = field(default_factory=list)  # the generators that are external grids
    ac: AcData | None = None
    in_use: bool = False  # whether the scenario asks for commitment or an AC power flow

    @property
    def matter(self) -> bool:
        """Whether they can change a run's results."""
        committed = self.switching is not None and self.switching.committable.any()
        return bool(self.in_use or committed or self.ramp_down is not None or self.ports or self.budgets or self.cyclic)
