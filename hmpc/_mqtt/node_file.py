"""A node's file: all that one process is given at the set-up, and nothing of any other's subproblem."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import hmpc._supervisors.table  # noqa: F401  It registers each kind of scheme and supervisor that a file may hold.
from hmpc._agents.agent import Agent
from hmpc._agents.node import Node
from hmpc._base.records import DecodeError, pack, record, unpack
from hmpc._mqtt.io_map import IOMap
from hmpc._mqtt.topics import host_name

SUFFIX = ".hmpc"


@record("NodeFile")
@dataclass(frozen=True, eq=False)
class NodeFile:
    """The nodes of one process: an agent or a supervisor, or a zone's first agent with its aggregator."""

    team: str  # the name of the controller, in its topics
    name: str
    names: list[str]  # of all its processes
    nodes: list[Node]
    hosts: dict[int, str]  # the process of each of these nodes, and of each that they talk to
    io_map: IOMap | None  # an agent's

    @cached_property
    def agent(self) -> Agent | None:
        return next((node for node in self.nodes if isinstance(node, Agent)), None)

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


def team_name(signature: str, hosts: Mapping[int, int]) -> str:
    """A name that is equal wherever the same model is split in the same way."""
    names = list(dict.fromkeys(map(host_name, hosts.values())))
    return hashlib.sha256(f"{signature} {names}".encode()).hexdigest()[:12]


def node_files(
    team: str, nodes: Sequence[Node], names: Mapping[int, str], io_maps: Mapping[str, IOMap]
) -> dict[str, NodeFile]:
    """The file of each process. `names` has the process of each address."""
    processes: dict[str, list[Node]] = {}
    for node in nodes:
        processes.setdefault(names[node.address], []).append(node)
    files = {}
    for name, members in processes.items():
        known = {address: names[address] for node in members for address in (node.address, *sorted(node.peers))}
        files[name] = NodeFile(team, name, list(processes), members, known, io_maps.get(name))
    return files
