"""The live backend for members, each of which is a process with its own model. This process has the supervisors."""

import os
import pickle
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._backends.backend import Sample
from hmpc._backends.checkpoint import Checkpoint
from hmpc._backends.live import DECIDING, STARTUP, LiveOptions, draws
from hmpc._backends.members import certificate, common_config, decision_of, layout_of, memory_for, resolved, unsupported
from hmpc._backends.startup import startup_stretch
from hmpc._base.arrays import Floats
from hmpc._base.checks import numbers
from hmpc._base.errors import InputError, SolveError
from hmpc._base.network import SUPERVISOR, Channel, Links, connect, is_down
from hmpc._base.records import changed
from hmpc._base.schema import SECOND
from hmpc._base.settings import Settings
from hmpc._certificates.certificate import Certificate
from hmpc._mqtt.connection import Broker
from hmpc._mqtt.coordinator import Coordinator
from hmpc._mqtt.local_processes import LocalProcesses
from hmpc._mqtt.logs import Readings
from hmpc._mqtt.member_payloads import TEAM, MemberFailure, MemberReport, MemberStep, client_name
from hmpc._mqtt.serving import runner
from hmpc._problem.decision import Decision, LimitStatus, Plan, by_name
from hmpc._problem.layout import Layout, Level
from hmpc._problem.problem import Labels, Point, Problem
from hmpc._runtime.simulation import Snapshot
from hmpc._runtime.traffic import Traffic
from hmpc._sharing.member import Outcome
from hmpc._sharing.outcome import limit_statuses
from hmpc._sharing.problem import SharedLimit
from hmpc._sharing.setup import SharingSetup, enrolled

if TYPE_CHECKING:
    from hmpc._systems.model import SystemModel


class _Membership(NamedTuple):
    """The members and limits of one step."""

    setup: SharingSetup
    enrolled: int  # the members that have ever had an address
    channel: Channel
    limits: list[SharedLimit]
    outputs: dict[str, tuple[str, ...]]  # of each member, under those limits


class LiveSharingBackend:
    """The backend for a system without neighbours. Its members are the system's subsystems, and any others in `x`."""

    def __init__(self, settings: Settings, network: Links | None, options: LiveOptions) -> None:
        self._given, self._network, self._options = settings, network, options
        self._settings = resolved(settings).within(options.longest)
        self.readings, self._stack, self._due = Readings(), ExitStack(), 0.0
        self._client: Coordinator | None = None
        self._last: dict[str, MemberReport] = {}
        self._running: dict[str, tuple[object, int]] = {}  # the subsystem of each process that it has started

    def prepare(self, sample: Sample, state: Checkpoint) -> tuple[Layout, Checkpoint] | None:
        if (names := self._names(sample)) is None:
            return None
        system = _model(sample).system
        offered = {name: system._subsystems[name]._scalars() if name in system._subsystems else None for name in names}
        setup = self._set_up(sample, state, offered).setup
        level = Level(0, 0, self._settings.horizon, len(names), len(names))  # the sizes of their problems are private
        return layout_of(setup, self._settings, level, np.arange(len(names))), state

    def certify(self, sample: Sample, state: Checkpoint) -> Certificate | None:
        return None if self._names(sample) is None else certificate(self._settings)

    def close(self) -> None:
        self._stack.close()
        self._client = None
        self._running.clear()

    def decide(self, sample: Sample, state: Checkpoint) -> tuple[Decision, Checkpoint] | None:
        if (names := self._names(sample)) is None:
            return None
        client = self._connected(sample, names)
        statuses = {name: client.statuses[client_name(name)] for name in names}
        members = self._set_up(sample, state, {name: status.outputs for name, status in statuses.items()})
        setup, sizes = members.setup, {name: status.inputs for name, status in statuses.items()}
        steps = self._steps(client, members, sample, state)
        reports = self._reports(client, members, steps, sample)
        for name in self.readings.absent:
            reports[name] = self._silent(name, steps[name], sum(sizes[name].values()))
        late = bool(state.steps) and setup.configs[names[0]].late
        decision = self._decision(setup, members.limits, {name: reports[name] for name in names}, sizes, late)
        snapshot = Snapshot({node.address: node.snapshot() for node in setup.supervisors}, ())
        fields = {
            "signature": setup.signature,
            "memory": snapshot,
            "roster": setup.addresses,
            "enrolled": members.enrolled,
        }
        return decision, state.advanced(np.array(decision.action), **fields)

    def _steps(
        self, client: Coordinator, members: _Membership, sample: Sample, state: Checkpoint
    ) -> dict[str, MemberStep]:
        """Put the supervisors into this state. The result is what to tell each member."""
        setup, settings = members.setup, self._settings
        shares = setup.begin(members.limits, settings.budget if state.steps else settings.startup_budget)
        memory, held = memory_for(setup, state, shares), dict[int, dict[str, Floats]]()
        for node in setup.supervisors:
            node.resume(memory.nodes.get(node.address) if memory else None)
            held |= node.memory.by_child() if node.memory else {}
        client.serial += 1
        return {
            name: MemberStep(
                serial=client.serial,
                step=state.steps,
                address=address,
                seconds=settings.step / SECOND,
                horizon=settings.horizon,
                outputs=members.outputs[name],
                rows=tuple(setup.tiers.rows[name]),
                shares={row.name: shares[row.name] for row in setup.tiers.rows[name]},
                deviations=held.get(address, {}),
                config=setup.configs[name],
                state=_own(sample.x, "x", name),
                forecast=_own(sample.forecast, "forecast", name),
                links=draws(members.channel, address, SUPERVISOR, settings.budget),
                down=is_down(members.channel.outages(address)),
                regrouped=setup.signature != state.signature,
            )
            for name, address in setup.addresses.items()
        }

    def _reports(
        self, client: Coordinator, members: _Membership, steps: dict[str, MemberStep], sample: Sample
    ) -> dict[str, MemberReport]:
        """Take the members through the step, as soon as it is due."""
        pace, settings, channel = (self._options.pace or 0) / SECOND, self._settings, members.channel
        while time.monotonic() < self._due and not sample.interrupted():
            client.attend(min(self._due - time.monotonic(), 0.05))
        began, dropped = time.monotonic(), client.dropped.total()
        self._due = (self._due if began - self._due < (1 - DECIDING) * pace else began) + pace
        deadline = max(step.config.deadline for step in steps.values())
        until = self._due if pace and deadline == settings.deadline else began + deadline / SECOND + client.patience
        links = {name: draws(channel, SUPERVISOR, step.address, settings.budget) for name, step in steps.items()}
        down = is_down(channel.outages(SUPERVISOR))
        leading, reports = client.lead(steps, members.setup.supervisors, links, until, sample.interrupted, down), {}
        for name, reply in self._thread.submit(self._loop.run, leading).result().items():
            if isinstance(reply, MemberFailure):
                raise SolveError(reply.message, reply.status) if reply.status else InputError(reply.message)
            reports[name] = self._last[name] = reply
        solves = {name: [end - start for start, end in report.solves] for name, report in reports.items()}
        work = {name: (sum(times) / SECOND, len(times)) for name, times in solves.items()}
        absent = tuple(name for name in steps if name not in reports)
        self.readings = Readings(work=work, absent=absent, dropped=client.dropped.total() - dropped)
        return reports

    def _names(self, sample: Sample) -> list[str] | None:
        """The members of this step, or None if the model is no system of members."""
        if not sample.system:
            return None
        system = _model(sample).system
        if linked := next((subsystem for subsystem in system.subsystems if subsystem._imports), None):
            if system._limits:
                raise linked._error("it has neighbours. With those, a system with shared limits cannot run live.")
            return None
        others = sample.x if self._options.external and isinstance(sample.x, Mapping) else ()
        if not (names := list(dict.fromkeys([*system._subsystems, *map(str, others)]))):
            raise InputError("The system has no members. Add subsystems, or set external=True and name them in x.")
        if key := unsupported(self._given):
            raise InputError(f"{key} has no meaning for subsystems that share only limits. Remove that setting.")
        return names

    def _connected(self, sample: Sample, names: list[str]) -> Coordinator:
        """The client, once every member has been seen on the broker."""
        options, stack = self._options, self._stack
        if self._client is None:
            self._local = None if options.external else LocalProcesses()
            if self._local:
                stack.callback(self._local.close)
            self._url = options.broker or self._local.start_broker()  # type: ignore[union-attr]
            team = options.team or (TEAM if options.external else os.urandom(6).hex())
            tend = self._local.restart_killed if self._local else lambda: None
            self._client = Coordinator(Broker.read(self._url), team, options.patience / SECOND, tend)
            self._thread, self._loop = stack.enter_context(ThreadPoolExecutor(1)), runner()
            stack.callback(self._client.connection.close)
            stack.callback(lambda: self._thread.submit(self._loop.close).result())
            stack.callback(self._client.unload)
        client, started = self._client, 0
        if self._local:
            wanted = {s.name: (s, s._version) for s in _model(sample).system.subsystems}
            for name in [name for name in self._running if self._running[name] != wanted.get(name)]:
                self._local.stop(client_name(name))
                client.forget(client_name(name))
                del self._running[name]
            for name in [name for name in wanted if name not in self._running]:
                self._local.start_member(client_name(name), pickle.dumps(wanted[name][0]), self._url, client.team)
                self._running[name], started = wanted[name], started + 1
        client.await_members(names, options.wait / SECOND + STARTUP * started)
        return client

    def _set_up(self, sample: Sample, state: Checkpoint, offered: Mapping[str, list[str] | None]) -> _Membership:
        """The set-up for members that offer these outputs."""
        settings = self._settings
        limits, outputs = _model(sample).limits_over(offered, settings.horizon)
        addresses, count = enrolled([*offered], state.roster or {}, state.enrolled)
        channel = connect(self._network, count, state.steps, settings.step)
        links = [ends for own in addresses.values() for ends in ((own, SUPERVISOR), (SUPERVISOR, own))]
        if any(channel.transmission_time(sender, receiver, 1) for sender, receiver in links):
            raise InputError("A live run of members cannot impose a bandwidth. Remove it, or simulate the run.")
        set_up = partial(SharingSetup, addresses, limits, settings.supervised, channel=channel)
        setup = set_up(common := common_config(settings, True))
        if not state.steps:
            setup = set_up(
                common.stretched(startup_stretch(settings, channel, setup.supervisors, self._options.patience))
            )
        return _Membership(setup, count, channel, limits, outputs)

    def _silent(self, name: str, step: MemberStep, inputs: int) -> MemberReport:
        """What stands in for a member's report: its inputs are at rest, and it may be using all its allowance."""
        last = self._last.get(name)
        rest = last.rest if last and len(last.rest) == inputs else np.zeros(inputs)
        held = np.reshape(
            [step.shares[r.name] + step.deviations.get(r.name, 0.0) for r in step.rows], (-1, step.horizon)
        )
        present = self._client is not None and client_name(name) in self._client.present
        outcome = Outcome(
            "deadline" if present else "absent", "previous", 0, 0.0, held, held, np.zeros(len(held)), False, np.inf
        )
        return MemberReport(step.serial, outcome, rest, rest, rest, [], [])

    def _decision(
        self,
        setup: SharingSetup,
        limits: list[SharedLimit],
        reports: dict[str, MemberReport],
        sizes: dict[str, dict[str, int]],
        late: bool,
    ) -> Decision:
        outcomes, traffic = {name: report.outcome for name, report in reports.items()}, Traffic()
        assert self._client
        assert self._client.transport
        sent = [entry[-1] for entry in self._client.transport.sent]
        for name, report in reports.items():
            sent += report.sent
            for solve in report.solves:
                traffic.solved(setup.addresses[name], *solve)
        traffic.supervisory, traffic.bytes = len(sent), sum(sent)
        statuses = limit_statuses(limits, setup.tiers.rows, outcomes, setup.prices())
        action = np.concatenate([report.action for report in reports.values()])
        meanwhile = np.concatenate([report.meanwhile for report in reports.values()])
        plan = _public_plan(statuses, sum(outcome.cost for outcome in outcomes.values()), self._settings.horizon)
        decision = changed(decision_of(action, plan, outcomes, statuses, traffic, setup), inputs=by_name(action, sizes))
        acted = np.minimum([outcome.time / self._settings.step for outcome in outcomes.values()], 1.0)
        lateness = acted.repeat([len(report.action) for report in reports.values()])
        return changed(decision, lateness=lateness, meanwhile=meanwhile) if late else decision


def _model(sample: Sample) -> "SystemModel":
    assert sample.system
    return sample.system


def _own(given: Any, label: str, name: str) -> dict[str, Floats]:
    """One member's part of the measurements or the forecasts."""
    values = given.get(name, {}) if isinstance(given, Mapping) else {} if given is None else given
    if not isinstance(values, Mapping):
        raise InputError(f"Subsystem {name!r}: its part of {label} is no dictionary. Give its items by name.")
    return {
        str(key): numbers(f"Subsystem {name!r}: {key!r} in {label}", value, label != "x")
        for key, value in values.items()
    }


def _public_plan(limits: Mapping[str, LimitStatus], cost: float, horizon: int) -> Plan:
    """As much of the plan as is known outside the members: its cost, and the sum under each limit."""
    nothing = np.zeros(horizon)
    statuses = list(limits.values()) or [LimitStatus(nothing, nothing, nothing, nothing)]
    total, lb, ub = (np.concatenate([getattr(status, key) for status in statuses]) for key in ("total", "min", "max"))
    track, stage = np.divmod(np.arange(len(total)), horizon)
    labels, none, zeros = Labels(stage, 0 * stage, track, track, np.ones(len(total))), np.zeros(0), 0 * total
    P, A, rows = sp.csr_array((len(total),) * 2), sp.csr_array((0, len(total))), labels.take(stage[:0])
    groups = {name: np.flatnonzero(track == number)[:, None] for number, name in enumerate(limits)}
    return Plan(Problem(P, zeros, A, none, none, lb, ub, labels, rows, cost, groups=groups), Point(total, none, zeros))
