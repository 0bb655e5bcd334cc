"""NEM12, the format of Australia's interval meters, as a plain table with a column for each channel."""

from datetime import datetime, timedelta

from plants._readers.series.rows import Rows
from plants._readers.series.source import Source

_CHANNEL, _DAY = "200", "300"  # the kinds of record
_MINUTES = {"5": 5, "10": 10, "15": 15, "30": 30, "60": 60}


def is_nem12(rows: Rows) -> bool:
    """Some retailers leave out the first record, which names the format."""
    heads = [cells for _, cells in _whole(rows[:2])]
    named = any(cells[0] == "100" and "NEM12" in map(str.upper, cells[1:2]) for cells in heads)
    return named or ([cells[0] for cells in heads] == [_CHANNEL, _DAY] and len(heads[1]) > len(heads[0]) > 8)


def nem12_table(rows: Rows, source: Source) -> Rows:
    """Each interval keeps the line of its day. The format's clock is that of the market, which has no summer time."""
    rows = _whole(rows)
    meters = {cells[1] for _, cells in rows if cells[0] == _CHANNEL and len(cells) > 1}
    channels: dict[str, None] = {}
    intervals: dict[tuple[datetime, int], tuple[int, dict[str, str]]] = {}
    channel, minutes = "", 0
    for line, cells in rows:
        if cells[0] == _CHANNEL:
            if len(cells) < 9 or cells[8] not in _MINUTES:
                raise source.error("this record of the NEM12 file gives no interval. Export the file again.", line)
            channel, minutes = f"{f'{cells[1]} ' * (len(meters) > 1)}{cells[4]} ({cells[7]})", _MINUTES[cells[8]]
            channels[channel] = None
        elif cells[0] == _DAY:
            try:
                day, count = datetime.strptime(cells[1], "%Y%m%d"), 24 * 60 // minutes
                values, is_null = cells[2 : 2 + count], cells[2 + count] == "N"
                if not cells[2 + count][:1].isalpha():
                    raise ValueError
            except (ValueError, IndexError, ZeroDivisionError):
                problem = "this record of the NEM12 file is not a date, a value for each interval, and their quality."
                raise source.error(f"{problem} Export the file again.", line) from None
            for number, value in enumerate(values):
                start = day + timedelta(minutes=number * minutes)
                intervals.setdefault((start, minutes), (line, {}))[1][channel] = "" if is_null else value
    source.note("This is a NEM12 file, with a column for each channel.")
    table: Rows = [(rows[0][0], ["Interval", *channels])]
    for (start, minutes), (line, readings) in sorted(intervals.items()):
        span = " - ".join(f"{time:%Y-%m-%d %H:%M}+10:00" for time in (start, start + timedelta(minutes=minutes)))
        table.append((line, [span, *(readings.get(channel, "") for channel in channels)]))
    return table


def _whole(rows: Rows) -> Rows:
    """Without the ".0" that a spreadsheet may add to whole numbers."""
    return [(line, [cell.removesuffix(".0") for cell in cells]) for line, cells in rows]
