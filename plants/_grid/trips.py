"""What events do to a grid."""

from dataclasses import fields, replace

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Floats
from plants._base.context import Context
from plants._base.events import Event
from plants._grid.system import GridSystem
from plants._readers.case import Case, Lines
from plants._readers.profile import LOAD_EVENTS

TRIPS = ("generator_trip", "line_trip")
_OPEN = 1e-30  # the share of its susceptance that an open line keeps: stored, yet far below any solver's tolerance


def grid_events(context: Context, case: Case) -> list[Event]:
    """The events that concern the grid, with the case's rows and bus numbers in place of the user's names."""
    result = []
    for event in context.plant_events((*LOAD_EVENTS, *TRIPS)):
        number = context.events.index(event) + 1
        if event.kind in TRIPS:
            event = event.model_copy(update={"id": _row(event, case, f"event[{number}].id")})
        if event.bus is not None:
            event = event.model_copy(update={"bus": case.buses.number[locate(case, event.bus, f"event[{number}].bus")]})
        if event.add is not None and event.bus is None and not (case.buses.load > 0).any():
            raise InputError(f"event[{number}]: the case has no load to add to. Name a bus.")
        result.append(event)
    return result


def locate(case: Case, bus: int | str, key: str) -> int:
    if (position := case.position(bus)) is not None:
        return position
    numbers = [known for known in case.positions if isinstance(known, int) and isinstance(bus, int)]
    like = min(numbers, key=lambda number: abs(number - int(bus))) if numbers else case.bus_ids[0]
    table = "Use a bus of the network" if case.labels else "Use a number from mpc.bus"
    raise InputError(f"{key} = {bus!r} is no bus in service in {case.name}. {table}, such as {like!r}.")


def _row(event: Event, case: Case, key: str) -> int:
    """With pandapower, a bare number is an index of `net.gen` or of `net.line`."""
    is_line = event.kind == "line_trip"
    if case.labels is None:
        if event.id not in (case.lines.row if is_line else case.generators.row).tolist():
            table = "mpc.branch" if is_line else "mpc.gen"
            raise InputError(f"{key} = {event.id!r} is not in service. Give a row of {table}, counting from 1.")
        return int(event.id or 0)
    labels = case.labels.lines if is_line else case.labels.generators
    wanted = str(event.id), f"{'line' if is_line else 'gen'} {event.id}"
    rows = [row for row, label in enumerate(labels, 1) if label.id in wanted]
    rows = rows or [row for row, label in enumerate(labels, 1) if label.name == event.id]
    if len(rows) != 1:
        like = f", such as {labels[0].id!r}" if labels else ""
        raise InputError(f"{key} = {event.id!r} is not one {event.kind[:-5]} in service. Give its id{like}.")
    return rows[0]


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
    lines, extras = Lines(*(getattr(lines, column.name)[closed] for column in fields(lines))), system.case.extras
    if extras.ac:
        regulators = [own for own in extras.ac.regulators if running[own.generator]]
        offers = [
            own if own.kind == "storage" or running[own.position] else own._replace(least=0, most=0)
            for own in extras.ac.offers
        ]
        extras = replace(extras, ac=replace(extras.ac, regulators=regulators, offers=offers))
    return replace(system, case=replace(system.case, generators=generators, lines=lines, extras=extras))


def as_modelled(system: GridSystem, trips: tuple[Event, ...]) -> GridSystem:
    """The grid with the same variables and couplings as before its trips, so that the agents keep their plans.

    A tripped line stays, with next to no susceptance. Only what is out from the start is gone.
    """
    system = after_trips(system, tuple(event for event in trips if not event.at))
    lines = system.case.lines
    weight = np.where(np.isin(lines.row, [event.id or 0 for event in trips if event.kind == "line_trip"]), _OPEN, 1.0)
    return replace(system, case=replace(system.case, lines=replace(lines, susceptance=weight * lines.susceptance)))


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
