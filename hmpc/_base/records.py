"""The codec for all that is sent or stored: MessagePack, in which each list begins with the tag of its type.

It holds numbers, text, arrays, collections and registered classes. Nothing else is ever built from bytes, so reading
runs no code. A class is stored under its tag and by the position of its fields, so names in code are free to change.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import wraps
from operator import attrgetter
from typing import Any, Literal, TypeVar

import numpy as np
import scipy.sparse as sp

from hmpc._base.errors import InputError

Class = TypeVar("Class", bound=type)
Value = TypeVar("Value")
VERSION = 1
NUMBER = 8  # bytes
COLLECTIONS = {"list": list, "tuple": tuple, "frozenset": frozenset}
RECORDS: dict[str, type] = {}  # by tag
FIELDS: dict[type, Callable[[Any], tuple[Any, ...]]] = {}  # gives the values of a record's fields

_MARK = "hmpc"
_PORTABLE: dict[str, type] = {}
_TAGS: dict[type, str] = {}
_UNBOUNDED: dict[str, list[int]] = {}
_SIZES = {int: NUMBER, float: NUMBER, bool: 1, type(None): 1}
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_SPARSE = {"csr": sp.csr_array, "csc": sp.csc_array}


class DecodeError(Exception):
    """The reason why a file or a message is of no use."""

    def __init__(self, reason: Literal["malformed", "too_large", "not_finite", "version", "run"], detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def record(tag: str, unbounded: tuple[str, ...] = ()) -> Callable[[Class], Class]:
    """Register a dataclass or a named tuple of two fields or more. In a message, only `unbounded` ones may be infinite.

    Keep the tag and the order of the fields. A new field comes last, with a default.
    """

    def register(kind: Class) -> Class:
        names = getattr(kind, "_fields", None) or tuple(field.name for field in dataclasses.fields(kind))
        RECORDS[tag], FIELDS[kind], _TAGS[kind] = kind, attrgetter(*names), tag
        _UNBOUNDED[tag] = [names.index(name) for name in unbounded]
        return kind

    return register


def portable(tag: str) -> Callable[[Class], Class]:
    """Register a class that a node's file may hold, as the positional `_arguments` of its constructor.

    Keep the tag and the order of the arguments. A new argument comes last, with a default.
    """

    def register(kind: Class) -> Class:
        construct = kind.__init__  # type: ignore[misc]

        @wraps(construct)
        def remember(self: Any, *arguments: Any, **options: Any) -> None:
            construct(self, *arguments, **options)
            self._arguments = arguments

        kind.__init__, _PORTABLE[tag], _TAGS[kind] = remember, kind, tag  # type: ignore[misc]
        return kind

    return register


def changed(value: Value, **attributes: Any) -> Value:
    """A copy with other attributes. It checks nothing, and so takes a tenth of the time of `dataclasses.replace`."""
    copy = object.__new__(type(value))
    copy.__dict__.update(value.__dict__, **attributes)
    return copy


def size(value: Any) -> int:
    """The bytes of a value on a simulated link: 8 for each number or index, and 1 for each flag or letter."""
    total, pending = 0, [value]
    for item in pending:  # every message comes here, and recursion would cost twice as much
        kind = type(item)
        if kind in _SIZES:
            total += _SIZES[kind]
        elif kind is np.ndarray:
            total += item.size * (1 if item.dtype.kind == "b" else NUMBER)
        elif kind in FIELDS:
            pending += FIELDS[kind](item)
        elif kind in (list, tuple, frozenset, dict):
            pending += item.values() if kind is dict else item
        elif kind is sp.csr_array:
            pending += item.data, item.indices, item.indptr
        elif kind is str:
            total += len(item)
        elif isinstance(item, int | float | np.number | np.bool_):
            total += NUMBER
        else:
            raise _refusal(item)
    return total


def pack(value: Any) -> bytes:
    from msgspec.msgpack import encode  # only a controller that is saved or live needs it

    return encode([_MARK, VERSION, _tagged(value)])


def unpack(payload: bytes, *, finite: bool = True, nodes: bool = False) -> Any:
    """The value that `pack` was given, or a `DecodeError`. With `nodes`, it may hold portable classes."""
    from msgspec.msgpack import decode

    try:
        mark, version, value = decode(payload)
        if mark != _MARK:
            raise ValueError("it is not in hmpc's format")
        if version != VERSION:
            raise DecodeError("version", f"it has version {version!r:.20}, not {VERSION}")
        return _built(value, RECORDS | _PORTABLE if nodes else RECORDS, _refuse_infinite if finite else None)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise DecodeError("malformed", f"{error!s:.200}") from None


def _tagged(value: Any) -> Any:
    kind = type(value)
    if value is None or kind in (int, float, bool, str, bytes):
        return value
    if kind is np.ndarray and (dtype := _DTYPES.get(value.dtype.kind)):
        return ["array", dtype, value.shape, value.astype(dtype, copy=False).tobytes()]
    if kind in _TAGS:
        return [_TAGS[kind], *map(_tagged, FIELDS[kind](value) if kind in FIELDS else value._arguments)]
    if kind in (list, tuple, frozenset):
        return [kind.__name__, *map(_tagged, sorted(value) if kind is frozenset else value)]
    if kind is dict:
        return ["dict", *(_tagged(part) for item in value.items() for part in item)]
    if kind is slice:
        return ["slice", _tagged(value.start), _tagged(value.stop)]
    if isinstance(value, int | float | str | np.number | np.bool_):
        return np.asarray(value).item()
    if sp.issparse(value):
        matrix = value if value.format in _SPARSE else value.tocsr()
        return [matrix.format, *map(_tagged, (matrix.shape, matrix.data, matrix.indices, matrix.indptr))]
    raise _refusal(value)


def _built(value: Any, known: Mapping[str, type], check: Callable[[Any], None] | None) -> Any:
    kind = type(value)
    if kind is not list:
        if kind is float and check and not math.isfinite(value):
            check(value)
        if value is None or kind in (int, float, bool, str, bytes):
            return value
        raise TypeError(f"it holds a {kind.__name__}")
    tag, *items = value
    if tag == "array":
        dtype, shape, content = items
        if dtype not in _DTYPES.values():
            raise TypeError("it holds an array of an unknown type")
        array = np.frombuffer(content, dtype).reshape(shape).copy()
        if check and dtype == "<f8":
            check(array)
        return array
    unbounded = _UNBOUNDED.get(tag, ()) if check else ()
    items = [_built(item, known, _refuse_nan if k in unbounded else check) for k, item in enumerate(items)]
    if tag in known:
        return known[tag](*items)
    if tag in _SPARSE:
        matrix = _SPARSE[tag](tuple(items[1:]), shape=items[0])
        matrix.check_format()
        return matrix
    if tag == "dict":
        return dict(zip(items[::2], items[1::2], strict=True))
    return slice(*items) if tag == "slice" else COLLECTIONS[tag](items)


def _refuse_infinite(numbers: Any) -> None:
    if not np.isfinite(numbers).all():
        raise DecodeError("not_finite", "it holds a number that is not finite")


def _refuse_nan(numbers: Any) -> None:
    _refuse_infinite(numbers if np.isnan(numbers).any() else 0.0)


def _refusal(value: Any) -> InputError:
    return InputError(
        f"A scheme's offer or memory holds a {type(value).__name__}, which can be neither sent nor saved. "
        "Use numbers, text and numeric arrays, in tuples, lists and dictionaries."
    )
