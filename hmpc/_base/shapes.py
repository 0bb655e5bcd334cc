"""Checks a value that has arrived against what its receiver can use.

A shape is a type, None, an `Array`, a `OneOf`, a `Many`, or a tuple or record with a shape in each field.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hmpc._base.records import FIELDS, DecodeError
from hmpc._problem.problem import Point, Vectors


class Array:
    """Of floats. None stands for any length."""

    def __init__(self, *lengths: int | None) -> None:
        self.lengths = lengths


class OneOf:
    def __init__(self, *shapes: Any) -> None:
        self.shapes = shapes


@dataclass
class Many:
    collection: type
    shape: Any


def like(record: Any, *shapes: Any) -> Any:
    return record(*shapes)


def point(variables: int | None, rows: int | None) -> Any:
    return like(Point, Array(variables), Array(rows), Array(variables))


def vectors(variables: int, rows: int) -> Any:
    return like(Vectors, *map(Array, (variables, rows, rows, variables, variables)))


def check(value: Any, shape: Any, name: str) -> None:
    if not fits(value, shape):
        raise DecodeError("malformed", f"its {name} is not what the receiver expects")


def fits(value: Any, shape: Any) -> bool:
    kind, own = type(shape), type(value)
    if isinstance(shape, type):
        return own is shape or shape is object
    if kind is Array:
        alike = own is np.ndarray and value.dtype.kind == "f" and value.ndim == len(shape.lengths)
        return alike and all(wanted in (None, given) for wanted, given in zip(shape.lengths, value.shape, strict=True))
    if kind is OneOf:
        return any(fits(value, option) for option in shape.shapes)
    if kind is Many:
        return own is shape.collection and all(fits(item, shape.shape) for item in value)
    if own is not kind:
        return False
    if kind in FIELDS:
        return all(map(fits, FIELDS[kind](value), FIELDS[kind](shape)))
    return len(value) == len(shape) and all(map(fits, value, shape)) if kind is tuple else bool(value == shape)
