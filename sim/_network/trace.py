"""The reader of recorded delays, from a list or a file: one delay per line, a table, or the output of `ping`."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, zip_longest
from pathlib import Path
from typing import Any, TypeAlias

from hmpc import InputError
from hmpc._base.memory import shortage
from hmpc._base.schema import to_ticks
from plants._base.text import read_text
from sim._network.delays import LOST, Entry, is_delay, is_unit, named_unit, read_delays
from sim._network.ping import is_ping, read_ping

Trace: TypeAlias = tuple[int | None, ...]  # ticks, with None for a lost message

_PER_LINE = 500  # bytes, while a file or a list is read
_WIDEST = 10_000  # characters in a line
_PREAMBLE = 50  # lines in which a header is looked for
_SEPARATORS = "\t;,| "
_DELAY_NAME = re.compile(r"delay|laten|(?<![a-z])(rtt|owd|ping|lag)(?![a-z])|round.?trip")
_CLOCK_NAME = re.compile(r"stamp|epoch|elapsed|since|sent|date|start|jitter")
_NAME = re.compile(r"[^0-9]*?[^\W\d]")  # a letter comes before any digit
_INVISIBLE = re.compile(r"[\u200b-\u200f\u2060\x1a]|\x1b\[[0-9;]*m")
_ERROR_CELL = re.compile(r"(?<=[,;\t])#(?=n/a|ref!|div/0!|value!|name\?|num!)")  # its mark begins no comment
_TOTAL = re.compile(r"(total|sum|mean|average|avg|median|min|max)\b")
_WITH_UNIT = re.compile(r"[0-9] ?(ns|us|ms|s)\b")


class RoundTrips(tuple[int | None, ...]):
    """A trace whose times are known to be there and back."""


def read_trace(trace: Any) -> Trace | None:
    """A `ValueError` names the line or the entry that is wrong."""
    if trace is None:
        return None
    if isinstance(trace, str | Path):
        try:
            delays = _read_file(read_text(Path(trace)), Path(trace).name)
        except InputError as error:
            raise ValueError(str(error).rstrip(".")) from None
    elif isinstance(trace, list | tuple):
        if lack := shortage(_PER_LINE * len(trace)):
            raise ValueError(f"reading its {len(trace):,} entries {lack}. Keep only a part of them")
        entries = (Entry(f"entry {number}", _listed(item)) for number, item in enumerate(trace, 1))
        delays = tuple(read_delays([entry for entry in entries if entry.text]))
    else:
        raise ValueError("give a file with one delay per line, or a list of delays")
    if not delays:
        raise ValueError("it holds no delay. Give at least one")
    return delays


def _listed(entry: Any) -> str:
    if entry is None or isinstance(entry, str):
        return "lost" if entry is None else _bare(_folded(entry).partition("#")[0])
    try:
        return f"{to_ticks(entry)}ns"
    except ValueError:
        return repr(entry)


@lru_cache(4)  # a scenario is checked several times before it runs
def _read_file(text: str, name: str) -> Trace:
    if lack := shortage(_PER_LINE * text.count("\n")):
        raise ValueError(f"reading {name} {lack}. Keep a shorter part")
    written = [Entry(f"{name}, line {number}", line) for number, line in enumerate(text.split("\n"), 1)]
    if wide := next((line for line in written if len(line.text) > _WIDEST), None):
        raise wide.error("the line is too long. Write one delay per line")
    written = _units_in_header([Entry(place, folded) for place, line in written if _bare(folded := _folded(line))])
    lines = [Entry(place, kept) for place, line in written if _bare(kept := line.partition("#")[0].rstrip())]
    if is_ping(lines):
        return RoundTrips(read_delays(read_ping([Entry(place, _bare(line)) for place, line in lines])))
    for header, first in pairwise(written[: _PREAMBLE + 1]):
        if is_delay(bare := _bare(header.text)) or (bare[0].isdecimal() and _WITH_UNIT.search(bare)):
            break
        if found := _column(header, first, lines):
            return tuple(read_delays(*found))
    return tuple(read_delays([_delay_in(line) for line in _without_title(lines)]))


def _units_in_header(lines: list[Entry]) -> list[Entry]:
    """The lines, with any row of units joined to the names above it."""
    for number, (header, below) in enumerate(pairwise(lines[:_PREAMBLE])):
        if any(map(str.isdecimal, below.text)):
            continue
        for separator in _SEPARATORS:
            names, units = _cells(header.text.removeprefix("#"), separator), _cells(below.text, separator)
            fits = separator in below.text or is_unit(below.text.strip())
            if fits and len(names) >= len(units) and _NAME.match(header.text) and any(map(is_unit, units)):
                joined = (
                    f"{name} ({unit.strip('([])')})" if is_unit(unit) else name
                    for name, unit in zip_longest(names, units, fillvalue="")
                )
                return [*lines[:number], Entry(header.place, separator.join(joined)), *lines[number + 2 :]]
    return lines


def _folded(line: str) -> str:
    if line.isascii() and line.isprintable() and "#" not in line:
        return line.lower()
    line = unicodedata.normalize("NFKC", line).replace("\N{GREEK SMALL LETTER MU}", "u")
    line = _INVISIBLE.sub("", line).replace("\u201c", '"').replace("\u201d", '"')
    return _ERROR_CELL.sub("", line.lower())


def _bare(cell: str) -> str:
    """Without what a spreadsheet puts around it."""
    return cell.strip(" \t\"',;|")


def _cells(line: str, separator: str) -> list[str]:
    line = line.partition("#")[0]
    if separator == " ":  # a unit stays with its number or its name
        return [_bare(cell) for cell in re.split(r" (?![(\[]|(?:ns|us|ms|s)\b)", " ".join(line.split()))]
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if '"' in line else line.split(separator)
    )
    return [_bare(cell) for cell in cells]


def _column(header: Entry, first: Entry, lines: Sequence[Entry]) -> tuple[list[Entry], int | None] | None:
    """The delays from the row `first` on, and their unit, if `header` is the line that names them."""
    title, row = header.text.lstrip().removeprefix("#"), _bare(first.text.partition("#")[0])
    comment = title != header.text.lstrip()
    if not row or not _NAME.match(title) or _WITH_UNIT.search(title) or is_delay(_bare(title)):
        return None
    rows = lines[[line.place for line in lines[: _PREAMBLE + 1]].index(first.place) :]
    single = is_delay(row) and (row in LOST or _WITH_UNIT.search(row))
    for separator in "" if comment and single else _SEPARATORS:
        names, cells = _cells(title, separator), _cells(first.text, separator)
        if not any(names[1:]) or any(map(is_delay, names)) or not any(map(is_delay, cells)):
            continue
        prose = comment or separator == " " or separator not in first.text
        if not prose or len(names) == len(cells) == sum(map(bool, cells)):
            column = _delay_column(header, names, cells)
            rows = [line for line in rows if line.text != title]  # joined files repeat their header
            return [_cell(line, separator, column, names) for line in rows], named_unit(names[column])
    if not is_delay(row):
        return None
    return [Entry(place, _bare(line)) for place, line in rows if _bare(line) != _bare(title)], named_unit(title)


def _delay_column(header: Entry, names: list[str], cells: list[str]) -> int:
    named = [k for k, name in enumerate(names) if _DELAY_NAME.search(name) and not _CLOCK_NAME.search(name)]
    timed = [k for k, name in enumerate(names) if named_unit(name) and not _CLOCK_NAME.search(name)]
    measured = [k for k, cell in enumerate(cells[: len(names)]) if is_delay(cell) and _WITH_UNIT.search(cell)]
    both = [k for k in named if k in timed or k in measured]
    found = both or named or sorted({*timed, *measured})
    if len(found) != 1:
        cause = "several columns may hold the delays" if found else "no column is named as the delay"
        raise header.error(f'{cause}. Name that one "delay (ms)", with its own unit, and give the others other names')
    return found[0]


def _cell(line: Entry, separator: str, column: int, names: list[str]) -> Entry:
    cells = _cells(line.text, separator)
    if any(cells[len(names) :]):
        raise line.error("it has more cells than the header. Write decimals with a point, or put them in quotes")
    if column and _TOTAL.match(cells[0]):
        raise line.error("it is a summary, not a message. Remove it")
    if column >= len(cells) or not cells[column]:
        raise line.error('its delay is missing. Write "lost", or remove the line')
    return Entry(line.place, cells[column])


def _without_title(lines: list[Entry]) -> list[Entry]:
    for start, line in enumerate(lines[:_PREAMBLE]):
        text = _bare(line.text)
        if is_delay(text) or _WITH_UNIT.search(text) or not text[0].isalpha():
            return lines[start:]
    return lines[_PREAMBLE:]


def _delay_in(line: Entry) -> Entry:
    """Without a header, the delay is the whole line, or else its only cell that has a unit."""
    if not is_delay(text := _bare(line.text)):
        for separator in "\t;|":
            cells = [cell for cell in _cells(text, separator) if is_delay(cell) and not cell[-1].isdecimal()]
            if separator in text and len(cells) == 1:
                return Entry(line.place, cells[0])
    return Entry(line.place, text)
