"""A running FMU for co-simulation, of FMI 2 or 3, whose variables are reached by the model's names for them."""

import base64
import shutil
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from hmpc import Error, InputError
from hmpc._base.arrays import Floats
from hmpc._base.errors import suggest
from hmpc._base.schema import Table

_REAL = ("Real", "Float64", "Float32")


class FmuKeys(Table):
    """The `[plant.fmu]` table."""

    variables: dict[str, Any] = Field(default_factory=dict)  # the FMU's name for each of the model's
    start: dict[str, Any] = Field(default_factory=dict)  # values by the FMU's names


class Instance:
    """One FMU from time 0 on. It reads the `measured` items, and writes the `inputs` and any `known` ones that it has.

    Each item is a list of names, which are tried in turn unless `keys` has the FMU's own for the first.
    """

    def __init__(
        self,
        file: Path,
        keys: FmuKeys,
        measured: Sequence[list[str]],
        inputs: Sequence[list[str]],
        known: Sequence[list[str]],
    ) -> None:
        import fmpy

        self._file, self._names, self.time = file, _flat(keys.variables), 0.0
        try:
            description = fmpy.read_model_description(file, validate=False)
        except Exception as error:  # FMPy raises nothing more specific
            raise InputError(f"{file} is no FMU that can be read ({error}). Export it again.") from None
        if description.coSimulation is None or description.fmiVersion[0] not in "23":
            raise InputError(f"{file} is not for co-simulation in FMI 2 or 3. Export it as that.")
        self.version, self._abilities = description.fmiVersion, description.coSimulation
        self._variables = {variable.name: variable for variable in description.modelVariables}
        items = [names[0] for names in (*measured, *inputs, *known)]
        for name in self._names.keys() - set(items):
            raise InputError(f"plant.fmu.variables has {name!r}, which the model has not. {suggest(name, items)}")
        self._measured = [self._variable(names, False) for names in measured]
        self._inputs = [self._variable(names, True) for names in inputs]
        self._known = {k: self._variable(names, True) for k, names in enumerate(known) if self._takes(names)}
        written = [variable.name for variable in (*self._inputs, *self._known.values())]
        self.notes = [
            f"The plant is {file.name}, an FMU of FMI {self.version}. It is given {', '.join(written) or 'nothing'}, "
            f"and {', '.join(variable.name for variable in self._measured)} are measured."
        ]
        self.notes += [f"It has no input for {names[0]}." for k, names in enumerate(known) if k not in self._known]
        self._start(description, _flat(keys.start))

    @property
    def takes_any_step(self) -> bool:
        return bool(self._abilities.canHandleVariableCommunicationStepSize)

    def read(self) -> Floats:
        with self._calling():
            values = [getattr(self._fmu, f"get{own.type}")([own.valueReference])[0] for own in self._measured]
        for variable, value in zip(self._measured, values, strict=True):
            if not np.isfinite(value):
                raise Error(f"{self._file} gave {variable.name} = {value} at {self.time:g} s. Check its model.")
        return np.array(values, dtype=float)

    def advance(self, inputs: Floats, known: Floats, seconds: float) -> Floats:
        """Hold these values for so many seconds, and then measure."""
        values = [*zip(self._inputs, inputs, strict=True), *((own, known[k]) for k, own in self._known.items())]
        with self._calling():
            for variable, value in values:
                getattr(self._fmu, f"set{variable.type}")([variable.valueReference], [float(value)])
            result = self._fmu.doStep(self.time, seconds)
        if self.version[0] == "3" and result[1]:
            raise Error(f"{self._file} ended its simulation at {result[3]:g} s. Make the run shorter.")
        self.time += seconds
        return self.read()

    def snapshot(self) -> dict[str, Any] | None:
        """None if the FMU cannot save its state."""
        if not (self._abilities.canGetAndSetFMUstate and self._abilities.canSerializeFMUstate):
            return None
        with self._calling():
            state = self._on_state("get")()
            content = self._on_state("serialize")(state)
            self._on_state("free")(state)
        return {"time": self.time, "state": base64.b64encode(content).decode()}

    def resume(self, snapshot: Mapping[str, Any]) -> None:
        with self._calling():
            state = self._on_state("deSerialize" if self.version[0] == "2" else "deserialize")(
                base64.b64decode(snapshot["state"])
            )
            self._on_state("set")(state)
            self._on_state("free")(state)
        self.time = snapshot["time"]

    def _on_state(self, verb: str) -> Any:
        return getattr(self._fmu, f"{verb}FMU{'state' if self.version[0] == '2' else 'State'}")

    def _takes(self, names: list[str]) -> bool:
        return names[0] in self._names or any(
            name in self._variables and _is_settable(self._variables[name]) for name in names
        )

    def _variable(self, names: list[str], written: bool) -> Any:
        key, tried = (
            f'plant.fmu.variables."{names[0]}"',
            [str(self._names[names[0]])] if names[0] in self._names else names,
        )
        fitting = [name for name, variable in self._variables.items() if not written or _is_settable(variable)]
        if (name := next((name for name in tried if name in fitting), None)) is None:
            kind = "input" if written else "variable"
            raise InputError(
                f"{self._file} has no {kind} {tried[-1]!r}. Name one as {key}. {suggest(tried[-1], fitting)}"
            )
        if (variable := self._variables[name]).type not in _REAL or variable.dimensions:
            raise InputError(f"{name!r} in {self._file} is not one real number. Name another as {key}.")
        return variable

    def _start(self, description: Any, start: dict[str, Any]) -> None:
        import fmpy
        from fmpy.simulation import apply_start_values, settable_in_initialization_mode, settable_in_instantiated

        for name in start.keys() - self._variables.keys():
            raise InputError(f"plant.fmu.start has {name!r}, which the FMU has not. {suggest(name, self._variables)}")
        if fmpy.platform not in (platforms := fmpy.supported_platforms(self._file)):
            raise InputError(
                f"{self._file} is built for {', '.join(platforms) or 'nothing'}. Export it for {fmpy.platform}."
            )
        folder = fmpy.extract(self._file)
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        with self._calling():
            self._fmu = fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
            weakref.finalize(self, _free, fmu)
            if self.version[0] == "2":
                fmu.setupExperiment(startTime=0.0)
            start = apply_start_values(fmu, description, start, settable=settable_in_instantiated)
            fmu.enterInitializationMode()
            start = apply_start_values(fmu, description, start, settable=settable_in_initialization_mode)
            fmu.exitInitializationMode()
        for name in start:
            raise InputError(f"plant.fmu.start has {name!r}, which the FMU computes itself. Remove it.")

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise Error(f"{self._file} failed at {self.time:g} s: {error}") from None


def _is_settable(variable: Any) -> bool:
    return bool(variable.causality == "input" or (variable.causality, variable.variability) == ("parameter", "tunable"))


def _flat(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table by dotted names, which TOML reads as nested tables unless they are quoted."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            {f"{key}.{name}": own for name, own in _flat(value).items()} if isinstance(value, Mapping) else {key: value}
        )
    return flat


def _free(fmu: Any) -> None:
    with suppress(Exception):  # after a fatal error it takes no call
        fmu.terminate()
        fmu.freeInstance()
