"""The value of a MATLAB expression. Nothing in it is executed: only the operations listed beside this module apply."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias

import numpy as np

from plants._readers.matpower._effort import spend
from plants._readers.matpower._operations import BINARY, FUNCTIONS, Value, binary, join, positions, scalar, select, span
from plants._readers.matpower._table import Matrix, Unreadable

Lookup: TypeAlias = Callable[[str], Matrix | None]

NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_NUMBER = r"(?:[0-9]+(?:\.(?![*/^'])[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?(?![\w]|\.[0-9])"
_TOKEN = re.compile(rf"([^\S\n]*+)(?:({_NUMBER})|({NAME})|(\.[*/^']|[<>=~]=|&&|\|\||\w[\w.]*|\S|\n))")
_LEVELS = {symbol: level for level, symbols in enumerate(BINARY) for symbol in symbols or ":"}
_POWER = _LEVELS["^"]
_LONGEST = 5_000_000  # characters, as each can become a token of 100 bytes


class _Token(NamedTuple):
    """A number, a name or a symbol of an expression."""

    space: str  # before it
    number: str
    name: str
    symbol: str


def evaluate(text: str, lookup: Lookup) -> Value:
    with _arithmetic():
        parser = _Parser(text, lookup)
        value = parser.expression()
        parser.expect("")
        return value


def evaluate_index(text: str, size: int, lookup: Lookup) -> Value:
    """One subscript of an axis that has `size` entries."""
    with _arithmetic():
        parser = _Parser(text, lookup)
        value = parser.subscript(size)
        parser.expect("")
        return value


@contextmanager
def _arithmetic() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except RecursionError:
        raise Unreadable("the expression is nested too deeply") from None
    except ArithmeticError:
        raise Unreadable("the expression has no real value") from None
    except (ValueError, IndexError, TypeError):
        raise Unreadable("the sizes or arguments in the expression do not fit") from None


class _Parser:
    """A precedence-climbing parser that computes the value as it goes."""

    def __init__(self, text: str, lookup: Lookup) -> None:
        if len(text) > _LONGEST:
            raise Unreadable(f"the expression has more than {_LONGEST:,} characters")
        self.tokens = [_Token(*groups) for groups in _TOKEN.findall(text.strip())] + [_Token("", "", "", "")] * 2
        self.position = 0
        self.lookup = lookup
        self.end: int | None = None  # what `end` means in the subscript being read

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def accept(self, *symbols: str) -> str:
        symbol = self.next.symbol
        if symbol not in symbols:
            return ""
        self.position += 1
        return symbol

    def expect(self, symbol: str) -> None:
        if "".join(self.next[1:]) != symbol:
            raise self.unexpected()
        self.position += 1

    def unexpected(self) -> Unreadable:
        text = "".join(self.next[1:])
        if text == '"':
            return Unreadable("text stands where a number is needed")
        return Unreadable(f"{text[:40]!r} is not understood" if text else "the expression is incomplete")

    def expression(self, level: int = 0, *, in_row: bool = False) -> Value:
        """In a matrix row, white space may end the expression: [1 -2] has two entries, and [1 - 2] has one."""
        if sign := self.accept("-", "+", "~"):
            value = _signed(sign, self.expression(_POWER, in_row=in_row))
        else:
            value = self.operand(in_row)
        while True:
            space, _, _, symbol = self.next
            if not (in_row and space) and self.accept("'", ".'"):
                value = value.T
                continue
            new_entry = in_row and space and symbol in ("+", "-") and not self.tokens[self.position + 1].space
            if new_entry or _LEVELS.get(symbol, -1) < level:
                return value
            self.position += 1
            if _LEVELS[symbol] == _POWER:
                sign = self.accept("-", "+")
                value = binary(symbol, value, _signed(sign, self.operand(in_row)))
                continue
            right = self.expression(_LEVELS[symbol] + 1, in_row=in_row)
            if symbol != ":":
                value = binary(symbol, value, right)
            elif self.accept(":"):
                value = span(value.item(), self.expression(_LEVELS[":"] + 1, in_row=in_row).item(), right.item())
            else:
                value = span(value.item(), right.item(), 1)

    def operand(self, in_row: bool) -> Value:
        if self.accept("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.accept("["):
            return self.matrix()
        _, number, name, _ = self.next
        if not number and not name:
            raise self.unexpected()
        self.position += 1
        if number:
            return scalar(float(number.lower().replace("d", "e")))
        if name == "end" and self.end is not None:
            return scalar(self.end)
        called = not (in_row and self.next.space) and bool(self.accept("("))
        if (variable := self.lookup(name)) is not None:
            return self.read(variable, called)
        if name not in FUNCTIONS:
            raise Unreadable(f"{name[:40]!r} is neither a variable nor a supported function")
        arguments: list[Value] = []
        while called and not self.accept(")"):
            if arguments:
                self.expect(",")
            arguments.append(self.expression())
        spend(0 if name == "size" else sum(argument.size for argument in arguments))
        return FUNCTIONS[name](*arguments)

    def read(self, variable: Matrix, indexed: bool) -> Value:
        values, indices = variable.values, []
        if indexed:
            by_row = self.has_second_subscript()
            indices.append(self.subscript(len(values) if by_row else values.size))
            if self.accept(","):
                indices.append(self.subscript(values.shape[1]))
            self.expect(")")
        for column, unreadable in variable.unreadable.items():
            if len(indices) < 2 or column in positions(indices[1]):
                raise unreadable
        return select(values, indices) if indexed else values

    def has_second_subscript(self) -> bool:
        depth = 0
        for position in range(self.position, len(self.tokens)):
            symbol = self.tokens[position].symbol
            depth += (symbol in ("(", "[")) - (symbol in (")", "]"))
            if depth < 0 or (depth == 0 and symbol == ","):
                return depth == 0
        return False

    def subscript(self, size: int) -> Value:
        if self.accept(":"):
            return span(1, size, 1)
        outer, self.end = self.end, size
        value = self.expression()
        self.end = outer
        return value

    def matrix(self) -> Value:
        rows: list[list[Value]] = [[]]
        while not self.accept("]"):
            if self.accept(";", "\n"):
                rows.append([])
                continue
            rows[-1].append(self.expression(in_row=True))
            if not (self.accept(",") or self.next.space or self.next.symbol in ("]", ";", "\n")):
                raise self.unexpected()
        return join([join(row, axis=1) for row in rows], axis=0)


def _signed(sign: str, value: Value) -> Value:
    spend(value.size)
    return value == 0 if sign == "~" else value * (-1.0 if sign == "-" else 1.0)
