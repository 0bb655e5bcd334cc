"""The variables of a case file, and assignment to them."""

import re

import numpy as np

from hmpc._base.arrays import Ints
from hmpc._base.schema import MAX_DEPTH
from plants._readers.matpower._columns import CONSTANTS, DCLINE, INDEX_FUNCTIONS
from plants._readers.matpower._effort import spend
from plants._readers.matpower._expressions import NAME, Lookup, evaluate, evaluate_index
from plants._readers.matpower._literals import is_table, read_table
from plants._readers.matpower._operations import limit_size, positions, scalar
from plants._readers.matpower._table import Matrix, Unreadable

_TARGET = re.compile(rf"({NAME})\s*(.*)", re.DOTALL)
_RECOPY = 0.05  # of the effort of a first edit; a later one is quick, and frees the copy before it
_NO_FIELDS = re.compile(r"struct(\s*\(\s*\))?")


class Workspace:
    """Variables by their dotted name. One whose value is not understood holds the reason instead."""

    def __init__(self) -> None:
        self.variables: dict[str, Matrix | Unreadable] = {}
        self.edits: dict[str, list[int]] = {}  # the lines that changed a matrix after it was written out
        self._fields: dict[str, set[str]] = {}  # the variables that have ever been below each struct

    def lookup(self, name: str) -> Matrix | None:
        value = self.find(name)
        if isinstance(value, Unreadable):
            raise value.with_traceback(None)
        return value

    def find(self, name: str) -> Matrix | Unreadable | None:
        if name in self.variables:
            return self.variables[name]
        if isinstance(struct := self.variables.get(name.partition(".")[0]), Unreadable):
            return struct
        return Matrix(scalar(CONSTANTS[name])) if name in CONSTANTS else None

    def fields(self, name: str) -> set[str]:
        """The variables below a struct."""
        return self._fields.get(name, set()) & self.variables.keys()

    def clear(self, name: str) -> None:
        for key in (name, *self._fields.pop(name, ())):
            self.variables.pop(key, None)
        self.edits.pop(name, None)

    def store(self, name: str, value: Matrix | Unreadable) -> None:
        self.clear(name)
        self.variables[name], parts = value, name.split(".", MAX_DEPTH)
        for depth in range(1, len(parts)):
            self._fields.setdefault(".".join(parts[:depth]), set()).add(name)

    def assign(self, target: str, source: str, line: int, undecided: Unreadable | None) -> None:
        """Apply `target = source`. Given a reason why it is `undecided` whether it runs, the target takes that."""
        if target.startswith("["):
            return self._assign_several(target, source, line, undecided)
        if not (parts := _TARGET.fullmatch(target)):
            raise Unreadable("this assignment is not understood", line)
        name, subscripts = parts.groups()
        if name.count(".") > MAX_DEPTH:
            raise Unreadable(f"fields are nested more than {MAX_DEPTH} deep", line, "Remove this assignment.")
        try:
            if subscripts:
                self.variables[name] = self._edited(name, subscripts, source, line, undecided)
                self.edits.setdefault(name, []).append(line)
            elif undecided:
                raise undecided
            elif source == "idx_dcline":
                self.clear(name)
                for key, column in DCLINE.items():
                    self.store(f"{name}.{key}", Matrix(scalar(column)))
            elif _NO_FIELDS.fullmatch(source):
                self.clear(name)
            elif is_table(source):
                self.store(name, read_table(source, line, self.lookup))
            else:
                values = evaluate(source, self.lookup)
                original = self.lookup(source)
                spend(len(values))
                self.store(name, original or Matrix(values, (line,) * len(values)))
        except Unreadable as unreadable:
            unreadable.line = unreadable.line or line
            self.store(name, unreadable)

    def _assign_several(self, targets: str, source: str, line: int, undecided: Unreadable | None) -> None:
        columns = INDEX_FUNCTIONS.get(source.removesuffix("()"), {})
        names = re.findall(rf"{NAME}|~", targets)
        known = dict(zip(names, columns.values(), strict=False)) if not re.search(r"[({]", targets) else {}
        for name in names:
            if name in known and (not undecided or known[name] == CONSTANTS.get(name)):
                self.store(name, Matrix(scalar(known[name])))
            else:
                self.store(name, undecided or Unreadable("calls with several results are not supported", line))

    def _edited(self, name: str, subscripts: str, source: str, line: int, undecided: Unreadable | None) -> Matrix:
        """The matrix after `name(rows, columns) = source`. If only the columns are understood, only they are lost."""
        old = self.lookup(name)
        row_text, column_text = _split_subscripts(subscripts)
        if old is None:
            raise Unreadable(f"{name} is changed before it is defined")
        height, width = old.values.shape
        spend(old.values.size * (_RECOPY if name in self.edits else 1))
        lookup = self._constants_only(undecided) if undecided else self.lookup
        columns = positions(evaluate_index(column_text, width, lookup))
        if re.fullmatch(r'\[\s*\]|""', source):
            if undecided or column_text.strip() != ":":
                raise undecided or Unreadable("deleting columns is not supported")
            rows = positions(evaluate_index(row_text, height, lookup))
            spend(height)
            keep = np.setdiff1d(np.arange(height), rows)
            return Matrix(old.values[keep], tuple(old.lines[row] for row in keep if old.lines), old.unreadable)
        try:
            if undecided:
                raise undecided
            rows = positions(evaluate_index(row_text, height, lookup))
            return _overwritten(old, rows, columns, source, line, lookup)
        except Unreadable as unreadable:
            if (columns >= width).any() or width > 1000:
                raise
            unreadable.line = unreadable.line or line
            return Matrix(old.values, old.lines, dict.fromkeys(columns.tolist(), unreadable) | old.unreadable)

    def _constants_only(self, undecided: Unreadable) -> Lookup:
        """In a loop, any other variable may differ in the next round."""

        def lookup(name: str) -> Matrix | None:
            if name not in CONSTANTS:
                raise undecided
            return self.lookup(name)

        return lookup


def _split_subscripts(text: str) -> tuple[str, str]:
    depth, commas = 0, []
    for position, character in enumerate(text[:-1]):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0:
            break
        if depth == 1 and character == ",":
            commas.append(position)
    if depth != 1 or len(commas) != 1 or text[0] != "(":
        raise Unreadable("only assignment by row and column is supported")
    return text[1 : commas[0]], text[commas[0] + 1 : -1]


def _overwritten(old: Matrix, rows: Ints, columns: Ints, source: str, line: int, lookup: Lookup) -> Matrix:
    """As in MATLAB, the matrix grows with zeros to hold the new cells."""
    new, shape = evaluate(source, lookup), (len(rows), len(columns))
    if new.size != 1 and [size for size in new.shape if size != 1] != [size for size in shape if size != 1]:
        raise Unreadable(f"{new.shape[0]} by {new.shape[1]} values do not fit {shape[0]} by {shape[1]} cells")
    if 0 in shape:
        return old
    height, width = old.values.shape
    grown = max(height, int(rows.max()) + 1), max(width, int(columns.max()) + 1)
    limit_size(*shape)
    limit_size(*grown)
    spend(shape[0] * shape[1] + grown[0] * grown[1] - old.values.size)
    values = np.zeros(grown, dtype=np.result_type(old.values, new))
    values[:height, :width] = old.values
    values[np.ix_(rows, columns)] = new.item() if new.size == 1 else new.reshape(shape)
    return Matrix(values, old.lines + (line,) * (len(values) - len(old.lines)), old.unreadable)
