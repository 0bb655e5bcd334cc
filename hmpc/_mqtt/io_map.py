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

    positions: Ints  # in its share, by stage and item
    first_stage: int
    places: Ints  # of the items


@record("Terminals")
@dataclass(frozen=True, eq=False)
class IOMap:
    """The map from a plant's named values to an agent's scaled ones: `(given + shift) * factor / divisor`."""

    nominal: Vectors
    shift: Vectors
    factor: Vectors
    divisor: Vectors
    variables: dict[str, Group]
    rows: dict[str, Group]
    outputs: dict[str, Group]  # in the share that it plans, at the first stage
    unit: Floats  # of the variables there
    origin: Floats

    @staticmethod
    def of(problem: Problem, affine: tuple[Vectors, Vectors, Vectors], measured: Share, planned: Share) -> "IOMap":
        """The map for an agent's shares of a problem. `affine` is that problem's scaling."""
        variables, rows = measured.sight
        given = np.r_[: measured.owned, len(measured.variables) : len(variables)]  # all but its copies
        positions = variables, rows, rows, variables, variables
        shift, factor, divisor = (Vectors(*map(np.take, vectors, positions)) for vectors in affine)
        for vector in (shift.q, shift.lb, shift.ub):
            vector[measured.owned : len(measured.variables)] = 0.0
        names = {int(problem.variables.kind[at.flat[0]]): name for name, at in problem.groups.items() if at.size}
        labels = planned.problem.variables
        first = np.flatnonzero(labels.stage[: planned.owned] == 0)
        # Both shares have the first stage's variables, in the same order.
        measured_first = np.flatnonzero(problem.variables.stage[variables[: measured.owned]] == 0)
        output_unit, output_origin = np.ones(planned.owned), np.zeros(planned.owned)
        output_unit[first], output_origin[first] = factor.q[measured_first], -shift.lb[measured_first]
        return IOMap(
            measured.vectors(problem),
            shift,
            factor,
            divisor,
            _groups(problem.variables.take(variables), given, names, "variables"),
            _groups(problem.rows.take(rows), np.arange(len(rows)), dict(enumerate(problem.row_names)), "rows"),
            _groups(labels, first, names, "variables"),
            output_unit,
            output_origin,
        )

    def inputs(self, given: Vectors) -> dict[str, Any]:
        """What the plant sends: each input that differs from the nominal one, up to the last stage at which it does."""
        result = {}
        for name, vector, group in self._inputs():
            values = given[vector][group.positions]
            if len(stages := np.flatnonzero((values != self.nominal[vector][group.positions]).any(axis=1))):
                result[name] = values[: stages[-1] + 1].tolist()
        for name in self.rows:
            if result.get(f"{name}.lower", 0) == result.get(f"{name}.upper"):
                result[name], _ = result.pop(f"{name}.lower"), result.pop(f"{name}.upper")
        return result

    def vectors(self, inputs: Mapping[str, list[list[float | None]]]) -> Vectors:
        """The agent's scaled vectors, from what the plant sends. Whatever that leaves out is nominal."""
        given = Vectors(*(vector.copy() for vector in self.nominal))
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
            scaled = Vectors(*((vector + shift) * factor / divisor for vector, shift, factor, divisor in parts))
        low, high = np.concatenate([scaled.lower, scaled.lb]), np.concatenate([scaled.upper, scaled.ub])
        if not (np.isfinite(scaled.q).all() and low.max() < np.inf and high.min() > -np.inf):
            raise DecodeError("not_finite", "an input is not finite")
        return scaled

    def setpoints(self, plan: Point, vectors: Vectors) -> dict[str, list[float]]:
        """The first stage of a plan, within the limits in `vectors`."""
        owned = len(self.unit)
        values = np.clip(plan.x[:owned], vectors.lb[:owned], vectors.ub[:owned]) * self.unit + self.origin
        return {name: values[group.positions[0]].tolist() for name, group in self.outputs.items()}

    def description(self) -> Description:
        inputs = {
            name: {
                "places": group.places.tolist(),
                "first_stage": group.first_stage,
                "commissioned": self.nominal[vector][group.positions].tolist(),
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
        members = positions[labels.kind[positions] == kind]
        members = members[np.lexsort((labels.track[members], labels.stage[members]))]
        stages, counts = np.unique(labels.stage[members], return_counts=True)
        members = members.reshape(len(stages) if counts.min() == counts.max() else 1, -1)
        groups[names.get(kind) or f"{otherwise}{kind}"] = Group(members, int(stages[0]), labels.place[members[0]])
    return groups
