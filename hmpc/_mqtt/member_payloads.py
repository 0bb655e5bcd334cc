"""The messages between a live controller and its members. None of them holds any part of a member's model."""

from typing import Any, NamedTuple
from urllib.parse import quote

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError, shown
from hmpc._base.records import record
from hmpc._base.shapes import Array, Many, OneOf, like
from hmpc._mqtt.payloads import _Json
from hmpc._sharing.member import Outcome
from hmpc._sharing.node import SharingConfig
from hmpc._sharing.tiers import Row

TEAM = "system"


def client_name(member: str) -> str:
    """Its name on the broker, which has to be one level of a topic."""
    return f"member-{quote(member, safe='')}"


def checked_team(team: object) -> str:
    if not (isinstance(team, str) and team and quote(team, safe="") == team):
        raise InputError(f"team = {shown(team):.60}: give a name of letters, digits and hyphens.")
    return team


class MemberStatus(_Json):
    """A member's heartbeat."""

    instance: str  # of its process
    uptime: float
    inputs: dict[str, int]  # with their sizes
    outputs: list[str]  # that a limit could be on


@record("MemberStep", unbounded=("forecast",))
class MemberStep(NamedTuple):
    """All that a member is told as a step begins."""

    serial: int  # of the step, which counts on when one is tried again
    step: int
    address: int
    seconds: float  # of a stage
    horizon: int
    outputs: tuple[str, ...]  # under limits
    rows: tuple[Row, ...]
    shares: dict[str, Floats]
    deviations: dict[str, Floats]  # of its allowances, as its supervisor counts them
    config: SharingConfig
    state: dict[str, Floats]
    forecast: dict[str, Floats]
    links: list[list[int]]  # for each of its messages in turn, the delays that the scenario adds
    down: bool  # whether the scenario has it crashed
    regrouped: bool  # whether members or limits have changed since the last step


@record("MemberReport")
class MemberReport(NamedTuple):
    """What a member tells when it has done a step."""

    serial: int
    outcome: Outcome
    action: Floats
    meanwhile: Floats
    rest: Floats  # its inputs at rest, for a step in which it is silent
    solves: list[tuple[int, int]]  # the start and the end of each
    sent: list[int]  # the bytes of each message


@record("MemberFailure")
class MemberFailure(NamedTuple):
    """The error that kept a member from a step."""

    serial: int
    message: str
    status: str  # of a `SolveError`, or empty for an `InputError`


def report_shape(rows: int, stages: int, inputs: int) -> Any:
    each, action = Array(rows, stages), Array(inputs)
    statuses, sources = OneOf("converged", "budget", "deadline", "failed"), OneOf("agent", "previous")
    outcome = like(Outcome, statuses, sources, int, float, each, each, Array(rows), bool, float, int, bool)
    report = like(MemberReport, int, outcome, action, action, action, Many(list, (int, int)), Many(list, int))
    return OneOf(report, like(MemberFailure, int, str, str))
