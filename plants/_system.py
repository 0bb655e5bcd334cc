"""A system's own model as its plant."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field, StrictBool

from hmpc import Decision, InputError
from hmpc._base.arrays import Floats
from hmpc._base.checks import schedule, vector
from hmpc._base.errors import suggest
from hmpc._base.schema import Table, to_text
from plants._base.context import Context
from plants._base.plant import NO_FMU, Plant, Record
from plants._readers.profile import Profile, ProfileSource, Signal
from plants._readers.timeline import Timeline

if TYPE_CHECKING:
    from hmpc import System, Transition

_COLUMNS = 150  # states, inputs and outputs in steps.csv


class SystemKeys(Table):
    """The `[plant]` table for a system. A key is a subsystem with a table of items, or an item of all that have it."""

    initial: dict[str, Any] = Field(default_factory=dict)
    forecast: dict[str, Any] = Field(default_factory=dict)
    persistence: StrictBool = False  # whether the controller takes a list's present value to last


class SystemPlant(Plant):
    """The plant that does just what a `System` says. A listed forecast has a row per step, and its last row lasts."""

    follows_timing = True

    def __init__(self, system: "System", table: dict[str, Any], context: Context) -> None:
        keys, self.model, self._context = SystemKeys.read(table, "plant"), system, context
        context.plant_events(())
        if context.load is not None:
            raise InputError("A system has no [load]. Give each of its series under plant.forecast.")
        self._timeline = timeline = Timeline(context)
        self._state: dict[str, dict[str, Any]] = {subsystem.name: {} for subsystem in system.subsystems}
        sources: dict[tuple[str, str], Callable[[], Profile]] = {}
        for subsystem, name, size, key, value in _items(system, "initial", "_states", keys.initial):
            state = np.zeros(size) if value is None else vector(key, value, size, "entry")
            self._state[subsystem][name] = state.tolist() if size > 1 else float(state[0])
        for subsystem, name, size, key, value in _items(system, "forecast", "_forecasts", keys.forecast):
            if value is None:
                raise InputError(
                    f"{key} is missing. Give a number, a list with one for each step, or a table with a file."
                )
            sources[subsystem, name] = self._source(key, value, size, keys.persistence)
        self._profiles = {item: source() for item, source in sources.items()}
        self.steps, self._unused_steps = timeline.steps, timeline.unused_steps
        self._series_lines, self._input_cautions = timeline.readings, timeline.cautions()

    def _source(self, key: str, value: Any, size: int, persistence: bool) -> Callable[[], Profile]:
        timeline = self._timeline
        if isinstance(value, dict):
            return ProfileSource(timeline, key, Signal.read(value, key)).profile
        rows = np.atleast_2d(schedule(key, value, size, "entry", infinite=True))

        def listed() -> Profile:
            values = np.broadcast_to(rows, (len(rows), size))[np.minimum(np.arange(timeline.length), len(rows) - 1)]
            return Profile(timeline, values, None if persistence else values, key=key)

        return listed

    def observe(self, step: int, horizon: int) -> tuple[Any, Any]:
        return {name: dict(items) for name, items in self._state.items()}, self._forecast(step)

    def _forecast(self, step: int) -> dict[str, dict[str, Floats]]:
        forecast: dict[str, dict[str, Floats]] = {name: {} for name in self._state}
        for (subsystem, name), profile in self._profiles.items():
            forecast[subsystem][name] = profile.forecast(step)
        return forecast

    def apply(self, step: int, decision: Decision) -> Record:
        moved = self._moved(step, decision)
        self._state = {
            name: {key: np.asarray(value).tolist() for key, value in items.items()}
            for name, items in moved.state.items()
        }
        columns: dict[str, float] = {}
        for subsystem, state in self._state.items():
            for name, value in (state | dict(decision.inputs.get(subsystem, {})) | moved.outputs[subsystem]).items():
                entries = np.ravel(value).tolist()
                columns |= dict(zip(entry_names(f"{subsystem}.{name}", len(entries)), entries, strict=True))
        devices = [{"subsystem": name, "cost": cost} for name, cost in moved.costs.items()]
        return Record(moved.cost, dict(list(columns.items())[:_COLUMNS]), devices=devices)

    def _moved(self, step: int, decision: Decision) -> "Transition":
        return self.model.simulate(self._state, decision, self._forecast(step), to_text(self._context.period))

    def action_limits(self) -> tuple[Floats, Floats]:
        """A limit that depends on a forecast counts as none."""
        inputs = [item for subsystem in self.model.subsystems for item in subsystem._inputs.values()]
        return _constants([item.lower for item in inputs], -np.inf), _constants([item.upper for item in inputs], np.inf)

    def time(self, step: int, period: int) -> str:
        return self._timeline.label(step)

    def notes(self) -> list[str]:
        series = (note for profile in self._profiles.values() for note in profile.notes)
        return [f"The plant is the model itself: {self.model!r}.", *self._timeline.notes(), *dict.fromkeys(series)]

    def facts(self) -> dict[str, Any]:
        return {"name": "the system"}

    def snapshot(self) -> Any:
        return self._state

    def resume(self, snapshot: Any) -> None:
        self._state = snapshot


class SystemFactory:
    """The function that builds the plant of one system. Its text tells that system from any other."""

    def __init__(self, system: "System") -> None:
        self.system = system

    def __call__(self, table: dict[str, Any], context: Context) -> Plant:
        if "fmu" in table:
            raise InputError(NO_FMU)
        return SystemPlant(self.system, table, context)

    def __repr__(self) -> str:
        return f"System({self.system._digest()})"


def _constants(expressions: list[Any], otherwise: float) -> Floats:
    entries = (expression[k] for expression in expressions for k in range(expression.numel()))
    return np.array([float(entry) if entry.is_constant() else otherwise for entry in entries])


def entry_names(name: str, size: int) -> list[str]:
    return [f"{name}[{k}]" for k in range(size)] if size > 1 else [name]


def _items(system: "System", table: str, kind: str, given: dict[str, Any]) -> list[tuple[str, str, int, str, Any]]:
    """Each state or forecast: its subsystem, name and size, and its key with the value that it has there."""
    items, known = [], {subsystem.name: getattr(subsystem, kind) for subsystem in system.subsystems}
    names = dict.fromkeys(name for own in known.values() for name in own)
    given = dict(given)
    for subsystem, own in known.items():  # "north.level", as plans and result columns name it
        for name in own:
            if f"{subsystem}.{name}" in given and isinstance(specific := given.get(subsystem, {}), dict):
                given[subsystem] = specific | {name: given.pop(f"{subsystem}.{name}")}
    for key, value in given.items():
        if key not in names and key not in known:
            raise InputError(f"plant.{table}.{key} is not known. {suggest(key, [*known, *names])}")
        for name in () if key in names else value if isinstance(value, dict) else [value]:
            if not isinstance(name, str) or name not in known[key]:
                raise InputError(f"plant.{table}.{key} has no item {name!r:.40}. {suggest(str(name), known[key])}")
    for subsystem, own in known.items():
        specific = given.get(subsystem, {}) if subsystem not in names else {}
        for name, item in own.items():
            common = name not in specific and name in given
            key = f"plant.{table}.{name}" if common else f"plant.{table}.{subsystem}.{name}"
            size = (item[0] if kind == "_states" else item).numel()
            items.append((subsystem, name, size, key, given[name] if common else specific.get(name)))
    return items
