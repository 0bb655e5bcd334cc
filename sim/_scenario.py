"""A scenario: how it is read and changed, and the checks of all that does not depend on the plant."""

import copy
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from pydantic import Field, field_validator

from hmpc import InputError
from hmpc._base.schema import Count, Index, Table, to_text
from hmpc._controller.settings import CheckedSettings
from plants import Context, Plant, make_plant
from plants._base.context import DEFAULT_STEPS, OtherStepError
from plants._base.events import NETWORK_KINDS, Event
from plants._base.foreign import Fingerprinted, as_plain_data, is_pypsa_folder
from plants._base.plant import NO_FMU
from plants._base.text import read_text
from sim._nesting import check_text, check_value
from sim._network.channel import Network
from sim._network.settings import SAME

if TYPE_CHECKING:
    from hmpc import System

VERSION = 1
MAX_STEPS = 10_000_000
_NETWORKS = (".nc", ".json", ".m", ".mat")  # such a file stands for the scenario that just runs it
_BEYOND_DC = {"flow", "commitment", "schedule"}
SPREADING = ("workers", "scheduler")  # keys of [control] that say where a run is computed, and change no result
Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
PlantFactory: TypeAlias = Callable[[dict[str, Any], Context], Plant]
OwnPlant: TypeAlias = "PlantFactory | System | None"


class _Run(Table):
    """The `[run]` table."""

    start: Any = None
    steps: Annotated[Count, Field(le=MAX_STEPS)] | None = None
    seed: Index = 0

    @field_validator("start")
    @classmethod
    def _check_start(cls, start: Any) -> Any:
        if isinstance(start, bool) or not isinstance(start, str | datetime | date | int | None):
            raise ValueError('give a time such as "2020-01-06 00:00", or a row number')
        return start


class _Tables(Table):
    """All the tables of a scenario. The plant and the network check theirs later."""

    version: Count = VERSION
    plant: dict[str, Any]
    load: dict[str, Any] | None = None
    run: _Run = Field(default_factory=_Run)
    control: CheckedSettings = Field(default_factory=CheckedSettings)
    network: dict[str, Any] | None = None
    event: list[Event] = Field(default_factory=list)

    @field_validator("version")
    @classmethod
    def _check_version(cls, version: int) -> int:
        if version > VERSION:
            raise ValueError(f"this release reads scenarios up to version {VERSION}. Upgrade hmpc")
        return version


@dataclass(frozen=True)
class Scenario:
    """The description of one run: its plant, its controller, its network and its events.

    `values` are the tables as written, with the changes applied. `factory` builds the plant.
    """

    name: str
    folder: Path
    values: dict[str, Any]
    factory: PlantFactory = make_plant

    @staticmethod
    def load(source: Source, changes: Mapping[str, Any] | None = None, plant: OwnPlant = None) -> "Scenario":
        plant = factory_of(plant)
        if isinstance(source, Mapping):
            name, folder, values = "scenario", Path.cwd(), dict(source)
        else:
            name, path = os.fspath(source), Path(source).absolute()
            folder, is_network = path.parent, path.suffix.lower() in _NETWORKS or is_pypsa_folder(path)
            values = {"plant": {"kind": "grid", "case": path.name}} if is_network else _parse(Path(source))
        if isinstance(table := values.get("plant"), Mapping) and "case" in table and plant is None:
            values["plant"] = {key: as_plain_data(value) for key, value in table.items()}
        if plant is not None:
            values.setdefault("plant", {})
        scenario = Scenario(name, folder, values, plant or make_plant).changed(changes or {})
        kind = scenario.values["plant"].get("kind")
        if "fmu" in scenario.values["plant"] and plant is None:
            raise InputError(f"{name}: {NO_FMU}")
        if plant is None and kind == "frequency" and "step" not in scenario.values.get("control", {}):
            return scenario.changed({"control.step": "1s"})  # the usual hour would be thousands of its swings
        return scenario

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        """A checked copy with dotted keys set. A number picks from a list, from 1, and None removes a key."""
        with self.blamed():
            for key, value in self.values.items():
                check_value(value, str(key), 1)
            scenario = Scenario(self.name, self.folder, copy.deepcopy(self.values), self.factory)
            for key, value in changes.items():
                value = as_plain_data(value)
                check_value(value, str(key), len(_steps(key)))
                _assign(scenario.values, key, value)
            plant = scenario.values.get("plant")
            if isinstance(plant, dict) and isinstance(plant.get("case"), Fingerprinted) and plant.keys() & _BEYOND_DC:
                plant["case"] = plant["case"].in_full()
            scenario.network()
        return scenario

    def without(self, keys: tuple[str, ...]) -> "Scenario":
        """An unchecked copy that lacks these keys of `[control]`."""
        control = {key: value for key, value in self.values.get("control", {}).items() if key not in keys}
        return replace(self, values=self.values | {"control": control})

    @property
    def tables(self) -> _Tables:
        return _Tables.read(self.values)

    def plant(self) -> Plant:
        tables = self.tables
        run, control = tables.run, tables.control
        timing = control.step, control.horizon, run.steps, run.start, run.seed
        context = Context(self.folder, *timing, tables.load, tables.event, control.scheme == "central")
        with self.blamed():
            return self.factory(tables.plant, context)

    def with_plant(self) -> tuple["Scenario", Plant]:
        """If it names no step, it takes that of the plant's data."""
        try:
            return self, self.plant()
        except OtherStepError as error:
            if "step" in self.values.get("control", {}):
                raise
            scenario = self.changed({"control.step": to_text(error.period)})
        return scenario, scenario.plant()

    def control(self, plant: Plant) -> dict[str, Any]:
        """The controller's arguments, with the defaults that follow from the plant."""
        return dict(self.values.get("control", {}) | ({} if plant.follows_timing else {"actuation": "instant"}))

    def steps(self, plant: Plant) -> int:
        """How many the run has."""
        return plant.steps or self.tables.run.steps or DEFAULT_STEPS

    def network(self) -> Network | None:
        tables = self.tables
        if tables.network is None and not any(event.kind in NETWORK_KINDS for event in tables.event):
            return None
        settings: dict[str, Any] = {"solve_time": 0} if tables.network is None else copy.deepcopy(tables.network)
        for key, remedy in (("seed", "Use run.seed"), ("events", "Use [[event]] tables")):
            if key in settings:
                raise InputError(f"network.{key} is not a known key. {remedy}.")
        links = settings.get("link")
        for table in (settings, settings.get("supervisor"), *(links if isinstance(links, list) else ())):
            if isinstance(table, dict) and isinstance(table.get("trace"), str):
                table["trace"] = str(self.folder / table["trace"])
        network = Network(seed=tables.run.seed, events=tables.event, **settings)
        network._faults_only = tables.network is None
        return network

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Puts the scenario's name before an input error."""
        try:
            yield
        except InputError as error:
            lines = [
                line if line.startswith(f"{self.name}: ") else f"{self.name}: {line}"
                for line in str(error).splitlines()
            ]
            error.args = ("\n".join(lines),)
            raise error from None


def factory_of(plant: OwnPlant) -> PlantFactory | None:
    """A system is its own plant."""
    if plant is None or callable(plant):
        return plant
    from hmpc import System
    from plants._system import SystemFactory

    if not isinstance(plant, System):
        raise InputError(f"plant is a {type(plant).__name__}. Give an hmpc.System, or a function that builds a plant.")
    return SystemFactory(copy.copy(plant))


def parse_value(text: str) -> Any:
    """A value as TOML reads it, where a bare word is a string."""
    if text.lstrip().startswith(("[", "{")) or "\n" in text:
        check_text(text, f"The value {text:.20}...")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except ValueError:
        return text.strip()
    return text.strip() if isinstance(value, date) else value


def _parse(path: Path) -> dict[str, Any]:
    check_text(text := read_text(path), str(path))
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}. {_remedy(text, str(error))}") from None


def _remedy(text: str, complaint: str) -> str:
    """Advice for the line that TOML's reader complains of."""
    place = re.search(r"at line (\d+), column (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    character = line[int(place[2]) - 1 :][:1] if place else ""
    if line.lstrip().startswith("```"):
        return "Remove the lines of backticks around it."
    if not character.isascii():
        name = unicodedata.name(character, "character that cannot be printed").lower()
        return f"There is a {name} there. Type that line again, with plain spaces and straight quotes."
    if re.search(r"= *[-+]?\d+,\d", line):
        return "Write a number with a decimal point, and no commas."
    return "Text and durations need straight quotes, and a path with backslashes needs single ones."


def _steps(key: str) -> list[str]:
    return str(key).replace("[", ".").replace("]", "").split(".")


def _assign(values: dict[str, Any], key: str, value: Any) -> None:
    *path, last = steps = _steps(key)
    if not (path or isinstance(value, list)) or not all(steps):
        raise InputError(f"{key!r} names no key. Write it with its section, as in control.budget.")
    network = values.get("network")
    if path == ["network", "supervisor"] and isinstance(network, dict) and network.get("supervisor") == SAME:
        network["supervisor"] = {"inherit": True}  # one key is to differ, and the others stay the same
    table: Any = values
    for step in steps:
        if isinstance(table, list) and not (step.isdecimal() and len(step) < 10 and 1 <= int(step) <= len(table)):
            raise InputError(f"{key}: that is a list of {len(table)}. Pick an entry by its number, from 1.")
        if not isinstance(table, list | dict):
            raise InputError(f"{key}: there is no table that could hold {step!r}. Check the key.")
        if value is None and isinstance(table, dict) and step not in table:
            return  # an empty table on the way would switch on a network, a load or stores
        if path[-1:] == [step] == ["solve_time"] and isinstance(table, dict) and isinstance(table.get(step), str):
            table[step] = {"fixed": table[step]}
        parent, table = table, table[int(step) - 1] if isinstance(table, list) else table.setdefault(step, {})
    place: Any = int(last) - 1 if isinstance(parent, list) else last
    parent[place] = value
    if value is None:
        del parent[place]
