"""What events do to a grid."""

from dataclasses import fields, replace

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from plants._base.events import Event
from plants._grid.system import GridSystem
from plants._readers.case import Case, Lines

TRIPS = ("generator_trip", "line_trip")


def check_events(events: list[Event], case: Case) -> None:
    rows = {"generator_trip": (case.generators.row, "mpc.gen"), "line_trip": (case.lines.row, "mpc.branch")}
    for number, event in enumerate(events, 1):
        if event.kind in rows and event.id not in rows[event.kind][0]:
            table = rows[event.kind][1]
            raise InputError(
                f"event[{number}].id = {event.id} is not in service. Give a row of {table}, counting from 1."
            )
        if event.bus is not None and event.bus not in case.buses.number:
            raise InputError(f"event[{number}].bus = {event.bus} is no bus in service. Use a number from mpc.bus.")
        if event.add is not None and event.bus is None and not (case.buses.load > 0).any():
            raise InputError(f"event[{number}]: the case has no load to add to. Name a bus.")


def after_trips(system: GridSystem, trips: tuple[Event, ...]) -> GridSystem:
    """A tripped line is gone. A tripped generator keeps its place, gives nothing and costs nothing."""
    lines, generators = system.case.lines, system.case.generators
    closed = ~np.isin(lines.row, [event.id or 0 for event in trips if event.kind == "line_trip"])
    running = ~np.isin(generators.row, [event.id or 0 for event in trips if event.kind == "generator_trip"])
    generators = replace(
        generators,
        minimum=np.where(running, generators.minimum, 0.0),
        maximum=np.where(running, generators.maximum, 0.0),
        constant=generators.constant * running,
        curves={k: curve for k, curve in generators.curves.items() if running[k]},
    )
    lines = Lines(*(getattr(lines, column.name)[closed] for column in fields(lines)))
    return replace(system, case=replace(system.case, generators=generators, lines=lines))


def after_jumps(loads: Floats, jumps: list[Event], case: Case) -> Floats:
    """Load that is added without a bus is spread in proportion to the case's own."""
    for event in jumps:
        chosen = np.ones(len(loads), dtype=bool) if event.bus is None else case.buses.number == event.bus
        if event.factor is not None:
            loads = np.where(chosen, loads * event.factor, loads)
        else:
            weights = np.maximum(case.buses.load, 0) if event.bus is None else 1.0 * chosen
            loads = loads + (event.add or 0.0) * weights / weights.sum()
    return loads
