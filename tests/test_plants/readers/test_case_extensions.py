"""The tables that PowerModels and others add to a case."""

import pytest

import sim
from hmpc import InputError
from plants._readers.matpower import read_case

# Bus 30 has the load and a dear generator, and bus 10 a cheap one. A branch of 20 MW joins them.
CASE = """
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [10 3 0 0 0 0 1; 20 0 0 0 0 0 1; 30 0 80 0 0 0 1];
mpc.gen = [10 0 0 0 0 1 100 1 300 0; 30 0 0 0 0 1 100 1 300 0];
mpc.gencost = [2 0 0 2 15 0; 2 0 0 2 70 0];
mpc.branch = [10 30 0 0.2 0 20 0 0 0 0 1; 10 20 0 0.1 0 0 0 0 0 0 1];
"""


@pytest.fixture
def case(tmp_path):
    def write(more):
        (tmp_path / "three.m").write_text(CASE + more)
        return str(tmp_path / "three.m")

    return write


def run(path, steps=1, **plant):
    plant = {"kind": "grid", "case": path, **plant}
    return sim.run({"plant": plant, "control": {"horizon": 1}, "run": {"steps": steps}})


def storage(level=30, energy=60, charge=25, discharge=25, inward=0.8, outward=0.8, thermal=99, rest="0 0 1"):
    return f"mpc.storage = [30 0 0 {level} {energy} {charge} {discharge} {inward} {outward} {thermal} 0 0 0 0 {rest}];"


@pytest.mark.parametrize(
    ("switch", "imported"),
    [
        ("", 20),
        ("20 30 0 0 1 0 1", 60),  # the second path has half the reactance, so it takes twice as much
        ("20 30 0 0 1 30 1", 45),
        ("20 30 0 0 0 0 1", 20),
        ("20 30 0 0 1 0 0", 20),
        ("30 10 0 0 1 500 1", 80),
        ("30 10 0 0 1 500 1; 10 30 0 0 1 500 1; 20 20 0 0 1 0 1", 80),
    ],
)
def test_a_closed_switch_joins_its_buses(case, switch, imported):
    cost = run(case(f"mpc.switch = [{switch}];")).summary["cost"]
    assert cost == pytest.approx(15 * imported + 70 * (80 - imported), rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "given"),
    [
        ({}, 24),
        ({"level": 60}, 25),
        ({"thermal": 10}, 10),
        ({"inward": 0.9, "outward": 0.5}, 15),
        ({"rest": "0 0 0"}, 0),
        ({"rest": "2 0 1"}, 22),
        ({"rest": "2 1"}, 22),
    ],
)
def test_a_store_of_the_case_is_dispatched(case, keys, given):
    assert run(case(storage(**keys))).summary["cost"] == pytest.approx(15 * 20 + 70 * (60 - given), rel=1e-5)


def test_stores_of_the_case_follow_those_of_the_scenario(case):
    devices = run(case(storage()), storage=[{"bus": 10, "power": 1, "energy": 2}]).devices
    assert devices.query("kind == 'storage'").bus.tolist() == [10, 30]


@pytest.mark.parametrize(
    ("more", "note"),
    [
        (storage(charge=5), "The lower one limits both directions"),
        ("mpc.storage = [30 5 10];", "Ignored mpc.storage"),
        ("mpc.storage.bus = 30;", "Ignored mpc.storage"),
        ("mpc.switch = [20 30 1];", "Ignored mpc.switch"),
        ("mpc.ne_branch = [20 30 0 0.1];", "Ignored mpc.ne_branch"),
        ("mpc.load = [30 4 0 1]; mpc.trafo3 = {10 20 30 'a'};", "Ignored mpc.load, mpc.trafo3, which"),
    ],
)
def test_what_is_not_modelled_is_named(case, more, note):
    assert any(note in own for own in read_case(case(more)).notes)


def test_labels_and_results_get_no_note(case):
    assert not read_case(case("mpc.bus_name = {'a'; 'b'; 'c'}; mpc.areas = [1 10]; mpc.f = 3; mpc.extra = [];")).notes


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (storage(level=61), "row 1 of mpc.storage: ENERGY = 61"),
        (storage(inward=90), "as a fraction"),
        (storage(charge=-25), "CHARGE_RATING is -25"),
        ("mpc.switch = [20 31 0 0 1 0 1];", "T_BUS is 31"),
        ("mpc.switch = [20 30 0 0 2 0 1];", "STATE is 2"),
        ("x = " + "(" * 5000 + "1" + ")" * 5000, "line 8: brackets are nested more than 32 deep"),
        ("if 1\n" * 5000 + "end\n" * 5000, "blocks are nested more than 32 deep"),
        ("mpc" + ".a" * 5000 + " = 1;", "fields are nested more than 32 deep"),
        ("mpc.baseMVA = " + "-" * 5000 + "1;", "nested too deeply"),
        ("x = ones(1000, 1000);\n" * 200, "line 107: the code works on more than"),
    ],
    ids=lambda text: text[:30],
)
def test_refusals(case, more, message):
    with pytest.raises(InputError, match=message):
        read_case(case(more))
