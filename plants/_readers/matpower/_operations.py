"""MATLAB's operators and a few of its functions, on two-dimensional arrays of floats or of truth values."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hmpc._base.arrays import Ints
from plants._readers.matpower._effort import spend
from plants._readers.matpower._table import Unreadable

Value: TypeAlias = NDArray[Any]

MAX_CELLS = 10_000_000  # several times the largest table of any public case

# From the loosest binding to the tightest. The range operator, a colon, has the empty level.
BINARY: tuple[dict[str, Any], ...] = (
    {"||": np.logical_or},
    {"&&": np.logical_and},
    {"|": np.logical_or},
    {"&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    {},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
    {"^": np.power, ".^": np.power},
)
_OPERATORS = {symbol: function for level in BINARY for symbol, function in level.items()}


def scalar(number: float) -> Value:
    return np.array([[number]], dtype=float)


def limit_size(*shape: float) -> None:
    if not (math.prod(shape) <= MAX_CELLS and max(shape) <= MAX_CELLS):
        raise Unreadable(f"it makes a matrix too large for any case, with more than {MAX_CELLS:,} cells")


def binary(symbol: str, left: Value, right: Value) -> Value:
    by_element = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
    if not by_element.get(symbol, True):
        raise Unreadable(f"{symbol} between matrices is not supported")
    shape = np.broadcast_shapes(left.shape, right.shape)
    limit_size(*shape)
    spend(math.prod(shape))
    return _real(_OPERATORS[symbol], left, right)


def _real(function: Callable[..., Value], *arguments: Value) -> Value:
    # Where numpy gives NaN, MATLAB may give a complex number that turns real again.
    with np.errstate(invalid="raise" if function in (np.power, np.sqrt, np.log, np.arccos, np.arcsin) else "ignore"):
        return function(*(argument.astype(float) for argument in arguments))


def span(start: float, stop: float, step: float) -> Value:
    count = max(math.floor((stop - start) / step + 1e-10) + 1, 0)
    limit_size(count)
    spend(count)
    return start + step * np.arange(count, dtype=float)[None]


def join(parts: Sequence[Value], axis: int) -> Value:
    parts = [part for part in parts if part.size]
    limit_size(cells := sum(part.size for part in parts))
    spend(cells)
    return np.concatenate(parts, axis) if parts else np.empty((0, 0))


def positions(index: Value) -> Ints:
    """A subscript or a mask, as positions from 0."""
    flat = index.ravel(order="F")
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    if not ((flat >= 1) & (flat <= MAX_CELLS) & (flat == flat.round())).all():
        raise Unreadable("an index is not a positive whole number")
    return flat.astype(np.int64) - 1


def select(value: Value, indices: Sequence[Value]) -> Value:
    if len(indices) == 2:
        rows, columns = map(positions, indices)
        limit_size(len(rows), len(columns))
        spend(len(rows) * len(columns))
        return value[np.ix_(rows, columns)]
    if len(indices) == 1 and len(picked := positions(indices[0])) == 1:
        return value.T.flat[picked][None]
    raise Unreadable("only indexing by row and column is supported")


def _filled(number: float, rows: Value, columns: Value | None = None) -> Value:
    shape = [int(size) for size in (rows.ravel() if columns is None else (rows.item(), columns.item()))]
    height, width = shape * 2 if len(shape) == 1 else shape
    limit_size(height, width)
    spend(max(height, 0) * max(width, 0))
    return np.full((height, width), number)


def _size(value: Value, axis: Value | None = None) -> Value:
    shape = np.array([value.shape], dtype=float)
    return shape if axis is None else select(shape, [axis])


def _find(value: Value) -> Value:
    found = np.flatnonzero(value.ravel(order="F")) + 1.0
    return found[None] if len(value) == 1 else found[:, None]


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "pi": lambda: scalar(np.pi),
    "Inf": lambda: scalar(np.inf),
    "inf": lambda: scalar(np.inf),
    "NaN": lambda: scalar(np.nan),
    "nan": lambda: scalar(np.nan),
    "eps": lambda: scalar(2.0**-52),
    "true": lambda: np.array([[True]]),
    "false": lambda: np.array([[False]]),
    "abs": lambda x: _real(np.abs, x),
    "sqrt": lambda x: _real(np.sqrt, x),
    "exp": lambda x: _real(np.exp, x),
    "log": lambda x: _real(np.log, x),
    "sin": lambda x: _real(np.sin, x),
    "cos": lambda x: _real(np.cos, x),
    "tan": lambda x: _real(np.tan, x),
    "asin": lambda x: _real(np.arcsin, x),
    "acos": lambda x: _real(np.arccos, x),
    "atan": lambda x: _real(np.arctan, x),
    "isinf": lambda x: _real(np.isinf, x),
    "isnan": lambda x: _real(np.isnan, x),
    "sum": lambda x: x.sum(axis=int(len(x) == 1), keepdims=True, dtype=float) if any(x.shape) else scalar(0),
    "zeros": lambda *shape: _filled(0.0, *shape),
    "ones": lambda *shape: _filled(1.0, *shape),
    "size": _size,
    "find": _find,
}
