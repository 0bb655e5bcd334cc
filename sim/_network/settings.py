"""The `[network]` table."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from hmpc import InputError
from hmpc._base.network import SUPERVISOR
from hmpc._base.schema import Duration, Index, Table, to_ticks
from plants._base.events import Address, Pair, directions
from sim._network.links import DELAY_KEYS, LinkSettings
from sim._network.trace import RoundTrips

SAME = "same"
SOLVE_TIME = "100ms"  # of an agent, unless the table gives another


class SolveTime(Table):
    """How long a solve takes: a fixed time, and some more for each variable of the problem."""

    fixed: Duration = 0
    per_variable: Duration = 0

    @model_validator(mode="before")
    @classmethod
    def _from_duration(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"fixed": f"{to_ticks(value)}ns"}


class _Link(LinkSettings):
    """A `[[network.link]]` table: the settings of the link between two nodes, or of one direction of it."""

    between: Pair | None = None
    sender: Address | None = None
    receiver: Address | None = None

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if not directions(self):
            raise ValueError("it names no link. Give between, or sender and receiver")
        return self


class _Agent(Table):
    """A `[[network.agent]]` table: one agent's solve time."""

    id: Index
    solve_time: SolveTime


class _Supervisor(LinkSettings):
    """The `[network.supervisor]` table: the supervisor's links and its solve time."""

    solve_time: SolveTime = Field(default_factory=SolveTime)
    inherit: StrictBool = False  # whether the keys that it leaves out are those of `[network]`


class _Network(LinkSettings):
    """The `[network]` table as it is written."""

    solve_time: SolveTime = Field(default_factory=lambda: SolveTime.model_validate(SOLVE_TIME))
    link: list[_Link] = Field(default_factory=list)
    agent: list[_Agent] = Field(default_factory=list)
    supervisor: _Supervisor = Field(default_factory=_Supervisor)

    @field_validator("supervisor", mode="before")
    @classmethod
    def _check_supervisor(cls, value: Any) -> Any:
        if not isinstance(value, Mapping) and value != SAME:
            raise ValueError(f'give "{SAME}" for the links and the solve time of [network], or a table of its own')
        return {"inherit": True} if isinstance(value, str) else value


class NetworkSettings:
    """The settings of each link and each node. All supervisors are alike, and go by the address -1."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        self._table = table = _Network.read(keys, "network")
        above = {"inherit": True} if isinstance(keys.get("supervisor"), str) else dict(keys.get("supervisor", {}))
        if table.supervisor.inherit:
            above = _inherited(keys, above) | {"solve_time": keys.get("solve_time", SOLVE_TIME)} | above
        self._supervisor = _Supervisor.read(above, "network.supervisor")
        self._links: dict[tuple[int, int], LinkSettings] = {}
        tables = list(enumerate(zip(table.link, keys.get("link", ()), strict=True), 1))
        written_for: dict[tuple[tuple[int, int], bool], dict[str, Any]] = {}
        for number, (read, written) in sorted(tables, key=lambda entry: not entry[1][0].between):
            ends = directions(read)
            # One direction inherits from the table for both, if there is one.
            parent = written_for.get((ends[0], True), above if SUPERVISOR in ends[0] else keys)
            merged = _inherited(parent, written) | dict(written)
            for pair in ends:
                if written_for.setdefault((pair, bool(read.between)), merged) is not merged:
                    raise InputError(f"network.link[{number}] is a second table for the same two agents. Merge them.")
            self._links |= dict.fromkeys(ends, _Link.read(merged, f"network.link[{number}]"))
        self._solve_times = {SUPERVISOR: self._supervisor.solve_time}
        for number, agent in enumerate(table.agent, 1):
            if agent.id in self._solve_times:
                raise InputError(f"network.agent[{number}] is a second table for agent {agent.id}. Remove one.")
            self._solve_times[agent.id] = agent.solve_time

    def named(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each key that names agents, with those agents."""
        links: list[tuple[str, tuple[int, ...]]] = [
            (f"network.link[{k}]{'.between' * bool(link.between)}", directions(link)[0])
            for k, link in enumerate(self._table.link, 1)
        ]
        return links + [(f"network.agent[{k}].id", (agent.id,)) for k, agent in enumerate(self._table.agent, 1)]

    def cautions(self) -> list[str]:
        """What was guessed in reading them."""
        if any(isinstance(link.trace, RoundTrips) for link in (self._table, self._supervisor, *self._links.values())):
            return ["The times of ping are round trips, and each message takes a whole one. Halve them for one way."]
        return []

    def link(self, sender: int, receiver: int) -> LinkSettings:
        usual = self._supervisor if min(sender, receiver) < 0 else self._table
        return self._links.get(direction(sender, receiver), usual)

    def solve_time(self, node: int, variables: int) -> int:
        time = self._solve_times.get(max(node, SUPERVISOR), self._table.solve_time)
        return time.fixed + time.per_variable * variables

    @property
    def supervisor_links(self) -> str:
        """`"ideal"` if they neither delay nor lose, `"same"` as the agents', or else their `"own"`."""
        links = [self._supervisor, *(link for pair, link in self._links.items() if SUPERVISOR in pair)]
        if self._supervisor.inherit and all(_alike(link, self._table) for link in links):
            return SAME
        return "own" if any(link.mean_delay or link.lossy or link.bandwidth for link in links) else "ideal"


def direction(sender: int, receiver: int) -> tuple[int, int]:
    """One direction of a link, as a table names it."""
    return max(sender, SUPERVISOR), max(receiver, SUPERVISOR)


def _alike(first: LinkSettings, second: LinkSettings) -> bool:
    return all(getattr(first, key) == getattr(second, key) for key in LinkSettings.model_fields)


def _inherited(parent: Mapping[str, Any], link: Mapping[str, Any]) -> dict[str, Any]:
    """The parent's keys that hold for a link. A trace and a distribution of delays replace each other."""
    replaced = DELAY_KEYS if "trace" in link else ("trace",) if any(key in link for key in DELAY_KEYS) else ()
    return {key: value for key, value in parent.items() if key in LinkSettings.model_fields and key not in replaced}
