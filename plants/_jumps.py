"""Load jumps at a plant without buses."""

from typing import TypeVar

from hmpc import InputError
from hmpc._base.arrays import Floats
from plants._base.context import Context
from plants._base.events import Event
from plants._readers.profile import LOAD_EVENTS

Value = TypeVar("Value", float, Floats)


def load_jumps(context: Context) -> list[Event]:
    events = context.plant_events(LOAD_EVENTS)
    if any(event.bus is not None for event in events):
        raise InputError("event: this plant has no buses. Remove the key bus.")
    return [event for event in events if event.kind == "load_jump"]


def jumped(load: Value, jumps: list[Event], time: int) -> Value:
    for event in jumps:
        if event.holds_at(time):
            load = load + (event.add or 0.0) if event.factor is None else load * event.factor
    return load
