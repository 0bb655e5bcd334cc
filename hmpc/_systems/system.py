"""The system: subsystems, and the limits that they share."""

import graphlib
import hashlib
import pickle
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from hmpc._base.arrays import Floats
from hmpc._base.checks import numbers
from hmpc._base.errors import InputError, shown, suggest
from hmpc._base.records import changed
from hmpc._base.state_space import NO_LIMIT
from hmpc._problem.decision import Decision
from hmpc._systems.subsystem import Subsystem
from hmpc._systems.transition import Simulator, Transition


class Limit(NamedTuple):
    """A limit on the sum of one output. Without `members`, it is over all subsystems that have that output."""

    output: str
    lower: Floats  # one number, or one for each stage
    upper: Floats
    members: tuple[str, ...] | None
    soft: float

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.lower.max(), self.upper.min()]).any())


class System:
    """A model that is made of subsystems. By default, a controller gives each of them an agent.

    Args:
        subsystems: Their order is that of the agents, and of the entries of `decision.action`.

    Raises:
        InputError: From any method, if an argument is wrong.
    """

    def __init__(self, subsystems: Iterable[Subsystem] = ()) -> None:
        self._subsystems: dict[str, Subsystem] = {}
        self._limits: dict[str, Limit] = {}
        self._simulator: tuple[object, Simulator] | None = None
        if not isinstance(subsystems, Iterable) or isinstance(subsystems, str):
            raise InputError(f"subsystems is {shown(subsystems):.60}. Give a list of hmpc.Subsystem.")
        for subsystem in subsystems:
            self.add(subsystem)

    @property
    def subsystems(self) -> tuple[Subsystem, ...]:
        """The subsystems, in their order."""
        return tuple(self._subsystems.values())

    def limit(
        self,
        name: str,
        output: str,
        min: Any = None,
        max: Any = None,
        members: Sequence[str | Subsystem] | None = None,
        soft: float | None = None,
    ) -> None:
        """Limit the sum of an output over some subsystems, in each stage. Limits may be nested.

        Args:
            name: The limit's name. Calling this again with the same name changes the limit. It keeps its members,
                unless you give others.
            output: The name of the output. That of a state or an input will do too.
            min: The least sum: a number, or one for each stage.
            max: The greatest.
            members: The subsystems' names. By default they are all that have the output, also those that join later.
            soft: The cost per unit of excess and stage. Without it, the limit is hard.
        """
        label = f"Limit {shown(name):.60}"
        if not isinstance(name, str) or not isinstance(output, str):
            raise InputError(f"{label}: give its name and that of its output as text.")
        if any(isinstance(side, list | tuple) and None in side for side in (min, max)):
            raise InputError(f"{label} must hold in all stages. Give a wide number for a stage in which it need not.")
        lower = numbers(f"{label}: min", -np.inf if min is None else min, infinite=True)
        upper = numbers(f"{label}: max", np.inf if max is None else max, infinite=True)
        for side in (lower, upper):
            if side.ndim > 1 or not side.size or len(np.unique(np.abs(side) < NO_LIMIT)) > 1:
                raise InputError(
                    f"{label}: min and max must each be a number, or one for each stage, none of them infinite."
                )
        if lower.size not in (1, upper.size) and upper.size > 1:
            raise InputError(f"{label}: min has {lower.size} entries and max {upper.size}. Give both one per stage.")
        if min is None and max is None:
            raise InputError(f"{label} limits nothing. Give min or max.")
        if ((lower > upper) | (lower >= NO_LIMIT) | (upper <= -NO_LIMIT)).any():
            raise InputError(f"{label}: no value lies between min and max. Keep min <= max.")
        if (cost := numbers(f"{label}: soft", np.inf if soft is None else soft, infinite=True)).ndim or cost <= 0:
            raise InputError(f"{label}: soft is no positive number. Give a cost above 0, or leave it out.")
        if members is not None and (isinstance(members, str) or not isinstance(members, Iterable)):
            raise InputError(f"{label}: members is {shown(members):.60}. Give a list of names.")
        listed = None if members is None else [m.name if isinstance(m, Subsystem) else m for m in members]
        lower, upper = np.where(lower > -NO_LIMIT, lower, -np.inf), np.where(upper < NO_LIMIT, upper, np.inf)
        limit = Limit(output, lower, upper, None if listed is None else tuple(dict.fromkeys(listed)), float(cost))
        if listed is None and name in self._limits:
            limit = limit._replace(members=self._limits[name].members)
        for member in listed or ():
            if self._subsystems and member not in self._subsystems:
                raise InputError(f"{label}: there is no subsystem {member!r}. {suggest(str(member), self._subsystems)}")
        if self._subsystems and not self._members(name, limit) and listed != []:
            outputs = dict.fromkeys(key for subsystem in self.subsystems for key in subsystem._outputs)
            remedy = suggest(output, outputs) if outputs else "Name it with Subsystem.output."
            raise InputError(f"{label}: no member has the output {output!r}. {remedy}")
        self._limits[name] = limit

    def add(self, subsystem: Subsystem) -> None:
        """Let a subsystem join, also between steps. The other agents keep their plans.

        Args:
            subsystem: It comes last. It is under each limit that lists its name, or that lists no members.
        """
        if not isinstance(subsystem, Subsystem):
            raise InputError(f"A system cannot hold a {type(subsystem).__name__}. Give an hmpc.Subsystem.")
        if subsystem.name in self._subsystems:
            raise InputError(f"The system already has a subsystem {subsystem.name!r}. Give each its own name.")
        self._subsystems[subsystem.name] = subsystem

    def remove(self, name: str) -> None:
        """Let a subsystem leave, also between steps. The other agents keep their plans.

        Args:
            name: Its name.
        """
        if not isinstance(name, str) or name not in self._subsystems:
            raise InputError(f"There is no subsystem {shown(name):.60}. {suggest(str(name), self._subsystems)}")
        del self._subsystems[name]

    def simulate(
        self,
        x: Mapping[str, Mapping[str, Any]],
        action: Decision | Any,
        forecast: Mapping[str, Mapping[str, Any]] | None = None,
        step: str | timedelta = "1h",
    ) -> Transition:
        """Take one step with the model itself as the plant. It does not enforce any limit.

        Args:
            x: The state, as for `Controller.step`.
            action: A decision, whose late actions count as late. Or all inputs as one vector.
            forecast: As for `Controller.step`. Only its first row counts.
            step: The length of the step. It matters to subsystems with `rate`.

        Returns:
            The next state, with each subsystem's cost and outputs.
        """
        return self._simulation()(x, action, forecast, step)

    def __repr__(self) -> str:
        return f"System(subsystems={len(self._subsystems)}, limits={list(self._limits)})"

    def __copy__(self) -> "System":
        return changed(self, _subsystems=dict(self._subsystems), _limits=dict(self._limits))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_simulator": None}

    def _simulation(self) -> Simulator:
        if self._simulator is None or self._simulator[0] != self._edition():
            self._check()
            self._simulator = self._edition(), Simulator(self.subsystems)
        return self._simulator[1]

    def _digest(self) -> str:
        """A text that is equal for systems which were written alike."""
        return hashlib.sha256(pickle.dumps(self)).hexdigest()

    def _edition(self) -> list[tuple[Subsystem, int]]:
        """A value that changes with any of the subsystems."""
        return [(subsystem, subsystem._version) for subsystem in self._subsystems.values()]

    def _members(self, name: str, limit: Limit) -> list[str]:
        """The subsystems that are under a limit now."""
        members = []
        for member in self._subsystems if limit.members is None else limit.members:
            if subsystem := self._subsystems.get(member):
                value = subsystem._item(limit.output)
                if value is not None and value.numel() == 1:
                    members.append(member)
                elif value is not None or limit.members is not None:
                    raise subsystem._error(f"limit {name!r} needs its output {limit.output!r}. Give it one of size 1.")
        return members

    def _check(self) -> None:
        """Refuse a neighbour that does not exist, and outputs that depend on each other."""
        if not self._subsystems:
            raise InputError("The system has no subsystems. Add some.")
        needs: dict[tuple[str, str], list[tuple[str, str]]] = {}
        for subsystem in self.subsystems:
            for (neighbour, name), symbol in subsystem._imports.items():
                if (other := self._subsystems.get(neighbour)) is None:
                    remedy = suggest(neighbour, self._subsystems)
                    raise subsystem._error(f"its neighbour {neighbour!r} is not in the system. {remedy}")
                if (value := other._item(name)) is None:
                    remedy = suggest(name, [*other._states, *other._inputs, *other._outputs])
                    raise subsystem._error(
                        f"its neighbour {neighbour!r} has no state, input or output {name!r}. {remedy}"
                    )
                if (size := value.numel()) != symbol.numel():
                    raise subsystem._error(f"{name!r} of {neighbour!r} has {size} entries. Give neighbour size={size}.")
                for output, expression in subsystem._outputs.items():
                    if ca.depends_on(expression, symbol):
                        needs.setdefault((subsystem.name, output), []).append((neighbour, name))
        try:
            graphlib.TopologicalSorter(needs).prepare()
        except graphlib.CycleError as error:
            loop = " needs ".join(f"{name!r} of {subsystem!r}" for subsystem, name in reversed(error.args[1]))
            raise InputError(f"These outputs form a loop: {loop}. Make one of them a state.") from None
