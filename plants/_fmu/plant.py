"""The plants whose motion is an FMU's. Their models, series and costs are those of the plants that they extend."""

import hashlib
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import hmpc
from hmpc import Decision, InputError
from hmpc._base.arrays import Floats
from hmpc._base.extras import require
from hmpc._base.schema import SECOND, to_text
from plants._base.context import Context
from plants._base.plant import Plant
from plants._fmu.instance import FmuKeys, Instance
from plants._linear import Linear
from plants._system import SystemPlant, entry_names

if TYPE_CHECKING:
    from hmpc import System, Transition


class Fmu:
    """An FMU as the plant of a run. Give it to `sim.run` or `sim.study` as `plant`.

    It must be for co-simulation, in FMI 2 or 3. An FMU is code, so use only those that you trust. The scenario's table
    `[plant.fmu]` maps its variables to the model's.

    Args:
        file: The FMU.
        system: The controller's model. Without it, the scenario's `[plant]` must be of `kind = "linear"`.

    Raises:
        InputError: The file cannot be read.
    """

    def __init__(self, file: str | os.PathLike[str], system: "System | None" = None) -> None:
        require("fmi", "An FMU as the plant", "fmpy")
        if system is not None and not isinstance(system, hmpc.System):
            raise InputError(f"system is a {type(system).__name__}. Give an hmpc.System.")
        self.file, self.system = Path(file).absolute(), system
        try:
            self._digest = hashlib.sha256(self.file.read_bytes()).hexdigest()
        except OSError as error:
            raise InputError(f"Cannot read {file}: {error.strerror}. Give the path of an FMU.") from None

    def __call__(self, table: dict[str, Any], context: Context) -> Plant:
        keys, table = FmuKeys.read(table.get("fmu", {}), "plant.fmu"), {k: v for k, v in table.items() if k != "fmu"}
        for key in sorted(table.keys() & {"initial", "actual", "process_noise"}):
            raise InputError(f"plant.{key} describes the real plant, which is the FMU. Use plant.fmu.start instead.")
        if self.system:
            return _SystemFmu(self.system, table, context, self.file, keys)
        if table.pop("kind", None) != "linear":
            raise InputError('An FMU needs a model for the controller. Give a System, or set plant.kind = "linear".')
        return _LinearFmu(table, context, self.file, keys)

    def __repr__(self) -> str:
        return f"Fmu({self._digest}, {self.system and self.system._digest()})"


class _SystemFmu(SystemPlant):
    """The FMU under a system. An item is `subsystem.name` there, or `name` alone if only one subsystem has it."""

    def __init__(self, system: "System", table: dict[str, Any], context: Context, file: Path, keys: FmuKeys) -> None:
        super().__init__(system, table, context)
        kinds = [
            [
                (s.name, entry)
                for s in system.subsystems
                for name, item in getattr(s, kind).items()
                for entry in entry_names(name, (item if kind == "_forecasts" else item.value).numel())
            ]
            for kind in ("_states", "_inputs", "_forecasts")
        ]
        uses = Counter(name for items in kinds for _, name in items)
        names = ([[f"{owner}.{name}", *[name] * (uses[name] == 1)] for owner, name in items] for items in kinds)
        self._fmu = Instance(file, keys, *names)
        values = iter(self._fmu.read().tolist())
        for items in self._state.values():
            items |= {
                name: [next(values) for _ in own] if isinstance(own, list) else next(values)
                for name, own in items.items()
            }

    def _moved(self, step: int, decision: Decision) -> "Transition":
        simulation, period, fmu = self.model._simulation(), to_text(self._context.period), self._fmu
        if fmu.takes_any_step:
            return simulation(self._state, decision, self._forecast(step), period, fmu.advance)
        start, ends, passed = fmu.read(), list[Floats](), list[float]()

        def between(inputs: Floats, known: Floats, seconds: float) -> Floats:
            """The line from the start of the step to its end."""
            ends[:] = ends or [fmu.advance(inputs, known, self._context.period / SECOND)]
            passed.append(seconds * SECOND / self._context.period)
            return ends[0] - (1 - sum(passed)) * (ends[0] - start)

        return simulation(self._state, decision.mean_action, self._forecast(step), period, between)

    def notes(self) -> list[str]:
        return [*self._fmu.notes, *super().notes()[1:]]

    def facts(self) -> dict[str, Any]:
        return {"name": "the FMU"}

    def snapshot(self) -> Any:
        return (saved := self._fmu.snapshot()) and {"fmu": saved, "plant": super().snapshot()}

    def resume(self, snapshot: Any) -> None:
        self._fmu.resume(snapshot["fmu"])
        super().resume(snapshot["plant"])


class _LinearFmu(Linear):
    """The FMU under a linear model. With `C`, it gives the outputs `y1`, `y2` and so on, and the state is estimated."""

    def __init__(self, table: dict[str, Any], context: Context, file: Path, keys: FmuKeys) -> None:
        self._opening: tuple[Path, FmuKeys, bool] = file, keys, "C" in table
        super().__init__(table, context)

    def _measure(self, step: int) -> None:
        file, keys, has_outputs = self._opening
        if not step:
            sizes = ("y" if has_outputs else "x", len(self._C)), ("u", self.model.B.shape[1]), ("d", self._count)
            self._fmu = Instance(file, keys, *([[f"{letter}{k + 1}"] for k in range(size)] for letter, size in sizes))
        self._reading = self._fmu.read()
        super()._measure(step)
        self._state = self._filter.state if has_outputs and self._filter else self._reading

    def _outputs(self) -> Floats:
        return self._reading

    def _moved(self, step: int, decision: Decision, d: Floats) -> Floats:
        for share, u in decision.pieces() if self._fmu.takes_any_step else [(1.0, decision.mean_action)]:
            self._fmu.advance(u, np.ravel(d), share * self._context.period / SECOND)
        return self._state  # until it is measured

    def notes(self) -> list[str]:
        return [*self._fmu.notes, *super().notes()]

    def snapshot(self) -> Any:
        return (saved := self._fmu.snapshot()) and super().snapshot() | {"fmu": saved}

    def resume(self, snapshot: Mapping[str, Any]) -> None:
        self._fmu.resume(snapshot["fmu"])
        super().resume(snapshot)
