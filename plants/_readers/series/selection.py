"""Files with a row per time and zone: keep the rows that `where` asks for, or say which key would."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hmpc import InputError
from plants._readers.series.numbers import is_number
from plants._readers.series.sheet import Sheet
from plants._readers.series.source import Label, Source, Wanted, listing, plain
from plants._readers.series.stamps import is_stamp

_LABELS = re.compile(r"(?i)id$|zone|area|region|node|bus|name|meter|site|station|type|channel|number|code")
_OF_THE_CLOCK = re.compile(r"(?i)time ?_?zone|^tz$|dst|repeated|offset|hour|minute|period$|interval$")


def select(sheet: Sheet, source: Source) -> list[str]:
    """Leave only the wanted rows in `sheet`, and return the columns that chose them."""
    names = []
    for key, wanted in source.where.items():
        if source.secondary and not any(plain(name).startswith(plain(key)) for name in sheet.columns):
            source.guess(f"It has no column {key!r}, so that part of the key where does not apply to it.")
            continue
        name = source.pick(key, list(sheet.columns), "column")
        labels = list(dict.fromkeys(sheet.columns[name]))
        options = wanted if isinstance(wanted, list) else [wanted]
        matching = {label for option in options for label in _matching(labels, option)}
        for option in (option for option in options if not _matching(labels, option)):
            if not matching:
                raise source.error(
                    f"no row has {option!r} in {name!r}. In the key where, use one of: {listing(labels)}."
                )
            source.guess(f"No row has {option!r} in {name!r}.")
        rows = [row for row, cell in enumerate(sheet.columns[name]) if cell in matching]
        source.note(f"{len(rows)} of {len(sheet.lines)} rows have {wanted!r} in {name!r}, and are kept.")
        sheet.columns = {heading: [cells[row] for row in rows] for heading, cells in sheet.columns.items()}
        sheet.lines = sheet.lines[rows]
        names.append(name)
    return names


def ask_for_where(sheet: Sheet, lines: tuple[int, int], source: Source) -> InputError | None:
    """The error for two lines of the same time, if some column labels them as different things."""
    first, second = np.searchsorted(sheet.lines, lines)
    differing = {name: cells for name, cells in sheet.columns.items() if cells[first] != cells[second]}
    ranks = {name: rank for name, cells in differing.items() if (rank := _rank(name, cells, cells[first]))}
    if not ranks:
        return None
    name = max(ranks, key=ranks.__getitem__)
    pairs = {**source.where, name: differing[name][first]}.items()
    example = ", ".join(
        f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(v)}" for key, v in pairs
    )
    return source.error(
        f"the time is that of line {lines[0]}, as there is a row for each {name!r}. Choose one, as in "
        f"where = {{ {example} }}. The column holds {listing(list(dict.fromkeys(differing[name])))}.",
        lines[1],
    )


def _matching(labels: list[str], wanted: Label) -> set[str]:
    """The exact text, else the same apart from case, else the same number."""
    text = str(wanted).strip()
    found = {text} & set(labels) or {label for label in labels if label.casefold() == text.casefold()}
    if not found:
        for label in labels:
            with suppress(ValueError):
                found |= {label} if float(label.replace(",", ".")) == float(text) else set()
    return found


def _rank(name: str, cells: Sequence[str], cell: str) -> int:
    """How much a column looks like labels, from 0 for not at all."""
    if _OF_THE_CLOCK.search(name):
        return 0
    counts = Counter(cells).values()
    if is_number(cell):
        return 2 if _LABELS.search(name) else int(cell.isdigit() and min(counts) == max(counts) > 1)
    if is_stamp(cell):
        return int(min(counts) > 1)
    return 0 if sum(map(is_number, cells[:50])) > len(cells[:50]) / 2 else 3 + bool(_LABELS.search(name))


def _toml(value: Wanted) -> str:
    return json.dumps(value, ensure_ascii=False)
