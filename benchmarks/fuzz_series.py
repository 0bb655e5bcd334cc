"""Feeds damaged series files to a site. Each has to give finite values or an InputError, and soon.

python benchmarks/fuzz_series.py --seconds 600
"""

import argparse
import io
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

from hmpc import InputError
from plants import Context, make_plant

SLOW = 5.0  # seconds; a longer read counts as a hang
MINUTE = 60 * 10**9
FIRSTS = ["2023-03-25 22:00", "2023-10-28 22:00", "2023-11-04 23:00", "2024-02-28 20:00", "2022-12-31 20:00"]
FIRSTS += ["2023-06-01 00:15", "2023-06-01 01:00", "1900-01-01", "2199-12-29"]
TIMES = [
    ("time", "{t:%Y-%m-%d %H:%M}"),
    ("Time (CET)", "{t:%d.%m.%Y %H:%M} - {end:%d.%m.%Y %H:%M}"),
    ("timestamp", "{t:%Y-%m-%dT%H:%M:%S%z}"),
    ("SETTLEMENTDATE", "{end:%Y/%m/%d %H:%M:%S}"),
    ("Hour Ending", "{t:%m/%d/%Y} {hour:02}:00"),
    ("Date|Start|End", "{t:%m/%d/%y}|{t:%I:%M %p}|{end:%I:%M %p}"),
    ("date|hour|interval", "{t:%d %b %Y}|{hour}|{quarter}"),
    ("Year|Month|Day|Period", "{t.year}|{t.month}|{t.day}|{hour}"),
    ("Month|Day|Hour|Minute", "{t.month}|{t.day}|{t.hour}|{t.minute}"),
    ("Date/Time", "{t:%m/%d} {t:%H:%M}"),
    ("time(UTC)", "{year}{t:%m%d:%H%M}"),
    ("time_utc|local_time", "{utc:%Y-%m-%d %H:%M}|{t:%Y-%m-%d %H:%M}"),
    ("local|utc", "{t:%Y-%m-%d %H:%M}|{utc:%Y-%m-%dT%H:%MZ}"),
    ("epoch", "{unix}"),
    ("time", "{t:%H:%M}"),
    ("hour", "{hour}"),
]
NAMES = ["a", "a (kWh)", "a [MW]", "a_w", "a (EUR/MWh)", "a ct/kWh", "a (W/m2)"]
ABOVE = ["", "", "", "Title\n\n", "# time in UTC\n", "From|1/2/2023\nUOM|kWh\n", "7|X|1.5|2\n", "Values in MWh\n"]
PIECES = [*',;|\t\n"#:-./ 0129()[]%*²٣\x00', "", "\n\n", "24:00", "1e400", "1e308", "9" * 30, "Z", " DST", "pm", "Jan"]
PIECES += ["2023-03-26 02:30", "02/29", "end", "UTC", "+14:00", "N/A", "kWh", "year", "0001", "9999", "x" * 3000]
KEYS = {
    "interval": ["1h", "15min", "1ms", "300d"],
    "dates": ["day-first", "month-first"],
    "decimal": [",", "."],
    "timezone": ["Europe/Berlin", "UTC", "-05:00", "Pacific/Apia", "Nowhere"],
    "time": ["t", "d", "l", "h", "a"],
    "times": ["start", "end"],
    "where": [{"zone": "A"}, {"zone": 1}, {"a": 2.5}, {"": ""}, {"Month": 3}],
    "fill": ["linear", "previous"],
    "encoding": ["cp1251", "utf-16", "hex"],
    "scale": [2],
    "peak": [3],
    "forecast": ["a", "persistence"],
}
STARTS = [0, 3, "2023-03-26 02:30", "2023-10-29 02:00+01:00", "02:00", "Feb 29 01:00", "2199-12-31", "9999999:00"]


def table(rng, first):
    """The text of a sound file, with bars between its cells."""
    every = pd.Timedelta(rng.choice(["15min", "30min", *["1h"] * 6, "1D", "4D"]))
    zone = rng.choice(["Europe/Berlin", "America/New_York", "UTC"])
    times = pd.date_range(first, periods=rng.choice([1, 5, 24, 24, 48, 96]), freq=every, tz=zone)
    if rng.random() < 0.08:
        header = "|".join(map(rng.choice(["{}", "{}:00"]).format, range(1, 25)))
        return "\n".join([f"date|{header}", *(f"2023-10-{day}" + "|1.5" * 24 for day in (28, 29, 30))])
    (header, form), zones = rng.choice(TIMES), rng.choice([[""]] * 7 + [["|A", "|B"]])
    lines = [f"{rng.choice(ABOVE)}{header}{'|zone' * len(zones[0][:1])}|{rng.choice(NAMES)}"]
    for t in times:
        parts = {"hour": t.hour + 1, "quarter": t.minute // 15 + 1, "year": 2005 + t.month * 5 % 12}
        cell = form.format(t=t, end=t + every, utc=t.tz_convert("UTC"), unix=int(t.timestamp()), **parts)
        lines += [f"{cell}{own}|{rng.randrange(40) / 4}" for own in zones]
    return "\n".join(lines)


def damaged(rng, first):
    """The bytes of a file."""
    text = table(rng, first)
    for _ in range(rng.choice([0, 0, 0, 1, 1, 1, 2, 5])):
        lines, kind = text.split("\n"), rng.randrange(8)
        low, high = sorted(rng.randrange(len(lines) + 1) for _ in range(2))
        if kind < 5:
            place = rng.randrange(min(len(text), rng.choice([80, 10**6])) + 1)
            text = text[:place] + rng.choice(PIECES) + text[place + rng.choice([0, 1, 1, 4, 20]) :]
        else:
            middle = [[], lines[low:high][::-1], lines[low:high] * 2][kind - 5]
            text = "\n".join(lines[:low] + middle + lines[high:])
    if rng.random() < 0.02:
        book, buffer = openpyxl.Workbook(), io.BytesIO()
        for line in text.replace("\x00", "").split("\n"):
            book.active.append(line.split("|"))
        book.save(buffer)
        raw = buffer.getvalue()
    else:
        raw = text.replace("|", rng.choice(",,,;;\t| ")).encode(
            rng.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace"
        )
    if rng.random() < 0.05:
        place = rng.randrange(len(raw) + 1)
        raw = raw[:place] + rng.randbytes(rng.randrange(4)) + raw[place + rng.choice([1, 10**6]) :]
    return raw


def attempt(seed, folder):
    """One input, which its seed alone decides. It has a load file, and often a second series."""
    rng = random.Random(seed)
    first = rng.choice(FIRSTS)

    def series(name):
        (folder / name).write_bytes(damaged(rng, first))
        keys = {key: rng.choice(values) for key, values in KEYS.items() if rng.random() < 0.04}
        return {"file": name} | keys | ({"actual": "a"} if rng.random() < 0.7 else {})

    plant = {"kind": "site", "battery": {"power": 1, "energy": 1}}
    plant["import_price"] = [{"from": "07:00", "price": 2}, {"from": "22:00", "price": 1}]
    load = series("first.csv")
    if rng.random() < 0.4:
        plant[rng.choice(["solar", "import_price"])] = series("second.csv")
    start = rng.choice(STARTS) if rng.random() < 0.08 else None
    context = Context(folder, rng.choice([15, 60, 60]) * MINUTE, 2, rng.choice([None, 1, 3]), start, load=load)
    site = make_plant(plant, context)
    assert np.isfinite(site.observe(site.steps - 1, 2)[1]).all()
    assert site.notes()
    assert site.time(site.steps - 1, context.period)


def fuzz(seeds, seconds=np.inf):
    """The count of each outcome, the seeds that failed with their tracebacks, and the longest time."""
    counts, failures, longest, began = Counter(), {}, 0.0, time.monotonic()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error", category=RuntimeWarning):
        for seed in seeds:
            if time.monotonic() - began > seconds:
                break
            before = time.process_time()
            try:
                attempt(seed, Path(folder))
                counts["read"] += 1
            except InputError:
                counts["refused"] += 1
            except Exception:
                counts["crashed"] += 1
                failures[seed] = traceback.format_exc(-3)
            longest = max(longest, took := time.process_time() - before)
            if took > SLOW:
                failures[seed] = f"It took {took:.1f} s."
    return counts, failures, longest


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0, help="of the first input")
    options = parser.parse_args()
    counts, failures, longest = fuzz(range(options.seed, sys.maxsize), options.seconds)
    for seed in {text.rsplit("File", 1)[-1][:80]: seed for seed, text in failures.items()}.values():  # one per place
        print(f"Seed {seed}:\n{failures[seed]}")
    print(f"{counts.total():,} inputs: {dict(counts)}. The slowest took {longest:.2f} s.")
    sys.exit(bool(failures))
