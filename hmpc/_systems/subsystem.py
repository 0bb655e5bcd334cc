"""The subsystem: one owner's model, as expressions of named symbols."""

import pickle
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np

from hmpc._base.checks import numbers
from hmpc._base.errors import InputError, shown
from hmpc._base.state_space import NO_LIMIT

Expression: TypeAlias = Any  # a CasADi `SX` column, or numbers
_SUBSTEPS = 50


class Bounded(NamedTuple):
    """A symbol or an expression with its limits, which may depend on forecasts."""

    value: Expression
    lower: Expression
    upper: Expression
    soft: Expression | None = None  # the cost per unit of excess and stage


class Subsystem:
    """One owner's model. Its methods return CasADi symbols, from which you write the dynamics, costs and constraints.

    A limit is a number, `None` for none, or an expression of forecasts. In `next`, `cost` and `output`, a symbol means
    its value at the start of the stage.

    Args:
        name: By which measurements, decisions and other subsystems refer to it.
        substeps: The parts of a stage, for the integration of nonlinear rates. Raise it if they change fast.

    Raises:
        InputError: From any method, if an argument is wrong. The message names the subsystem and the item.
    """

    def __init__(self, name: str, *, substeps: int = 1) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"name = {shown(name):.60}: give a subsystem a name, as text.")
        self._name, self._version = name, 0
        if isinstance(substeps, bool) or not isinstance(substeps, int | np.integer) or not 0 < substeps <= _SUBSTEPS:
            raise self._error(f"substeps = {shown(substeps):.40}. Give a whole number from 1 to {_SUBSTEPS}.")
        self._substeps = int(substeps)
        self._states: dict[str, Bounded] = {}
        self._inputs: dict[str, Bounded] = {}
        self._forecasts: dict[str, Expression] = {}
        self._outputs: dict[str, Expression] = {}
        self._imports: dict[tuple[str, str], Expression] = {}  # by neighbour and name
        self._constraints: dict[str, Bounded] = {}
        self._dynamics: dict[tuple[str, int], Expression] = {}  # by state and entry
        self._continuous = False
        self._cost, self._terminal_cost = ca.SX(0), ca.SX(0)
        self._index()

    @property
    def name(self) -> str:
        """Its name."""
        return self._name

    def state(self, name: str, min: Any = None, max: Any = None, soft: Any = None, size: int = 1) -> Expression:
        """Declare a measured state.

        Args:
            name: Its name in the measurements.
            min: Its least value at the end of each stage.
            max: Its greatest.
            soft: The cost per unit of excess and stage. Without it, the limits are hard.
            size: Its number of entries.

        Returns:
            Its symbol.
        """
        self._states[name] = self._bounded(f"state {name!r}", self._symbol(name, size), min, max, soft)
        return self._declared("state", name, self._states[name].value)

    def input(self, name: str, min: Any = None, max: Any = None, size: int = 1) -> Expression:
        """Declare an input, which is held for a stage.

        Args:
            name: Its name in `decision.inputs`.
            min: Its least value.
            max: Its greatest.
            size: Its number of entries.

        Returns:
            Its symbol.
        """
        self._inputs[name] = self._bounded(f"input {name!r}", self._symbol(name, size), min, max, None)
        return self._declared("input", name, self._inputs[name].value)

    def forecast(self, name: str, size: int = 1) -> Expression:
        """Declare a known series. Each step gives it a number, or a row per stage.

        Args:
            name: Its name in the forecasts.
            size: Its number of entries.

        Returns:
            Its symbol.
        """
        self._forecasts[name] = self._symbol(name, size)
        return self._declared("forecast", name, self._forecasts[name])

    def output(self, name: str, expression: Expression) -> Expression:
        """Name an expression, for neighbours and shared limits to use.

        Args:
            name: Its name.
            expression: Its value.

        Returns:
            That expression.
        """
        value = self._expression(f"output {name!r}", expression)
        if not (isinstance(name, str) and (known := self._item(name)) is not None and ca.is_equal(known, value)):
            self._require_free(name)
        self._outputs[name], self._version = value, self._version + 1
        return value

    def neighbour(self, subsystem: "str | Subsystem", name: str, size: int | None = None) -> Expression:
        """Refer to another subsystem's state, input or output. This makes the two neighbours.

        Args:
            subsystem: That subsystem, or its name.
            name: The item's name there.
            size: Its number of entries. By default it is that of the given subsystem's item, or else 1.

        Returns:
            A symbol for it.
        """
        if isinstance(subsystem, Subsystem):
            known, subsystem = subsystem._item(name), subsystem.name
            size = size or (None if known is None else known.numel())
        if not isinstance(subsystem, str) or not isinstance(name, str):
            raise self._error(f"neighbour({shown(subsystem):.40}, {shown(name):.40}) names nothing. Give two names.")
        if subsystem == self._name:
            raise self._error(f"it is its own neighbour. Use the symbol of {name!r} directly.")
        if (subsystem, name) not in self._imports:
            self._imports[subsystem, name] = ca.SX.sym(f"{self._name}.{subsystem}.{name}", self._size(name, size or 1))
            self._declared("neighbour", name, self._imports[subsystem, name])
        return self._imports[subsystem, name]

    def next(self, state: Expression, expression: Expression) -> None:
        """Give the value of a state after a stage.

        Args:
            state: Its symbol.
            expression: That value.
        """
        self._move("next", state, expression)

    def rate(self, state: Expression, expression: Expression) -> None:
        """Give the derivative of a state. A subsystem uses `next` or `rate` for all its states.

        Args:
            state: Its symbol.
            expression: Its change per second.
        """
        self._move("rate", state, expression)

    def cost(self, expression: Expression) -> None:
        """Add to the cost of a stage.

        Args:
            expression: What to add. With `rate` it is per second, and is integrated over the stage.
        """
        self._cost, self._version = self._cost + self._scalar("cost", expression), self._version + 1

    def terminal_cost(self, expression: Expression) -> None:
        """Add a cost on the last state.

        Args:
            expression: What to add. Forecasts have their values of the last stage.
        """
        value = self._scalar("terminal cost", expression)
        if inputs := self._used(value, "input"):
            raise self._error(f"its terminal cost has the input {inputs[0]!r}. Use states and forecasts.")
        self._terminal_cost, self._version = self._terminal_cost + value, self._version + 1

    def constraint(self, name: str, expression: Expression, min: Any = None, max: Any = None, soft: Any = None) -> None:
        """Limit an expression in each stage. One without any input holds at the stage's end.

        Args:
            name: Its name, for messages.
            expression: What is limited.
            min: Its least value.
            max: Its greatest.
            soft: The cost per unit of excess and stage. Without it, the limits are hard.
        """
        item = f"constraint {name!r}"
        if not isinstance(name, str) or name in self._constraints:
            raise self._error(f"the name of {item} is taken, or is no text. Give each constraint its own.")
        if min is None and max is None:
            raise self._error(f"{item} has no limit. Give min or max, and no comparison such as u <= 1.")
        self._constraints[name] = self._bounded(item, self._expression(item, expression), min, max, soft)
        self._version += 1

    def __repr__(self) -> str:
        return f"Subsystem({self._name!r}, states={list(self._states)}, inputs={list(self._inputs)})"

    def __getstate__(self) -> bytes:
        with ca.global_pickle_context():  # so that a symbol stays one symbol in all expressions
            return pickle.dumps({key: value for key, value in vars(self).items() if key != "_symbols"})

    def __setstate__(self, state: bytes) -> None:
        with ca.global_unpickle_context():
            vars(self).update(pickle.loads(state))
        self._index()

    def _index(self) -> None:
        self._symbols: dict[int, tuple[str, str, int]] = {}  # the kind, the name and the entry of each, by its hash
        for kind, items in (("state", self._states), ("input", self._inputs)):
            for name, item in items.items():
                self._declared(kind, name, item.value)
        for name, symbol in self._forecasts.items():
            self._declared("forecast", name, symbol)
        for (_, name), symbol in self._imports.items():
            self._declared("neighbour", name, symbol)

    def _declared(self, kind: str, name: str, symbol: Expression) -> Expression:
        self._symbols |= {entry.element_hash(): (kind, name, k) for k, entry in enumerate(symbol.elements())}
        self._version += 1
        return symbol

    def _item(self, name: str) -> Expression | None:
        """The state, input or output of that name."""
        bounded = self._states.get(name) or self._inputs.get(name)
        return bounded.value if bounded else self._outputs.get(name)

    def _input_sizes(self) -> dict[str, int]:
        return {name: item.value.numel() for name, item in self._inputs.items()}

    def _scalars(self) -> list[str]:
        """The outputs, inputs and states that a shared limit could be on."""
        items = {name: item.value for name, item in (self._states | self._inputs).items()} | self._outputs
        return [name for name, value in items.items() if value.numel() == 1]

    def _used(self, expression: Expression, kind: str) -> list[str]:
        """The names of its symbols of one kind in an expression."""
        symbols = (self._symbols[symbol.element_hash()] for symbol in ca.symvar(expression))
        return [name for of_kind, name, _ in symbols if of_kind == kind]

    def _error(self, text: str) -> InputError:
        return InputError(f"Subsystem {self._name!r}: {text}")

    def _require_free(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise self._error(f"{shown(name):.60} is no name. Give one as text.")
        if self._item(name) is not None or name in self._forecasts:
            raise self._error(f"the name {name!r} is taken. Give each state, input, forecast and output its own.")

    def _size(self, name: str, size: int) -> int:
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
            raise self._error(f"the size of {name!r} is {shown(size):.40}. Give a whole number of at least 1.")
        return int(size)

    def _symbol(self, name: str, size: int) -> Expression:
        self._require_free(name)
        return ca.SX.sym(f"{self._name}.{name}", self._size(name, size))

    def _expression(self, item: str, given: Any) -> Expression:
        """A dense column of its own symbols."""
        if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.dtype == object):
            return ca.vertcat(ca.SX(0, 1), *(self._expression(item, entry) for entry in given))
        if isinstance(given, float) and np.isnan(given):
            raise self._error(f"{item} is nan. On symbols, use the functions of casadi, and not those of math.")
        if not isinstance(given, ca.SX | ca.DM):
            return ca.SX(ca.DM(np.ravel(numbers(f"Subsystem {self._name!r}: {item}", given, infinite=True))))
        value = ca.vec(ca.densify(ca.SX(given)))
        for symbol in ca.symvar(value):
            if symbol.element_hash() not in self._symbols:
                raise self._error(
                    f"{item} has the symbol {symbol.name()!r}, which is not one of this subsystem's. "
                    "Refer to another subsystem with neighbour(subsystem, name)."
                )
        return value

    def _scalar(self, item: str, given: Any) -> Expression:
        if (value := self._expression(f"its {item}", given)).numel() != 1:
            raise self._error(f"its {item} has {value.numel()} entries. Add them up, as with casadi.sum1.")
        return value

    def _fitted(self, item: str, given: Any, size: int) -> Expression:
        if (value := self._expression(item, given)).numel() not in (1, size):
            raise self._error(f"{item} has {value.numel()} entries. Give it {size}.")
        return value if value.numel() == size else ca.repmat(value, size)

    def _bounded(self, item: str, value: Expression, least: Any, most: Any, soft: Any) -> Bounded:
        limits = []
        for key, given, default in (("min", least, -np.inf), ("max", most, np.inf), ("soft", soft, np.inf)):
            entries = given if isinstance(given, list | tuple) else [given]
            entries = [default if entry is None else entry for entry in entries]
            limits.append(limit := self._fitted(f"{key} of {item}", entries, value.numel()))
            if any(self._symbols[symbol.element_hash()][0] != "forecast" for symbol in ca.symvar(limit)):
                raise self._error(f"{key} of {item} depends on more than forecasts. Write that as a constraint.")
        low, high, cost = (limit.is_constant() and ca.DM(limit).full() for limit in limits)
        if low is not False and high is not False and ((low > high) | (low >= NO_LIMIT) | (high <= -NO_LIMIT)).any():
            raise self._error(f"no value of {item} lies between its limits. Keep min <= max.")
        if cost is not False and (cost <= 0).any():
            raise self._error(f"soft of {item} is not positive. Give a cost above 0, or leave it out.")
        return Bounded(value, limits[0], limits[1], None if cost is not False and np.isinf(cost).all() else limits[2])

    def _move(self, method: str, state: Expression, expression: Expression) -> None:
        symbols = state.elements() if isinstance(state, ca.SX) else [None]
        entries = [self._symbols.get(getattr(symbol, "element_hash", int)(), ("", "", 0)) for symbol in symbols]
        if not entries or any(kind != "state" for kind, _, _ in entries):
            raise self._error(f"{method} was given {shown(state):.60}. Give it the symbol of one of its states.")
        name = entries[0][1]
        if self._dynamics and self._continuous != (method == "rate"):
            raise self._error(f"state {name!r} has {method}, unlike the others. Use next for all states, or rate.")
        values = self._fitted(f"{method} of state {name!r}", expression, len(entries)).elements()
        if any(entry[1:] in self._dynamics for entry in entries):
            raise self._error(f"state {name!r} already has its dynamics. Call {method} once for each state.")
        self._dynamics |= {entry[1:]: value for entry, value in zip(entries, values, strict=True)}
        self._continuous, self._version = method == "rate", self._version + 1

    def _motion(self, name: str) -> Expression:
        """The next value of a state, or its rate."""
        entries = [self._dynamics.get((name, entry)) for entry in range(self._states[name].value.numel())]
        if any(entry is None for entry in entries):
            raise self._error(f"state {name!r} has no dynamics. Give them with next or rate.")
        return ca.vertcat(*entries)


def column(parts: Any) -> Expression:
    """Expressions as one column, which may be empty."""
    return ca.vertcat(ca.SX(0, 1), *parts)
