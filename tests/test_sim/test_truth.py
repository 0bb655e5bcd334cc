"""What a summary, a report and `check` say holds for the run at hand."""

import json

import numpy as np
import pytest
import six_buses
from grids import write_case

import sim
from sim._notices import notices
from sim._summary import summary_lines


def said(summary):
    return " ".join(" ".join(line) for line in summary_lines(summary))


@pytest.mark.slow
def test_a_run_without_messages_says_so_and_advises_no_larger_budget(tmp_path):
    tables = six_buses.scenario(tmp_path)
    lost, heard = (
        sim.run(tables, {"network.loss": loss, "control.budget": 60}, out=tmp_path / str(loss), report=bool(loss))
        for loss in (1, 0)
    )
    assert (lost.summary["silent_steps"], lost.summary["held_steps"]) == (3, 3)
    assert (heard.summary["silent_steps"], heard.summary["held_steps"]) == (0, 0)
    for text in (said(lost.summary), (tmp_path / "1" / "report.html").read_text().replace("&#39;", "'")):
        assert all(words in text for words in ("no message between agents", "supervisor's schedule", "are ideal"))
        assert "budget gives" not in text
        assert "Raise" not in text


def test_agents_without_a_supervisor_are_held_to_nothing(tmp_path):
    assert sim.run(six_buses.scenario(tmp_path), {"control.supervisor": "none"}).summary["held_steps"] == 0


def test_unconverged_prices_are_marked_with_their_error(tmp_path):
    tables = six_buses.scenario(tmp_path, plain=True, steps=1)
    result = sim.run(tables, {"control.supervisor": "none", "control.budget": 3})
    right = six_buses.LINEAR[0] + 2 * six_buses.QUADRATIC[0] * six_buses.economic_dispatch(six_buses.LOAD.sum())[0]
    error = (result.prices.price - right).abs().max()
    assert error > 1
    assert not result.prices.converged.any()
    assert result.prices.uncertainty.tolist() == pytest.approx([error] * 6, rel=1e-4)
    assert (result.exchanges.uncertainty >= error * result.exchanges.export_mw.abs() * 0.999).all()
    assert "had not converged" in said(result.summary)
    central = sim.run(tables, {"control.scheme": "central"})
    assert central.prices.converged.all()
    assert "prices" not in said(central.summary)
    assert sim.run(tables, {"control.budget": 0}).prices.uncertainty.isna().all()


def test_each_stores_leftover_is_valued_at_its_own_bus(tmp_path):
    """A full line parts a bus at 10 per MWh from one at 50. The run hears nothing, so its store at 50 stays idle."""
    case = write_case(tmp_path / "two.m", [20, 100], [(1, 0, 500, 0, 10), (2, 0, 500, 0, 50)], [(1, 2, 0.1, 30)])
    store = {"bus": 2, "power": 10, "energy": 100, "initial": 80, "final": 60, "efficiency": 0.9}
    tables = {"plant": {"kind": "grid", "case": case, "storage": [store]}, "run": {"steps": 1}}
    changes = {"control.horizon": 6, "control.budget": 0, "network.loss": 1, "network.supervisor": "same"}
    summary = sim.run(tables, changes, compare=True).summary
    central = sim.run(tables, {"control.horizon": 6}).summary
    assert summary["stored_credit"] == pytest.approx(0.9 * 50 * (80 - central["stored_mwh"]), rel=1e-5)
    assert f"credit of {summary['stored_credit']:.2f}" in said(summary)


def test_check_says_what_to_expect_within_the_budget(tmp_path):
    tables = six_buses.scenario(tmp_path) | {"network": None}
    short, ample = (sim.check(tables, {"control.budget": own, "control.tolerance": 1e-4}) for own in (2, 500))
    assert "guaranteed in the limit" in short["certificate"]["text"]
    assert "Nothing is promised within the budget of 2" in short["certificate"]["text"]
    assert (short["trial"]["status"], ample["trial"]["status"]) == ("budget", "converged")
    late = sim.check({"plant": {"kind": "storage"}, "network": {"solve_time": "2h"}})
    assert "longer than a step" in late["trial"]["message"]


def test_a_site_speaks_of_its_drained_battery_its_unit_and_its_unused_rows(tmp_path):
    np.savetxt(tmp_path / "load.csv", np.ones(40), header="load", comments="")
    battery = {"power": 2, "energy": 8, "initial": 8, "final": 0}
    tables = {"plant": {"kind": "site", "import_price": 0.5, "battery": battery}, "control": {"horizon": 1}}
    summary = sim.run(tables | {"load": {"file": str(tmp_path / "load.csv"), "interval": "1h"}}, compare=True).summary
    text = said(summary)
    assert summary["bill_without_battery"] - summary["bill"] == pytest.approx(4, abs=0.01)
    assert "kWh less than it began with" in text
    assert abs(float(text.split("the saving is ")[1].split()[0].rstrip("."))) < 0.01
    assert "kWh import 16" in text
    assert "run.steps = 40" in text
    assert "supervisor" not in text
    assert not any(isinstance(value, list) for key, value in json.loads(json.dumps(summary)).items() if key != "events")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"control.actuation": "instant"}, "late decision costs nothing"),
        ({"control.scheme": "central"}, "is the ideal"),
    ],
)
def test_a_network_that_costs_nothing_is_pointed_out(tmp_path, changes, words):
    assert words in said(sim.run(six_buses.scenario(tmp_path), changes).summary)


def test_the_myopic_baseline_shows_what_planning_ahead_is_worth(tmp_path):
    tables = six_buses.scenario(tmp_path, steps=24) | {"network": None}
    tables["plant"]["storage"] = [{"bus": 4, "power": 60, "energy": 400}]
    ahead = sim.run(tables, {"control.horizon": 24, "control.zones": 1}, compare=True).summary
    myopic = sim.run(tables, {"control.horizon": 1, "control.scheme": "central"}).summary
    assert ahead["myopic_cost"] == pytest.approx(myopic["cost"])
    assert ahead["myopic_gap_percent"] > 0.25
    assert "worth little" not in said(ahead)
    plain = sim.run(six_buses.scenario(tmp_path, plain=True), compare=True).summary
    assert plain["myopic_gap_percent"] == pytest.approx(0, abs=1e-6)
    assert "worth little" in said(plain)


def test_a_myopic_baseline_that_fails_leaves_the_comparison_whole():
    plant = {
        "kind": "linear",
        "A": [[1, 1], [0, 1]],
        "B": [[0], [1]],
        "initial": [0, 3],
        "Q": [0, 0],
        "u_min": -1,
        "u_max": 1,
    }
    summary = sim.run({"plant": plant | {"x_max": [7, 9]}, "run": {"steps": 5}}, compare=True).summary
    assert (summary["myopic_cost"], summary["gap_percent"]) == (None, pytest.approx(0, abs=1e-4))
    assert "Without planning ahead, the run fails" in said(summary)


@pytest.mark.parametrize(("credit", "told"), [(138, True), (1, False)])
def test_a_gap_that_rests_on_the_credit_for_stored_energy_says_so(credit, told):
    summary = {"central_cost": 1000, "stored_credit": credit, "gap_percent": 1.3}
    assert any("Without it the gap is 15.1%" in text for _, text in notices(summary)) == told
