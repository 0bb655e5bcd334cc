"""Bids: the few ways in which a zone offers to change its plan, however many devices it has."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._decomposition.interpolation import indicator
from hmpc._problem.problem import Problem

_RUNGS = np.array([-0.03, 0.003, 0.03, 0.1, 0.3, 3.0, np.inf])  # how far a nodal price moves, in typical prices
_TRACE, _REACH = 1e-6, 100.0  # units: less room than the first is none, and no device moves by more than the second
_STORES = 4  # groups, at most
_ALIKE = 0.05  # stores whose plans and prices differ by less stay together


class Bids(NamedTuple):
    """A set of bids. Each column of `T` is one way to move the variables, by an amount between `least` and `most`."""

    T: Sparse
    least: Floats
    most: Floats
    leader: Ints  # a variable of the same kind and stage

    @staticmethod
    def joined(*parts: "Bids") -> "Bids":
        columns, *others = zip(*parts, strict=True)
        return Bids(sp.hstack(columns, format="csr"), *map(np.concatenate, others))


def room(change: Problem) -> Floats:
    """How far each variable can go up, and how far down."""
    distance = np.minimum([change.ub, -change.lb], _REACH)
    return np.where(distance > _TRACE, distance, 0.0)


def alone(change: Problem, variables: Ints) -> Bids:
    """A bid for each of the variables."""
    shape = len(change.q), len(variables)
    T = sp.csr_array((np.ones(len(variables)), (variables, np.arange(len(variables)))), shape=shape)
    return Bids(T, change.lb[variables], change.ub[variables], variables)


def marginal(change: Problem, devices: Ints, slope: Floats, counts: Ints) -> Bools:
    """Which of the devices are the first to move, with so many at each stage. `slope` is cost less nodal price."""
    loss = np.where(room(change)[:, devices] > 0, [slope[devices], -slope[devices]], np.inf).min(axis=0)
    stage = change.variables.stage[devices]
    order = np.lexsort((loss, stage))
    rank = np.empty(len(devices), dtype=np.int64)
    rank[order] = np.arange(len(devices)) - np.searchsorted(stage[order], stage[order])
    return np.asarray((rank < counts[stage]) & (loss < np.inf))


def ladder(change: Problem, devices: Ints, slope: Floats, rooms: Floats) -> Bids:
    """A merit order for each stage, kind and direction: what the devices would do at each price."""
    curvature, labels = np.maximum(change.P.diagonal()[devices], 1e-12), change.variables
    signs = np.array([1.0, -1.0])[:, None]
    moved = np.clip((_RUNGS[:, None, None] - signs * slope[devices]) / curvature, 0, rooms[:, devices])
    amounts = np.diff(moved, axis=0, prepend=0.0)
    rung, side, member = np.nonzero(amounts > _TRACE)
    amount, variable = amounts[rung, side, member], devices[member]
    members = indicator(distinct(labels.stage[variable], labels.kind[variable], side, rung))
    bid, total = members.indices, members.T @ amount
    T = sp.csr_array((signs[side, 0] * amount / total[bid], (variable, bid)), shape=(len(change.q), len(total)))
    return Bids(T, np.zeros(len(total)), total, variable[np.unique(bid, return_index=True)[1]])


def within_slack(change: Problem, rows: Ints) -> Floats:
    """The room that keeps these inequalities whatever else moves, as their variables divide the slack."""
    rooms, A = room(change), change.A[rows].tocoo()
    free = rooms.copy()
    for sign, slack in ((1, change.upper[rows]), (-1, -change.lower[rows])):
        side = (sign * A.data < 0).astype(np.int64)  # the direction that uses it up
        movers = np.bincount(A.row, free[side, A.col] > 0, len(rows))
        np.minimum.at(rooms, (side, A.col), (np.maximum(slack, 0) / np.maximum(movers, 1))[A.row] / np.abs(A.data))
    return rooms


def grouped(change: Problem, variables: Ints, store: Ints, price: Floats) -> tuple[Ints, Floats]:
    """The group of each store, and its share of what that group does. `store` is given for each of the variables."""
    width = change.ub[variables] - change.lb[variables]
    bounded = (width > _TRACE) & (width < np.inf)
    size = np.bincount(store, np.where(bounded, width, 0.0)) + _TRACE
    group = np.zeros(len(size), dtype=np.int64)
    if len(size) > 1:
        from scipy.cluster.hierarchy import fcluster, linkage

        column = distinct(change.variables.kind[variables], change.variables.stage[variables])
        traits = np.zeros((len(size), 2, column.max() + 1))
        traits[store, 0, column] = np.divide(change.ub[variables], width, out=np.zeros(len(width)), where=bounded)
        traits[store, 1, column] = np.arcsinh(price[variables])
        tree = linkage(traits.reshape(len(size), -1), "ward")
        group = fcluster(tree, max([_ALIKE, *tree[-_STORES:, 2][: len(size) > _STORES]]), "distance") - 1
    return group, size / np.bincount(group, size)[group]


def in_step(members: Sparse, share: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """The limits of each group that keep all its members within theirs, if each does its share."""
    low, high = np.full(members.shape[1], -np.inf), np.full(members.shape[1], np.inf)
    np.maximum.at(low, members.indices, np.minimum(least, 0) / share)
    np.minimum.at(high, members.indices, np.maximum(most, 0) / share)
    return low, high


def distinct(*columns: Ints | Bools) -> Ints:
    """One number, from 0, for each distinct combination."""
    key = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        key = key * (column.max(initial=0) + 2) + column + 1
    return np.asarray(np.unique(key, return_inverse=True)[1], dtype=np.int64)
