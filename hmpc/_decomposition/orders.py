"""The orders in which agents update within a sweep. Agents that are no neighbours never wait for each other."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from hmpc._base.arrays import Floats, Ints
from hmpc._base.errors import InputError
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Problem, Vectors

Order: TypeAlias = list[list[int]]  # each agent's rank in a sweep; sweeps take these lists in turn, then the last two
Precedence: TypeAlias = list[frozenset[int]]  # an agent's part of an order: the neighbours that go before it
Entry = TypeVar("Entry")
RICCATI_SWEEPS = 12  # that go backward and forward. After them the order is fixed, as the proof of convergence needs


def in_sweep(order: Sequence[Entry], number: int) -> Entry:
    """The entry of an order, or of a precedence, for the sweep after so many."""
    beyond = number - len(order) + 1
    return order[number if beyond <= 0 else -1 - beyond % min(len(order), 2)]


def _colours(decomposition: Decomposition) -> Ints:
    """A greedy colouring, breadth first, which needs only two colours wherever two suffice."""
    colour = np.full(len(decomposition.shares), -1)
    for root in range(len(colour)):
        queue = [root]
        for agent in queue:
            if colour[agent] < 0:
                neighbours = list(decomposition.shares[agent].links)
                colour[agent] = min(set(range(len(neighbours) + 1)) - set(colour[neighbours]))
                queue += neighbours
    return np.argsort(colour, kind="stable")


def _spiral(decomposition: Decomposition, positions: Floats | None) -> Ints:
    """From the first agent along the rim and inward. Without a mesh, the agents form a grid of blocks by zones."""
    partition = decomposition.partition
    block, zone = np.divmod(np.arange(partition.agents), partition.zones)
    if positions is None or positions.shape[1] != 2:
        layer, centres = np.zeros_like(block), np.array([block, zone])
    else:
        counts = np.bincount(partition.zone)
        layer, centres = block, np.array([(np.bincount(partition.zone, axis) / counts)[zone] for axis in positions.T])
    row, column = (np.unique(axis.round(6), return_inverse=True)[1] for axis in centres)
    distances = np.array([row, column.max() - column, row.max() - row, column])  # to the four sides, clockwise
    side = distances.argmin(axis=0)
    return np.lexsort((np.choose(side, [column, row, -column, -row]), side, distances.min(axis=0), layer))


def _by_disturbance(vectors: Sequence[Problem | Vectors]) -> Ints:
    """The agent with the largest right-hand sides first."""
    return np.argsort([-np.linalg.norm(local.lower[local.lower == local.upper]) for local in vectors], kind="stable")


def make_order(
    name: str | Sequence[int],
    decomposition: Decomposition,
    vectors: Sequence[Problem | Vectors],
    positions: Floats | None,
) -> Order | None:
    """A named order, or the one in which the agents are listed. None stands for asynchronous updates.

    `vectors` are those of each subproblem, and `positions` the coordinates of the places on a mesh.
    """
    ascending = np.arange(len(decomposition.shares))
    if name == "async":
        return None
    if name == "parallel":
        return [[0] * len(ascending)]
    if not isinstance(name, str):
        if sorted(name) != ascending.tolist():
            raise InputError(f"order must list each of the agents 0 to {len(ascending) - 1} once.")
        return [np.argsort(name).tolist()]
    sequences = {
        "lexicographic": lambda: [ascending],
        "reverse": lambda: [ascending[::-1]],
        "forward_backward": lambda: [ascending, ascending[::-1]],
        "riccati": lambda: [ascending[::-1], ascending] * (RICCATI_SWEEPS // 2) + [ascending],
        "red_black": lambda: [_colours(decomposition)],
        "spiral": lambda: [_spiral(decomposition, positions)],
        "by_disturbance": lambda: [_by_disturbance(vectors)],
    }
    return [np.argsort(sequence).tolist() for sequence in sequences[name]()]


def cycle_of(order: Order) -> Order:
    """The sweeps that an order repeats in the long run."""
    return order[-1:] if len(order) > 2 and order[-2] == order[-1] else order[-2:]


def precedence(order: Order | None, share: Share) -> Precedence | None:
    if order is None:
        return None
    return [frozenset(other for other in share.links if rank[other] < rank[share.agent]) for rank in order]


def spanning_tree(decomposition: Decomposition) -> list[list[int]]:
    """Each agent's neighbours in a breadth-first tree of the links. Agents that no links join are in separate trees."""
    tree: list[list[int]] = [[] for _ in decomposition.shares]
    reached = set()
    for root in range(len(tree)):
        queue = [] if root in reached else [root]
        reached.add(root)
        for agent in queue:
            for other in decomposition.shares[agent].links:
                if other not in reached:
                    reached.add(other)
                    queue.append(other)
                    tree[agent].append(other)
                    tree[other].append(agent)
    return tree
