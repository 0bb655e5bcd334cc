"""Real exports."""

import csv
from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from hmpc import InputError
from plants._readers.series import read_table

HOUR = timedelta(hours=1)
read = cache(read_table)


def test_counts_sums_and_extremes(data):
    with (data / "series" / "expected.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["file"] for row in rows} == {path.name for path in (data / "series").glob("*.csv")} - {"expected.csv"}
    for row in rows:
        table = read(data / "series" / row["file"])
        series = table.column(None if row["column"].startswith("(") else row["column"])
        numbers = series.values[~np.isnan(series.values)]
        found = [len(numbers), len(series.values) - len(numbers), numbers.sum(), numbers.min(), series.peak]
        assert found == pytest.approx([float(row[key]) for key in ("numeric_cells", "missing", "sum", "min", "max")])
        table.locate(int(row["data_rows"]) - 1)
        with pytest.raises(InputError, match="no row"):
            table.locate(int(row["data_rows"]))
        if int(row["missing"]) <= 1:
            step = (table.end - table.first) / len(numbers)
            assert series.window(table.first, step, len(numbers)).tolist() == numbers.tolist()


def test_an_export_that_stops_early(data):
    table = read(data / "series" / "entsoe_load_bg_2021.csv")
    series = table.column("actual")
    assert table.label(series.end) == "2021-01-26 04:00"
    with pytest.raises(InputError, match=r"line 605: .* end here, at 2021-01-26 04:00"):
        series.window(table.locate("2021-01-26"), HOUR, 5)


def test_utc_and_local_columns_agree(data):
    utc = read(data / "series" / "opsd_de_2019.csv")
    local = read(data / "series" / "opsd_de_2019.csv", time="cet")
    assert utc.locate("2019-07-01 10:00") == local.locate("2019-07-01 12:00")
