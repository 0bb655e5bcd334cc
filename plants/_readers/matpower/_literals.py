"""Tables written between square brackets: the bulk of every case, so plain rows skip the expression parser."""

import re
from collections import Counter

import numpy as np

from plants._readers.matpower._expressions import Lookup, evaluate
from plants._readers.matpower._operations import MAX_CELLS, limit_size
from plants._readers.matpower._statements import JOINT
from plants._readers.matpower._table import Matrix, Unreadable

_CHUNK = 2**20  # characters
_SPACED = re.compile(r"[0-9]\s+[-+]?[0-9]")
_DECIMAL_COMMA = re.compile(r"(?<![0-9])[0-9]+,[0-9]+")
_EMPTY_CELL = re.compile(r",\s*,")


def is_table(text: str) -> bool:
    return text.startswith("[") and text.endswith("]") and text.count("[") == 1


def read_names(text: str, strings: tuple[str, ...], column: int = 0) -> tuple[str, ...]:
    """A column of a cell array that holds only strings, or all of a single row. Anything else has no names."""
    if not re.fullmatch(r"""\{[\s,;"]*\}'?""", text):
        return ()
    widths = [row.count('""') for row in re.split("[;\n]", text) if '"' in row]
    width = widths[0] if len(widths) > 1 else 1
    return strings[column::width] if len(set(widths)) == 1 and column < width else ()


def read_table(text: str, line: int, lookup: Lookup) -> Matrix:
    rows: list[list[float]] = []
    lines: list[int] = []
    cells = 0
    if len(text) > 2 * MAX_CELLS:  # counting is ten times as fast as reading
        spaced = text.replace(",", " ").replace(";", " ")
        limit_size(sum(len(spaced[start : start + _CHUNK].split()) - 1 for start in range(0, len(text), _CHUNK)))
    for physical in text[1:-1].split("\n"):
        for row in physical.split(";"):
            if row and not row.isspace():
                try:
                    found = _rows(row, lookup)
                    cells += sum(map(len, found))
                    limit_size(cells)
                except Unreadable as unreadable:
                    unreadable.line = unreadable.line or line
                    raise
                rows += found
                lines += [line] * len(found)
            line += row.count(JOINT)
        line += 1
    if not rows:
        return Matrix(np.empty((0, 0)))
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    for values, number in zip(rows, lines, strict=True):
        if len(values) != usual:
            cause = f"this row has {len(values)} columns where others have {usual}"
            raise Unreadable(cause, number, "Give every row the same number, padding with zeros at the end.")
    return Matrix(np.array(rows), tuple(lines))


def _rows(text: str, lookup: Lookup) -> list[list[float]]:
    """One row, or several if it names a matrix."""
    if "," in text:
        if "(" not in text and _SPACED.search(text) and (comma := _DECIMAL_COMMA.search(text)):
            remedy = "Write decimals with a point, and separate all cells in the same way."
            raise Unreadable(f"{comma[0]!r} may be one number or two", remedy=remedy)
        if _EMPTY_CELL.search(text):
            raise Unreadable("a cell is empty", remedy="Put a number between the commas.")
    try:
        values = list(map(float, text.replace(",", " ").split()))
    except ValueError:
        return evaluate(f"[{text}]", lookup).tolist()
    return [values] if values else []
