"""Nodes are made from subproblems alone, outlive a step, and work alike on any event loop."""

from dataclasses import replace

import numpy as np
import pytest
from setups import SETUPS, setup_scenario

import hmpc
from hmpc._agents.agent import Agent
from hmpc._agents.node import Node
from hmpc._backends.defaults import resolve
from hmpc._backends.setup import agent_arguments
from hmpc._base.network import Channel
from hmpc._base.settings import Settings
from hmpc._decomposition.partition import Partition
from hmpc._decomposition.subproblem import Subproblem
from hmpc._problem.problem import Vectors
from hmpc._runtime.event_loop import HeapLoop
from hmpc._runtime.simulation import Simulation
from hmpc._runtime.workers import Workers
from hmpc._schemes.spec import SchemeOptions
from hmpc._schemes.table import DEFAULT
from hmpc._supervisors.spec import SupervisorTree
from sim._loop import Loop
from sim._scenario import Scenario


def test_agents_are_made_from_subproblems_that_were_never_one_problem():
    """One minimizes (a - 1)^2, and the other (b - 5)^2 with b <= a. So both are 3."""
    first, second = hmpc.Builder(1), hmpc.Builder(1)
    first.square(first.variables("a", 0, cost=-2), 1)
    b, copy = second.variables("b", 1, cost=-10), second.variables("a", 0)
    second.square(b, 1)
    second.couple(row := second.rows(1, -np.inf, 0), b)
    second.couple(row, copy, -1)
    second = second.build()
    second = replace(second, variables=replace(second.variables, track=np.array([1, 0])))
    subproblems = [
        Subproblem(first.build(), 1, np.array([0]), np.zeros(0, int)),
        Subproblem(second, 1, np.array([1, 0]), np.array([0])),
    ]
    settings = resolve(Settings.read({"zones": 2, "budget": 200}), second, None)
    split = DEFAULT.split(subproblems, Partition(np.arange(2), np.zeros(1, int)), SchemeOptions("piqp"), None)
    arguments = agent_arguments(split, [[0, 1]], None, SupervisorTree(), settings, 1e-8, Channel(), True)
    agents = [Agent(*given) for given in arguments]
    for agent, subproblem in zip(agents, subproblems, strict=True):
        agent.measure(Vectors(*(getattr(subproblem.problem, name) for name in Vectors._fields)), 0.0)
    Simulation(agents, {0: 0, 1: 1}, HeapLoop(), settings.step, Workers()).run_step(0, Channel(), None, lambda: None)
    assert [agent.action.status for agent in agents] == ["converged"] * 2
    assert [agent.action.choice.plan.x[0] for agent in agents] == pytest.approx([3, 3], abs=1e-6)


def test_each_node_is_one_coroutine_for_the_whole_run(tmp_path, monkeypatch):
    started, run = [], Node.run
    monkeypatch.setattr(Node, "run", lambda node: (started.append(node.address), run(node))[1])
    assert len(list(Loop(Scenario.load(setup_scenario("time", tmp_path, steps=4))).run())) == 4
    assert sorted(started) == [-1, 0, 1, 2]


@pytest.mark.parametrize("name", list(SETUPS)[::4])
def test_simpy_and_the_built_in_loop_give_the_same_run(tmp_path, monkeypatch, name):
    def run():
        tables = setup_scenario(name, tmp_path, delay="25min", jitter="20min")  # messages outlast their step
        return [
            (step.decision.plan.x.tolist(), step.decision.transmissions) for step in Loop(Scenario.load(tables)).run()
        ]

    on_simpy = run()
    monkeypatch.setattr(hmpc.Controller, "_share_loop", lambda *arguments: None)
    assert run() == on_simpy
