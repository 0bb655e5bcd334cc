"""The `[network]` table."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field, StrictBool, field_validator

from hmpc import InputError
from hmpc._base.network import SUPERVISOR
from hmpc._base.schema import SECOND, Duration, Index, Table
from plants._base.events import Pair
from sim._network.links import DELAY_KEYS, LinkSettings
from sim._network.trace import RoundTrips

SAME = "same"
SOLVE_TIME = SECOND // 10  # of an agent, unless the table gives another


class _Link(LinkSettings):
    """A `[[network.link]]` table: the settings of the link between two nodes."""

    between: Pair


class _Agent(Table):
    """A `[[network.agent]]` table: one agent's solve time."""

    id: Index
    solve_time: Duration


class _Supervisor(LinkSettings):
    """The `[network.supervisor]` table: the supervisor's links and its solve time."""

    solve_time: Duration = 0
    inherit: StrictBool = False  # whether the keys that it leaves out are those of `[network]`


class _Network(LinkSettings):
    """The `[network]` table as it is written."""

    solve_time: Duration = SOLVE_TIME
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
            above = _inherited(keys, above) | {"solve_time": f"{table.solve_time}ns"} | above
        self._supervisor = _Supervisor.read(above, "network.supervisor")
        self._links: dict[frozenset[int], LinkSettings] = {}
        for number, (read, written) in enumerate(zip(table.link, keys.get("link", ()), strict=True), 1):
            parent = above if SUPERVISOR in read.between else keys
            link = _Link.read(_inherited(parent, written) | dict(written), f"network.link[{number}]")
            if self._links.setdefault(frozenset(link.between), link) is not link:
                raise InputError(f"network.link[{number}] is a second table for the same two agents. Merge the two.")
        self._solve_times = {SUPERVISOR: self._supervisor.solve_time}
        for number, agent in enumerate(table.agent, 1):
            if agent.id in self._solve_times:
                raise InputError(f"network.agent[{number}] is a second table for agent {agent.id}. Remove one.")
            self._solve_times[agent.id] = agent.solve_time

    def named(self) -> list[tuple[str, tuple[int, ...]]]:
        """Each key that names agents, with those agents."""
        links = [(f"network.link[{k}].between", link.between) for k, link in enumerate(self._table.link, 1)]
        return links + [(f"network.agent[{k}].id", (agent.id,)) for k, agent in enumerate(self._table.agent, 1)]

    def cautions(self) -> list[str]:
        """What was guessed in reading them."""
        if any(isinstance(link.trace, RoundTrips) for link in (self._table, self._supervisor, *self._links.values())):
            return ["The times of ping are round trips, and each message takes a whole one. Halve them for one way."]
        return []

    def link(self, sender: int, receiver: int) -> LinkSettings:
        usual = self._supervisor if min(sender, receiver) < 0 else self._table
        return self._links.get(ends(sender, receiver), usual)

    def solve_time(self, node: int) -> int:
        return self._solve_times.get(max(node, SUPERVISOR), self._table.solve_time)

    @property
    def supervisor_links(self) -> str:
        """`"ideal"` if they neither delay nor lose, `"same"` as the agents', or else their `"own"`."""
        links = [self._supervisor, *(link for pair, link in self._links.items() if SUPERVISOR in pair)]
        if self._supervisor.inherit and all(_alike(link, self._table) for link in links):
            return SAME
        return "own" if any(link.mean_delay or link.lossy for link in links) else "ideal"


def ends(sender: int, receiver: int) -> frozenset[int]:
    """A link, as `between` names it."""
    return frozenset((max(sender, SUPERVISOR), max(receiver, SUPERVISOR)))


def _alike(first: LinkSettings, second: LinkSettings) -> bool:
    return all(getattr(first, key) == getattr(second, key) for key in LinkSettings.model_fields)


def _inherited(parent: Mapping[str, Any], link: Mapping[str, Any]) -> dict[str, Any]:
    """The parent's keys that hold for a link. A trace and a distribution of delays replace each other."""
    replaced = DELAY_KEYS if "trace" in link else ("trace",) if any(key in link for key in DELAY_KEYS) else ()
    return {key: value for key, value in parent.items() if key in LinkSettings.model_fields and key not in replaced}
