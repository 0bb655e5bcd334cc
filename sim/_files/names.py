"""The names of the output files, and how to write them without losing any."""

import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hmpc import InputError

STEPS, DEVICES, DETAILS, MESSAGES = "steps.csv", "devices.csv", "details.jsonl", "messages.jsonl"
SUMMARY, CHECKPOINT, REPORT, FIGURES = "summary.json", "checkpoint.zip", "report.html", "figures"
PRICES, EXCHANGES, LIMITS = "prices.csv", "exchanges.csv", "limits.csv"
DELAYS, SUPERVISOR_DELAYS = "delays.txt", "supervisor_delays.txt"
_RECORDS = (STEPS, DEVICES, PRICES, EXCHANGES, LIMITS, DETAILS, MESSAGES, DELAYS, SUPERVISOR_DELAYS)
RUN_FILES = (*_RECORDS, SUMMARY, CHECKPOINT, REPORT, FIGURES)


def plain(value: Any) -> Any:
    """A value as strict JSON holds it: a number that is not finite becomes null."""
    if isinstance(value, float):
        return value if abs(value) < float("inf") else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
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
