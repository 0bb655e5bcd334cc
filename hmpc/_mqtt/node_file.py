"""A node's file: all that one process is given at the set-up, and nothing of any other's subproblem."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import hmpc._supervisors.table  # noqa: F401  It registers each kind of scheme and supervisor that a file may hold.
from hmpc._agents.agent import Agent
from hmpc._agents.node import Node
from hmpc._agents.scheme import Scheme, State
from hmpc._base.arrays import Ints
from hmpc._base.errors import InputError
from hmpc._base.records import DecodeError, changed, pack, portable, record, unpack
from hmpc._decomposition.share import Share
from hmpc._mqtt.io_map import IOMap
from hmpc._mqtt.topics import host_name
from hmpc._schemes.spec import SchemeOptions
from hmpc._schemes.table import scheme_spec

SUFFIX = ".hmpc"


@portable("OwnScheme")
class SchemePlaceholder(Scheme):
    """What a file holds in place of a user's scheme, as it holds no code."""

    def __init__(self, share: Share, name: str) -> None:
        super().__init__(share)
        self.name = name

    def update(self, state: State, number: int, settle: bool) -> State:
        raise NotImplementedError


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

    def with_scheme(self, factory: Callable[[Share], Scheme] | None) -> "NodeFile":
        """The file, once its agent has the user's scheme in the place of a placeholder."""
        if (agent := self.agent) is None:
            return self
        if isinstance(agent.scheme, SchemePlaceholder):
            if not callable(factory):
                raise InputError(
                    f"{self.name} needs the scheme {agent.scheme.name}. "
                    "Start it from Python, with hmpc.run_node(file, broker, scheme=...)."
                )
            agent.update_model(
                scheme_spec(factory).make(agent.share, SchemeOptions(agent.share.solver)), agent.measured, agent.uplink
            )
        elif factory is not None:
            raise InputError(f"{self.name} has a built-in scheme. Leave scheme out, or export the nodes with yours.")
        return self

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


def without_code(agent: Agent, scheme: str) -> Agent:
    """An agent as its file holds it, if the `scheme` of this name is a user's."""
    return changed(agent, _arguments=(SchemePlaceholder(agent.share, scheme), *agent._arguments[1:]))


def team_names(signature: str, zone: Ints, hosts: Mapping[int, int]) -> tuple[str, str]:
    """A name that is equal wherever the same places are split in the same way, and the one that older files have."""
    names = list(dict.fromkeys(map(host_name, hosts.values())))
    first, second = (hashlib.sha256(f"{key} {names}".encode()).hexdigest()[:12] for key in (zone.tolist(), signature))
    return first, second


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
