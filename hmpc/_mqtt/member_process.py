"""An owner's process, which runs the agent of one subsystem. The subsystem never leaves it."""

import logging
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hmpc._base.errors import Error, InputError, SolveError
from hmpc._base.records import DecodeError, pack
from hmpc._mqtt.connection import Broker, Publication
from hmpc._mqtt.member_payloads import (
    TEAM,
    MemberFailure,
    MemberReport,
    MemberStatus,
    MemberStep,
    checked_team,
    client_name,
)
from hmpc._mqtt.payloads import PlantStatus, from_json, from_wire
from hmpc._mqtt.serving import NodeHost, serve_until_interrupted
from hmpc._mqtt.topics import PLANT
from hmpc._problem.decision import by_name
from hmpc._sharing.member import Member, MemberMemory
from hmpc._sharing.planner import PlannerCache
from hmpc._systems.assembly import Group
from hmpc._systems.subsystem import Subsystem
from hmpc._systems.system import System

Measure = Callable[[int], tuple[Mapping[str, Any], Mapping[str, Any]]]
Apply = Callable[[dict[str, Any]], object]
_log = logging.getLogger("hmpc")


def run_member(
    subsystem: Subsystem, broker: str, *, team: str = TEAM, measure: Measure | None = None, apply: Apply | None = None
) -> None:
    """Run the agent of your own subsystem until the process is interrupted. It waits for the broker and the controller.

    Others learn the names of its inputs and outputs, its action, and what its plans use of the limits and cost.

    Args:
        subsystem: It may be under shared limits, but can have no neighbours.
        broker: Its URL, as `mqtt://HOST:PORT`, or `mqtts://HOST:PORT` for TLS.
        team: That of the `LiveController`.
        measure: A function that gets the number of each step, and returns this subsystem's state and forecast, each
            by name. They replace those that the controller sends, and stay in this process.
        apply: A function that gets the inputs by name, as soon as they are decided.

    Raises:
        InputError: An argument is wrong, the broker refuses the member, or it is already running elsewhere.
    """
    if not isinstance(subsystem, Subsystem):
        raise InputError(f"subsystem is a {type(subsystem).__name__}. Give an hmpc.Subsystem.")
    if subsystem._imports:
        raise subsystem._error(
            "it has neighbours, so it cannot run by itself. Give the whole System to the controller."
        )
    serve_until_interrupted(MemberProcess(subsystem, Broker.read(broker), checked_team(team), measure, apply))


class MemberProcess(NodeHost):
    """The client of one member. It follows whichever run the controller announces."""

    def __init__(
        self, subsystem: Subsystem, broker: Broker, team: str, measure: Measure | None, apply: Apply | None
    ) -> None:
        name, twin = client_name(subsystem.name), "it is already running on this broker. Stop that process first."
        super().__init__(broker, team, name, [PLANT, name], str(subsystem._error(twin)))
        self._subsystem, self._measure, self._apply = subsystem, measure, apply
        self._instance, self._started = os.urandom(6).hex(), time.monotonic()
        self._model: tuple[object, Group, PlannerCache] | None = None
        self._forget()

    def _forget(self) -> None:
        self._member: Member | None = None
        self._serial, self._reply, self._has_applied = -1, b"", True

    async def work(self, is_over: Callable[[], bool]) -> None:
        self.connect(is_over)
        while not is_over():
            await self.turn()
            if (member := self._member) and not self._reply:
                self._follow(member)

    def _status(self) -> bytes:
        subsystem, uptime = self._subsystem, time.monotonic() - self._started
        return bytes(MemberStatus(self._instance, uptime, subsystem._input_sizes(), subsystem._scalars()))

    def _on_status(self, publication: Publication) -> None:
        if publication.topic.sender == PLANT:
            status = from_json(publication.payload, PlantStatus)
            self.patience = status.patience
            if status.run != self.run:
                self.run = status.run
                self._forget()
                self.unload()

    def _on_lost(self, name: str) -> None:
        super()._on_lost(name)
        if name == PLANT and self._member and self.runtime and (parent := self._member.config.parent) is not None:
            self.runtime.give_up(parent)

    def _on_message(self, publication: Publication) -> None:
        kind = publication.topic.kind
        if publication.topic.sender != PLANT or kind not in ("step", "mail"):
            raise DecodeError("malformed", "a member takes no such message")
        if kind == "mail":
            self.accept(PLANT, publication.payload)
            return
        step = from_wire(publication.payload, MemberStep)
        try:
            if step.serial > self._serial:
                self._begin(step)
        except Error as error:
            self._fail(error)
        except (TypeError, ValueError, LookupError, AttributeError) as error:
            self._member = None
            raise DecodeError("malformed", f"{error!s:.200}") from None
        if step.serial == self._serial and self._reply:  # the controller may have missed it
            self.publish(PLANT, "report", self._reply)

    def _begin(self, step: MemberStep) -> None:
        origin, subsystem, last = time.monotonic_ns(), self._subsystem, self._member
        if last and not self._reply:
            self._finish(last)
        memory = last and last.memory
        memory = memory if memory and step.serial == self._serial + 1 else MemberMemory(None, {}, {}, None)
        self._member, self._serial, self._reply, self._has_applied = None, step.serial, b"", False
        self.unload()
        key = step.seconds, step.horizon, step.outputs, step.config.solver, step.config.stages, subsystem._version
        if self._model is None or self._model[0] != key:
            group = Group(System([subsystem]), {subsystem.name: step.outputs}, step.seconds, step.horizon)
            self._model = key, group, PlannerCache(step.config.solver, step.config.stages)
        _, group, planners = self._model
        state, forecast = self._measured(step)
        plan = last.plan if last and memory.plan is not None else None
        data = group.alone({subsystem.name: state}, {subsystem.name: forecast}, plan)
        self._given = group.member([data], tuple(((subsystem.name, output),) for output in step.outputs))
        member = Member(subsystem.name, step.address, step.config, planners)
        member.memory = memory._replace(deviations=step.deviations, planned={} if step.regrouped else memory.planned)
        member.measure(self._given, step.rows, step.shares)
        self.load([member], dict.fromkeys(member.peers, PLANT), step.serial, origin, {PLANT: step.links})
        self._member = member
        assert self.runtime
        if step.down:
            member.crash()
            member.stop("budget")
        else:
            self.runtime.start()

    def _measured(self, step: MemberStep) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
        try:
            state, forecast = self._measure(step.step) if self._measure else ({}, {})
            return {**step.state, **state}, {**step.forecast, **forecast}
        except Exception as error:
            _log.exception("measure has failed.")
            raise self._subsystem._error(f"its measure gave a {type(error).__name__}. See its own process.") from None

    def _follow(self, member: Member) -> None:
        """Apply the action as soon as there is one, and report when the step is done."""
        if member.error:
            self._fail(member.error)
        elif member.finished:
            self._finish(member)
        else:
            self._apply_once(member)
            return
        self.publish(PLANT, "report", self._reply)

    def _apply_once(self, member: Member) -> None:
        if not self._has_applied and (x := member.applied()) is not None:
            self._has_applied, sizes = True, {"": self._subsystem._input_sizes()}
            if self._apply:
                self._apply(by_name(self._first_inputs(x), sizes)[""])

    def _first_inputs(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x[self._given.inputs[: sum(self._subsystem._input_sizes().values())]])

    def _finish(self, member: Member) -> None:
        assert self.runtime
        assert self.transport
        self.runtime.end_step()
        self._apply_once(member)
        problem = self._given.problem
        rest = np.zeros(len(problem.q)).clip(problem.lb, problem.ub)[problem.variables.successor]
        meanwhile = member.plan.x if member.meanwhile is None else member.meanwhile
        action, meanwhile, rest = map(self._first_inputs, (member.plan.x, meanwhile, rest))
        work = self.runtime.log.solves, [entry[-1] for entry in self.transport.sent]
        self._reply = pack(MemberReport(self._serial, member.outcome, action, meanwhile, rest, *work))

    def _fail(self, error: Error) -> None:
        _log.warning("%s", error)
        self._member = None
        self._reply = pack(
            MemberFailure(self._serial, str(error), error.status if isinstance(error, SolveError) else "")
        )
