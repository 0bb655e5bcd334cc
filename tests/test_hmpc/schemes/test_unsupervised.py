"""Agents on a grid without a supervisor, and with few solves."""

from six_buses import scenario

import sim

RTS = {
    "plant": {"kind": "grid", "case": "pglib:case24_ieee_rts", "fleet": 3},
    "load": {"shape": "daily", "noise": 0.03},
    "run": {"steps": 6},
    "control": {"horizon": 6, "zones": 3, "supervisor": "none", "startup_budget": 50},
}
SLOW = {"network.delay": "300ms", "network.jitter": "150ms", "network.loss": 0.2, "network.solve_time": "100ms"}


def test_one_solve_a_step_keeps_the_grid_in_balance():
    result = sim.run(RTS, {"control.budget": 1}, compare=True)
    assert (result.steps.imbalance_mw < 0.005 * result.steps.load_mw).all()
    assert result.summary["gap_percent"] < 3


def test_free_running_is_nearly_as_good_as_an_order_and_far_sooner():
    changes = SLOW | {"control.budget": 10, "control.tolerance": 0}
    free, ordered = (sim.run(RTS, changes | {"control.order": own}, compare=True) for own in ("async", "red_black"))
    assert free.summary["gap_percent"] < 0.3
    assert free.steps.decision_seconds[1:].mean() < 0.6 * ordered.steps.decision_seconds[1:].mean()


def test_free_agents_spend_most_of_their_budget_before_a_near_deadline(tmp_path):
    changes = SLOW | {"control.supervisor": "none", "control.budget": 8, "control.deadline": "4s", "network.loss": 0}
    assert sim.run(scenario(tmp_path), changes).steps.updates[1:].min() >= 3 * 7


def test_reports_go_twice_only_on_links_that_have_lost_messages(tmp_path):
    def first_reports(loss):
        changes = {"network.supervisor.loss": loss, "network.supervisor.delay": "1s"}
        log = sim.run(scenario(tmp_path, steps=12), changes, log_messages=True).messages
        return log.query("kind == 'report' and sent == 0").groupby("step").size().tolist()

    assert set(first_reports(0)) == {3}
    assert (first_reports(0.4)[0], max(first_reports(0.4))) == (3, 6)
