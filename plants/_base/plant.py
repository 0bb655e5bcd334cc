"""What every plant is: a model that the controller believes, and a process that really happens."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hmpc import Decision, Plan, SolveError
from hmpc._base.arrays import Floats
from hmpc._base.schema import to_text

NO_FMU = "plant.fmu needs an FMU, which is code that no scenario can load. Name it with --fmu, or as plants.Fmu."


class PlantError(SolveError):
    """The error for a step that a plant cannot simulate. `result` has the run until then, if any step was taken."""

    result: Any = None


@dataclass(frozen=True)
class Record:
    """What happened in one step.

    Attributes:
        cost: What the step really cost.
        columns: For `steps.csv`.
        totals: Summed over the run, for its summary.
        devices: Rows for `devices.csv`.
        details: Numbers and lists for the report.
        stores: Each one's level after the step, and the plan's worth of a unit more.
        peaks: The summary has the largest of each over the run.
    """

    cost: float
    columns: dict[str, float] = field(default_factory=dict)
    totals: dict[str, float] = field(default_factory=dict)
    devices: Sequence[dict[str, Any]] = ()
    details: dict[str, Any] = field(default_factory=dict)
    stores: Sequence[tuple[float, float]] = ()
    peaks: dict[str, float] = field(default_factory=dict)


class Plant(ABC):
    """A controlled process, with the model that the controller has of it.

    Subclasses give `model`, `observe` and `apply`. Steps count from 0.
    """

    model: Any  # a `Model` or a `System`; it is read again at every step, so `observe` may replace it
    steps: int | None = None  # how many the run has, if the plant's data decides that
    has_market = False  # if so, its facts have `buses` and `lines`, and its records' details `prices` and `flows`
    follows_timing = False  # whether `apply` goes by `decision.pieces()` or `mean_action`; if not, actions are instant
    _unused_steps = 0  # that its data would last for beyond a run of the default length
    _series_lines: Sequence[str] = ()  # how each series was read, for every run to say
    _input_cautions: Sequence[str] = ()  # guesses and ignored data that can change a result

    @abstractmethod
    def observe(self, step: int, horizon: int) -> tuple[Any, Any]:
        """Measure. It may be called twice for one step, so it must change nothing real.

        Args:
            step: Its number.
            horizon: The stages that the forecast is to cover, from this one on.

        Returns:
            The state and the forecast, as the model takes them.
        """

    @abstractmethod
    def apply(self, step: int, decision: Decision) -> Record:
        """Live through one step.

        Args:
            step: Its number.
            decision: The controller's.

        Returns:
            What happened, and what it cost.
        """

    def time(self, step: int, period: int) -> str:
        """When a step begins, for the records. `period` is in nanoseconds."""
        return to_text(step * period)

    def stored(self) -> float | None:
        """The energy in store, if a comparison of costs has to allow for it."""
        return None

    def price(self, plan: Plan) -> float:
        """What a unit of stored energy is worth, according to a plan."""
        return 0.0

    def _price_uncertainty(self, plan: Plan) -> float | None:
        """An estimate of how far any price of an unconverged plan is off, if it has a market."""
        return None

    def notes(self) -> list[str]:
        """Sentences on how the inputs were understood."""
        return []

    def facts(self) -> dict[str, Any]:
        """What a report needs to know of the plant itself, as numbers, text and lists."""
        return {}

    def action_limits(self) -> tuple[Floats, Floats] | None:
        """The least and the greatest value of each entry of an action, for a Gymnasium environment."""
        return None

    def pack(self, state: Any) -> Floats:
        """A measured state as an array of one shape at every step, for a Gymnasium environment."""
        return np.array(state, dtype=float)

    def unpack(self, packed: Floats) -> Any:
        """The state again, as the model takes it."""
        return packed

    def snapshot(self) -> Any:
        """All that changes during a run, as numbers, text and lists. With None, a run cannot be resumed."""
        return None

    def resume(self, snapshot: Any) -> None:
        """Go back to a snapshot."""
        raise NotImplementedError
