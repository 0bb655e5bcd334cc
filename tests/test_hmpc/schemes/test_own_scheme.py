"""A scheme from outside the package gets orders, delays, faults, supervisors, workers and studies."""

import io
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from own_scheme import Springs
from six_buses import LOAD, assert_within_limits, economic_dispatch, scenario

import hmpc
import sim

MODEL = hmpc.LinearModel([[0.9, 0.2], [0, 0.8]], np.eye(2), u_min=-1, u_max=1)


def step(scheme, **settings):
    return hmpc.Controller(MODEL, horizon=6, scheme=scheme, **{"blocks": 3, "budget": 500} | settings).step([3, -2])


@pytest.mark.parametrize("order", ["lexicographic", "red_black", "async"])
@pytest.mark.parametrize("network", [None, sim.Network(delay="200ms", loss=0.2, supervisor="same")])
def test_it_reaches_the_central_plan(order, network):
    decision = step(Springs, order=order, network=network)
    assert decision.converged
    np.testing.assert_allclose(decision.plan.x, step("central").plan.x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("supervisor", ["time", "zonal", "none"])
@pytest.mark.sampled(2)
def test_it_dispatches_a_grid_through_a_crash(tmp_path, supervisor):
    crash = {"kind": "agent_crash", "agent": 1, "at": "1h", "duration": "1h"}
    changes = {"control.scheme": Springs, "control.supervisor": supervisor, "control.budget": 300, "control.horizon": 2}
    changes |= {"control.tolerance": 1e-4, "network.supervisor": "same"}
    result = sim.run(scenario(tmp_path, crash, plain=True), changes, out=tmp_path / "out", report=supervisor == "time")
    assert_within_limits(result)
    assert result.steps.status.tolist() == ["converged", "budget", "converged"]
    assert result.details[0]["control"]["scheme"] == "Springs"
    np.testing.assert_allclose(result.devices.setpoint_mw[-3:], economic_dispatch(LOAD.sum()), atol=0.2)


@pytest.mark.slow
def test_a_study_tells_variants_apart_and_reuses_them(tmp_path):
    vary = {"control.scheme": [partial(Springs, stiffness=own) for own in (1, 30)] + ["impedance"]}
    first, again = (sim.study(scenario(tmp_path, steps=1), vary, out=tmp_path / "out", workers=own) for own in (2, 1))
    assert first["control.scheme"].tolist() == ["Springs(stiffness=1)", "Springs(stiffness=30)", "impedance"]
    assert first.cost.nunique() == 3
    assert again.attrs["reused"] == 3


class Counting(Springs):
    """Sends and remembers how often it has solved."""

    def update(self, state, number, settle):
        count = (state.memory or {"solves": 0})["solves"] + 1
        return replace(self.solve(state, *state.held, count), memory={"solves": count})

    def offer(self, state, neighbour):
        return replace(super().offer(state, neighbour), extra=np.ones(state.memory["solves"]))


def test_its_memory_is_kept_and_saved_and_what_it_sends_is_counted():
    first, second = (hmpc.Controller(MODEL, horizon=6, blocks=2, scheme=Counting, budget=2, tolerance=0) for _ in "ab")
    before, file = first.step([3, -2]), io.BytesIO()
    first.save(file)
    second.restore(io.BytesIO(file.getvalue()))
    kept, restored = first.step([2, -1]), second.step([2, -1])
    assert restored.plan.x.tolist() == kept.plan.x.tolist()
    sizes = [sum(own.bytes for own in decision.transmissions if own.kind == "offer") for decision in (before, kept)]
    assert sizes[1] - sizes[0] == 4 * 2 * 8  # four offers, each with two more numbers


def scheme_with(**methods):
    return type("Mine", (Springs,), methods)


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        (hmpc.Scheme, "has no method update"),
        (lambda share: 3, "made a int"),
        (scheme_with(update=lambda self, state, number, settle: None), "Mine.update returned no state"),
        (scheme_with(update=lambda self, state, *rest: self.solve(state, 0, 0, -1)), "stiffness is negative"),
        (scheme_with(update=lambda self, state, *rest: self.solve(state, np.zeros(99), 0, 1)), "values has shape"),
        (scheme_with(offer=lambda self, state, other: hmpc.Offer(state.terms, {1})), "holds a set"),
        (scheme_with(offer=lambda self, state, other: hmpc.Offer(state.terms[0])), "terms of that one link"),
        (scheme_with(offer=lambda self, state, other: state.terms), "Mine.offer returned no hmpc.Offer"),
        (scheme_with(hear=lambda self, state, offers: None), "Mine.hear returned no state"),
        (scheme_with(start=lambda self, state, origin: None), "Mine.start returned no state"),
    ],
)
def test_mistakes_are_named(scheme, message):
    with pytest.raises(hmpc.InputError, match=message):
        step(scheme, blocks=2)


def test_a_rule_that_runs_away_is_not_called_converged():
    def update(self, state, number, settle):
        return replace(state, terms=10 * state.held + 1)

    decision = step(scheme_with(update=update))
    assert (decision.status, set(decision.sources)) == ("diverged", {"supervisor"})


def test_an_offer_of_other_terms_is_not_called_converged():
    def offer(self, state, neighbour):
        return hmpc.Offer(state.held[:, self.share.links[neighbour]] * 0)

    assert not step(scheme_with(offer=offer), budget=20, network=sim.Network()).converged
