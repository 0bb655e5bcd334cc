import runpy
from datetime import UTC, date, datetime, time, timedelta
from math import nan

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from paths import ROOT

from hmpc import InputError
from plants._readers.series import limits, read_table

HOUR = timedelta(hours=1)


@pytest.fixture
def read(tmp_path):
    def read(*lines, codec="utf-8", **keys):
        path = tmp_path / "series.csv"
        path.write_bytes("\n".join(lines).encode(codec))
        return read_table(path, **keys)

    return read


@pytest.fixture
def hourly(read):
    def hourly(*cells, **keys):
        return read("time;load", *(f"2023-05-17 {hour:02}:00;{cell}" for hour, cell in enumerate(cells)), **keys)

    return hourly


def whole(table, name=None, step=HOUR, fill=None):
    return table.column(name).window(table.first, step, (table.end - table.first) // step, fill).tolist()


# Layouts


@pytest.mark.parametrize(
    "text",
    [
        "time,load\n{a},1.5\n{b},2",
        "time;load;;\n{a};1,5;;\n;;;\n{b};2;;\n;;;\n",
        "time\tload\r\n{a}\t1,5\r\n\r\n{b}\t2\r\n",
        "time | load\n{a} | 1.5\n{b} | 2",
        "time,area,load\n{a},BZN|AT,1.5\n{b},BZN|AT,2",
        "time|load\n{a}|1,5\n{b}|2,0",
        "time load\n{a}   1.5\n{b}   2",
        "date time load\n{a} 1.5\n{b} 2",
        'time,load\n{a},"1,5"\n{b},2',
        '"time,""load"""\n"{a},""1.5"""\n"{b},""2"""',
        "sep=;\nMeter 7, east wing\nExported;2023-06-01\n\ntime;load\n{a};1.5\n{b};2\nTotal;3.5",
        "2023-06-01\ntime,load\n{a},1.5\n{b},2",
        "# time,load\n{a},1.5\n# checked\n{b},2",
        "time,load\n,MW\n{a},1.5\n{b},2",
        "time,load\n{a},1.5\ntime,load\n{a},1.5\n{b},2",
        "load,time,state\n2,{b},ok\n1.5,{a},ok",
        ",time,load\n0,{a},1.5\n1,{b},2",
        "from,to,load\n{a},{b},1.5\n{b},2023-05-17 02:00,2",
        "hour ending,load\n{b},1.5\n2023-05-17 02:00,2",
        "Datum;Anfang;Ende;load\n17.05.2023;00:00;01:00;1,5\n17.05.2023;01:00;02:00;2",
        "date,time,load\n2023-05-17,00:00-01:00,1.5\n2023-05-17,01:00-02:00,2",
        "date,HE,load\n5/17/2023,1,1.5\n5/17/2023,2,2",
        "YEAR,MONTH,DAY,HOUR,load\n,,,,-\n2023,5,17,0,1.5\n2023,5,17,1,2",
        "timestamp,load\n1684281600,1.5\n1684285200,2",
        "timestamp,load\n1684281600000,1.5\n1684285200000,2",
        "time;load\n45063;1,5\n45063,041667;2",
        "time,load\n2023051700,1.5\n2023051701,2",
    ],
)
def test_layouts(read, text):
    table = read(text.format(a="2023-05-17 00:00", b="2023-05-17 01:00"))
    assert table.label(table.first) == "2023-05-17 00:00"
    assert whole(table, "load") == [1.5, 2]


def test_no_header(read):
    assert whole(read("2023-05-17 00:00,1", "2023-05-17 01:00,2")) == [1, 2]


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(read, codec):
    assert read("Zeit;Größe", "17.05.2023;1", "18.05.2023;2", codec=codec).names == ["Größe"]


@pytest.mark.parametrize("name", ["{1}", "{1}.0", "H{1:02}", "{0:02}:00", "{1}:00", "{0:02}:00-{1:02}:00"])
def test_one_day_per_row(read, name):
    header = ",".join(name.format(hour, hour + 1) for hour in range(24))
    rows = [f"2023-05-{17 + day}," + ",".join(str(24 * day + hour) for hour in range(24)) + ",9" for day in (0, 1)]
    table = read(f"date,{header},total", *rows)
    assert whole(table) == list(range(48))
    assert table.label(table.locate(1)) == "2023-05-18 00:00"


@pytest.mark.parametrize("cell", ["{}", "{}:00"])
def test_hours_from_1_to_24_end_their_row(read, cell):
    table = read("date,hour,load", *(f"2023-05-17,{cell.format(hour)},{hour}" for hour in range(1, 25)))
    assert (table.label(table.first), table.label(table.end)) == ("2023-05-17 00:00", "2023-05-18 00:00")


def test_no_dates(read):
    with pytest.raises(InputError, match="interval = "):
        read("load", "1", "2")
    table = read("load", "N/A", "1,5", "", "#DIV/0!", "3", interval=13 * HOUR)
    np.testing.assert_equal(table.column(None).values, [nan, 1.5, nan, nan, 3])
    assert table.label(table.locate(2)) == "26:00"
    assert table.locate("26:00") == table.locate(2)
    with pytest.raises(InputError, match="no dates"):
        table.locate("2023-05-17")


def test_a_typo_in_the_first_row_does_not_make_it_the_header(read):
    assert whole(read("a,b", "x1,5", "2,6", "3,7", interval=HOUR), "b") == [5, 6, 7]


def test_many_missing_rows_are_not_taken_for_the_spacing(read):
    with pytest.raises(InputError, match="first of 3 gaps"):
        whole(read("time,load", *(f"2023-05-17 0{hour}:00,1" for hour in (0, 1, 3, 5, 7))))


def test_times_of_day_alone_run_past_midnight(read):
    assert whole(read("time,load", "23:00,1", "00:00,2", "01:00,3")) == [1, 2, 3]


def test_a_load_is_not_taken_for_day_numbers(read):
    assert whole(read("real-time load", "45000", "46000", "44000", interval=HOUR)) == [45000, 46000, 44000]


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["About these figures"])
    sheet = book.create_sheet("Site")
    for row in (
        ["Meter"],
        [],
        ["day", "at", "load"],
        [date(2023, 5, 6), time(0), 1.234],
        [date(2023, 5, 6), time(1), 2],
    ):
        sheet.append(row)
    book.save(path)
    assert whole(read_table(path, decimal=",")) == [1.234, 2]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="Set sheet to one of: 'Site', 'Site Copy'"):
        read_table(path)
    assert whole(read_table(path, sheet="site")) == [1.234, 2]
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="workbook"):
        read_table(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("time,load\n2023-05-17,1,5\n2023-05-18,2,5", "line 2: there are 3 cells"),
        ('time,load\n2023-05-17,"1\n2023-05-18,2\n', "line 2: a quotation mark"),
        ("time,load\n2023-02-27,1\n2023-02-28,2\n2023-02-30,3", "line 4: '2023-02-30' is not a valid date"),
        ("time,load\n2023-05-17,1\n2023-05-18,2\n2023-05-18,3", "line 4: the time is that of line 3"),
        ("time,load\n13/05/2023,1\n14/05/2023,2\n05/15/2023,3", "line 4: '05/15/2023' does not fit"),
        ("1,5\n2,5", "line 1: '1,5' could be one number or two"),
        ("time,load\n2023-W20,1\n2023-W21,2", "line 2: '2023-W20' in 'time' is not a valid date"),
        ("<!DOCTYPE html>\n<p>404</p>", "HTML"),
    ],
)
def test_broken_files(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_choosing_a_column(read):
    table = read("time,Load,Load forecast,PV_roof,state", "2023-05-17,1,2,3,ok", "2023-05-18,1,2,3,ok")
    assert table.names == ["Load", "Load forecast", "PV_roof"]
    assert [table.column(name).peak for name in ("load", " LOAD  f", "pv roof")] == [1, 2, 3]
    for name in (None, "lo", "wind"):
        with pytest.raises(InputError, match="'Load', 'Load forecast'"):
            table.column(name)


# Dates and numbers


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y/%m/%d %H:%M",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y %H.%M",
        "%d. %m. %Y, %H:%M Uhr",
        "%d/%m/%Y - %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %I %p",
        "%A, %B %dth, %Y at %H:%M",
        "%a, %d %b %Y %H:%M:%S -0500",
        "%d. Mai %Y %H:%M",
        "%Y%m%dT%H%M%S",
        "%Y%m%d:%H%M",
        "%Y年%m月%d日 %H:%M",
        "%Y-%m-%d %H:%M utc+2",
    ],
)
def test_date_spellings(read, form):
    table = read("time;load", *(f"{datetime(2023, 5, 17, hour):{form}};{hour}" for hour in (11, 12, 13)))
    assert table.label(table.first) == "2023-05-17 11:00"
    assert whole(table) == [11, 12, 13]


def test_date_order(read):
    day = ["time,load", "03/04/2023 22:00,1", "03/04/2023 23:00,2"]
    with pytest.raises(InputError, match=r"""line 2: in '03/04/2023 22:00'.* dates = "day-first\""""):
        read(*day)
    for table, first in [
        (read(*day, dates="day-first"), "2023-04-03"),
        (read(*day, dates="month-first"), "2023-03-04"),
        (read(*day, "04/04/2023 00:00,3"), "2023-04-03"),
        (read(*day, "03/05/2023 00:00,3"), "2023-03-04"),
        (read("time,load", "03.04.2023 23:00 - 04.04.2023 00:00,1", "03.04.2023 22:00 - 23:00,1"), "2023-04-03"),
        (read("time,load", "23-04-03,1", "23-04-04,1", "23-04-05,1"), "2023-04-03"),
    ]:
        assert table.label(table.first)[:10] == first
    with pytest.raises(InputError, match="dates = "):
        read("time,load", *(f"01/{n:02}/2023,1" for n in range(1, 13)))  # twelve days, or twelve months
    with pytest.raises(InputError, match="not a month-first date"):
        read("time,load", "17/04/2023,1", "18/04/2023,1", dates="month-first")


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *((cell, 1234.5) for cell in ("1,234.5", "1.234,5", "1 234,5", "1\u202f234,5", "1'234.5", "1,2345E+03")),
        *((cell, -2.5) for cell in ("\u22122.5", "(2.5)", "2,5-", "-$2.50", "-2,5 MW", "-250%", "-\uff12.\uff15")),
        ("0,123", 0.123),
        ("1.234.567", 1234567),
    ],
)
def test_number_spellings(hourly, cell, value):
    assert whole(hourly(cell, 7)) == [value, 7]


def test_a_doubtful_mark(hourly, read):
    with pytest.raises(InputError, match=r"line 3: the mark in '1\.234'.*decimal = "):
        hourly("987", "1.234").column(None)
    assert whole(hourly("987", "1.234", decimal=",")) == [987, 1234]
    assert whole(hourly("987", "1.234", decimal=".")) == [987, 1.234]
    assert whole(hourly("9,5", "1.234")) == [9.5, 1234]
    assert whole(read("time;a;b", "2023-05-17 00:00;1.234;0,5", interval=HOUR), "a") == [1234]


@pytest.mark.parametrize("cell", ["about 3", "inf", "1e999", "1_0", "3 kW", "3,5"])
def test_text_is_reported_when_the_window_touches_it(hourly, cell):
    table = hourly("1.5 MW", "2.5 MW", cell, "4.5 MW")
    assert table.column(None).window(table.first, HOUR, 2).tolist() == [1.5, 2.5]
    with pytest.raises(InputError, match=f"line 4: '{cell}' in 'load' is not a number"):
        whole(table, fill="linear")


# Clocks


def local(day, step, zone="Europe/Berlin", hours=6):
    return pd.date_range(day, periods=hours * HOUR // step + 1, freq=step, tz=zone)


@pytest.mark.parametrize("name", ["Time (CET)", "Time (CET/CEST)", "time"])
def test_a_blank_row_for_the_skipped_hour_is_no_gap(read, name):
    cells = ["5", "6", "", "7", "8"]
    rows = [f'"26.03.2023 0{h}:00 - 26.03.2023 0{h + 1}:00","{cell}"' for h, cell in enumerate(cells)]
    table = read(f'"{name}","Load"', *rows)
    assert whole(table) == [5, 6, 7, 8]
    assert table.label(table.first + 2 * HOUR) == "2023-03-26 03:00"
    with pytest.raises(InputError, match="clock skips"):
        table.locate("2023-03-26 02:30")


@pytest.mark.parametrize("step", [HOUR, HOUR / 4])
@pytest.mark.parametrize("day", ["2023-03-26", "2023-10-29"])
@pytest.mark.parametrize("marked", [False, True])
def test_market_time_units(read, day, step, marked):
    times = local(day, step)
    cells = [f"{t:%d/%m/%Y %H:%M:%S}" + (f" ({t:%Z})" if marked and 1 <= t.hour <= 3 else "") for t in times]
    rows = [f'"{cells[i]} - {cells[i + 1]}","BZN|AT","{i}"' for i in range(len(times) - 1)]
    table = read('"MTU (CET/CEST)","Area","Load (MW)"', *rows)
    assert (table.first, table.end) == (times[0], times[-1])
    assert whole(table, step=step) == list(range(len(rows)))


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2023-10-29"),
        ("Europe/London", "2023-03-26"),
        ("Europe/Helsinki", "2023-10-29"),
        ("America/Denver", "2023-03-12"),
        ("America/Denver", "2023-11-05"),
        ("Australia/Sydney", "2023-04-02"),
    ],
)
@pytest.mark.parametrize("arrange", [list, reversed, sorted])
def test_changes_are_recognized_without_a_zone(read, zone, day, arrange):
    times = local(day, HOUR / 2, zone)
    table = read("time,load", *arrange([f"{t:%Y-%m-%d %H:%M},{i + 10}" for i, t in enumerate(times)]))
    assert whole(table, step=HOUR / 2) == list(range(10, 23))
    assert [table.label(table.first + i * HOUR / 2) for i in range(13)] == [f"{t:%Y-%m-%d %H:%M}" for t in times]
    with pytest.raises(InputError, match="set timezone"):
        table.locate(f"{day} 01:00Z")


def test_a_day_of_25_periods(read):
    table = read("date,period,load", *(f"2023-10-{29 + i // 25},{i % 25 + 1},{i}" for i in range(49)))
    assert whole(table) == list(range(49))


def test_a_clock_without_summer_time(read):
    rows = ["Time (CET),load", *(f"2023-03-26 0{hour}:00,{hour}" for hour in range(5))]
    assert whole(read(*rows)) == [0, 1, 2, 3, 4]
    assert read(*rows, timezone="+01:00").first == datetime(2023, 3, 25, 23, tzinfo=UTC)
    with pytest.raises(InputError, match="line 4: the clock of Europe/Berlin skips"):
        read(*rows, timezone="europe/berlin")
    with pytest.raises(InputError, match="not a time zone"):
        read(*rows, timezone="Europe/Atlantis")


def test_locate(read):
    rows = ["time,load", *(f"{t.isoformat()},1" for t in local("2023-10-29", HOUR))]
    table = read(*rows)
    places = [0, date(2023, 10, 29), "29.10.2023 01:00", "2023-10-29 02:00", "2023-10-29 02:00+01:00", table.first]
    assert [(table.locate(when) - table.first) / HOUR for when in places] == [0, 0, 1, 2, 3, 0]
    assert table.locate(datetime(2023, 10, 29, 3)) == table.locate(4)
    assert read(*rows, timezone="UTC").label(table.first) == "2023-10-28 22:00"
    for when in (-1, 7, "2023-10-29 06:00", "2023-10-28", "soon", True):
        with pytest.raises(InputError):
            table.locate(when)


# Windows


def test_a_step_takes_the_mean_and_no_value_applies_early(hourly):
    table = hourly(0, 6, 12)
    assert whole(table, step=HOUR / 2) == [0, 0, 6, 6, 12, 12]
    assert whole(table, step=1.5 * HOUR) == pytest.approx([2, 10])
    assert table.column(None).window(table.first + HOUR / 2, HOUR, 2).tolist() == [3, 9]


def test_the_spacing_may_change(read):
    times = [
        *pd.date_range("2023-05-17", periods=8, freq="h"),
        *pd.date_range("2023-05-17 08:00", periods=16, freq="15min"),
    ]
    rows = [f"{t},{t.hour}" for t in times]
    assert whole(read("time,load", *rows)) == list(range(12))
    with pytest.raises(InputError, match="rows are missing"):
        whole(read("time,load", *rows[:-2], rows[-1]))


@pytest.mark.parametrize("mark", ["", "N/A", "-", "n/e", "NaN", "#N/A"])
def test_gaps(hourly, mark):
    table = hourly(1, 2, mark, mark, 8)
    assert table.column(None).window(table.first, HOUR, 2).tolist() == [1, 2]
    with pytest.raises(InputError, match=r"lines 4 to 5: .* from 2023-05-17 02:00 to 2023-05-17 04:00\. Set fill"):
        whole(table)
    assert whole(table, fill="previous") == [1, 2, 2, 2, 8]
    assert whole(table, fill="linear") == pytest.approx([1, 2, 4, 6, 8])


def test_missing_rows_are_a_gap(read):
    table = read("time,load", *(f"2023-05-17 0{hour}:00,{hour}" for hour in (0, 1, 4, 5)))
    with pytest.raises(InputError, match="lines 3 to 4: rows are missing"):
        whole(table)
    assert whole(table, fill="linear") == pytest.approx(range(6))


def test_fill_does_not_reach_beyond_the_numbers(hourly):
    table = hourly("-", 1, 2, "-")
    with pytest.raises(InputError, match="begin here, at 2023-05-17 01:00"):
        whole(table, fill="previous")
    with pytest.raises(InputError, match="end here, at 2023-05-17 03:00"):
        table.column(None).window(table.locate(1), HOUR, 10**15, "previous")


# Limits, and damaged files


def test_a_file_that_would_not_fit_in_memory(read, monkeypatch):
    monkeypatch.setattr(limits, "at_hand", lambda: (1e8, "this machine"))
    with pytest.raises(InputError, match=r"needs at least 0\.3 GB of memory, and this machine leaves room for 0\.1 GB"):
        read("load", *["1"] * 10**6)


def test_rows_that_are_far_too_wide(read, tmp_path):
    with pytest.raises(InputError, match="line 2: it has more than 200,000 columns"):
        read("a;b", "1;" * 300_000, "1;2")
    with pytest.raises(InputError, match="line 3: a row has 5,001 cells"):
        read("a;b", "1;2", "1;" * 5000, *["1;2"] * 1000)
    book = openpyxl.Workbook()
    for row in range(1, 300):
        book.active.cell(row, 16_000, 1)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="cells lie far apart"):
        read_table(tmp_path / "book.xlsx")


def test_damaged_files_give_a_site_finite_values_or_an_input_error():
    fuzz = runpy.run_path(str(ROOT / "benchmarks" / "fuzz_series.py"))["fuzz"]
    counts, failures, _ = fuzz(range(200))
    assert not failures
    assert min(counts["read"], counts["refused"]) > 30


SEEDS = [
    '"Time (CET)","a"\n"29.10.2023 02:00 - 29.10.2023 03:00","1"\n"29.10.2023 02:00 - 29.10.2023 03:00","N/A"\n',
    "date;from;to;a\n26.03.23;01:00;02:00;1.234,5\n26.03.23;03:00;04:00;2\n",
    "year,month,day,period,a\n2023,1,1,1,5\n2023,1,1,24,6\n",
    "date,00:00,12:00\n2023-01-01,1,2\n2023-01-02,3,4\n",
    "time a\n2023-01-01T00:00+01:00 1\n2023-01-01T01:00+01:00 2\n",
    "hour,time,a\n1,1684281600,1\n2,1684285200,2\n",
    "title\n\na\nMW\n1\n\n2,5\n",
]
PIECES = [
    *',;\t\n"#:-./ 0129²٣\x00',
    "",
    "24:00",
    "1e400",
    "9" * 30,
    "Z",
    "pm",
    "Jan",
    "2023-03-26 02:30",
    "end",
    "\n\n",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 120), st.integers(0, 12), st.sampled_from(PIECES) | st.text(max_size=3)), max_size=4
)
KEYS = st.fixed_dictionaries(
    {},
    optional={
        "interval": st.just(HOUR),
        "dates": st.just("day-first"),
        "decimal": st.just(","),
        "timezone": st.just("Europe/Berlin"),
        "time": st.sampled_from(["a", "t", "d"]),
    },
)


@pytest.mark.slow
@settings(max_examples=250, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(text=st.sampled_from(SEEDS), edits=EDITS, keys=KEYS)
def test_any_input_gives_a_result_or_an_input_error(read, text, edits, keys):
    for place, length, piece in edits:
        place %= len(text) + 1
        text = text[:place] + piece + text[place + length :]
    try:
        table = read(text, **keys)
        table.locate(table.label(table.first))
        series = table.column(table.names[-1])
        assert np.isfinite(series.window(table.first, (series.end - table.first) / 3, 2, "linear")).all()
    except InputError:
        pass
