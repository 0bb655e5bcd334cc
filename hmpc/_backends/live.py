"""A commissioned team as the plant sees it: what each process is sent in a step, and what its replies add up to."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hmpc._agents.agent import Action, Agent
from hmpc._agents.scheme import State
from hmpc._agents.short_horizon import TerminalTerms
from hmpc._backends.simulated import Team
from hmpc._base.addresses import SUPERVISOR
from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND
from hmpc._base.shapes import Array, Many, OneOf, like, point
from hmpc._mqtt.logs import Offset, Readings, traffic_of
from hmpc._mqtt.node_file import PackedNodeFile, node_files
from hmpc._mqtt.payloads import Log, Outcome, Step, Turns
from hmpc._mqtt.plant_client import StepReplies
from hmpc._mqtt.topics import host_name
from hmpc._problem.decision import Decision, Plan
from hmpc._problem.problem import Point, Problem
from hmpc._runtime.observer import Observer

_FATES, _PER_TURN, _MOST_FATES = 32, 4, 1000  # drawn ahead for each link; a node that sends more begins with them again


class Crew:
    def __init__(self, team: Team, name: str) -> None:
        self.team, self.files = team, node_files(team, name)
        self.shares = {own: PackedNodeFile.of(file) for own, file in self.files.items()}
        self.hosts = {node.address: node.host for node in team.nodes}
        self.shapes = {host_name(agent.host): _shapes(agent, bool(team.head)) for agent in team.members}
        self._numbers = {host_name(host): host for host in self.hosts.values()}

    def steps(self, problem: Problem, step: int, ready: set[str]) -> tuple[dict[str, bytes], set[str]]:
        """What to send to each process that is ready, and those of them that the scenario does not have crashed."""
        team, scaled = self.team, self.team.scaling.scale(problem)
        channel = team.network and team.network.connect(team.agents, step, team.settings.step)
        members = set(ready)
        for name, host in self._numbers.items() if channel else ():
            if channel and any(down <= channel.now < up for down, up in channel.outages(host)):
                members.discard(name)
        count = min(_FATES + _PER_TURN * team.settings.budget, _MOST_FATES)
        steps = {}
        for name in ready:
            file, host, own = self.files[name], self._numbers[name], Step(step)
            own.absent = [peer for peer in (name, *file.peers) if peer not in members]
            if file.agent and file.io_map:
                own.inputs = file.io_map.inputs(file.agent.measured.vectors(problem))
                own.offset = float(team.offset(scaled, host))
            for peer in file.peers if channel else ():
                own.links[peer] = [list(channel.transit(host, self._numbers[peer])) for _ in range(count) if channel]
            steps[name] = bytes(own)
        return steps, members

    def decision(
        self,
        problem: Problem,
        action: Callable[[Plan], Floats],
        replies: StepReplies,
        offsets: dict[str, Offset],
        last: Point | None,
        watch: Callable[[Plan], None] | None,
    ) -> tuple[Decision, Point, Readings]:
        """With the agents' plans as one. The devices of an agent that is silent follow the `last` such plan."""
        team, decomposition, logs = self.team, self.team.split.decomposition, replies.logs
        scaled = team.scaling.scale(problem)
        planned, now = team.planned(scaled), 0
        standing = last.shifted(planned) if last else Point.origin(planned)
        actions = [self._action(agent, replies, standing) for agent in team.members]
        foresights = [self._foresight(agent, replies, planned) for agent in team.members] if team.head else []
        minutes = team.minutes(problem, scaled, lambda: now, lambda: foresights, watch)

        lags = {name: offsets[name].lag(log, replies.began) for name, log in logs.items()}
        observer = Observer(decomposition, team.order is not None, minutes.note_sweep, lambda point: None)
        turns = [
            (time + lags[name], self._numbers[name], number, _state(plan, terms))
            for name in replies.turns.keys() & logs.keys()
            for time, number, plan, terms in replies.turns[name]
        ]
        for time, agent, number, state in sorted(turns, key=lambda turn: turn[:3]):
            now = time
            observer.see_turn(agent, number, state)

        traffic, delays, supervisor_delays = traffic_of(logs, lags, self.hosts)
        decision = minutes.decision(actions, action, traffic, sum(log.missed for log in logs.values()))
        absent = [name for name in self.files if not (replies.has_acted(name) if name in self.shapes else name in logs)]
        readings = Readings(tuple(delays), tuple(supervisor_delays), self._work(logs), tuple(absent), replies.dropped)
        return decision, decomposition.assemble([own.plan for own in actions]), readings

    def _work(self, logs: dict[str, Log]) -> dict[str, tuple[float, int]]:
        """A simulated agent takes no time before its first solve. That work counts as the supervisor's."""
        openings = {name: log.opening for name, log in logs.items() if name in self.shapes}
        busy = {name: log.busy - openings.get(name, 0) for name, log in logs.items()}
        if (top := host_name(SUPERVISOR)) in busy:
            busy[top] += max(openings.values(), default=0)
        return {name: (busy[name] / SECOND, len(log.solves)) for name, log in logs.items()}

    def _action(self, agent: Agent, replies: StepReplies, standing: Point) -> Action:
        if not replies.has_acted(name := host_name(agent.host)):
            plan, waited = agent.share.without_ahead(agent.share.view(standing)), replies.ended - replies.began
            return Action(
                plan, "previous", waited, "deadline" if name in replies.members else "budget", None, False, False
            )
        (arrival, setpoints), own = replies.setpoints[name], replies.plans[name]
        solved = None if own.terms is None else replace(_state(own.plan, own.terms), retries=own.retries)
        time = arrival - replies.began
        return Action(own.plan, setpoints.source, time, setpoints.status, solved, own.warm_started, own.held)

    def _foresight(self, agent: Agent, replies: StepReplies, planned: Problem) -> TerminalTerms:
        if (own := replies.plans.get(host_name(agent.host))) and own.terminal_terms:
            return own.terminal_terms
        zeros = np.zeros(len(agent.measured.variables))
        nothing = Point(zeros, np.zeros(len(agent.measured.rows)), zeros)
        return TerminalTerms(planned.q[agent.share.variables[: agent.share.owned]], nothing)


def _state(plan: Point, terms: Floats) -> State:
    """As much of one as the records look at."""
    return State(None, plan, terms, terms)  # type: ignore[arg-type]


def _shapes(agent: Agent, farsighted: bool) -> dict[str, Any]:
    share, whole = agent.share, agent.measured
    plan, terms = point(len(share.variables), len(share.rows)), Array(2, len(share.ends))
    terminal_terms = (
        like(TerminalTerms, Array(share.owned), point(len(whole.variables), len(whole.rows))) if farsighted else None
    )
    return {
        "plan": like(Outcome, int, plan, OneOf(None, terms), int, bool, bool, terminal_terms),
        "turns": like(Turns, int, Many(list, (int, int, plan, terms))),
    }
