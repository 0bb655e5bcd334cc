"""Made-up exports of meters and markets, read as the load of a site in kW."""

import numpy as np
import pandas as pd
import pytest

import hmpc
import sim


@pytest.fixture
def run(tmp_path):
    def run(text, steps, price=1, **keys):
        (tmp_path / "export.csv").write_text(text, "utf-8")
        plant = {"kind": "site", "import_price": price, "battery": {"power": 1, "energy": 1, "wear": 1e3}}
        load = {"file": str(tmp_path / "export.csv"), **keys}
        return sim.run({"plant": plant, "load": load, "control": {"horizon": 1}, "run": {"steps": steps}})

    return run


def rows(*columns, start="2026-02-09", step="1h", form="%Y-%m-%d %H:%M", separator=","):
    times = pd.date_range(start, periods=len(columns[0]), freq=step).strftime(form)
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(times, *columns, strict=True))


@pytest.mark.parametrize("names", ["utcTime,localTime", "TimeUTC,TimeCET", "Minutes5UTC,Minutes5Oslo"])
def test_utc_is_known_in_camel_case(run, names):
    text = f"{names},Load\n" + rows(["2026-02-09 01:00", "2026-02-09 02:00"], [3, 4])
    assert run(text, 2, [{"from": "02:00", "price": 1}, {"from": "00:00", "price": 0}]).summary[
        "bill"
    ] == pytest.approx(4)


@pytest.mark.parametrize(
    ("above", "hours"),
    [
        ("lat,lon,timezone\n1.5,2.5,Asia/Tokyo\n\n", 9),
        ("Time zone: UTC-5\n", -5),
        ("station;tz;height\n7;UTC;3\n", 0),
        ("# time_zone = America/Denver\n", -7),
    ],
)
def test_a_zone_above_the_table_places_its_rows(run, tmp_path, above, hours):
    mark = ";" if ";" in above else ","
    (tmp_path / "price.csv").write_text(f"{above}time{mark}price\n" + rows(range(48), separator=mark))
    meter = "time,load\n" + rows([1, 1], start="2026-02-09 12:00", form="%Y-%m-%dT%H:%MZ")
    assert run(meter, 1, {"file": str(tmp_path / "price.csv")}).summary["bill"] == pytest.approx(12 + hours)


@pytest.mark.parametrize(
    ("text", "load"),
    [
        ("Tid,Enhed,Værdi\n" + rows(["Wh"] * 2, [250] * 2, step="30min"), 0.5),
        ("t,Værdi,x,Gas,y\n" + rows([2] * 2, ["MW"] * 2, [1] * 2, ["m³"] * 2), 2000),
        ("t,u1,Gas,u2,Værdi\n" + rows(["kWh"] * 2, [1] * 2, ["W"] * 2, [300] * 2), 0.3),
        ("t,Værdi,x\n" + rows([3] * 4, ["KWH"] * 4, step="15min"), 12),
    ],
)
def test_a_column_of_units_is_known_by_its_cells(run, text, load):
    assert run(text, 1, actual="Værdi").steps.load[0] == pytest.approx(load)


def test_mixed_units_are_refused_and_one_can_be_chosen(run):
    text = "t,v,x\n" + rows([1, 2, 3, 4], ["kWh", "kWh", "Wh", "Wh"])
    with pytest.raises(hmpc.InputError, match=r"'x' gives 'v' several units: 'Wh', 'kWh'.*where"):
        run(text, 2)
    assert run(text, 2, where={"x": "kWh"}).steps.load.tolist() == [1, 2]


@pytest.mark.parametrize("wanted", [[1, 2], ("1", 2.0), [2, 1, 7]])
def test_where_takes_a_list(run, wanted):
    text = "t,Tariff,v\n" + rows([1, 2, 1], [5, 6, 7]) + rows([3, 3, 3], [0, 0, 0])
    result = run(text, 3, where={"Tariff": wanted})
    assert result.steps.load.tolist() == [5, 6, 7]
    assert ("No row has 7" in result.summary.get("input_notes", "")) == (7 in wanted)


USE = np.random.default_rng(1).integers(1, 9, 48)


@pytest.mark.parametrize(
    ("name", "readings", "step", "loads"),
    [
        ("Total (Wh)", 5e6 + np.r_[0, USE.cumsum()], "15min", USE.reshape(-1, 4).sum(axis=1) / 1e3),
        ("Yield today (kWh)", np.r_[0, USE.reshape(2, -1).cumsum(axis=1).ravel()], "1h", USE),
        ("Index MWh", [12.5, 12.502, 12.508, 12.51], "2h", [1, 1, 3, 3, 1, 1]),
    ],
)
def test_a_meters_readings_are_refused_until_the_key_says_what_they_are(run, name, readings, step, loads):
    text = f"time,{name}\n" + rows(readings, step=step)
    with pytest.raises(hmpc.InputError, match="cumulative = true"):
        run(text, 2)
    np.testing.assert_allclose(run(text, len(loads), cumulative=True).steps.load, loads)
    assert run(text, 1, cumulative=False).steps.load[0] != pytest.approx(loads[0])


def test_readings_with_holes_keep_their_energy_and_falling_ones_are_refused(run):
    result = run("time,count\n" + rows([10, 12, "unavailable", "", 21, 22]), 5, cumulative=True)
    assert result.steps.load.tolist() == pytest.approx([2, 3, 3, 3, 1])
    assert "spread evenly" in result.summary["input_notes"]
    with pytest.raises(hmpc.InputError, match="line 4: the readings in 'count' fall"):
        run("time,count\n" + rows([10, 12, 11, 13]), 2, cumulative=True)
    with pytest.raises(hmpc.InputError, match="readings are energies"):
        run("time,Load kW\n" + rows([10, 12, 13]), 2, cumulative=True)
    assert "cumulative" in run("time,count\n" + rows(USE.cumsum()), 2).summary["input_notes"]


@pytest.mark.parametrize(
    ("day", "first", "keys"),
    [
        ("2026-03-08", 1, {"timezone": "America/Chicago"}),
        ("2026-03-29", 0, {"timezone": "Europe/Rome"}),
        ("2026-03-29", 1, {}),
    ],
)
def test_hours_may_be_counted_through_the_short_day(run, day, first, keys):
    days = zip(pd.Timestamp(day) + pd.to_timedelta([-1, 0, 1], "D"), (24, 23, 24), strict=True)
    cells = [f"{date:%Y-%m-%d},{hour + first}" for date, count in days for hour in range(count)]
    text = "Date,Hour,Load\n" + "".join(f"{cell},{number % 7}\n" for number, cell in enumerate(cells))
    assert run(text, 71, **keys).steps.load.tolist() == [number % 7 for number in range(71)]


@pytest.mark.parametrize(
    ("header", "name", "load"),
    [
        (",Roof,Shed\n,Meter,Meter\n,Mean,Mean\ntime,W,W\n", "Shed", 0.002),
        (",Hall,Hall\n,In,Out\n,Counter,Counter\ntime,[kW],[MW]\n", "Out", 2000),
        ("Export,,\n,A,B\ntime,Power kW,Power kW\n", "B", 2),
    ],
)
def test_names_may_stand_high_in_the_header(run, header, name, load):
    assert run(header + rows([1, 1], [2, 2]), 1, actual=name).steps.load[0] == pytest.approx(load)


@pytest.mark.parametrize("word", ["Unavailable", "UNKNOWN", "No Data"])
def test_words_for_no_value_are_gaps(run, word):
    text = "time,load\n" + rows([2, word, 6])
    assert run(text, 3, fill="previous").steps.load.tolist() == [2, 2, 6]
    with pytest.raises(hmpc.InputError, match="Set fill"):
        run(text, 3)


def nem12(minutes, unit, *channels, head="100,NEM12,202602110000,A,B\n"):
    records = (
        f"200,4100000000,E1B1,1,{name},N1,77,{unit},{minutes},\n300,20260209,{f'{value},' * (1440 // minutes)}A,,,,\n"
        for name, value in channels
    )
    return head + "".join(records) + "900\n"


@pytest.mark.parametrize(
    ("text", "keys", "load"),
    [
        (nem12(5, "KWH", ("E1", 0.25), ("B1", 9)), {"actual": "E1"}, 3),
        (nem12(15, "Wh", ("E2", 100)), {}, 0.4),
        (nem12(30, "MWh", ("E1", 0.5), head=""), {}, 1000),
    ],
)
def test_a_nem12_file_has_a_column_for_each_channel(run, text, keys, load):
    steps = run(text, 24, **keys).steps
    assert steps.load.tolist() == pytest.approx([load] * 24)
    assert str(steps.time[0]).startswith("2026-02-09 00:00")
    with pytest.raises(hmpc.InputError, match="record of the NEM12 file"):
        run(text.replace(",A,,,,", ",1,A,,,,"), 1, **keys)
