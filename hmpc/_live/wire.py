"""Version 1 of the binary format: MessagePack, in which each list begins with the name of its type.

It holds data alone. Reading builds numbers, text, arrays, collections and registered records, and nothing else.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, Literal, TypeAlias

import msgspec
import numpy as np
import scipy.sparse as sp

from hmpc._base.records import FIELDS, PORTABLE, RECORDS, VALUES

VERSION = 1
LARGEST = 2**26  # bytes in a message
Reason: TypeAlias = Literal["malformed", "too_large", "not_finite", "version", "run"]

_MARK = "hmpc"
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, frozenset)}
_NUMBERS = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_SPARSE = {"csr": sp.csr_array, "csc": sp.csc_array}
_LIMITS = ("lower", "upper", "lb", "ub")
_MAY_BE_INFINITE = {
    "Vectors": _LIMITS,
    "Problem": _LIMITS,
    "Review": ("bound", "violation", "disagreement"),
    "Progress": ("disagreement",),
}
_encode, _decode = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder().decode


class DroppedError(Exception):
    """Why a message is of no use."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def pack(value: Any) -> bytes:
    return _encode([_MARK, VERSION, _tagged(value)])


def unpack(payload: bytes, whole_nodes: bool = False) -> Any:
    """Only a node's file holds `whole_nodes`. They are made by their own constructors, from data."""
    try:
        mark, version, value = _decode(payload)
        if mark != _MARK:
            raise ValueError("it is not in hmpc's format")
        if version != VERSION:
            raise DroppedError("version", f"it has version {version!r:.20}, not {VERSION}")
        return _built(value, RECORDS | PORTABLE if whole_nodes else RECORDS, whole_nodes)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise DroppedError("malformed", f"{error!s:.200}") from None


def _tagged(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (int, float, bool, str, bytes):
        return value
    if kind is np.ndarray:
        code = _NUMBERS[value.dtype.kind]
        return ["array", code, value.shape, value.astype(code, copy=False).tobytes()]
    if kind in VALUES:
        return [kind.__name__, *map(_tagged, VALUES[kind](value))]
    if kind in (list, tuple, frozenset):
        return [kind.__name__, *map(_tagged, sorted(value) if kind is frozenset else value)]
    if kind is dict:
        return ["dict", *(_tagged(own) for item in value.items() for own in item)]
    if kind is slice:
        return ["slice", _tagged(value.start), _tagged(value.stop)]
    if isinstance(value, np.generic):
        return value.item()
    if sp.issparse(value):
        own = value if value.format in _SPARSE else value.tocsr()
        return [own.format, *map(_tagged, (own.shape, own.data, own.indices, own.indptr))]
    return [PORTABLE[kind.__name__].__name__, *map(_tagged, value._arguments)]


def _built(value: Any, known: Mapping[str, type], endless: bool) -> Any:
    """`endless` says whether it may hold an infinite number."""
    kind = type(value)
    if kind is not list:
        if kind is float and (math.isnan(value) or not (endless or math.isfinite(value))):
            raise DroppedError("not_finite", f"it holds {value}")
        if value is None or kind in (int, float, bool, str, bytes):
            return value
        raise TypeError(f"it holds a {kind.__name__}")
    name, *items = value
    if name == "array":
        return _array(*items, endless=endless)
    free = _infinite_fields(name) if name in _MAY_BE_INFINITE else ()
    items = [_built(item, known, endless or number in free) for number, item in enumerate(items)]
    if name in known:
        return known[name](*items)
    if name in _SPARSE:
        matrix = _SPARSE[name](tuple(items[1:]), shape=items[0])
        matrix.check_format()
        return matrix
    if name == "dict":
        return dict(zip(items[::2], items[1::2], strict=True))
    return slice(*items) if name == "slice" else _COLLECTIONS[name](items)


def _array(code: str, shape: list[int], content: bytes, *, endless: bool) -> np.ndarray:
    if code not in _NUMBERS.values():
        raise TypeError("it holds an array of an unknown type")
    array = np.frombuffer(content, code).reshape(shape).copy()
    if code == "<f8" and (np.isnan(array).any() if endless else not np.isfinite(array).all()):
        raise DroppedError("not_finite", "it holds a number that is not finite")
    return array


@cache
def _infinite_fields(name: str) -> tuple[int, ...]:
    return tuple(map(FIELDS[RECORDS[name]].index, _MAY_BE_INFINITE[name]))
