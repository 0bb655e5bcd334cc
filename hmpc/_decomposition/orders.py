"""The orders in which agents take their turns. Agents that are no neighbours never wait for each other."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from hmpc._base.arrays import Ints
from hmpc._base.errors import InputError
from hmpc._decomposition.decomposition import Decomposition
from hmpc._decomposition.share import Share
from hmpc._problem.problem import Problem

Order: TypeAlias = list[list[int]]  # each agent's rank in a sweep; sweeps take these lists in turn, then the last two
Precedence: TypeAlias = list[frozenset[int]]  # an agent's part of an order: the neighbours that go before it
Entry = TypeVar("Entry")
RICCATI_SWEEPS = 12  # that go backward and forward. After them the order is fixed, as the proof of convergence needs


def in_sweep(order: Sequence[Entry], number: int) -> Entry:
    """The entry of an order, or of a precedence, for the sweep after so many."""
    beyond = number - len(order) + 1
    return order[number if beyond <= 0 else -1 - beyond % min(len(order), 2)]


def _colours(decomposition: Decomposition, problem: Problem) -> Ints:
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


def _spiral(decomposition: Decomposition, problem: Problem) -> Ints:
    """From the first agent along the rim and inward. Without a mesh, the agents form a grid of blocks by zones."""
    partition = decomposition.partition
    block, zone = np.divmod(np.arange(partition.agents), partition.zones)
    if problem.positions is None or problem.positions.shape[1] != 2:
        layer, centres = np.zeros_like(block), np.array([block, zone])
    else:
        counts = np.bincount(partition.zone)
        layer, centres = (
            block,
            np.array([(np.bincount(partition.zone, axis) / counts)[zone] for axis in problem.positions.T]),
        )
    row, column = (np.unique(axis.round(6), return_inverse=True)[1] for axis in centres)
    distances = np.array([row, column.max() - column, row.max() - row, column])  # to the four sides, clockwise
    side = distances.argmin(axis=0)
    return np.lexsort((np.choose(side, [column, row, -column, -row]), side, distances.min(axis=0), layer))


def _by_disturbance(decomposition: Decomposition, problem: Problem) -> Ints:
    """The agent with the largest right-hand sides first."""
    load = np.where(problem.lower == problem.upper, problem.lower, 0.0)
    return np.argsort([-np.linalg.norm(load[share.rows]) for share in decomposition.shares], kind="stable")


def _lexicographic(decomposition: Decomposition, problem: Problem) -> Ints:
    return np.arange(len(decomposition.shares))


def _reverse(decomposition: Decomposition, problem: Problem) -> Ints:
    return np.arange(len(decomposition.shares))[::-1]


_SEQUENCES: dict[str, tuple[Callable[[Decomposition, Problem], Ints], ...]] = {
    "lexicographic": (_lexicographic,),
    "reverse": (_reverse,),
    "forward_backward": (_lexicographic, _reverse),
    "riccati": (_reverse, _lexicographic) * (RICCATI_SWEEPS // 2) + (_lexicographic,),
    "red_black": (_colours,),
    "spiral": (_spiral,),
    "by_disturbance": (_by_disturbance,),
}


def make_order(name: str | Sequence[int], decomposition: Decomposition, problem: Problem) -> Order | None:
    """A named order, or the one in which the agents are listed. None stands for free running."""
    if name == "async":
        return None
    if name == "parallel":
        return [[0] * len(decomposition.shares)]
    if isinstance(name, str):
        return [np.argsort(sequence(decomposition, problem)).tolist() for sequence in _SEQUENCES[name]]
    if sorted(name) != list(range(len(decomposition.shares))):
        raise InputError(f"order must list each of the agents 0 to {len(decomposition.shares) - 1} once.")
    return [np.argsort(name).tolist()]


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
