"""The numbers of a case file, with enough of their origin to say where one is wrong."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Bools, Floats, Ints
from plants._readers.matpower._columns import COLUMNS


class Unreadable(Exception):
    """Text that is not understood. It stands in for its value, and is an error only if the case needs that value."""

    def __init__(self, cause: str, line: int = 0, remedy: str = "") -> None:
        super().__init__(cause)
        self.line = line
        self.remedy = remedy or "Write the numbers out, or load the case in MATPOWER and export it with savecase."

    def error(self, path: Path) -> InputError:
        line = f", line {self.line}" if self.line else ""
        return InputError(f"{path}{line}: {self}. {self.remedy}")


@dataclass(frozen=True)
class Matrix:
    """A variable of the file."""

    values: Floats  # always two-dimensional
    lines: tuple[int, ...] = ()  # of each row; none in a binary file
    unreadable: dict[int, Unreadable] = field(default_factory=dict)  # by column, from 0


@dataclass(frozen=True)
class Table:
    """Some rows of one field of the case. Whatever is taken from it has been checked."""

    path: Path
    name: str
    matrix: Matrix
    rows: Ints  # from 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def width(self) -> int:
        return self.matrix.values.shape[1]

    def where(self, keep: Bools) -> "Table":
        return Table(self.path, self.name, self.matrix, self.rows[keep])

    def has(self, column: str) -> bool:
        return COLUMNS[self.name][column] <= self.width

    def error(self, position: int, message: str) -> InputError:
        row = self.rows[position]
        line = f", line {self.matrix.lines[row]}" if self.matrix.lines else ""
        return InputError(f"{self.path}{line}, row {row + 1} of mpc.{self.name}: {message}")

    def refuse(self, wrong: Bools, message: str, *columns: Floats | Ints) -> None:
        """Raise for the first wrong row, with its entries of `columns` in the braces of `message`."""
        if wrong.any():
            first, others = int(wrong.argmax()), int(wrong.sum()) - 1
            more = f" The same goes for {others} more of the rows." if others else ""
            raise self.error(first, message.format(*(f"{column[first]:.12g}" for column in columns)) + more)

    def cells(self, start: int, stop: int) -> Floats:
        """A range of columns, counted from 0, whose values the caller checks."""
        for column, unreadable in self.matrix.unreadable.items():
            if start <= column < stop:
                raise unreadable.error(self.path)
        return self.matrix.values[self.rows, start:stop]

    def floats(self, column: str, *, infinite: bool = False) -> Floats:
        number = COLUMNS[self.name][column]
        if not len(self):
            return np.empty(0)
        if not self.has(column):
            raise self.error(0, f"it ends at column {self.width}, before {column} (column {number}). Add the rest.")
        values = self.cells(number - 1, number)[:, 0]
        wrong = np.isnan(values) if infinite else ~np.isfinite(values)
        self.refuse(wrong, f"{column} (column {number}) is {{}}. Give a finite number.", values)
        return values

    def integers(self, column: str) -> Ints:
        values = self.floats(column)
        wrong = (values != values.round()) | (abs(values) > 2**53)
        self.refuse(wrong, f"{column} is {{}}. Give a whole number of up to 15 digits.", values)
        return values.astype(np.int64)


@dataclass(frozen=True)
class CaseFile:
    """The fields of a file's case, by name."""

    path: Path
    fields: dict[str, Matrix | Unreadable]
    notes: tuple[str, ...] = ()
    gen_name: tuple[str, ...] = ()
    fuels: tuple[str, ...] = ()  # from mpc.genfuel, or the third column of mpc.gen_name

    @property
    def generator_names(self) -> tuple[str, ...]:
        """One per row of mpc.gen, or none at all if they do not fit."""
        return self.gen_name if len(self.gen_name) == len(self.table("gen")) else ()

    def holds(self, name: str) -> bool:
        """Whether the field is there and is not empty."""
        value = self.fields.get(name)
        return value.values.size > 0 if isinstance(value, Matrix) else value is not None

    def table(self, name: str, *, optional: bool = False) -> Table:
        if name not in self.fields and not optional:
            raise InputError(f"{self.path}: mpc.{name} is missing. Add it, or check that the file is complete.")
        matrix = self.fields[name] if self.holds(name) else Matrix(np.empty((0, 0)))
        if isinstance(matrix, Unreadable):
            raise matrix.error(self.path)
        return Table(self.path, name, matrix, np.arange(len(matrix.values)))
