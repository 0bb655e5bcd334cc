"""A controller's state, and its stored form: a NumPy archive without pickle."""

import json
import zipfile
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from hmpc._carry import Memory
from hmpc._errors import InputError
from hmpc._problem import Point
from hmpc._state import Tuning

FORMAT, VERSION = "hmpc-controller", 1
_MATRICES, _VECTORS = ("impedance", "stiffness", "heard"), ("curvature", "balance", "anchor")


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that one step leaves to the next."""

    steps: int = 0
    zone: tuple[int, ...] | None = None  # of each place; zones stay as they are when the matrices change
    signature: str = ""  # of the engine that made the memory
    memory: Memory | None = None
    action: tuple[float, ...] | None = None  # the last one

    def write(self, file: IO[bytes]) -> None:
        header = {"format": FORMAT, "version": VERSION, "steps": self.steps, "zone": self.zone}
        header |= {"signature": self.signature, "action": self.action}
        arrays: dict[str, Any] = {}
        if memory := self.memory:
            arrays = {"x": memory.point.x, "y": memory.point.y, "z": memory.point.z, "held": memory.held}
            header["agents"] = [own and {"links": len(own.impedance), "age": own.age} for own in memory.tunings]
            for agent, tuning in enumerate(memory.tunings):
                if tuning:
                    arrays |= {f"{agent}.{name}": getattr(tuning, name) for name in _VECTORS}
                    arrays |= {
                        f"{agent}.{name}.{k}": M for name in _MATRICES for k, M in enumerate(getattr(tuning, name))
                    }
        np.savez(file, header=json.dumps(header), **arrays)

    @staticmethod
    def read(file: IO[bytes], name: str) -> "Checkpoint":
        try:
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(str(arrays["header"]))
                if header["format"] == FORMAT and header["version"] <= VERSION:
                    zone, action = (None if header[key] is None else tuple(header[key]) for key in ("zone", "action"))
                    return Checkpoint(int(header["steps"]), zone, header["signature"], _memory(header, arrays), action)
        except (ValueError, KeyError, TypeError, EOFError, OSError, NotImplementedError, zipfile.BadZipFile):
            raise InputError(f"{name} is damaged, or is no saved controller. Give a file that `save` wrote.") from None
        raise InputError(f"{name} has format {header['format']} {header['version']}. Upgrade hmpc to read it.")


def _memory(header: dict[str, Any], arrays: Any) -> Memory | None:
    if "agents" not in header:
        return None
    tunings: list[Tuning | None] = [None] * len(header["agents"])
    for agent, own in enumerate(header["agents"]):
        if own:
            fields = {name: arrays[f"{agent}.{name}"] for name in _VECTORS}
            fields |= {name: tuple(arrays[f"{agent}.{name}.{k}"] for k in range(own["links"])) for name in _MATRICES}
            tunings[agent] = Tuning(**fields, age=own["age"])
    return Memory(Point(arrays["x"], arrays["y"], arrays["z"]), arrays["held"], tunings)
