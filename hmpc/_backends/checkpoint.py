"""A controller's state between two steps, and its stored form: a zip archive of a JSON header and the packed state."""

import io
import json
import math
import zipfile
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._agents.outcome import AgentMemory
from hmpc._backends.identity import digest
from hmpc._backends.named_plan import NamedPlan
from hmpc._backends.setup import Setup
from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._base.records import COLLECTIONS, RECORDS, changed, pack, record, unpack
from hmpc._decomposition.partition import Partition
from hmpc._problem.problem import Point, Problem, Vectors
from hmpc._problem.units import Units
from hmpc._runtime.simulation import Snapshot

FORMAT, VERSION = "hmpc-controller", 3
_HEADER, _STATE, _NUMBERS = "header.json", "state.msgpack", "numbers.f8"
_FIRST_BLOCK = 4  # the stages of a time block in version 1, wherever the controller chose the blocks


@record("Basis")
class NominalProblem(NamedTuple):
    """The numbers of the problem that the nodes were set up with. From them, a restored controller makes the same."""

    digest: str
    vectors: Vectors
    tolerance: float  # the default for those
    agents: int
    stretches: bool  # whether the nodes can go on with measurements that are far from their units
    entries: tuple[Floats, Floats] | None = None  # of `P` and `A`. Version 2 has only their digest

    def restored(self, problem: Problem) -> Problem | None:
        """The nominal problem, if this one has its structure."""
        cost, constraints = self.entries or (problem.P.data, problem.A.data)
        if (len(cost), len(constraints)) != (problem.P.nnz, problem.A.nnz):
            return None
        nominal = changed(problem, P=changed(problem.P, data=cost), A=changed(problem.A, data=constraints))
        return nominal.with_vectors(self.vectors) if digest(nominal) == self.digest else None


@record("Memory")
class SharedMemory(NamedTuple):
    """One plan for all agents, with the terms that each held and each scheme's memory. Version 1 stored this."""

    point: Point
    terms: Floats
    schemes: list[Any]

    def handed_out(self, setup: Setup) -> Snapshot:
        """The same, as the memory of each agent."""
        memories: dict[int, AgentMemory] = {}
        received: dict[int, dict[int, Floats]] = {agent.address: {} for agent in setup.agents}
        for agent, span in zip(setup.agents, setup.parts.decomposition.spans, strict=True):
            terms, scheme = (self.terms[:, span], self.schemes[agent.address]) if self.schemes else (None, None)
            plan = agent.share.without_ahead(agent.share.view(self.point))
            memories[agent.address] = AgentMemory(plan, terms, scheme, received[agent.address])
            for other, entries in agent.shift.to_send(plan, terms).items() if agent.shift else ():
                received[other][agent.address] = entries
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
    signature: str = ""  # of the nodes that made the memory
    memory: Snapshot | SharedMemory | None = None
    action: Floats | None = None  # the last one
    nominal: NominalProblem | None = None
    foreseen: Floats | None = None  # what the last plan had for the next step, if actions are late
    lateness: Floats | None = None  # the share of a step after which each zone is expected to act
    matrices: int | None = None  # the digest of a linear model's
    guess: Point | None = None  # the last central solution, scaled
    duals: Floats | None = None  # of the last condensed one
    roster: dict[str, int] | None = None  # the address of each member under shared limits
    enrolled: int = 0  # the members that have ever had an address
    plan: NamedPlan | None = None  # the last one of subsystems that are neighbours
    plans: dict[str, Point] | None = None  # the last one of each nonlinear subsystem, by stage

    def advanced(self, action: Floats, **fields: Any) -> "Checkpoint":
        """The state after a step with this action. Of the backends' warm starts, it keeps those given as `fields`."""
        return changed(self, steps=self.steps + 1, action=action, **_NO_WARM_START | fields)

    def in_units(self, problem: Problem, stretch: bool = False) -> tuple[Problem, "Checkpoint"]:
        """The problem in the units of the earlier steps, or else a state that starts afresh with the problem's units.

        With `stretch`, the units stay for as long as solvers can still give a right answer in them.
        """
        if self.units and (held := self.units.imposed(problem) or (self.units.stretched(problem) if stretch else None)):
            return held, self
        return problem, changed(self, units=Units.of(problem), memory=None, nominal=None, guess=None)

    def memory_for(self, setup: Setup) -> Snapshot | None:
        """The memory, if these nodes can take it over."""
        if self.signature == setup.signature and self.memory:
            return self.memory.handed_out(setup) if isinstance(self.memory, SharedMemory) else self.memory
        if isinstance(self.memory, SharedMemory):
            stages, zone = setup.nominal.stages, setup.parts.decomposition.partition.zone
            block = np.arange(stages) * -(-stages // _FIRST_BLOCK) // stages
            if self.signature == setup.signature_with(Partition(zone, block)):
                return self.memory._replace(schemes=[]).handed_out(setup)  # other blocks can only use the plan
        if self.plan and setup.problem.composed and not setup.parts.horizon:
            point = setup.parts.scaling.scale_point(self.plan.point(setup.problem))
            return SharedMemory(point, setup.parts.decomposition.terms(point), [None] * len(setup.agents)).handed_out(
                setup
            )
        return None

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


_NO_WARM_START = dict.fromkeys(("memory", "guess", "duals", "plan"))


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
