"""Data that may travel in a message or rest in a file: numbers, text, arrays, collections, and registered records.

Nothing else is ever built from a file, so reading one runs no code.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import wraps
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from hmpc._base.errors import InputError

Kind = TypeVar("Kind", bound=type)
Value = TypeVar("Value")
NUMBER = 8  # bytes
_SCALARS = {int: NUMBER, float: NUMBER, bool: 1, type(None): 1}
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, frozenset)}
RECORDS: dict[str, type] = {}
PORTABLE: dict[str, type] = {}
FIELDS: dict[type, tuple[str, ...]] = {}
VALUES: dict[type, Callable[[Any], tuple[Any, ...]]] = {}


def record(kind: Kind) -> Kind:
    """Registers a dataclass or a named tuple of two fields or more.

    Files hold its name and its fields, so keep their names and their order. A new field comes last, with a default.
    """
    names = getattr(kind, "_fields", None) or tuple(field.name for field in dataclasses.fields(kind))
    RECORDS[kind.__name__], FIELDS[kind], VALUES[kind] = kind, names, attrgetter(*names)
    return kind


def portable(kind: Kind) -> Kind:
    """Registers a class whose instances a node's file may hold, as the positional `_arguments` that made them.

    Keep its name and their order. A new argument comes last, with a default.
    """
    make = kind.__init__  # type: ignore[misc]

    @wraps(make)
    def remember(self: Any, *arguments: Any, **options: Any) -> None:
        make(self, *arguments, **options)
        self._arguments = arguments

    kind.__init__, PORTABLE[kind.__name__] = remember, kind  # type: ignore[misc]
    return kind


def changed(value: Value, **attributes: Any) -> Value:
    """A copy with other attributes. It checks nothing, and so takes a tenth of the time of `dataclasses.replace`."""
    copy = object.__new__(type(value))
    copy.__dict__.update(value.__dict__, **attributes)
    return copy


def size(value: Any) -> int:
    """Its bytes on a link: 8 for each number or index, and 1 for each flag or letter. Names of fields are not sent."""
    total, values = 0, [value]
    for own in values:  # it grows on the way; every message comes here, and calls would cost twice as much
        kind = type(own)
        if kind in _SCALARS:
            total += _SCALARS[kind]
        elif kind is np.ndarray:
            total += own.size * (1 if own.dtype.kind == "b" else NUMBER)
        elif kind in VALUES:
            values += VALUES[kind](own)
        elif kind in (list, tuple, frozenset, dict):
            values += own.values() if kind is dict else own
        elif kind is sp.csr_array:
            values += own.data, own.indices, own.indptr
        elif kind is str:
            total += len(own)
        elif isinstance(own, int | float | np.number | np.bool_):
            total += NUMBER
        else:
            raise _refusal(own)
    return total


def encoded(value: Any, numbers: bytearray) -> Any:
    """`value` for JSON. Its arrays are appended to `numbers`."""
    kind = type(value)
    if kind is np.ndarray and value.dtype.kind in "fiub":
        start = len(numbers)
        numbers += value.astype("<f8").tobytes()
        return {"type": "array", "shape": value.shape, "start": start, "of": value.dtype.kind}
    if kind in FIELDS:
        fields = {name: encoded(getattr(value, name), numbers) for name in FIELDS[kind]}
        return {"type": kind.__name__, "fields": fields}
    if kind is dict:
        return {"type": "dict", "items": [encoded(item, numbers) for item in value.items()]}
    if kind in (list, tuple, frozenset):
        items = sorted(value) if kind is frozenset else value
        return {"type": kind.__name__, "items": [encoded(item, numbers) for item in items]}
    if kind is sp.csr_array:
        items = (value.data, value.indices, value.indptr)
        return {"type": "sparse", "shape": value.shape, "items": [encoded(item, numbers) for item in items]}
    if value is None or isinstance(value, int | float | str | np.number | np.bool_):
        return value.item() if isinstance(value, np.generic) else value
    raise _refusal(value)


def decoded(value: Any, numbers: bytes) -> Any:
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind == "array":
        array = np.frombuffer(numbers, "<f8", math.prod(value["shape"]), value["start"]).reshape(value["shape"])
        return array.astype({"f": float, "i": np.int64, "u": np.int64, "b": bool}[value.get("of", "f")])
    if kind in RECORDS:
        known, stored = RECORDS[kind], value["fields"]
        return known(**{name: decoded(stored[name], numbers) for name in FIELDS[known] if name in stored})
    items = [decoded(item, numbers) for item in value["items"]]
    if kind == "sparse":
        matrix = sp.csr_array(tuple(items), shape=tuple(value["shape"]))
        matrix.check_format()
        return matrix
    return dict(items) if kind == "dict" else _COLLECTIONS[kind](items)


def _refusal(value: Any) -> InputError:
    return InputError(
        f"A scheme's offer or memory holds a {type(value).__name__}, which can be neither sent nor saved. "
        "Use numbers, text and numeric arrays, in tuples, lists and dictionaries."
    )
