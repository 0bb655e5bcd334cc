"""The controller as a user embeds it: in scripts and event loops, saved and restored, and given wrong input."""

import asyncio
import io
import json
import subprocess
import sys
import threading
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from paths import FIXTURES

import hmpc
import sim
from hmpc._base.settings import Settings
from hmpc._controller.settings import Options

A = np.array([[1, 0.1, 0], [0, 0.9, 0.05], [0.02, 0, 0.8]])
B, E = np.array([[0, 0], [0.1, 0], [0, 0.2]]), np.array([[0], [0.1], [0]])
X, N = np.array([2.0, 0, -1]), 12
WAVE = np.sin(0.4 * np.arange(40))[:, None]
LIMITS = {"u_min": -1, "u_max": 1, "du_min": -0.3, "du_max": 0.3}
ENDLESS = {"blocks": 3, "budget": 10**9, "tolerance": 0}


def make(limits=LIMITS, **settings):
    return hmpc.Controller(hmpc.LinearModel(A, B, E, x_subsystems=["a", "a", "b"], **limits), horizon=N, **settings)


def trace(controller, steps):
    """Everything that some steps decide. The measurements are fixed, and swing so that the rate limits bind."""
    decisions = [controller.step(X * np.cos(k), WAVE[k : k + N]) for k in steps]
    return [(own.plan.x.tolist(), own.status, own.updates, own.messages_lost, own.elapsed) for own in decisions]


def saved(controller):
    stream = io.BytesIO()
    controller.save(stream)
    return stream.getvalue()


class Gated:
    """A model whose steps wait until they are let through."""

    def __init__(self):
        self._model, self.entered, self.released = make().model, threading.Event(), threading.Event()
        self.action = self._model.action

    def problem(self, *arguments):
        self.entered.set()
        assert self.released.wait(30)
        return self._model.problem(*arguments)


@pytest.mark.parametrize("blocks", [1, 3])
def test_step_in_a_running_loop_and_astep_equal_step(blocks):
    async def main():
        return make(blocks=blocks).step(X), await make(blocks=blocks).astep(X)

    for decision in asyncio.run(main()):
        assert_array_equal(decision.plan.x, make(blocks=blocks).step(X).plan.x)


def test_astep_leaves_the_loop_free_and_copies_its_arguments():
    async def main():
        model, x = Gated(), X.copy()
        task = asyncio.create_task(hmpc.Controller(model, horizon=N).astep(x))
        while not model.entered.is_set():
            await asyncio.sleep(0.001)
        x[:] = np.nan
        model.released.set()
        return await task

    unhindered = Gated()
    unhindered.released.set()
    assert_array_equal(asyncio.run(main()).action, hmpc.Controller(unhindered, horizon=N).step(X).action)


def test_cancelling_stops_the_agents_and_changes_nothing():
    controller = make(**ENDLESS)
    before = saved(controller)
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(controller.astep(X), 0.1))  # `run` also waits for the thread
    assert saved(controller) == before


def test_a_step_that_is_cancelled_as_it_finishes_is_undone():
    async def main():
        task = asyncio.create_task(controller.astep(X))
        await asyncio.sleep(0)
        while saved(controller) == before:  # holds the loop, so that the decision cannot be handed over
            threading.Event().wait(0.001)
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)

    controller = make()
    before = saved(controller)
    asyncio.run(main())
    assert saved(controller) == before


def test_overlapping_steps_are_taken_in_turn():
    async def main():
        await asyncio.gather(together.astep(X), together.astep(X))

    together, apart = make(blocks=3, budget=2), make(blocks=3, budget=2)
    asyncio.run(main())
    apart.step(X)
    apart.step(X)
    assert saved(together) == saved(apart)


@pytest.mark.parametrize("limit", ["1ns", "100ms"])
def test_the_wall_deadline_ends_a_step(limit):
    controller = make(**ENDLESS, wall_deadline=limit)
    for decision in (controller.step(X, previous=[0, 0]), asyncio.run(controller.astep(X, previous=[0, 0]))):
        assert decision.status in ("deadline", "converged")
        assert decision.converged == (decision.disagreement <= 1e-6)
        assert np.abs(decision.action).max() <= 0.3


def test_one_solve_reports_as_one_agent_does():
    direct, agent = make(), make(wall_deadline="1h")
    assert direct.prepare(X).hierarchy == agent.prepare(X).hierarchy
    first, second = direct.step(X), agent.step(X)
    assert_allclose(first.plan.x, second.plan.x, atol=1e-6)
    for name in ("status", "sources", "updates", "activity", "disagreement"):
        assert getattr(first, name) == getattr(second, name)


def test_a_lossy_network_reaches_the_central_answer():
    decision = make(blocks=4, network=sim.Network(delay="200ms", loss=0.2, seed=0), budget=300).step(X)
    assert decision.converged
    assert decision.messages_lost > 0
    assert_allclose(decision.plan.x, make().step(X).plan.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "settings"),
    [
        (LIMITS, {}),
        ({}, {"blocks": 3}),
        (LIMITS, {"blocks": 3}),
        (LIMITS, {"zones": 2}),
        (LIMITS | {"x_max": 0.5, "soft_cost": 10}, {"zones": "area", "blocks": 2, "cycle": "v"}),
        (LIMITS, {"zones": "area", "blocks": 2, "network": sim.Network(delay="200ms", jitter="100ms", loss=0.2)}),
    ],
)
def test_a_restored_controller_continues_exactly(limits, settings, tmp_path):
    original, fresh, used = (make(limits, budget=5, **settings) for _ in range(3))
    trace(original, range(3))
    original.save(tmp_path / "state")
    used.step(1e3 * X)
    fresh.restore(tmp_path / "state")
    used.restore(io.BytesIO(saved(original)))
    assert trace(fresh, range(3, 5)) == trace(used, range(3, 5)) == trace(original, range(3, 5))
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


def test_a_stored_version_1_file_is_still_read():
    """It was saved after one step from X, with the inputs at (-0.3, 0.16492)."""
    controller = make(blocks=2)
    controller.restore(FIXTURES / "controller_v1.zip")
    assert_allclose(controller.step(-X).action, make().step(-X, previous=[-0.3, 0.16492]).action, atol=1e-4)


def test_damaged_and_foreign_files_are_refused(tmp_path):
    controller, other = make(blocks=2), make(blocks=3)
    small = hmpc.Controller(hmpc.LinearModel(1, 1), horizon=N, blocks=2)
    controller.step(X), other.step(X), small.step(1)
    good, arrays, newer = saved(controller), io.BytesIO(), io.BytesIO()
    np.savez(arrays, x=X)
    with zipfile.ZipFile(newer, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "hmpc-controller", "version": 99}))
    flipped = good[:-300] + bytes([good[-300] ^ 1]) + good[-299:]
    files = [(content, "damaged") for content in (b"", b"text", good[:-30], flipped, arrays.getvalue())]
    for content, words in [*files, (newer.getvalue(), "Upgrade"), (saved(other), "blocks"), (saved(small), "states")]:
        with pytest.raises(hmpc.InputError, match=words):
            controller.restore(io.BytesIO(content))
    for use in (controller.save, controller.restore):
        for file in (tmp_path / "no" / "state", tmp_path, io.StringIO(), None):
            with pytest.raises(hmpc.InputError):
                use(file)
    assert saved(controller) == good


def test_errors_name_the_argument_and_change_nothing():
    controller, twin = make(blocks=3, budget=3), make(blocks=3, budget=3)
    assert trace(controller, [0]) == trace(twin, [0])
    wrong = {
        "x": [[1, 2], [1, 2, np.nan], None, "abc", np.ones((3, 3)), [1e200, 0, 0]],
        "forecast": [WAVE[: N - 1], WAVE[:N].T, np.full((N, 1), np.inf), 1.0],
        "previous": [[1], [np.nan, 0]],
    }
    for name, values in wrong.items():
        for value in values:
            with pytest.raises(hmpc.InputError, match=rf"^{name}\b"):
                controller.step(**{"x": X, name: value})
    controller.model.update(x_ref=np.zeros((N + 1, 3)))
    with pytest.raises(hmpc.InputError, match=r"^x_ref"):
        controller.step(X)
    controller.model.update(x_ref=None, x_max=[None, -10, None], x_min=-11)
    with pytest.raises(hmpc.SolveError, match="infeasible"):
        controller.step(X)
    controller.model.update(x_max=None, x_min=None)
    assert trace(controller, [1, 2]) == trace(twin, [1, 2])


@pytest.mark.parametrize(("name", "value"), [("horizon", 0), ("blokcs", 2), ("network", "lan"), ("model", A)])
def test_a_wrong_setting_is_named(name, value):
    with pytest.raises(hmpc.InputError, match=f"^{name}"):
        hmpc.Controller(**{"model": make().model, name: value})


def test_type_checkers_know_every_setting():
    assert set(Settings.model_fields) <= set(Options.__annotations__)


def test_controllers_do_not_affect_each_other():
    arrays, network = [A.copy(), B.copy(), E.copy()], sim.Network(delay="1s", loss=0.2)
    model = hmpc.LinearModel(*arrays, x_subsystems=["a", "a", "b"], **LIMITS)
    first, second = (hmpc.Controller(model, horizon=N, blocks=3, budget=3, network=network) for _ in range(2))
    steps = []
    for k in range(3):
        for array in arrays:
            array *= 2
        steps += trace(first, [k])
        second.step(-5 * X).plan.problem.q[:] = 7
        hmpc.Controller(model, horizon=5).step(X)
    assert steps == trace(make(blocks=3, budget=3, network=sim.Network(delay="1s", loss=0.2)), range(3))


def test_changing_a_decision_does_not_reach_the_controller():
    controller = make(blocks=3, budget=3)
    decision = controller.step(X)
    before = saved(controller)
    decision.action[:] = decision.plan.x[:] = decision.plan.y[:] = np.nan
    assert saved(controller) == before


def test_a_new_linearization_keeps_the_warm_start():
    def plan(change, shift=True):
        controller = make(blocks=4, budget=1, order="red_black", supervisor="none", shift=shift)
        for k in range(3):
            controller.model = hmpc.LinearModel(A * (1 - change * k), B, c=change * k, u_min=-1, u_max=1)
            decision = controller.step(X)
        return decision.plan.x

    assert_allclose(plan(1e-9), plan(0), atol=1e-4)
    assert np.abs(plan(1e-9, shift=False) - plan(0)).max() > 0.01


def test_a_long_solve_in_astep_gives_the_same_plan():
    controller = hmpc.Controller(hmpc.LinearModel(A, B, u_min=-1, u_max=1), horizon=3000)
    assert_allclose(asyncio.run(controller.astep(X)).plan.x, controller.step(X).plan.x, atol=1e-4)


def test_a_model_of_another_size_starts_afresh():
    controller = make()
    controller.step(X)
    controller.model = hmpc.LinearModel(1, 1, R=0, du_max=0.1)
    assert_allclose(controller.step(-2).action, 2, atol=1e-4)


def test_the_builder_names_what_is_wrong():
    builder = hmpc.Builder(3)
    x = builder.variables("x", [0, 1])
    rows = builder.rows(0, 0, 1)
    calls = {
        "name": lambda: builder.variables("x", 0),
        "places": lambda: builder.variables("y", -1),
        "lb": lambda: builder.variables("y", 0, 2, 1),
        "cost": lambda: builder.variables("y", 0, cost=[1, 2]),
        "unit": lambda: builder.rows(0, 0, 1, unit=0),
        "upper": lambda: builder.rows(0, 0, np.nan),
        "coefficients": lambda: builder.couple(rows, x, np.ones((2, 2))),
        "rows": lambda: builder.couple(rows, x),
        "weights": lambda: builder.square(x, [[1, 3], [3, 1]]),
    }
    for name, call in calls.items():
        with pytest.raises(hmpc.InputError, match=f"^{name}"):
            call()
    assert builder.build().A.shape == (3, 6)


def test_an_own_model_cannot_pass_on_a_nan():
    class Own:
        action = make().model.action

        def problem(self, state, forecast, horizon, previous):
            problem = make().model.problem(X, None, horizon)
            return replace(problem, lower=problem.lower + state)

    with pytest.raises(hmpc.InputError, match="not finite"):
        hmpc.Controller(Own()).step(np.nan)


def test_import_is_light_and_works_beside_a_users_modules(tmp_path):
    (tmp_path / "plants.py").write_text("raise SystemExit('plants.py was imported')")
    (tmp_path / "sim.py").write_text(
        "import sys, hmpc\n"
        "assert hmpc.Controller(hmpc.LinearModel(1, 1, u_max=1), blocks=2).step(-3).converged\n"
        "heavy = {'simpy', 'pandas', 'dask', 'distributed', 'matplotlib', 'control', 'sim', 'plants'}\n"
        "print(sorted(heavy & set(sys.modules)))"
    )
    result = subprocess.run([sys.executable, "sim.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("[]\n", "")
