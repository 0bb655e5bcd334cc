"""The master problem of Dantzig and Wolfe: the cheapest convex combination of each group's plans within the limits."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats
from hmpc._sharing.messages import Capacity, Columns
from hmpc._sharing.planner import urgency

_EXCESS = 1e4  # the cost of passing a hard limit, in typical prices
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "presolve": False}


class Pool:
    """The columns of several children. Those under the same rows are added up to at most so many `groups`."""

    def __init__(self, proposed: Mapping[int, Sequence[Columns]], groups: int) -> None:
        alike: dict[tuple[str, ...], list[Columns]] = defaultdict(list)
        self._counts = {child: len(columns) for child, columns in proposed.items()}
        self._keys = [given.rows for columns in proposed.values() for given in columns]
        for columns in proposed.values():
            for given in columns:
                alike[given.rows].append(given)
        self._ends = {rows: np.cumsum([len(given.costs) for given in same]) for rows, same in alike.items()}
        self.columns = tuple(_merged(same, groups) for same in alike.values())

    def split(self, weights: Sequence[Floats]) -> dict[int, tuple[Floats, ...]]:
        """Each child's part of the weights for the pool's columns."""
        parts = {
            rows: iter(np.split(given[np.arange(ends[-1]) % len(given)], ends[:-1]))
            for (rows, ends), given in zip(self._ends.items(), weights, strict=True)
        }
        keys = iter(self._keys)
        return {child: tuple(next(parts[next(keys)]) for _ in range(count)) for child, count in self._counts.items()}


def _merged(same: Sequence[Columns], groups: int) -> Columns:
    usage, costs = (np.concatenate([given[part] for given in same]) for part in (1, 2))
    if len(costs) > groups:
        usage, costs = (np.array([part[k::groups].sum(axis=0) for k in range(groups)]) for part in (usage, costs))
    return Columns(same[0].rows, usage, costs)


def only(columns: Sequence[Columns], plan: int) -> tuple[Floats, ...]:
    """The weights that pick one plan of each group."""
    return tuple(np.tile(np.eye(given.costs.shape[1])[plan], (len(given.costs), 1)) for given in columns)


def cost_of(columns: Sequence[Columns], weights: Sequence[Floats]) -> float:
    return sum(float((given.costs * weight).sum()) for given, weight in zip(columns, weights, strict=True))


def mix(columns: Sequence[Columns], capacities: Mapping[str, Capacity]) -> tuple[Floats, ...]:
    """The weights of the plans. They pass no hard limit by more than the first plans do."""
    from scipy.optimize import linprog  # slow to load

    if columns[0].costs.shape[1] == 1:
        return only(columns, 0)
    number = {row: index for index, row in enumerate(capacities)}
    available, soft, size, price = map(np.array, zip(*capacities.values(), strict=True))
    room, highest, stages = available / size[:, None], np.zeros(available.shape), available.shape[1]
    blocks, costs, others = [], [], columns[0].costs.shape[1] - 1
    for given in columns:  # the variables are the weights of all plans but the first, and count from that one
        index = np.array([number[row] for row in given.rows])
        usage = given.usage / size[index, None]
        change = usage[:, 1:] - usage[:, :1]
        room[index] -= usage[:, 0].sum(axis=0)
        highest[index] += change.max(axis=1).clip(0).sum(axis=0)
        flat = change.reshape(-1, len(index) * stages)
        variable, entry = np.nonzero(np.abs(flat) > 1e-13)
        rows = (stages * index[:, None] + np.arange(stages)).ravel()[entry]
        blocks.append(sp.csc_array((flat[variable, entry], (rows, variable)), shape=(room.size, len(flat))))
        costs.append((given.costs[:, 1:] - given.costs[:, :1]).ravel())
    hard = np.isinf(soft)[:, None]
    tight, cost = np.flatnonzero(highest > room), np.concatenate(costs)
    most = np.where(hard, np.maximum(-room, 0), np.inf).ravel()[tight]
    penalty = (np.where(hard, _EXCESS * price[:, None] * urgency(stages), soft[:, None]) * size[:, None]).ravel()[tight]
    groups = len(cost) // others
    convexity = sp.kron(sp.eye_array(groups), np.ones((1, others)))
    A = sp.block_array([[groups * sp.hstack(blocks, "csr")[tight], -sp.eye_array(len(tight))], [convexity, None]])
    result = linprog(
        np.r_[cost, penalty / groups] * groups / (price * size).max(),
        A,
        np.r_[groups * room.ravel()[tight], np.ones(groups)],
        bounds=np.c_[np.zeros(A.shape[1]), np.r_[np.ones(len(cost)), groups * most]],
        method="highs-ds",
        options=_OPTIONS,
    )
    if not result.success:
        return only(columns, 0)
    weights = result.x[: len(cost)].clip(0).reshape(groups, others)
    weights = np.c_[np.maximum(1 - weights.sum(axis=1), 0), weights]
    ends = np.cumsum([len(given.costs) for given in columns])
    return tuple(np.split(weights / weights.sum(axis=1, keepdims=True), ends[:-1]))
