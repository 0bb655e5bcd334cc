"""What a plant is told about the run that it is built for."""

from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from typing import Any

from hmpc import InputError
from hmpc._base.schema import HOUR
from plants._base.events import NETWORK_KINDS, Event

DEFAULT_STEPS = 24


class OtherStepError(InputError):
    """The error for data with steps of another `period`. A scenario that names no step then takes that one."""

    def __init__(self, message: str, period: int = 0) -> None:
        super().__init__(message)
        self.period = period


@dataclass(frozen=True)
class Context:
    """The parts of a scenario, beyond `[plant]`, that a plant may need.

    Attributes:
        folder: Paths are relative to it.
        period: The length of a step, in nanoseconds.
        horizon: In stages.
        steps: `run.steps`, if it is given.
        start: `run.start`.
        seed: From which all randomness must come.
        load: The `[load]` table, unchecked.
        events: The `[[event]]` tables.
        centralized: Whether the controller is centralized MPC, for which nothing is to be coarse.
    """

    folder: Path = Path()
    period: int = HOUR
    horizon: int = 24
    steps: int | None = None
    start: str | datetime | date | int | None = None
    seed: int = 0
    load: dict[str, Any] | None = None
    events: list[Event] = field(default_factory=list)
    centralized: bool = False

    @property
    def hours(self) -> float:
        return self.period / HOUR

    def plant_events(self, kinds: Collection[str], areas: bool = False) -> list[Event]:
        """The events that concern the plant. They can only be of these kinds, and name an area only with `areas`."""
        for number, event in enumerate(self.events, 1):
            if event.kind not in (*kinds, *NETWORK_KINDS):
                raise InputError(f"event[{number}]: this plant cannot have a {event.kind}. Remove the event.")
            if event.area is not None and not areas:
                raise InputError(f"event[{number}]: only the frequency plant has loads by area. Remove the key area.")
        return [event for event in self.events if event.kind in kinds]
