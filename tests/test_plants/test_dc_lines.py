"""A DC line loses power whichever way it runs."""

import pytest

import sim


def grid(tmp_path, line, control=None):
    """Bus 7 has 72 MW of load and a dear generator. Bus 9 has a cheap one, and only the DC line joins them."""
    (tmp_path / "pair.m").write_text(f"""
        mpc.baseMVA = 100;
        mpc.bus = [7 3 72 0 0 0 1; 9 3 0 0 0 0 2];
        mpc.gen = [7 0 0 0 0 1 100 1 300 0; 9 0 0 0 0 1 100 1 300 0];
        mpc.gencost = [2 0 0 2 90 0; 2 0 0 2 20 0];
        mpc.branch = [];
        mpc.dcline = [{line[0]} {line[1]} 1 0 0 0 0 1 1 {line[2]} {line[3]} 0 0 0 0 {line[4]} {line[5]}];
    """)
    plant = {"kind": "grid", "case": str(tmp_path / "pair.m")}
    return {"plant": plant, "control": {"horizon": 2, **(control or {})}, "run": {"steps": 1}}


@pytest.mark.parametrize(
    ("line", "dear", "cheap"),
    [
        ((9, 7, -200, 200, 0, 0.2), 0, 90),
        ((7, 9, -200, 200, 0, 0.2), 0, 90),
        ((7, 9, "-Inf", "Inf", 0, 0.2), 0, 90),
        ((7, 9, -50, 200, 0, 0.2), 32, 50),  # the limit holds where the power enters
        ((7, 9, -200, -10, 3, 0.2), 0, 93),
        ((7, 9, -200, 200, 0, 0), 0, 72),
        ((7, 9, -200, 0, 0, -0.25), 0, 90),  # MATPOWER's way to write a backward line
        ((9, 7, 0, 200, 0, -0.2), 0, 90),
        ((9, 7, 0, 200, -5, 0.2), 0, 90),
        ((9, 7, 40, 200, -8, 0.2), 0, 80),  # a fit that loses power over the whole range
    ],
)
def test_the_sending_end_pays_for_the_loss(tmp_path, line, dear, cheap):
    result = sim.run(grid(tmp_path, line))
    devices = result.devices
    assert devices.query("kind == 'generator'").power_mw.tolist() == pytest.approx([dear, cheap], abs=1e-3)
    assert devices.power_mw.tolist() == pytest.approx(devices.setpoint_mw.tolist(), abs=1e-3)
    assert devices.query("kind == 'dc_line'").power_mw.sum() <= 1e-9


def test_zones_agree_on_a_backward_flow(tmp_path):
    plan = sim.plan(grid(tmp_path, (7, 9, -200, 200, 0, 0.2), {"zones": "area", "budget": 500}))
    assert plan["cost"] == pytest.approx(2 * 90 * 20, rel=1e-3)


def test_a_negative_loss_is_noted(tmp_path):
    assert any("negative loss" in note for note in sim.check(grid(tmp_path, (9, 7, 0, 200, 0, -0.2)))["inputs"])
