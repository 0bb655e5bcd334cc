"""A controller's state, and its stored form: a zip archive of a JSON header and one vector of doubles."""

import io
import json
import math
import zipfile
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hmpc._agents.shift import Memory
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._problem.problem import Point
from hmpc._problem.units import Units
from hmpc._schemes.scheme import Tuning

FORMAT, VERSION = "hmpc-controller", 1
_HEADER, _NUMBERS = "header.json", "numbers.f8"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that one step leaves to the next."""

    steps: int = 0
    model: str = ""  # its kind and size
    split: str = ""  # the settings that the memory is laid out by
    zone: tuple[int, ...] | None = None  # of each place; zones stay as they are when the matrices change
    units: Units | None = None
    signature: str = ""  # of the engine that made the memory
    memory: Memory | None = None
    action: Floats | None = None  # the last one

    def to_bytes(self) -> bytes:
        numbers = bytearray()
        header = {"format": FORMAT, "version": VERSION, "state": _encoded(self, numbers)}
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            # A bare ZipInfo has a fixed date, so equal states give equal files.
            archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
            archive.writestr(zipfile.ZipInfo(_NUMBERS), numbers)
        return content.getvalue()

    @staticmethod
    def from_bytes(content: bytes, name: str) -> "Checkpoint":
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] != FORMAT:
                    raise ValueError
                if header["version"] <= VERSION:
                    return Checkpoint(**_fields(Checkpoint, header["state"], archive.read(_NUMBERS)))
        except Exception:  # zipfile has an error of its own for nearly every byte that can be wrong
            raise InputError(f"{name} is damaged, or is no saved controller. Give a file that `save` wrote.") from None
        raise InputError(f"{name} has format version {header['version']}. Upgrade hmpc to read it.")


# Only these are ever built from a file. A field that is added to one needs a default, for the sake of older files.
_RECORDS = {kind.__name__: kind for kind in (Checkpoint, Memory, Point, Tuning, Units)}
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, frozenset)}


def _encoded(value: Any, numbers: bytearray) -> Any:
    """`value` for JSON. Its arrays are appended to `numbers`."""
    kind = type(value).__name__
    if isinstance(value, np.ndarray):
        start = len(numbers)
        numbers += value.astype("<f8").tobytes()
        return {"type": "array", "shape": value.shape, "start": start}
    if kind in _RECORDS:
        return {"type": kind, "fields": {f.name: _encoded(getattr(value, f.name), numbers) for f in fields(value)}}
    if kind in _COLLECTIONS:
        return {"type": kind, "items": [_encoded(item, numbers) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, numbers: bytes) -> Any:
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind == "array":
        array = np.frombuffer(numbers, "<f8", math.prod(value["shape"]), value["start"])
        return array.astype(float).reshape(value["shape"])
    if kind in _COLLECTIONS:
        return _COLLECTIONS[kind](_decoded(item, numbers) for item in value["items"])
    return _RECORDS[kind](**_fields(_RECORDS[kind], value, numbers))


def _fields(kind: Any, record: dict[str, Any], numbers: bytes) -> dict[str, Any]:
    stored = record["fields"]
    return {f.name: _decoded(stored[f.name], numbers) for f in fields(kind) if f.name in stored}
