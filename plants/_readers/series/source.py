"""The file being read: its settings, and what there is to say about it."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from hmpc import InputError

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# For str.translate: the full-width characters of East Asian keyboards, and the typographic minus.
TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}

Label: TypeAlias = str | int | float | bool
Wanted: TypeAlias = Label | list[Label]  # in a column that `where` names


@dataclass
class Source:
    """A file of series, with the keys that say how to read it and the notes on how it was read."""

    path: Path
    dates: str | None
    decimal: str | None
    timezone: str | None
    interval: int | None
    time: str | None
    sheet: str | None
    encoding: str | None
    times: str | None = None
    where: Mapping[str, Wanted] = field(default_factory=dict)
    secondary: bool = False  # whether the keys were written for another file, whose forecast this one holds
    notes: list[str] = field(default_factory=list)
    guesses: list[str] = field(default_factory=list)  # those of the notes that can change a result
    ends: bool = False  # whether the times turned out to mark the ends of their rows
    first_hour: int = 0  # of the day, where time counts from the first row

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def guess(self, sentence: str) -> None:
        """A note on something that was assumed or left out, which every run repeats."""
        self.note(sentence)
        if sentence not in self.guesses:
            self.guesses.append(sentence)

    def error(self, message: str, line: int | None = None, last: int | None = None) -> InputError:
        """An error at the file, at one line, or at a range of lines."""
        lines = sorted({number for number in (line, last) if number is not None})
        place = ("", ", line {}", ", lines {} to {}")[len(lines)].format(*lines)
        return InputError(f"{self.path}{place}: {message}")

    def pick(self, name: str, names: list[str], kind: str) -> str:
        """The one of `names` that equals `name` or starts with it, overlooking case, spacing and accents if need be."""
        if name in names:
            return name
        wanted = plain(name)
        found = [n for n in names if plain(n) == wanted] or [n for n in names if plain(n).startswith(wanted)]
        if len(found) == 1:
            return found[0]
        problem = f"several {kind}s start with" if found else f"no {kind} is named"
        raise self.error(f"{problem} {name!r}. Use one of: {listing(found or names)}.")


def listing(names: list[str]) -> str:
    return abridged([repr(name[:200]) for name in names], 30)


def abridged(texts: list[str], most: int = 8) -> str:
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def spoken(duration: int) -> str:
    """A duration as a scenario writes it."""
    for unit, size in (("d", DAY), ("h", HOUR), ("min", MINUTE)):
        if duration % size == 0:
            return f"{duration // size}{unit}"
    return f"{duration / SECOND:g}s"


def plain(name: str) -> str:
    return re.sub(r"[\s_\-\u2013\u0300-\u036f]", "", unicodedata.normalize("NFKD", name.casefold()))
