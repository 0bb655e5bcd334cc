"""The table among a file's rows: its header, and the data without titles, comments and totals."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from hmpc._base.arrays import Ints
from plants._readers.series.limits import MAX_EMPTY_CELLS
from plants._readers.series.nem12 import is_nem12, nem12_table
from plants._readers.series.numbers import is_missing, is_number
from plants._readers.series.preamble import preamble_length
from plants._readers.series.rows import Rows, read_rows
from plants._readers.series.source import Source
from plants._readers.series.stamps import is_stamp
from plants._readers.series.units import is_unit_symbol
from plants._readers.series.zones import hinted

_HEADER_ROWS = 10
_SHEET_ERROR = re.compile(r"#N/?[AV]|#[A-Z/0]+[!?]|#{3,}")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average|min|max)\b")


@dataclass
class Sheet:
    """A table's cells as text, by column, with the line number of each row."""

    columns: dict[str, Sequence[str]]
    lines: Ints
    separator: str | None
    preamble: str = ""  # the text above the data
    units: dict[str, str] = field(default_factory=dict)  # from a row of units, by column
    aliases: dict[str, str] = field(default_factory=dict)  # the column that each other name in the header stands for


def read_sheet(source: Source) -> Sheet:
    everything, separator = read_rows(source)
    rows = [row for row in everything if any(row[1])]
    if is_nem12(rows):
        rows = everything = nem12_table(rows, source)
    skipped = preamble_length([cells for _, cells in rows[:200]])
    is_data, dated = _data_test([row for row in rows[skipped:] if not _is_comment(row[1])], source)
    marks = (i for i in range(skipped, len(rows)) if is_data(rows[i][1]) and not _is_title(rows[i : i + 4], is_data))
    first = next(marks, len(rows))
    if not dated and first > 1:
        # Below a full row of names, a row with some numbers is data that has a typo.
        names, cells = rows[first - 2][1], rows[first - 1][1]
        first -= any(map(is_number, cells)) and _filled(names) == len(cells) and not any(map(is_number, names))
    body = [row for row in rows[first:] if not _is_comment(row[1])]
    footer = []
    while body and (not is_data(body[-1][1]) or (_TOTAL.match(body[-1][1][0]) and not _TOTAL.match(body[0][1][0]))):
        footer.append(body.pop()[0])
    if footer:
        source.guess(f"{len(footer)} line(s) at the end are not data and are left out, from line {footer[-1]} on.")
    if not body:
        raise source.error("there are no rows of numbers. Give a table with one row per time.")

    width = max(_width(cells) for _, cells in sample(body))
    heads = _header_rows([cells for _, cells in rows[:first]], width, len(body[0][1]))
    header, units = _header(heads, width)
    if first > 1:
        source.note(f"The data begins at line {body[0][0]}.")
    if any(is_data(cells) for _, cells in rows[:skipped]):
        source.guess(f"The lines above line {rows[skipped][0]} are taken as a preamble, and are left out.")
    # Joined exports repeat their header.
    above = [cells for _, cells in rows[:first]][-3:]
    body = [row for row in body if row[1] not in above]
    if not body:
        raise source.error("there are no rows below the header. Give a table with one row per time.")
    if separator in (",", " ") and header:
        for line, cells in body:
            if any(cells[len(header) :]):
                raise source.error(
                    f"there are {_width(cells)} cells, but the header has {len(header)}. "
                    "Name every column, and put quotes around cells that contain the separator.",
                    line,
                )
    if not dated:
        body = _with_blanks(body, everything, width, source)

    lengths = [len(cells) for _, cells in body]
    if (widest := max(len(header), *lengths)) * len(body) > 2 * sum(lengths) + MAX_EMPTY_CELLS:
        place = body[lengths.index(widest)][0] if widest in lengths else None
        raise source.error(
            f"a row has {widest:,} cells, and most have far fewer. Give all rows the same columns.", place
        )
    cells_by_column = list(zip_longest(*(cells for _, cells in body), fillvalue=""))
    columns: dict[str, Sequence[str]] = {}
    stated, places = {}, {}
    for number, (name, column, unit) in enumerate(zip_longest(header, cells_by_column, units), 1):
        if name or any(column or ()):
            name = name or f"column {number}"
            name = f"{name} (column {number})" if name in columns else name
            columns[name], stated[name], places[number - 1] = column or [""] * len(body), unit or "", name
    preamble = "\n".join(",".join(cells)[:1000] for _, cells in rows[: min(first, 200)])
    heads = [cells for cells in heads[-_HEADER_ROWS:] if _width(cells) >= width - 1]
    aliases = _aliases(heads, places) if len(heads) > 1 else {}
    return Sheet(columns, np.array([line for line, _ in body]), separator, preamble, stated, aliases)


def sample(items: Sequence) -> Sequence:
    """Up to 40 items, spread over the whole."""
    return items[:: len(items) // 40 + 1]


def mostly(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    """Whether at least half of a sample of the filled cells pass."""
    filled = sample([cell for cell in cells if cell])
    return bool(filled) and 2 * sum(map(test, filled)) >= len(filled)


def _data_test(rows: Rows, source: Source) -> tuple[Callable[[list[str]], bool], bool]:
    """A test for rows of data, and whether it goes by a column of times. Headers may hold numbers too."""
    candidates = [cells for _, cells in sample([row for row in rows if any(map(_has_digit, row[1]))])]
    if not candidates:
        raise source.error("there are no numbers in it. Give a table with one row per time.")
    columns = list(zip_longest(*candidates[len(candidates) // 3 :], fillvalue=""))
    key = next((i for i, cells in enumerate(columns) if 2 * sum(map(is_stamp, cells)) >= len(cells)), None)
    numeric = [i for i, cells in enumerate(columns) if mostly(is_number, cells)]

    def by_time(cells: list[str]) -> bool:
        cell = cells[key] if key is not None and key < len(cells) else ""
        # A mistyped time is to be reported, so it must not pass for a header or a footer.
        return is_stamp(cell) or (cell[:1].isdigit() and any(is_number(other) for other in cells if other != cell))

    def by_numbers(cells: list[str]) -> bool:
        numeric_cells = [cells[i] for i in numeric if i < len(cells)]
        if any(map(_SHEET_ERROR.fullmatch, numeric_cells)):
            return True
        leading = next((cell for cell in numeric_cells if not is_missing(cell)), None)
        # Blanks beside dashes are how a row of units looks where there are none.
        return any(numeric_cells) and set(numeric_cells) != {"", "-"} if leading is None else is_number(leading)

    return (by_numbers, False) if key is None else (by_time, True)


def _is_title(rows: Rows, is_data: Callable[[list[str]], bool]) -> bool:
    """Whether the first row is a lone date or year above the header."""
    below = (cells for _, cells in rows[1:])
    return _filled(rows[0][1]) == 1 and any(_filled(cells) > 1 and not is_data(cells) for cells in below)


def _header_rows(above: list[list[str]], width: int, length: int) -> list[list[str]]:
    """Those of the rows above the data that can name its columns."""
    wide = [cells for cells in above if width == 1 or _width(cells) > 1]
    plain = [cells for cells in wide if not _is_comment(cells)]
    return plain or [[cells[0].lstrip("# "), *cells[1:]] for cells in wide if len(cells) == length]


def _header(rows: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    """The column names and any row of units, from the last two rows."""
    names, stated = rows[-1] if rows else [], []
    if len(rows) > 1 and _width(rows[-2]) >= _width(names):
        are_units = [is_unit_symbol(cell) for cell in names[width > 1 :] if cell]
        units, stated = all(are_units), names * (2 * sum(are_units) > len(are_units))
        if units and not _repeats(rows[-2]):  # the unit of a column of times is its zone
            names = _joined(rows[-2], [unit if hinted(unit) else "" for unit in names])
        elif units or _repeats(names):
            names = _joined(rows[-2], names)
    return [" ".join(name.split()) for name in names], stated


def _aliases(rows: list[list[str]], names: dict[int, str]) -> dict[str, str]:
    """Other names for the columns at these positions: each cell above just one of them, and all its cells in a row."""
    found: dict[str, set[str]] = {}
    for place, name in names.items():
        cells = [" ".join(row[place].split()) for row in rows if place < len(row) and row[place]]
        words = [cell for cell in cells if not (is_unit_symbol(cell) or is_number(cell))]
        for alias in (*words, " ".join(words)):
            found.setdefault(alias, set()).add(name)
    return {alias: owners.pop() for alias, owners in found.items() if alias and len(owners) == 1}


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    return [f"{above} {below}".strip() for above, below in zip_longest(upper, lower, fillvalue="")]


def _with_blanks(body: Rows, everything: Rows, width: int, source: Source) -> Rows:
    """Without times, dropping an empty row moves all later ones, and in a lone column it is how a gap looks."""
    blanks = [row for row in everything if body[0][0] < row[0] < body[-1][0] and not any(row[1])]
    double_spaced = len(blanks) == len(body) - 1 > 1
    if width == 1 and not double_spaced:
        return sorted(body + blanks)
    if blanks:
        source.guess(f"Empty rows are left out, the first at line {blanks[0][0]}.")
    return body


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SHEET_ERROR.fullmatch(cells[0])


def _repeats(names: list[str]) -> bool:
    return len(set(names) - {""}) < _filled(names)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _width(cells: list[str]) -> int:
    return max((number for number, cell in enumerate(cells, 1) if cell), default=0)
