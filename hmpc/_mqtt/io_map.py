"""An agent's measurements and setpoints as a plant knows them: by name, and in the model's own units."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import suggest
from hmpc._base.records import DecodeError, record
from hmpc._decomposition.share import Share
from hmpc._mqtt.payloads import Description
from hmpc._problem.problem import Labels, Point, Problem, Vectors

_SUFFIXES = Vectors("cost", "lower", "upper", "lb", "ub")  # type: ignore[arg-type]
_NO_LIMIT = (np.nan, -np.inf, np.inf, -np.inf, np.inf)  # what null stands for
_LOWER, _UPPER = 1, 2


@record("Group")
@dataclass(frozen=True, eq=False)
class Group:
    """The variables or the rows of one name that an agent has."""

    positions: Ints  # in its sight, by stage and item
    first_stage: int
    places: Ints  # of the items


@record("Terminals")
@dataclass(frozen=True, eq=False)
class IOMap:
    """The agent's own vectors are `(given + shift) * factor / divisor`."""

    commissioned: Vectors
    shift: Vectors
    factor: Vectors
    divisor: Vectors
    variables: dict[str, Group]
    rows: dict[str, Group]
    outputs: dict[str, Group]  # in the share that it plans, at the first stage
    unit: Floats  # of the variables there
    origin: Floats

    @staticmethod
    def of(problem: Problem, measured: Share, planned: Share) -> "IOMap":
        variables, rows = measured.sight
        origin = np.zeros(len(problem.q)) if problem.origin is None else problem.origin
        own = np.r_[: measured.owned, len(measured.variables) : len(variables)]
        is_own = np.isin(np.arange(len(variables)), own)
        unit, row_unit = problem.variables.unit[variables], problem.rows.unit[rows]
        start, level = origin[variables] * is_own, (problem.A @ origin)[rows]
        ones, row_ones = np.ones(len(variables)), np.ones(len(rows))
        names = {int(problem.variables.kind[at.flat[0]]): name for name, at in problem.groups.items() if at.size}
        labels = planned.problem.variables
        first = np.flatnonzero(labels.stage[: planned.owned] == 0)
        # Both shares have the first stage's variables, in the same order.
        measured_first = np.flatnonzero(problem.variables.stage[variables[: measured.owned]] == 0)
        output_unit, output_origin = np.ones(planned.owned), np.zeros(planned.owned)
        output_unit[first], output_origin[first] = unit[measured_first], start[measured_first]
        return IOMap(
            measured.vectors(problem),
            Vectors((problem.P @ origin)[variables] * is_own, -level, -level, -start, -start),
            Vectors(unit, row_ones, row_ones, ones, ones),
            Vectors(ones * problem.cost_unit, row_unit, row_unit, unit, unit),
            _groups(problem.variables.take(variables), own, names, "variables"),
            _groups(problem.rows.take(rows), np.arange(len(rows)), dict(enumerate(problem.row_names)), "rows"),
            _groups(labels, first, names, "variables"),
            output_unit,
            output_origin,
        )

    def inputs(self, given: Vectors) -> dict[str, Any]:
        """For the plant: each input that differs from the commissioned one, up to the last stage at which it does."""
        result = {}
        for name, vector, group in self._inputs():
            values = given[vector][group.positions]
            if len(stages := np.flatnonzero((values != self.commissioned[vector][group.positions]).any(axis=1))):
                result[name] = values[: stages[-1] + 1].tolist()
        for name in self.rows:
            if result.get(f"{name}.lower", 0) == result.get(f"{name}.upper"):
                result[name], _ = result.pop(f"{name}.lower"), result.pop(f"{name}.upper")
        return result

    def vectors(self, inputs: Mapping[str, list[list[float | None]]]) -> Vectors:
        """For the node: what the agent measures. Whatever the plant leaves out is as it was commissioned."""
        given = Vectors(*(own.copy() for own in self.commissioned))
        known = {name: ([vector], group) for name, vector, group in self._inputs()}
        known |= {name: ([_LOWER, _UPPER], group) for name, group in self.rows.items()}
        for name, values in inputs.items():
            if name not in known:
                raise DecodeError("malformed", f"there is no input {name!r:.40}. {suggest(name[:40], known)}")
            vectors, group = known[name]
            stages, items = group.positions.shape
            if not 0 < len(values) <= stages or any(len(row) != items for row in values):
                raise DecodeError("malformed", f"{name} needs 1 to {stages} rows of {items} number(s)")
            array = np.array(values, dtype=float)
            for vector in vectors:
                null = _NO_LIMIT[vector] if len(vectors) == 1 else np.nan
                given[vector][group.positions[: len(array)]] = np.where(np.isnan(array), null, array)
        with np.errstate(all="ignore"):
            parts = zip(given, self.shift, self.factor, self.divisor, strict=True)
            own = Vectors(*((vector + shift) * factor / divisor for vector, shift, factor, divisor in parts))
        low, high = np.concatenate([own.lower, own.lb]), np.concatenate([own.upper, own.ub])
        if not (np.isfinite(own.q).all() and low.max() < np.inf and high.min() > -np.inf):
            raise DecodeError("not_finite", "an input is not finite")
        return own

    def setpoints(self, plan: Point, vectors: Vectors) -> dict[str, list[float]]:
        """`vectors` has the limits of the variables in `plan`."""
        owned = len(self.unit)
        values = np.clip(plan.x[:owned], vectors.lb[:owned], vectors.ub[:owned]) * self.unit + self.origin
        return {name: values[group.positions[0]].tolist() for name, group in self.outputs.items()}

    def description(self) -> Description:
        inputs = {
            name: {
                "places": group.places.tolist(),
                "first_stage": group.first_stage,
                "commissioned": self.commissioned[vector][group.positions].tolist(),
            }
            for name, vector, group in self._inputs()
        }
        return Description(inputs, {name: {"places": group.places.tolist()} for name, group in self.outputs.items()})

    def _inputs(self) -> Iterator[tuple[str, int, Group]]:
        for vector, suffix in enumerate(_SUFFIXES):
            for name, group in (self.rows if vector in (_LOWER, _UPPER) else self.variables).items():
                yield f"{name}.{suffix}", vector, group


def _groups(labels: Labels, positions: Ints, names: Mapping[int, str], otherwise: str) -> dict[str, Group]:
    groups = {}
    for kind in np.unique(labels.kind[positions]).tolist():
        own = positions[labels.kind[positions] == kind]
        own = own[np.lexsort((labels.track[own], labels.stage[own]))]
        stages, counts = np.unique(labels.stage[own], return_counts=True)
        own = own.reshape(len(stages) if counts.min() == counts.max() else 1, -1)
        groups[names.get(kind) or f"{otherwise}{kind}"] = Group(own, int(stages[0]), labels.place[own[0]])
    return groups
