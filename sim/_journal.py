"""The files of a run. They are written as the steps come, so a long run needs no more memory than a short one."""

import csv
import io
import itertools
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

from hmpc import InputError

STEPS, DEVICES, DETAILS, MESSAGES = "steps.csv", "devices.csv", "details.jsonl", "messages.jsonl"
SUMMARY, CHECKPOINT, REPORT, FIGURES = "summary.json", "checkpoint.zip", "report.html", "figures"
PRICES, EXCHANGES = "prices.csv", "exchanges.csv"
RUN_FILES = (STEPS, DEVICES, PRICES, EXCHANGES, DETAILS, MESSAGES, SUMMARY, CHECKPOINT, REPORT, FIGURES)


class Journal:
    """Appends to files in `folder`, or to memory without one. `sizes` cuts existing files back to a checkpoint."""

    def __init__(self, folder: Path | None, sizes: Mapping[str, int] | None = None) -> None:
        self.folder = folder
        self._files: dict[str, IO[bytes]] = {}
        self._columns: dict[str, list[str]] = {}
        for name, size in (sizes or {}).items():
            assert folder is not None
            if not (folder / name).is_file() or (folder / name).stat().st_size < size:
                raise InputError(
                    f"{folder / name} is shorter than when the run stopped. Start again, without --resume."
                )
        for name, size in (sizes or {}).items():
            assert folder is not None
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
            values = {cell(key): value for key, value in row.items()} if list(row) != self._columns[name] else row
            writer.writerow([cell(values.get(key)) for key in self._columns[name]])
        self._append(name, text.getvalue())

    def lines(self, name: str, objects: Iterable[Any]) -> None:
        """Append to a JSON Lines file."""
        self._append(name, "".join(json.dumps(plain(own), separators=(",", ":")) + "\n" for own in objects))

    def sizes(self) -> dict[str, int]:
        return {name: file.tell() for name, file in self._files.items()}

    def contents(self) -> dict[str, bytes]:
        """What was written to memory."""
        return {name: file.getvalue() for name, file in self._files.items() if isinstance(file, io.BytesIO)}

    def close(self) -> None:
        if self.folder is not None:
            for file in self._files.values():
                file.close()

    def _append(self, name: str, text: str) -> None:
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


def plain(value: Any) -> Any:
    """A value as strict JSON holds it: a number that is not finite becomes null."""
    if isinstance(value, float):
        return value if abs(value) < float("inf") else None
    if isinstance(value, Mapping):
        return {str(key): plain(own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return [plain(own) for own in value]
    return plain(value.tolist()) if hasattr(value, "tolist") else value


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file so that, whenever the process ends, it is either the old one or the new one."""
    draft = path.with_name(f"{path.name}.part")
    draft.write_bytes(content)
    draft.replace(path)


def make_room(folder: Path, names: Iterable[str]) -> Path | None:
    """Create `folder`, and move earlier results in it to a new subfolder, which is returned."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = [name for name in names if (folder / name).exists()]
        if not earlier:
            return None
        aside = next(path for count in itertools.count(1) if not (path := folder / f"earlier-{count}").exists())
        aside.mkdir()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Give another folder for the output.") from None
    for name in earlier:
        (folder / name).rename(aside / name)
    return aside
