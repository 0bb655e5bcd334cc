"""Exports as meters, markets and weather services write them, from the file to the values of a run."""

import json

import numpy as np
import pandas as pd
import pytest
import six_buses

import hmpc
import sim
from plants import Context, make_plant
from sim._summary import summary_lines

HOUR = 3600 * 10**9
LOAD, SOLAR, BUY, SELL = range(4)
EVENING = [{"from": "18:00", "price": 7}, {"from": "19:00", "price": 2}]


@pytest.fixture
def file(tmp_path):
    def file(*lines, name="data.csv", **keys):
        (tmp_path / name).write_text("\n".join(lines), "utf-8")
        return {"file": str(tmp_path / name), **keys}

    return file


def site(load=None, steps=None, start=None, period=HOUR, **keys):
    table = {"kind": "site", "battery": {"power": 1, "energy": 2}, "import_price": 1, **keys}
    return make_plant(table, Context(period=period, horizon=1, steps=steps, start=start, load=load))


def values(plant, which=LOAD):
    return pytest.approx([plant.observe(step, 1)[1][0, which] for step in range(plant.steps)])


def rows(first, cells, every="h", form="%Y-%m-%d %H:%M", zone=None):
    times = pd.date_range(first, periods=len(cells), freq=every, tz=zone)
    return [f"{time:{form}},{cell}" for time, cell in zip(times, cells, strict=True)]


# What a time marks


@pytest.mark.parametrize("name", ["SETTLEMENTDATE", "SettlementDate", "IntervalEnding", "period_end"])
def test_a_name_says_that_times_are_ends(file, name):
    lines = [f"{name},load", *rows("2022-03-09 07:30", [2, 4, 6, 8], "30min")]
    assert values(plant := site(file(*lines))) == [3, 7]
    assert plant.time(0, HOUR) == "2022-03-09 07:00"
    assert site(file(*lines, times="start")).time(0, HOUR) == "2022-03-09 07:30"


@pytest.mark.parametrize("arrange", [list, reversed])
@pytest.mark.parametrize("same_date", [False, True])
def test_days_that_run_from_a_quarter_past_to_midnight(file, arrange, same_date):
    ends = pd.date_range("2022-03-09 00:15", periods=192, freq="15min")
    days = ends - pd.Timedelta(minutes=15 * same_date)
    lines = [f"{day:%Y-%m-%d},{end:%H:%M},{k // 4}" for k, (day, end) in enumerate(zip(days, ends, strict=True))]
    plant = site(file("date,time,load", *arrange(lines)), steps=48)
    assert (values(plant), plant.time(0, HOUR)) == (list(range(48)), "2022-03-09 00:00")
    assert 'set times = "start"' in plant._input_cautions[-1]


def test_starts_that_only_look_like_ends(file):
    day = rows("2022-03-09 01:00", range(24))
    for keys in (
        file("Start,load", *day, name="a.csv"),
        file("time,load", *day, times="start", name="b.csv"),
        file("time,load", *(row.replace(",", "+01:00,") for row in day), name="c.csv"),
        file("local,utc,load", *(f"{b},{a},1" for a, b, _ in two_clocks("2022-03-09 01:00", day, "CET")), name="d.csv"),
    ):
        assert site(keys).time(0, HOUR) == "2022-03-09 01:00"
    both = map(",".join, two_clocks("2022-03-09 01:00", range(24), "CET"))
    assert site(file("utc,local,load", *both)).time(0, HOUR) == "2022-03-09 00:00"
    assert site(file("Settlement Date,load", "2022-03-09,1", "2022-03-10,2")).time(0, HOUR) == "2022-03-09 00:00"


@pytest.mark.parametrize(
    ("lines", "times", "first"),
    [
        (["time,load", *rows("2022-03-09 05:00", [1, 2])], "end", "2022-03-09 04:00"),
        (["date,hour,load", "2022-03-09,1,1", "2022-03-09,2,2"], "end", "2022-03-09 00:00"),
        (["date,hour,load", "2022-03-09,23,1", "2022-03-09,24,2"], "start", "2022-03-09 23:00"),
        (["date,hour,minute,load", "2022-03-09,5,0,1", "2022-03-09,5,30,2"], "end", "2022-03-09 04:30"),
        (["date,05:00,06:00", "2022-03-09,1,2"], "end", "2022-03-09 04:00"),
    ],
)
def test_the_key_times(file, lines, times, first):
    assert site(file(*lines, times=times)).time(0, HOUR) == first


def test_parts_of_an_hour(file):
    lines = [f"2022-03-09,{k // 4 + 1},{k % 4 + 1},{k}" for k in range(96)]
    plant = site(file("Delivery Date,Delivery Hour,Delivery Interval,load", *lines), 96, period=HOUR // 4)
    assert (values(plant), plant.time(0, HOUR)) == (list(range(96)), "2022-03-09 00:00")


def test_an_end_reaches_back_when_the_spacing_changes(file):
    lines = [*rows("2022-03-09 01:00", range(8)), *rows("2022-03-09 08:15", np.repeat([8, 9], 4), "15min")]
    assert values(site(file("time,load", *lines, times="end"))) == list(range(10))


@pytest.mark.parametrize("day", ["2022-03-27", "2022-10-30"])
@pytest.mark.parametrize("keys", [{}, {"timezone": "Europe/Vienna"}])
def test_ends_across_a_clock_change(file, day, keys):
    lines = rows(f"{day} 00:15", np.repeat(range(6), 4), "15min", zone="Europe/Vienna")
    assert values(site(file("time,load", *lines, times="end", **keys))) == list(range(6))


@pytest.mark.parametrize("again", ["{} 02:00 DST", "{} 02:00*", "{},2X"])
def test_a_marked_repeated_hour(file, again):
    form, header = ("{},{}", "Date,Hour Ending") if "," in again else ("{} 0{}:00", "Hour Ending")
    times = [form.format("2022-11-06", hour) for hour in (1, 2, 3, 4)]
    times.insert(2, again.format("2022-11-06"))
    assert values(site(file(f"{header},Coast", *(f"{t},{10 * k}" for k, t in enumerate(times))))) == [0, 10, 20, 30, 40]


# Units


@pytest.mark.parametrize(
    ("name", "kilowatts"),
    [
        *(
            (name, 12)
            for name in ("Import (kWh)", "kWh", "energy_kwh", "usageKWh", "KWH/hh", "Bezug in kWh", "Use (K Wh)")
        ),
        *((name, 3) for name in ("Load [kW]", "Load (kWh/h)")),
        *((name, 0.003) for name in ("Power (W)", "Power\uff08W\uff09", "load_w", "Output (Watts)", "PV 5 kW [W]")),
        *((name, 3000) for name in ("Load [MW] - North", "load_mw", "MW", "LoadMW")),
        ("Menge [MWh] berechnet", 12000),
        ("Energy (Wh)", 0.012),
    ],
)
def test_a_unit_in_the_header_is_converted(file, name, kilowatts):
    lines = [f"time,{name}", *rows("2022-03-09", [3] * 4, "15min")]
    assert values(site(file(*lines))) == [kilowatts]
    assert values(site(solar=file(*lines), unit="W"), SOLAR) == [1000 * kilowatts]
    assert values(site(file(*lines, scale=2))) == [6]
    assert values(site(file(*lines, peak=5))) == [5]


@pytest.mark.parametrize("name", ["Zone W", "Sun (W/m2)", "Yield (W/kWp)", "PV 5 MW", "Wind_10MW", "mw", "Q (kvar)"])
def test_what_only_looks_like_a_unit(file, name):
    assert values(site(file(f"time,{name}", *rows("2022-03-09", [3] * 4, "15min")))) == [3]


@pytest.mark.parametrize(
    ("above", "cell"),
    [
        (["time,use", ",kWh"], "3"),
        (["time,use"], "3 kWh"),
        (["time,use,Units"], "3,kWh"),
        (["Unit,kWh", "time,use"], "3"),
        (["Values in kWh", "time,use"], "3"),
    ],
)
def test_a_unit_beside_the_header_is_converted(file, above, cell):
    assert values(site(file(*above, *rows("2022-03-09", [cell] * 2, "30min")))) == [6]


def test_each_energy_is_divided_by_the_length_of_its_own_row(file):
    lines = [*rows("2022-03-09", [4] * 8), *rows("2022-03-09 08:00", [1] * 8, "15min")]
    assert values(site(file("time,kWh", *lines))) == [4] * 10
    inclusive = ["date,start,end,kWh", "2022-03-09,00:00,00:29,1", "2022-03-09,00:30,00:59,1"]
    assert values(site(file(*inclusive))) == [2]


@pytest.mark.parametrize("name", ["Spot (EUR/MWh)", "LBMP ($/MWHr)", "price_eur_mwh", "£ per MWh", "Price [MWh]"])
def test_prices_are_converted(file, name):
    keys = file(f"time,{name}", *rows("2022-03-09", [80, 80], "30min"))
    assert values(site(import_price=keys), BUY) == [0.08]
    assert values(site(export_price=keys, price_per="MWh"), SELL) == [0.08]
    assert values(site(import_price=keys, unit="MW"), BUY) == [80]
    assert values(site(import_price=keys | {"scale": 0.002}), BUY) == [0.16]


def test_a_unit_for_the_whole_file_is_not_that_of_its_prices(file):
    keys = file("time,use,price,unit", *rows("2022-03-09", ["500,0.3,Wh"] * 2))
    plant = site(keys | {"actual": "use"}, import_price=keys | {"actual": "price"})
    assert (values(plant), values(plant, BUY)) == ([0.5, 0.5], [0.3, 0.3])


def test_money_is_not_converted(file):
    keys = file("time,buy (ct/kWh),sell (EUR/MWh)", *rows("2022-03-09", ["30,80"] * 2))
    plant = site(import_price=keys | {"actual": "buy"})
    assert values(plant, BUY) == [30, 30]
    assert "count in ct" in plant._input_cautions[0]
    with pytest.raises(hmpc.InputError, match="set scale"):
        site(import_price=keys | {"actual": "buy"}, export_price=keys | {"actual": "sell"})


@pytest.mark.parametrize(("name", "cell"), [("ahead (kW)", 5), ("ahead", 5000)])
def test_a_forecast_has_its_own_unit_or_that_of_the_actual_values(file, name, cell):
    load = file(f"time,now (W),{name}", *rows("2022-03-09", [f"2000,{cell}"] * 2), actual="now", forecast="ahead")
    table = {"kind": "site", "battery": {"power": 1, "energy": 2}, "import_price": 1}
    assert make_plant(table, Context(horizon=2, load=load)).observe(0, 2)[1][:, LOAD].tolist() == [2, 5]


def test_a_grid_gets_megawatts(file, tmp_path):
    scenario = six_buses.scenario(tmp_path)
    scenario["load"] = file("time,2 (kW),bus 4 [MWh]", *rows("2022-03-09", ["9000,4"] * 4, "30min"), per="bus")
    scenario["plant"]["cap"] = [file("time,gen 1 (kW)", *rows("2022-03-09", [7000] * 2), name="wind.csv")]
    plant = make_plant(scenario["plant"], Context(tmp_path, horizon=1, load=scenario["load"]))
    assert plant.observe(0, 1)[1][0, [1, 3, -1]] == pytest.approx([9, 8, 7])


# Two clocks


def two_clocks(first, cells, zone, every="h"):
    times = pd.date_range(first, periods=len(cells), freq=every, tz=zone)
    return [(f"{t.tz_convert('UTC'):%F %R}", f"{t:%F %R}", str(cell)) for t, cell in zip(times, cells, strict=True)]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_daily_rates_follow_the_local_column_through_the_year(file, order):
    table = [("begin_utc", "begin_cpt", "load"), *two_clocks("2022-02-20", [1] * 7000, "America/Chicago")]
    plant = site(file(*(",".join(row[k] for k in order) for row in table)), 7000, import_price=EVENING)
    assert values(plant, BUY) == [7 if row[1].endswith("18:00") else 2 for row in table[1:]]


@pytest.mark.parametrize("above", [["# all times in UTC", "time,local_time,pv"], ["time,local time,pv"], ["GMT,at,pv"]])
def test_a_meter_without_a_zone_is_matched_with_the_local_column(file, above):
    solar = file(*above, *map(",".join, two_clocks("2022-08-14", range(24), "Europe/Athens")), name="sun.csv")
    assert values(site(file("time,load", *rows("2022-08-14 09:00", [0, 0])), solar=solar), SOLAR) == [9, 10]


def test_utc_by_a_comment_alone(file):
    solar = file("# Time zone: UTC", "time,pv", *rows("2022-08-14", range(24)), name="sun.csv")
    meter = file("time,load", *rows("2022-08-14 09:00", [0, 0]))
    with pytest.raises(hmpc.InputError, match=r"data\.csv: it tells no time zone.*Set timezone"):
        site(meter, solar=solar)
    assert values(site(meter | {"timezone": "Europe/Athens"}, solar=solar), SOLAR) == [6, 7]


def test_a_column_in_utc_stays_so_when_timezone_sets_the_clock(file):
    keys = file("time (UTC),load", *rows("2022-08-14 15:00", [1, 1]))
    assert "follow UTC" in site(keys, import_price=EVENING)._input_cautions[0]
    assert values(site(keys | {"timezone": "Europe/Athens"}, import_price=EVENING), BUY) == [7, 2]


# Typical years

YEAR = pd.date_range("2021-01-01", periods=8760, freq="h")
SOURCE_YEARS = [2012, 2008, 2015, 2009, 2009, 2020, 2006, 2011, 2013, 2007, 2016, 2010]
TYPICAL = {
    "columns": ("Month,Day,Hour", lambda t: f"{t.month},{t.day},{t.hour}"),
    "no year": ("Date/Time", lambda t: f"{t:%m/%d}  {t.hour + 1:02}:00:00"),
    "names": ("Time stamp", lambda t: f'"{t:%b %d, %I:%M %p}"'),
    "mixed": ("time", lambda t: f"{SOURCE_YEARS[t.month - 1]}{t:%m%d:%H%M}"),
    "mixed ends": ("Date,Time", lambda t: f"{t:%m/%d}/{SOURCE_YEARS[t.month - 1]},{t.hour + 1:02}:00"),
}


def code(time):
    return 10000 * time.month + 100 * time.day + time.hour


@pytest.mark.slow
@pytest.mark.parametrize("layout", TYPICAL)
def test_a_typical_year_is_matched_by_month_day_and_time(file, layout):
    header, cell = TYPICAL[layout]
    solar = file(f"{header},pv", *(f"{cell(t)},{code(t)}" for t in YEAR), name="sun.csv")
    times = pd.date_range("2023-12-30 05:00", "2024-03-02", freq="h")
    plant = site(file("time,load", *rows(times[0], [0] * len(times))), len(times), solar=solar)
    assert values(plant, SOLAR) == [code(t) - 100 * (t.day_of_year == 60) for t in times]
    assert values(site(solar, 2, "2030-06-30 23:00")) == [63023, 70100]
    assert values(site(solar, 1, "36:00")) == [10212]


def test_a_typical_load_follows_dated_prices(file):
    load = file("Month,Day,Hour,load", *(f"{t.month},{t.day},{t.hour},{code(t)}" for t in YEAR[:2000]), name="a.csv")
    assert values(site(load, import_price=file("time,price", *rows("2019-02-10 03:00", [1, 1])))) == [21003, 21004]
    zoned = file("time,price", *rows("2019-02-10 03:00", [1, 1], form="%F %R+01:00"))
    with pytest.raises(hmpc.InputError, match=r"a\.csv: it tells no time zone.*Set timezone"):
        site(load, import_price=zoned)
    assert values(site(load | {"timezone": "UTC"}, import_price=zoned)) == [21002, 21003]


def test_a_missing_year_is_still_a_gap(file):
    keys = file("time,load", *rows("2018-12-31 22:00", [1, 2]), *rows("2020-01-01", [3, 4]))
    with pytest.raises(hmpc.InputError, match="rows are missing"):
        site(keys, 4)
    with pytest.raises(hmpc.InputError, match="too long a gap for fill"):
        site(keys | {"fill": "linear"}, 4)


def test_weekdays_are_no_dates(file):
    lines = [f"1,{k // 24 % 7 + 1},{k % 24},{k}" for k in range(400)]
    assert values(site(file("month,day,hour,load", *lines, actual="load"), 400)) == list(range(400))


# Lines above the header


@pytest.mark.parametrize(
    "above",
    [
        ['4711,"HILL TOP",ZZ,1.0,48.1,11.5,520'],
        ["Customer,B", "From,3/9/2022 00:00", "To,3/9/2022 02:00", "Billed,3/1/2022,31", "Sum,11"],
        ["month,year", *(f"{k},{2000 + k}" for k in range(1, 13))],
        ["Source,Id,Latitude,Longitude", "Model,17,48.1,11.5"],
        [f"Reading {k},3/{k}/2022" for k in range(1, 20)],
    ],
)
def test_numbers_and_dates_above_the_header(file, above):
    table = ["Meter,Date,Start,Use", "8,2022-03-09,00:00,5", "8,2022-03-09,01:00,6"]
    assert values(site(file(*above, *table, actual="use"))) == [5, 6]


# A row per time and zone

LONG = [
    "time,zone id,Zone name,load",
    *(f"2022-03-09 0{h}:00,{k},{name},{10 * k + h}" for h in range(3) for k, name in enumerate(["East", "West"], 1)),
]


@pytest.mark.parametrize("where", [{"Zone name": "West"}, {"zone_name": "west"}, {"zone id": 2}, {"zone id": 2.0}])
def test_where_keeps_some_rows(file, where):
    assert values(site(file(*LONG, actual="load", where=where))) == [20, 21, 22]
    assert values(site(import_price=file(*LONG, actual="load", where=where)), BUY) == [20, 21, 22]


@pytest.mark.parametrize(
    ("lines", "where", "message"),
    [
        (LONG, None, """a row for each 'Zone name'.* where = { "Zone name" = "East" }.* 'East', 'West'"""),
        (LONG[:3], None, "a row for each 'Zone name'"),
        (["time,node,load", *(f"2022-03-09 0{k // 2}:00,{k % 2},{k}" for k in range(6))], None, "each 'node'"),
        (["date,kind,00:00,12:00", *(f"2022-03-1{k // 2},{'ab'[k % 2]},{k},1" for k in range(4))], None, "each 'kind'"),
        (LONG, {"Zone name": "North"}, "no row has 'North' in 'Zone name'.* 'East', 'West'"),
        (LONG, {"Region": "East"}, "no column is named 'Region'"),
        (LONG, {"Zone name": [["East"]]}, "load.where.*a text, a number or a list"),
    ],
)
def test_messages_name_the_column_that_tells_rows_apart(file, lines, where, message):
    with pytest.raises(hmpc.InputError, match=message):
        site(file(*lines, where=where))


# What a run says


def test_a_run_says_how_it_read_each_series(file, tmp_path):
    load = file("time,Use (kWh)", *rows("2022-03-09 00:30", [1] * 48, "30min"), timezone="Europe/Oslo")
    plant = {"kind": "site", "battery": {"power": 1, "energy": 2}, "import_price": 1}
    sim.run({"plant": plant, "load": load, "control": {"horizon": 2}, "run": {"steps": 2}}, out=tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text("utf-8"))
    line = "of data.csv; in kWh per row, converted to kW; time zone Europe/Oslo; rows of 30min, timed by their end."
    assert summary["series"] == f"load: 'Use (kWh)' {line}"
    for text in (str(summary_lines(summary)), (tmp_path / "out" / "report.html").read_text("utf-8")):
        assert line in text
        assert "taken as the end of its row" in text


def test_a_run_says_what_it_ignored_of_a_case(tmp_path):
    scenario = six_buses.scenario(tmp_path)
    with (tmp_path / scenario["plant"]["case"]).open("a") as case:
        case.write("\nmpc.reserves.req = [10];\n")
    assert "Ignored mpc.reserves" in sim.run(scenario, {"run.steps": 1}).summary["input_notes"]
