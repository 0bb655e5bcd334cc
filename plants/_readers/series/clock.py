"""The file's own clock, and how it relates to the continuous axis."""

from bisect import bisect_right
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, tzinfo

import pandas as pd

from plants._readers.series.source import DAY, HOUR, MINUTE, SECOND

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
TICK = timedelta(microseconds=1)
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


@dataclass
class Clock:
    """The offset of a file's written times from UTC, at any instant.

    It follows `zone`, or else the offsets that the rows state: `offsets[i + 1]` holds from `changes[i]` on.
    """

    zone: tzinfo | None = None
    changes: list[int] = field(default_factory=list)
    offsets: list[int] = field(default_factory=lambda: [0])
    anchored: bool = True  # whether the offset from UTC is really known
    dated: bool = True
    typical: bool = False  # whether the year is a stand-in, which labels leave out

    def offset(self, instant: int) -> int:
        if self.zone is None:
            return self.offsets[bisect_right(self.changes, instant)]
        return ((EPOCH + instant * TICK).astimezone(self.zone).utcoffset() or timedelta()) // TICK

    def instant(self, wall: int) -> int | None:
        """When the clock first shows `wall`, or None if it skips that time."""
        candidates = (wall - self.offset(wall + shift) for shift in (-DAY, 0, DAY))
        return min((instant for instant in candidates if instant + self.offset(instant) == wall), default=None)

    def label(self, instant: int) -> str:
        wall = instant + self.offset(instant)
        if self.dated:
            text = (EPOCH + wall * TICK).isoformat(" ")[:16]
            if self.typical:
                text = f"{_MONTHS[int(text[5:7]) - 1]} {text[8:]}"
        else:
            text = f"{'-' * (wall < 0)}{abs(wall) // HOUR:02}:{abs(wall) % HOUR // MINUTE:02}"
        rest = wall % MINUTE
        return text + (f":{rest / SECOND:09.6f}".rstrip("0").rstrip(".") if rest else "")


def to_timestamp(instant: int) -> pd.Timestamp:
    return pd.Timestamp(EPOCH + int(instant) * TICK)


def to_instant(timestamp: pd.Timestamp) -> int:
    return int(timestamp.to_datetime64().astype("datetime64[us]").astype("int64"))
