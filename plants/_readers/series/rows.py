"""The reader that splits a text file or a workbook into rows of trimmed cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from math import isfinite
from typing import TypeAlias

from hmpc import InputError
from plants._base.text import SIZE_LIMIT, decode, read_bytes
from plants._readers.series import limits
from plants._readers.series.numbers import is_number
from plants._readers.series.source import Source, listing
from plants._readers.series.stamps import is_stamp

Rows: TypeAlias = list[tuple[int, list[str]]]  # each with its line, from 1
_SHEET_ROWS = 2**20  # the most that a spreadsheet has


def read_rows(source: Source) -> tuple[Rows, str | None]:
    """The rows, and the separator if there is one."""
    raw = read_bytes(source.path)
    if raw.startswith(b"PK\x03\x04") and (b"xl/workbook" in raw or source.path.suffix.lower() == ".xlsx"):
        rows, separator = _workbook(raw, source), None
    elif source.sheet is not None:
        raise source.error("this is not an xlsx workbook. Remove the key sheet.")
    else:
        limits.require_text(raw, source)
        text = decode(raw, source.path, encoding=source.encoding)
        if re.match(r'\s*(<[!?a-zA-Z][^,;\t\n]*\n|<\?xml|\[?\s*\{\s*")', text):
            raise source.error("this is HTML, XML or JSON, not a table. Export the data as CSV or xlsx.")
        rows, separator = _split(text.split("\n"), source)
    # A spreadsheet that expects another separator puts each whole line into its first column.
    if not any(any(cells[1:]) for _, cells in rows):
        lines = [cells[0].replace("\n", " ") if cells else "" for _, cells in rows]
        if _separator(lines, source) not in (None, " "):
            return _split(lines, source)
    return rows, separator


def _separator(lines: list[str], source: Source) -> str | None:
    filled = [line.strip(" ") for line in lines if line.strip() and not line.startswith("#")]
    data = [line[:10_000] for line in filled[:: len(filled) // 200 + 1] if re.search(r"\d", line)]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in data]
    # The comma comes last, as it also occurs in numbers and dates.
    for separator in "\t;|,":
        split = sum(separator in line for line in unquoted)
        # Bars also occur in names, such as the bidding zone BZN|AT.
        if separator == "|" and sum(("," in line) - ("|" in line) for line in filled[:50]) >= 0:
            continue
        if separator == "," and 2 * sum(map(is_number, data)) > len(data):
            # "1,5" is one number, unless a header names two columns.
            words = [line for line in filled[:50] if not is_number(line)]
            if (
                not words
                and source.decimal is None
                and all(is_number(line) and "." not in line for line in data)
                and split
            ):
                line = next(line for line in data if "," in line)
                problem = f'{line!r} could be one number or two. Add a header, or set decimal = "," for one.'
                raise source.error(problem, [line.strip(" ")[:10_000] for line in lines].index(line) + 1)
            if "," not in words[-1] if words else source.decimal == ",":
                return None
        if data and 2 * split >= len(data):
            return separator
    spaced = sum(" " in line and '"' not in line and not is_number(line) and not is_stamp(line) for line in data)
    return " " if 2 * spaced > len(data) else None


def _split(lines: list[str], source: Source) -> tuple[Rows, str | None]:
    separator = _separator(lines, source)
    for number, text in enumerate(lines, 1):
        if len(text) > limits.MAX_COLUMNS and _cells_in(text, separator) > limits.MAX_COLUMNS:
            raise source.error(
                f"it has more than {limits.MAX_COLUMNS:,} columns. Give each time a row of its own.", number
            )
    if separator == " ":
        # A time of day stays with its date, unless the header names both.
        named = any(re.search(r"(?i)\bdate\s+time\b", line) for line in lines[:50])
        space = re.compile(r"\s+" if named else r"\s+(?!\d\d?:\d\d)")
        return [(number, space.split(line.strip())) for number, line in enumerate(lines, 1)], separator
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator or "\x1f", skipinitialspace=True)
    rows: Rows = []
    line = 1
    try:
        for cells in reader:
            if reader.line_num - line > 10 or (reader.line_num > line and reader.line_num == len(lines)):
                raise csv.Error
            rows.append((line, [cell.strip() for cell in cells]))
            line = reader.line_num + 1
    except csv.Error:
        raise source.error("a quotation mark is not closed, or a cell is far too long. Correct it.", line) from None
    return rows, separator


def _cells_in(line: str, separator: str | None) -> int:
    return len(line.split(None, limits.MAX_COLUMNS)) if separator == " " else line.count(separator or "\x1f") + 1


def _workbook(raw: bytes, source: Source) -> Rows:
    import openpyxl  # slow to import, and most files are text

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if size > SIZE_LIMIT:
            raise source.error(f"it unpacks to more than {SIZE_LIMIT >> 20} MiB. Keep only the part that you need.")
        limits.require_memory(size if source.sheet else 2 * size, source)
        with warnings.catch_warnings(action="ignore"):  # about styles, which play no part here
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # some writers state a wrong size
            if source.sheet is not None:
                names = [source.pick(source.sheet, list(sheets), "sheet")]
            else:
                names = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
            tables = {name: _sheet_rows(sheets[name].values, size, source) for name in names}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise source.error(f"the workbook cannot be read ({error}). Save it again as xlsx or CSV.") from error
    if len(names) != 1:
        found = [name for name in names if sum(any(map(is_number, row)) for row in tables[name][:200]) > 1]
        if len(found) != 1:
            raise source.error(f"it is unclear which sheet to read. Set sheet to one of: {listing(found or names)}.")
        names = found
    source.note(f"The sheet is {names[0]!r}.")
    return list(enumerate(tables[names[0]], 1))


def _sheet_rows(values: Iterable[Sequence[object]], size: int, source: Source) -> list[list[str]]:
    """A workbook of `size` bytes can place a few cells so far apart that the blanks between them fill the memory."""
    rows, cells = [], 0
    for row in values:
        rows.append(["" if cell is None else _text(cell) for cell in row])
        cells += len(row)
        if cells > size + limits.MAX_EMPTY_CELLS or len(rows) > _SHEET_ROWS:
            raise source.error("its cells lie far apart. Copy the table to a new workbook, or save it as CSV.")
    return rows


def _text(cell: object) -> str:
    if isinstance(cell, float) and isfinite(cell):
        # Written without a decimal mark, a stored number means the same under either convention.
        number = Decimal(repr(cell))
        places = max(0, -int(number.as_tuple().exponent))
        return str(int(cell)) if cell.is_integer() else f"{int(number.scaleb(places))}e-{places}"
    if isinstance(cell, datetime):
        # Filling down a column of times accumulates rounding errors.
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell).strip()
