"""A neighbourhood's homes: drawn from a seed, or read from a table."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from hmpc import InputError
from hmpc._base.errors import suggest
from hmpc._base.settings import MAX_AGENTS
from plants._base.context import Context
from plants._neighbourhood.settings import Home, NeighbourhoodSettings
from plants._readers.series.numbers import read_numbers
from plants._readers.series.rows import read_rows
from plants._readers.series.source import Source, plain

_PER_FEEDER = 50  # homes, at most
_TEXT = ("name", "feeder", "column")
_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt")
_ENERGIES = ("battery", "car_energy")


def read_homes(settings: NeighbourhoodSettings, context: Context) -> list[Home]:
    given = settings.homes
    if isinstance(given, int | np.integer) and not isinstance(given, bool) and 1 <= given <= MAX_AGENTS:
        feeders = settings.feeders or max(-(-given // _PER_FEEDER), min(given // 8, 3), 1)
        return [_drawn(settings.homes_seed, number, int(number * feeders // given)) for number in range(given)]
    if settings.feeders:
        raise InputError(
            "plant.feeders is only for homes that come from a count. Remove it: a table names each home's feeder."
        )
    if isinstance(given, str | Path):
        homes = _from_file(context.folder / given)
    elif isinstance(given, list) and given:
        homes = [Home.read(table, f"plant.homes[{number}]") for number, table in enumerate(given, 1)]
    else:
        raise InputError(
            f"plant.homes = {given!r:.60}: give a count up to {MAX_AGENTS:,}, a file, or a list of tables."
        )
    seen = set()
    for home in homes:
        if home.name in seen:
            raise InputError(f"plant.homes has two homes named {home.name!r}. Give each its own name.")
        seen.add(home.name)
    spellings: dict[str, str] = {}
    for home in homes:
        if (first := spellings.setdefault(plain(home.feeder).rstrip("."), home.feeder)) != home.feeder:
            raise InputError(f"plant.homes has the feeders {first!r} and {home.feeder!r}. Spell one feeder in one way.")
    if len({bool(home.column) for home in homes}) > 1:
        raise InputError("plant.homes: only some homes name a column of the load's file. Give each one, or none.")
    return homes


def _drawn(seed: int, number: int, feeder: int) -> Home:
    random = np.random.default_rng([seed, number])
    has = random.random(4) < (0.4, 0.6, 0.7, 0.3)
    sizes = random.uniform((3, 5, 3.7, 1.5), (7, 13.5, 11, 3)).round(1) * has
    devices = dict(zip(("solar", "battery", "car", "heat_pump"), sizes.tolist(), strict=True))
    return Home(
        name=f"home {number + 1}", feeder=f"feeder {feeder + 1}", load=round(random.uniform(0.7, 1.7), 2), **devices
    )


def _from_file(path: Path) -> list[Home]:
    source = Source(path, None, None, None, None, None, None, None)
    everything, separator = read_rows(source)
    rows = [(line, cells) for line, cells in everything if any(cells) and not cells[0].startswith("#")]
    known = set(map(plain, Home.model_fields))
    rows = rows[
        next((k for k, (_, cells) in enumerate(rows[:20]) if known & set(map(plain, cells))), 0) :
    ]  # after titles
    if rows and plain(rows[-1][1][0]) in _TOTALS:
        raise source.error("this row looks like a total, and would count as a home. Remove it.", rows[-1][0])
    if not 1 < len(rows) <= MAX_AGENTS + 1:
        raise source.error(f"it has {max(len(rows) - 1, 0):,} homes. Give a header, and 1 to {MAX_AGENTS:,} rows.")
    (first, header), body = rows[0], rows[1:]
    keys = [_key(title, source, first) if title else "" for title in header]
    for line, cells in body:
        if any(cell and not key for cell, key in zip(cells, [*keys, *[""] * len(cells)], strict=False)):
            raise source.error(
                "a cell has no heading. Name every column, and quote cells with a separator in them.", line
            )
    if twice := [key for key in keys if key and keys.count(key) > 1]:
        raise source.error(f"there are two columns for {twice[0]}. Remove one.", first)
    columns = {key: [cells[k] if k < len(cells) else "" for _, cells in body] for k, key in enumerate(keys) if key}
    numbers = read_numbers({key: cells for key, cells in columns.items() if key not in _TEXT}, separator, source)
    homes = []
    for row, (line, _) in enumerate(body):
        values: dict[str, Any] = {key: cells[row] for key, cells in columns.items() if cells[row]}
        for key in values.keys() & numbers.keys():
            _require_unit(key, numbers[key].unit, source, line)
            if np.isnan(numbers[key].values[row]) or numbers[key].ambiguous_row == row:
                raise source.error(f"{key} is {values[key]!r:.40}. Give a number, such as 3.5 or 1200.", line)
            values[key] = float(numbers[key].values[row])
        try:
            homes.append(Home.read({"name": f"home {row + 1}"} | values))
        except InputError as error:
            raise source.error(str(error), line) from None
    return homes


def _key(title: str, source: Source, line: int) -> str:
    """The key that a heading such as "Heat pump (kW)" stands for."""
    name, *unit = re.split(r"\s*[(\[]", title.rstrip(")] "), maxsplit=1)
    keys = {plain(key): key for key in Home.model_fields}
    if plain(name) not in keys:
        raise source.error(f"{title!r:.60} is no known column. {suggest(name, Home.model_fields)} Or remove it.", line)
    _require_unit(keys[plain(name)], "".join(unit), source, line)
    return keys[plain(name)]


def _require_unit(key: str, unit: str, source: Source, line: int) -> None:
    wanted = "kWh" if key in _ENERGIES else "kW"
    if unit and key not in _TEXT and unit.lower() not in (wanted.lower(), "kwp"):
        raise source.error(f"{key} is in {unit:.20}. Give it in {wanted}.", line)
