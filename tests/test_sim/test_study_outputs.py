"""What a study gives a paper: metrics, kept runs, figures, and a table that sorts."""

import pandas as pd
import pytest

import hmpc
import sim
from sim._study.statistics import best_budget_rows

TANK = {
    "plant": {"kind": "linear", "A": [[0.9]], "B": [[1]], "initial": [1], "process_noise": 0.1},
    "run": {"steps": 6},
}
TANK["control"] = {"step": "1s", "horizon": 4}
KEY, TIMES = "network.solve_time", ["1s", "200ms", "1500ms"]


def last_level(run):
    return run.steps.x1.iloc[-1]


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    out = tmp_path_factory.mktemp("kept")
    metrics = {"level": last_level, "broken": lambda run: run.steps.x9.max(), "table": lambda run: run.steps}
    return out, sim.study(TANK, {KEY: TIMES}, out=out, workers=1, keep=True, metrics=metrics, plot=["updates"])


def test_a_metric_is_that_of_the_same_run_alone_and_of_its_baseline(kept):
    row = kept[1].iloc[2]
    assert row.level == last_level(sim.run(TANK, {KEY: "1500ms"}))
    assert row.central_level == pytest.approx(last_level(sim.run(TANK, {"control.scheme": "central"})))
    assert sim.Result.load(row.folder).steps.equals(sim.run(TANK, {KEY: "1500ms"}).steps)


def test_a_metric_that_fails_is_named_and_loses_no_run(kept):
    results = kept[1]
    assert results[["broken", "table"]].isna().all(axis=None)
    assert results.gap_percent.notna().all()
    assert "'broken' raised AttributeError" in results.metric_error[0]


@pytest.mark.slow
def test_saved_runs_serve_only_while_they_have_what_is_asked_for(tmp_path):
    def reused(**options):
        return sim.study(TANK, {KEY: TIMES[:1]}, out=tmp_path, workers=1, report=False, **options).attrs["reused"]

    level, cost = {"own": last_level}, {"own": lambda run: run.summary["cost"]}
    assert [reused(), reused(metrics=level), reused(metrics=level), reused(metrics=cost)] == [0, 0, 1, 0]
    assert [reused(keep=True), reused(keep=True), reused()] == [0, 1, 1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keep": True}, "needs a folder"),
        ({"metrics": {"cost": len}}, "cannot be called"),
        ({"metrics": [len]}, "its function"),
    ],
)
def test_wrong_wishes_are_refused_before_any_run(options, words):
    with pytest.raises(hmpc.InputError, match=words):
        sim.study(TANK, {KEY: TIMES}, **options)


def test_durations_stay_text_and_sort_by_their_length(kept):
    results, rising = kept[1], ["200ms", "1s", "1500ms"]
    assert results[KEY].tolist() == TIMES
    assert results.sort_values(KEY)[KEY].tolist() == sorted(results[KEY]) == rising
    assert results.groupby(KEY).cost.mean().index.tolist() == rising
    assert results.query("`network.solve_time` == '1s'").index.tolist() == [0]


def test_any_column_is_drawn_against_a_key(kept):
    out, results = kept
    axes = sim.plot_study(results, KEY, column="level").axes[0]
    assert axes.lines[0].get_ydata().tolist() == results.level[[1, 0, 2]].tolist()
    assert all(f"{name} against" in (out / "report.html").read_text() for name in ("level", "updates"))
    with pytest.raises(hmpc.InputError, match="'level'"):
        sim.plot_study(results, KEY, column="levle")


def test_chosen_runs_are_drawn_beside_centralized_mpc(kept):
    results = kept[1]
    lines = sim.plot_runs(results[:2], ["x1", "u1"]).axes[1].lines
    assert len(lines) == 3
    assert lines[1].get_ydata()[:-1].tolist() == sim.Result.load(results.folder[1]).steps.u1.tolist()
    assert sim.plot_runs({"mine": sim.run(TANK)}, "x1").axes[0].lines[0].get_label() == "mine"
    with pytest.raises(hmpc.InputError, match="keep=True"):
        sim.plot_runs(results.drop(columns="folder"))


def test_too_few_seeds_are_called_too_few():
    rows = pd.DataFrame({"control.budget": [1, 1, 5, 5], "seed": [0, 1] * 2, "gap_percent": [40, 130, 0.12, 0.14]})
    (best,) = best_budget_rows(rows, ["control.budget"])
    assert (best["best_budget"], best["not_clearly_worse"], best["too_few_seeds"]) == (5, [], [1])
