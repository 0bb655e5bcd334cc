"""A controller's state, and its stored form: a zip archive of a JSON header and one vector of doubles."""

import io
import json
import math
import zipfile
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._agents.agent import AgentMemory
from hmpc._backends.identity import signature
from hmpc._backends.simulated import Snapshot, Team
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.records import COLLECTIONS, RECORDS, pack, record, unpack
from hmpc._decomposition.partition import Partition
from hmpc._problem.problem import Point, Vectors
from hmpc._problem.units import Units

FORMAT, VERSION = "hmpc-controller", 3
_HEADER, _STATE, _NUMBERS = "header.json", "state.msgpack", "numbers.f8"
_FIRST_BLOCK = 4  # the stages of a forward block in version 1, wherever `blocks` was left open


@record("Basis")
class NominalProblem(NamedTuple):
    """What a team was commissioned with. From it, a restored controller commissions the same one."""

    model: str  # its digest
    vectors: Vectors
    tolerance: float  # the default for them
    agents: int
    stretches: bool  # whether it can go on with measurements that are far from its units


@record("Memory")
class Memory(NamedTuple):
    """Version 1 kept one plan for all agents, with the terms that each held and its tuning."""

    point: Point
    held: Floats
    tunings: list[Any]

    def handed_out(self, team: Team) -> Snapshot:
        """The same, as the memories of the team's agents."""
        memories = {}
        for agent, span in zip(team.members, team.split.decomposition.spans, strict=True):
            held, tuning = (self.held[:, span], self.tunings[agent.address]) if self.tunings else (None, None)
            memories[agent.address] = AgentMemory(
                agent.share.without_ahead(agent.share.view(self.point)), held, tuning, {}
            )
        for agent in team.members:
            own = memories[agent.address]
            for other, letter in agent.shift.letters(own.plan, own.held).items() if agent.shift else ():
                memories[other] = memories[other]._replace(
                    letters={**(memories[other].letters or {}), agent.address: letter}
                )
        return Snapshot({address: (memory, {}, {}) for address, memory in memories.items()}, ())


@record("Checkpoint")
@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that one step leaves to the next."""

    steps: int = 0
    model: str = ""  # its kind and size
    split: str = ""  # the settings that the memory is laid out by
    zone: tuple[int, ...] | None = None  # of each place; zones stay as they are when the matrices change
    units: Units | None = None
    signature: str = ""  # of the team that made the memory
    memory: Snapshot | Memory | None = None
    action: Floats | None = None  # the last one
    basis: NominalProblem | None = None
    foreseen: Floats | None = None  # what the last plan had for the next step, if actions are late
    lateness: Floats | None = None  # the share of a step after which each zone is expected to act
    matrices: int | None = None  # the digest of a linear model's
    guess: Point | None = None  # the last central solution, scaled
    duals: Floats | None = None  # of the last condensed one

    def memory_for(self, team: Team) -> Snapshot | None:
        if isinstance(self.memory, Memory) and self.signature == _in_first_blocks(team):
            return self.memory._replace(tunings=[]).handed_out(team)  # a forward block needs the plan alone
        if self.memory is None or self.signature != team.signature:
            return None
        return self.memory.handed_out(team) if isinstance(self.memory, Memory) else self.memory

    def to_bytes(self) -> bytes:
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w") as archive:
            # A bare ZipInfo has a fixed date, so equal states give equal files.
            archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps({"format": FORMAT, "version": VERSION}))
            archive.writestr(zipfile.ZipInfo(_STATE), pack(self))
        return content.getvalue()

    @staticmethod
    def from_bytes(content: bytes, name: str) -> "Checkpoint":
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] != FORMAT:
                    raise ValueError
                if header["version"] <= VERSION:
                    if header["version"] < 3:
                        state = _from_json(header["state"], archive.read(_NUMBERS))
                    else:
                        state = unpack(archive.read(_STATE), finite=False)
                    if isinstance(state, Checkpoint):
                        return state
                    raise ValueError
        except Exception:  # zipfile has an error of its own for nearly every byte that can be wrong
            raise InputError(f"{name} is damaged, or is no saved controller. Give a file that `save` wrote.") from None
        raise InputError(f"{name} has format version {header['version']}. Upgrade hmpc to read it.")


def _from_json(value: Any, numbers: bytes) -> Any:
    """A value of version 1 or 2: JSON, with its arrays in one vector of doubles, and a record's fields in order."""
    if not isinstance(value, dict):
        return value
    if (tag := value["type"]) == "array":
        array = np.frombuffer(numbers, "<f8", math.prod(value["shape"]), value["start"]).reshape(value["shape"])
        return array.astype({"f": float, "i": np.int64, "u": np.int64, "b": bool}[value.get("of", "f")])
    items = [_from_json(item, numbers) for item in (value["fields"].values() if tag in RECORDS else value["items"])]
    if tag == "sparse":
        (matrix := sp.csr_array(tuple(items), shape=tuple(value["shape"]))).check_format()
        return matrix
    return RECORDS[tag](*items) if tag in RECORDS else dict(items) if tag == "dict" else COLLECTIONS[tag](items)


def _in_first_blocks(team: Team) -> str | None:
    """The signature that a forward team would have had in version 1."""
    stages, zone = team.problem.stages, team.split.decomposition.partition.zone
    block = np.arange(stages) * -(-stages // _FIRST_BLOCK) // stages
    return signature(team.problem, "forward", Partition(zone, block)) if team.settings.scheme == "forward" else None
