"""A power network in MATPOWER's DC model, holding only what is in service."""

import hashlib
import json
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints
from plants._base.foreign import Fingerprinted
from plants._readers.extras import Extras


@dataclass(frozen=True)
class Buses:
    """The bus table of a case. Devices refer to a bus by its position here, not by its number."""

    number: Ints
    load: Floats  # Pd, MW
    shunt: Floats  # MW drawn: Gs, and the standing loss of stores
    area: Ints
    reference: Bools  # type 3 in the file


@dataclass(frozen=True)
class Generators:
    """The generators of a case. Each costs `quadratic p^2 + linear p + constant` per hour, plus any curve.

    A curve is an array of (MW, cost per hour) points. It is convex, and runs from `minimum` to `maximum` exactly, so
    it has a single point if they are equal.
    """

    row: Ints  # in mpc.gen, from 1
    bus: Ints
    minimum: Floats  # MW
    maximum: Floats
    ramp: Floats  # MW per hour, inf where the file gives none
    quadratic: Floats
    linear: Floats
    constant: Floats
    curves: dict[int, Floats]  # by position here


@dataclass(frozen=True)
class Lines:
    """The branches of a case. Each carries `susceptance * (angle[source] - angle[target] - shift)` MW."""

    row: Ints  # in mpc.branch, from 1; closed switches follow its last row
    source: Ints
    target: Ints
    susceptance: Floats  # MW per radian
    shift: Floats  # radians
    limit: Floats  # MW, inf for none


@dataclass(frozen=True)
class DcLines:
    """The DC lines of a case. Each takes `p` MW at the source, or `-p` MW at the target if `p` is negative.

    The other end gives that less the share `loss_rate`. The standing `loss` is always drawn at the target.
    """

    row: Ints  # in mpc.dcline, from 1
    source: Ints
    target: Ints
    minimum: Floats
    maximum: Floats
    loss: Floats
    loss_rate: Floats  # below 0 for a link that gains, such as a heat pump
    cost: Floats  # per MWh of `p`

    def injections(self, sent: Floats) -> Floats:
        """What the sources get, then what the targets get, without the standing loss."""
        lost = self.loss_rate * sent
        return np.concatenate([-sent + lost * (sent < 0), sent - lost * (sent > 0)])


@dataclass(frozen=True)
class Store:
    """A store that the file itself lists."""

    bus: int
    power: float  # MW
    energy: float  # MWh
    efficiency: float  # one way
    initial: float
    intake: float | None = None  # MW, if it charges at another rate than `power`
    intake_efficiency: float | None = None
    costs: tuple[float, float] = (0.0, 0.0)  # per MWh charged, and discharged
    leak: float = 0.0  # the share of the level that is lost in an hour
    minimum: float = 0.0
    leaks_at_once: bool = True  # else the `initial` level is what is left for the first step


class Label(NamedTuple):
    """The id and the name of a bus or a device in another library, and the buses that it stands at."""

    id: int | str
    name: str
    bus: Any = None
    other_bus: Any = None


@dataclass(frozen=True)
class Labels:
    """The labels of all entries of a case's tables. Each bus has its position, which several may share."""

    library: str
    buses: list[tuple[Label, int]]
    generators: list[Label]
    lines: list[Label]
    dc_lines: list[Label]
    stores: list[Label]
    areas: dict[str, list[int]]  # the positions of the buses in each area that has a name


@dataclass(frozen=True)
class Snapshots:
    """A case's own time series, with one row for each of the `times`."""

    times: list[str]
    hours: float  # of the usual one
    load: Floats  # by bus
    # For each quantity that changes, whose it is and the series. `GridSystem` lists the quantities.
    varying: dict[str, tuple[Ints, Floats]]


@dataclass(frozen=True, repr=False)
class Case(Fingerprinted):
    """A network as read from a file. `notes` say what the reader converted, dropped or ignored."""

    name: str
    buses: Buses
    generators: Generators
    lines: Lines
    dc_lines: DcLines
    notes: tuple[str, ...] = ()
    stores: tuple[Store, ...] = ()
    labels: Labels | None = None
    snapshots: Snapshots | None = None
    extras: Extras = field(default_factory=Extras)

    @cached_property
    def positions(self) -> dict[Any, int]:
        """Of each bus, by its user's number or name."""
        if self.labels:
            return {label.id: position for label, position in self.labels.buses}
        return {number: position for position, number in enumerate(self.buses.number.tolist())}

    @cached_property
    def bus_ids(self) -> list[Any]:
        """At each position, the user's number or name of its first bus."""
        first = {position: bus for bus, position in reversed(self.positions.items())}
        return [first[position] for position in range(len(first))]

    def position(self, bus: int | str) -> int | None:
        """A name that is a number may be written as one. Where buses have both, an unambiguous name will do."""
        if (position := self.positions.get(bus, self.positions.get(str(bus)))) is not None or not self.labels:
            return position
        named = {position for label, position in self.labels.buses if label.name == bus}
        return named.pop() if len(named) == 1 else None

    def in_full(self) -> "Case":
        return replace(self, extras=replace(self.extras, in_use=True))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Case":
        return self

    def __repr__(self) -> str:
        """Saved runs hold this digest, so extras are left out of it unless they matter."""
        content = json.dumps(astuple(self)[: None if self.extras.matter else -1], default=_digest)
        return f"{self.name} ({hashlib.sha256(content.encode()).hexdigest()[:16]})"


def _digest(value: Any) -> str:
    """Of an array or a table."""
    return hashlib.sha256(value.to_csv().encode() if hasattr(value, "to_csv") else value.tobytes()).hexdigest()
