"""Shapes, against which a value that has arrived from another process is checked.

A shape is a type, None, an `Array`, a `OneOf`, a `Many`, or a tuple, dictionary or record with a shape in each field.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hmpc._base.records import FIELDS, DecodeError


class Array:
    """An array of floats. None stands for any length."""

    def __init__(self, *lengths: int | None) -> None:
        self.lengths = lengths


class OneOf:
    """Any of several shapes."""

    def __init__(self, *shapes: Any) -> None:
        self.shapes = shapes


@dataclass
class Many:
    """A collection whose items all have one shape."""

    collection: type
    shape: Any


NUMBER = OneOf(float, int)


def like(record: Any, *shapes: Any) -> Any:
    """A record with these shapes in its fields."""
    return record(*shapes)


def check(value: Any, shape: Any, name: str) -> None:
    if not fits(value, shape):
        raise DecodeError("malformed", f"its {name} is not what the receiver expects")


def fits(value: Any, shape: Any) -> bool:
    kind, given_kind = type(shape), type(value)
    if isinstance(shape, type):
        return given_kind is shape or shape is object
    if kind is Array:
        alike = given_kind is np.ndarray and value.dtype.kind == "f" and value.ndim == len(shape.lengths)
        return alike and all(wanted in (None, given) for wanted, given in zip(shape.lengths, value.shape, strict=True))
    if kind is OneOf:
        return any(fits(value, option) for option in shape.shapes)
    if kind is Many:
        return given_kind is shape.collection and all(fits(item, shape.shape) for item in value)
    if given_kind is not kind:
        return False
    if kind is dict:
        return value.keys() == shape.keys() and all(fits(value[key], shape[key]) for key in shape)
    if kind in FIELDS:
        return all(map(fits, FIELDS[kind](value), FIELDS[kind](shape)))
    return len(value) == len(shape) and all(map(fits, value, shape)) if kind is tuple else bool(value == shape)
