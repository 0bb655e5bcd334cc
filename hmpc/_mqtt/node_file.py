"""A node's file: all that one process is given at commissioning, and nothing of any other's share."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import hmpc._supervisors.table  # noqa: F401  It registers each kind of supervisor that a file may hold.
from hmpc._agents.agent import Agent
from hmpc._agents.node import Node
from hmpc._backends.simulated import Team
from hmpc._base.records import DecodeError, pack, record, unpack
from hmpc._mqtt.io_map import IOMap
from hmpc._mqtt.topics import host_name

SUFFIX = ".hmpc"


@record("NodeFile")
@dataclass(frozen=True, eq=False)
class NodeFile:
    """A zone's clerk runs in the process of its first agent."""

    team: str
    name: str
    names: list[str]  # of all the team's processes
    nodes: list[Node]
    hosts: dict[int, str]  # the process of each of these nodes, and of each that they talk to
    io_map: IOMap | None  # an agent's

    @cached_property
    def agent(self) -> Agent | None:
        return next((own for own in self.nodes if isinstance(own, Agent)), None)

    @cached_property
    def peers(self) -> list[str]:
        return sorted(set(self.hosts.values()) - {self.name})


@dataclass(frozen=True)
class PackedNodeFile:
    """A file's bytes. Its edition is their checksum."""

    edition: str
    content: bytes

    @staticmethod
    def of(file: NodeFile) -> "PackedNodeFile":
        content = pack(file)
        return PackedNodeFile(hashlib.sha256(content).hexdigest(), content)

    @staticmethod
    def read(payload: bytes) -> "PackedNodeFile":
        match unpack(payload):
            case ("node", str(edition), bytes(content)) if hashlib.sha256(content).hexdigest() == edition:
                return PackedNodeFile(edition, content)
        raise DecodeError("malformed", "it is damaged")

    def __bytes__(self) -> bytes:
        return pack(("node", self.edition, self.content))

    def opened(self) -> NodeFile:
        if not isinstance(file := unpack(self.content, finite=False, nodes=True), NodeFile):
            raise DecodeError("malformed", "it holds no node")
        return file


def names_of(team: Team) -> list[str]:
    return list(dict.fromkeys(host_name(node.host) for node in team.nodes))


def team_name(team: Team) -> str:
    """Equal wherever the same model is split in the same way."""
    return hashlib.sha256(f"{team.signature} {names_of(team)}".encode()).hexdigest()[:12]


def node_files(team: Team, name: str) -> dict[str, NodeFile]:
    hosts, names = {node.address: host_name(node.host) for node in team.nodes}, names_of(team)
    nodes: dict[str, list[Node]] = {own: [] for own in names}
    for node in team.nodes:
        nodes[hosts[node.address]].append(node)
    files = {}
    for own, members in nodes.items():
        known = {address: hosts[address] for node in members for address in (node.address, *sorted(node.peers))}
        agent = members[0]
        io_map = IOMap.of(team.problem, agent.measured, agent.share) if isinstance(agent, Agent) else None
        files[own] = NodeFile(name, own, names, members, known, io_map)
    return files
