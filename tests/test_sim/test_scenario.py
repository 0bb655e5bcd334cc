"""Reading and checking scenarios."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hmpc
import sim
from hmpc._base.settings import Settings
from sim._scenario import Scenario, parse_value
from sim._summary import summary_lines

TEXT = '# Größe\n[plant]\nkind = "storage"\n[control]\nhorizon = 5\n'
GRID = {"plant": {"kind": "grid", "case": "pglib:case5_pjm", "storage": [{"bus": 1, "power": 1, "energy": 2}]}}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_line_end_reads_the_same(tmp_path, encoding, newline):
    (tmp_path / "a.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert Scenario.load(tmp_path / "a.toml").values == {"plant": {"kind": "storage"}, "control": {"horizon": 5}}


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("control.budgte", 3, "control.budgte is not a known key. Did you mean 'budget'?"),
        ("contrl.budget", 3, "Did you mean 'control'?"),
        ("control.budget", -1, "control.budget = -1"),
        ("control.budget", True, "write a number"),
        ("control.budget", 2.5, "control.budget = 2.5"),
        ("control.step", 60, "with its unit"),
        ("control.stages", [1, 2], "Make them equal"),
        ("control.zones", 6, "Use fewer zones"),
        ("control.blocks", 25, "Use fewer blocks"),
        ("control.order", "red-black", "Did you mean 'red_black'?"),
        ("control.tolerance", float("nan"), "control.tolerance"),
        ("network.loss", 1.5, "network.loss = 1.5"),
        ("plant.kind", "gird", "Did you mean 'grid'?"),
        ("plant.case", "nowhere.m", "nowhere.m"),
        ("plant.storage.1.bus", 99, "plant.storage[1].bus = 99"),
        ("plant.storage.1.efficiency", 95, "plant.storage[1].efficiency = 95"),
        ("plant.storage.1.initial", 3, "2 at most"),
        ("plant.storage.2.bus", 1, "a list of 1"),
        ("plant.case.name", 1, "no table"),
        ("load.actual", "load", "Add load.file"),
        ("run.steps", 10**9, "run.steps"),
        ("budget", 1, "with its section"),
    ],
)
def test_a_wrong_key_is_named_with_its_remedy(key, value, words):
    with pytest.raises(hmpc.InputError) as error:
        sim.check(GRID, {key: value})
    assert words in str(error.value)


def test_a_newer_version_and_broken_syntax_are_refused(tmp_path):
    for text, words in ((f"version = 2\n{TEXT}", "Upgrade hmpc"), (f"{TEXT}step = 1h\n", "line 6")):
        (tmp_path / "a.toml").write_text(text, encoding="utf-8")
        with pytest.raises(hmpc.InputError, match=rf"a\.toml.*{words}"):
            sim.check(tmp_path / "a.toml")


def test_a_bare_word_is_a_string():
    assert list(map(parse_value, ["5", "none", "200ms", "true", "[0, 1]", "2020-01-06 00:00:00"])) == [
        *(5, "none", "200ms", True, [0, 1], "2020-01-06 00:00:00")
    ]


KEYS = [f"control.{key}" for key in Settings.model_fields if key not in ("workers", "scheduler")]
KEYS += [f"plant.{key}" for key in ("kind", "case", "storage", "ramp", "fleet", "shed_cost", "storage.1.power")]
KEYS += [f"load.{key}" for key in ("file", "peak", "scale", "shape", "noise", "forecast")]
KEYS += [f"network.{key}" for key in ("delay", "link", "agent", "supervisor", "trace", "burst", "seed")]
KEYS += ["run.start", "run.steps", "run.seed"]
WORDS = st.sampled_from(["1h", "area", "zonal", "forward", "paper", "v", "space", "none", "daily", "case"])
SCALARS = st.one_of(st.integers(-2, 6), st.floats(), st.booleans(), st.text(max_size=4), WORDS)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2), max_leaves=4
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_any_value_gives_a_result_or_an_error_of_ours(changes):
    try:
        assert sim.check(GRID, changes)["steps"] >= 1
    except hmpc.Error as error:
        assert str(error).startswith("scenario: ")  # noqa: PT017


@pytest.mark.parametrize("key", ["network.delay", "load.noise", "plant.storage.wear"])
def test_removing_an_absent_key_adds_no_table(key):
    tables = {"plant": {"kind": "mesh"}}
    assert Scenario.load(tables, {key: None}).values == tables


def test_a_suggestion_ends_the_message():
    with pytest.raises(hmpc.InputError, match=r"Did you mean 'red_black'\?$"):
        Settings.read({"order": "redblack"})


def test_a_store_names_the_disturbance_that_it_has():
    tables = {"plant": {"kind": "storage"}}
    assert "sine waves" in sim.check(tables)["inputs"][0]
    assert sim.check(tables, {"load.shape": "daily"})["inputs"] == ["The disturbance is a made-up day."]


def test_a_gap_that_is_undefined_is_not_printed():
    summary = sim.run({"plant": {"kind": "storage"}, "run": {"steps": 1}}).summary
    lines = summary_lines(summary | {"central_cost": 0.0, "gap_percent": 0.0, "supervisor_gap_percent": None})
    assert [text for _, text in lines if "%" in text] == ["+0.0000% against centralized MPC, which costs 0.00"]
