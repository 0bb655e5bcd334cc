"""How reading a series grows with its length, and how soon a file past a limit is refused under a cap of 2 GB.

python benchmarks/series_limits.py
"""

import resource
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from isolated import isolated

from hmpc import InputError
from plants import Context, make_plant

CAP = 2 * 10**9
SITE = {"kind": "site", "battery": {"power": 1, "energy": 1}}
SITE["import_price"] = [{"from": "07:00", "price": 2}, {"from": "22:00", "price": 1}]
LAYOUTS = {
    "local times": ("time,a (kWh)", "{0:%d.%m.%Y %H:%M},{1}", {}),
    "ends": ("time,a", "{0:%Y-%m-%dT%H:%M%z},{1}", {"times": "end"}),
    "two clocks": ("utc,local,a", "{2:%Y-%m-%d %H:%M},{0:%Y-%m-%d %H:%M},{1}", {}),
    "a row per zone": ("time,zone,a", "{2:%F %R},A,{1}\n{2:%F %R},B,1", {"where": {"zone": "A"}}),
}


def read(load, steps, cap=None):
    """Processor seconds and wall seconds to build the plant, and the error if there is one."""
    if cap:
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    processor, wall, message = time.process_time(), time.perf_counter(), None
    try:
        make_plant(SITE, Context(steps=steps, load=load))
    except InputError as error:
        message = str(error).split(": ", 1)[-1]
    return {"seconds": time.process_time() - processor, "wall": time.perf_counter() - wall, "message": message}


def growth(folder):
    """The median of five runs each, taken in turns as a machine's speed drifts.

    The memory is that beyond a run on two days of rows."""
    for name, (header, form, keys) in LAYOUTS.items():
        counts = (48, 8760, 87600)
        for count in counts:
            times = pd.date_range("2011-01-01", periods=count, freq="h", tz="Europe/Berlin")
            cells = np.random.default_rng(0).random(count).round(3)
            lines = map(form.format, times.to_pydatetime(), cells, times.tz_convert("UTC").to_pydatetime())
            (folder / f"{count}.csv").write_text("\n".join([header, *lines]))
        runs = [[isolated(read, {"file": str(folder / f"{n}.csv"), **keys}, n) for n in counts] for _ in range(5)]
        assert not any(run["message"] for run in runs[0]), runs[0]
        results = np.median([[[run["seconds"], run["mib"]] for run in turn] for turn in runs], axis=0)
        (_, base), (short, small), (long, large) = results
        print(
            f"{name:<16} a year {short:.2f} s, {small:.0f} MiB; ten years {long:.2f} s, {large:.0f} MiB: "
            f"{long / short:.1f} times the time, {large / small:.1f} times the memory "
            f"({(large - base) / (small - base):.1f} beyond the {base:.0f} MiB of a tiny run)"
        )


def oversized(folder):
    """Each input's name, its keys and its steps. A file is written only when its turn comes."""

    def text(head, piece, count):
        with (folder / "large.csv").open("w") as file:
            file.write(head)
            for _ in range(100):
                file.write(piece * (count // 100))
        return {"file": str(folder / "large.csv"), "interval": "1h"}

    yield "513 MiB", text("a\n", "1.5\n", 513 * 2**18), 1
    yield "500 MiB, in rows", text("time,a\n", "2020-01-01 00:00,1.5\n", 25 * 10**6), 1
    yield "100 MiB of empty lines", text("a\n1\n", "\n", 100 * 2**20), 1
    yield "10 million columns", text("a;b\n", "1;", 10**7), 1
    yield "one row of 100,000 cells", text("a;b\n1;2\n" + "1;" * 10**5 + "\n", "1;2\n", 10**5), 1
    yield "a cell of 100 MiB", text("time,a\n2020-01-01,", "1", 100 * 2**20), 1
    yield "rows that span 300 years", text("a\n", "1\n", 1000) | {"interval": "110d"}, 1
    yield "a billion steps", text("a\n", "1\n", 1000), 10**9

    path, book = folder / "large.xlsx", openpyxl.Workbook()
    for row in range(1, 20_000):
        book.active.cell(row, 16_384, 1)
    book.save(path)
    yield "a sparse workbook", {"file": str(path)}, 1
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive, archive.open("pad", "w") as part:
        for _ in range(513):
            part.write(bytes(2**20))
    yield "a workbook of 513 MiB", {"file": str(path)}, 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for what, load, steps in oversized(Path(name)):
            run = isolated(read, load, steps, CAP, limit=60)
            print(f"{what:<26}", "{wall:.2f} s, {mib:.0f} MiB: {message!s:.90}".format(**run) if run else "no answer")
        growth(Path(name))
