"""The pool in which a supervisor gathers its children's plans."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._sharing.messages import Columns


class ColumnPool:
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
    usage, costs = np.concatenate([given.usage for given in same]), np.concatenate([given.costs for given in same])
    if len(costs) > groups:
        usage, costs = (np.array([part[k::groups].sum(axis=0) for k in range(groups)]) for part in (usage, costs))
    return Columns(same[0].rows, usage, costs)


def usage_of(columns: Sequence[Columns], weights: Sequence[Floats]) -> dict[str, Floats]:
    """What a mixture uses of each row."""
    total: dict[str, Floats] = {}
    for given, weight in zip(columns, weights, strict=True):
        for row, usage in zip(given.rows, np.einsum("gp,gprs->rs", weight, given.usage), strict=True):
            total[row] = total.get(row, 0.0) + usage
    return total
