"""A power network in MATPOWER's DC model, holding only what is in service."""

from dataclasses import dataclass

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Buses:
    """One entry per bus. Devices refer to a bus by its position here, not by its number."""

    number: Ints
    load: Floats  # Pd, MW
    shunt: Floats  # MW drawn: Gs, and the standing loss of stores
    area: Ints
    reference: Bools  # type 3 in the file


@dataclass(frozen=True)
class Generators:
    """One entry per generator. It costs `quadratic p^2 + linear p + constant` per hour, plus its curve if it has one.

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
    """One entry per branch. It carries `susceptance * (angle[source] - angle[target] - shift)` MW."""

    row: Ints  # in mpc.branch, from 1; closed switches follow its last row
    source: Ints
    target: Ints
    susceptance: Floats  # MW per radian
    shift: Floats  # radians
    limit: Floats  # MW, inf for none


@dataclass(frozen=True)
class DcLines:
    """One entry per DC line. It takes `p` MW at the source, or `-p` MW at the target if `p` is negative.

    The other end gives that less the share `loss_rate`. The standing `loss` is always drawn at the target.
    """

    row: Ints  # in mpc.dcline, from 1
    source: Ints
    target: Ints
    minimum: Floats
    maximum: Floats
    loss: Floats
    loss_rate: Floats

    def injections(self, sent: Floats) -> Floats:
        """What the sources get, then what the targets get, without the standing loss."""
        lost = self.loss_rate * sent
        return np.concatenate([-sent + np.minimum(lost, 0), sent - np.maximum(lost, 0)])


@dataclass(frozen=True)
class Store:
    """A store that the file itself lists."""

    bus: int
    power: float  # MW
    energy: float  # MWh
    efficiency: float  # one way
    initial: float


@dataclass(frozen=True)
class Case:
    """A network as read from a file. `notes` say what the reader converted, dropped or ignored."""

    name: str
    buses: Buses
    generators: Generators
    lines: Lines
    dc_lines: DcLines
    notes: tuple[str, ...] = ()
    stores: tuple[Store, ...] = ()
