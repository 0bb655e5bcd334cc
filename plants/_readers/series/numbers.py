"""The parser of columns of numbers, whichever decimal and thousands marks they use."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import isfinite, nan

import numpy as np

from hmpc._base.arrays import Floats
from plants._readers.series.source import TO_ASCII, Source

_MISSING = re.compile(
    r"(?i)[-\u2013\u2014.?]*|#?n[/.]?[ae]\.?|-?nan|<na>|#nv|\\n"
    r"|null|none|nil|missing|unavailable|unknown|undefined|not available|no data"
)
_UNIT = re.compile(r"(?i)[€$£%]|(?<![a-z])([kmg]?wh?|eur|usd|gbp)$")
_SPACED = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
# The second way of grouping is the Indian one.
_FORM = (
    r"[+-]?(?=[{0}]?\d)(\d*|[1-9]\d{{0,2}}([{1}]\d{{3}})+|[1-9]\d?([{1}]\d\d)+[{1}]\d{{3}})([{0}]\d*)?([eE][+-]?\d+)?"
)
_FORMS = {".": re.compile(_FORM.format(".", ",")), ",": re.compile(_FORM.format(",", "."))}
_UNGROUPED = {".": re.compile(r"[-+\d.eE\n]*"), ",": re.compile(r"[-+\d,eE\n]*")}


@dataclass
class Column:
    """One column's cells, as text and as numbers."""

    cells: Sequence[str]
    values: Floats  # NaN where a cell is missing or text
    ambiguous_row: int | None = None  # a row whose value hangs on a decimal mark that nothing settles

    @property
    def unit(self) -> str:
        """The one that the first cells carry, if any."""
        units = Counter(unit for cell in self.cells[:100] if (unit := _tidy(cell)[1]))
        return units.most_common(1)[0][0] if units else ""


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_number(cell: str) -> bool:
    return bool(_marks(_tidy(cell)[0]))


def read_numbers(columns: Mapping[str, Sequence[str]], separator: str | None, source: Source) -> dict[str, Column]:
    """A column's decimal mark is the given one, else the one that its own cells show, else that of the others."""
    used = {name: {".", ","} & set("".join(cells)) for name, cells in columns.items()}
    shown = {name: source.decimal or (_shown_mark(cells) if used[name] else None) for name, cells in columns.items()}
    marks = set(shown.values()) - {None}
    common = marks.pop() if len(marks) == 1 else None
    read = {}
    for name, cells in columns.items():
        mark = shown[name] or common
        # Those who group thousands with points do not separate cells with commas.
        if mark is None and separator == "," and "," not in used[name]:
            mark = "."
        if mark == ",":
            source.note("The decimal mark is a comma.")
        read[name] = Column(cells, _values(cells, mark or "."))
        if mark is None and used[name]:
            ambiguous = (row for row, cell in enumerate(cells) if ("." in cell or "," in cell) and is_number(cell))
            read[name].ambiguous_row = next(ambiguous, None)
    return read


def _shown_mark(cells: Sequence[str]) -> str | None:
    votes: Counter[str] = Counter()
    for cell in cells:
        if ("." in cell or "," in cell) and len(marks := _marks(_tidy(cell)[0])) == 1:
            votes.update(marks)
            if votes.total() == 25:  # enough to outvote a slip of the hand
                break
    return votes.most_common(1)[0][0] if votes else None


def _values(cells: Sequence[str], mark: str) -> Floats:
    joined = "\n".join(cells)
    if _UNGROUPED[mark].fullmatch(joined) and joined.count("\n") < len(cells):
        with suppress(ValueError):
            values = np.array([cell or "nan" for cell in joined.replace(",", ".").split("\n")], float)
            return np.where(np.isinf(values), nan, values)
    tidied = {cell: _tidy(cell) for cell in dict.fromkeys(cells)}
    # A cell in another unit than the rest is not on their scale, so it counts as text.
    units = Counter(unit for text, unit in tidied.values() if unit and text)
    usual = ("", *(unit for unit, _ in units.most_common(1)))
    known = {}
    for cell, (text, unit) in tidied.items():
        if unit in usual and _FORMS[mark].fullmatch(text):
            value = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
            if isfinite(value):
                known[cell] = value / 100 if unit == "%" else value
    return np.array([known.get(cell, nan) for cell in cells])


def _marks(text: str) -> list[str]:
    return [mark for mark, form in _FORMS.items() if form.fullmatch(text)]


def _tidy(cell: str) -> tuple[str, str]:
    """A number without the dress that spreadsheets give it, and its unit."""
    if cell.isdigit() and cell.isascii():
        return cell, ""
    text = cell.translate(TO_ASCII).replace("\u2013", "-").lstrip("=").strip("'\"")
    unit = _UNIT.search(text)
    if unit:
        text = text[: unit.start()].strip() + text[unit.end() :].strip()
    if text[:1] == "(" and text[-1] == ")":
        text = "-" + text[1:-1]
    elif text[-1:] == "-" and text[-2:-1].isdigit():
        text = "-" + text[:-1]
    return _SPACED.sub("", text), unit[0] if unit else ""
