"""The writer of a run's files. It writes as the steps come, so a long run needs no more memory than a short one."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

from hmpc import InputError
from sim._files.names import plain


class Journal:
    """An append-only log of several files, in `folder` or else in memory.

    `sizes` cuts existing files back to a checkpoint.
    """

    def __init__(self, folder: Path | None, sizes: Mapping[str, int] | None = None) -> None:
        self.folder = folder
        self._files: dict[str, IO[bytes]] = {}
        self._columns: dict[str, list[str]] = {}
        if folder is not None and sizes:
            self._cut_back(folder, sizes)

    def _cut_back(self, folder: Path, sizes: Mapping[str, int]) -> None:
        """All files are checked before any is changed."""
        for name, size in sizes.items():
            if not (folder / name).is_file() or (folder / name).stat().st_size < size:
                raise InputError(
                    f"{folder / name} is shorter than when the run stopped. Start again, without --resume."
                )
        for name, size in sizes.items():
            os.truncate(folder / name, size)
            self._files[name] = (folder / name).open("ab")
            if name.endswith(".csv"):
                with (folder / name).open(encoding="utf-8", newline="") as file:
                    self._columns[name] = next(csv.reader(file))

    def rows(self, name: str, rows: Iterable[Mapping[str, Any]]) -> None:
        """Append to a CSV file. Its first row decides the columns."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in rows:
            if name not in self._columns:
                self._columns[name] = [cell(key) for key in row]
                writer.writerow(self._columns[name])
            values: Iterable[Any] = row.values()
            if list(row) != self._columns[name]:
                values = map({cell(key): value for key, value in row.items()}.get, self._columns[name])
            writer.writerow([value if type(value) in (int, bool) else cell(value) for value in values])
        self.append(name, text.getvalue())

    def lines(self, name: str, objects: Iterable[Any]) -> None:
        """Append to a JSON Lines file."""
        self.append(name, "".join(json.dumps(plain(item), separators=(",", ":")) + "\n" for item in objects))

    def sizes(self) -> dict[str, int]:
        return {name: file.tell() for name, file in self._files.items()}

    def contents(self) -> dict[str, bytes]:
        """What was written to memory."""
        return {name: file.getvalue() for name, file in self._files.items() if isinstance(file, io.BytesIO)}

    def close(self) -> None:
        if self.folder is not None:
            for file in self._files.values():
                file.close()

    def append(self, name: str, text: str) -> None:
        if not text:
            return
        if name not in self._files:
            self._files[name] = io.BytesIO() if self.folder is None else (self.folder / name).open("wb")
        self._files[name].write(text.encode())
        self._files[name].flush()


def cell(value: Any) -> str:
    """A value for a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, float):
        return f"{value + 0.0:.12g}"
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r") else value
    return "" if value is None else str(value)


def uncell(text: str) -> str:
    """The text that `cell` was given."""
    return text[1:] if text[:1] == "'" and cell(text[1:]) == text else text
