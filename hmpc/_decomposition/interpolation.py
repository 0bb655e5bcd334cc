"""The built-in operators T and U, which interpolate from coarse stages and coarse places."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._decomposition.partition import cut_graph, place_graph
from hmpc._problem.indexing import entry_rows
from hmpc._problem.problem import Labels, Problem

_FIELD = 0.9  # a quantity is a field, which can be interpolated in space, if this share of the places has it


def time_cells(block: Ints, width: int, graded: bool) -> Ints:
    """The cell of each stage. No cell spans two blocks. If `graded`, cells start at one stage and double to `width`."""
    stage = np.arange(len(block))
    within = stage - np.searchsorted(block, block)
    return np.cumsum((within % width == 0) | (graded & (stage < width) & (stage & (stage - 1) == 0))) - 1


def in_time(cell: Ints, linear: bool) -> Sparse:
    """Stages by cells. Linear interpolation runs between the last stages of the cells."""
    if not linear:
        return indicator(cell)
    nodes = np.flatnonzero(np.diff(cell, append=cell[-1] + 1))
    return _hats(np.maximum(np.arange(len(cell)), nodes[0]), nodes)


def in_space(problem: Problem, width: int, linear: bool) -> Sparse:
    """Places by coarse places, each of which stands for `width` places in every direction of a plane."""
    if problem.positions is None:
        graph = place_graph(problem)
        weights = indicator(cut_graph(graph, -(-problem.places // width**2)))
        if linear:  # one step of averaging over neighbours turns steps into slopes
            spread = graph + sp.diags_array(np.maximum(graph.sum(axis=1), 1.0))
            weights = sp.diags_array(1 / spread.sum(axis=1)) @ spread @ weights
        return sp.csr_array(weights)
    weights = sp.csr_array(np.ones((problem.places, 1)))
    for coordinate in problem.positions.T:
        distinct, rank = np.unique(coordinate, return_inverse=True)
        nodes = distinct[min(width // 2, len(distinct) - 1) :: width]
        weights = _row_products(weights, _hats(coordinate, nodes) if linear else indicator(rank // width))
    return weights


def operators(problem: Problem, stages: Sparse | None, places: Sparse | None) -> tuple[Sparse, Sparse]:
    """T and U from the weights of coarse stages and of coarse places. None leaves that direction as it is."""
    stages = sp.eye_array(problem.stages, format="csr") if stages is None else stages
    return _operator(problem.variables, stages, places), _operator(problem.rows, stages, places)


def indicator(group: Ints) -> Sparse:
    """The matrix with one column per distinct group, holding ones for its members."""
    column, count = _renumbered(group)
    return sp.csr_array((np.ones(len(group)), column, np.arange(len(group) + 1)), shape=(len(group), count))


def _renumbered(key: Ints) -> tuple[Ints, int]:
    """The rank of each key among the distinct ones, and how many those are. Keys that lie close need no sorting."""
    if key.max(initial=0) > 8 * len(key):
        names, rank = np.unique(key, return_inverse=True)
        return rank, len(names)
    present = np.bincount(key) > 0
    return (np.cumsum(present) - 1)[key], int(present.sum())


def _operator(labels: Labels, stages: Sparse, places: Sparse | None) -> Sparse:
    if not len(labels):
        return sp.csr_array((0, 0))
    track, count = _renumbered(labels.track)
    tracks = sp.eye_array(count, format="csr")
    if places is not None:
        kind, place = np.empty((2, count), dtype=np.int64)
        kind[track], place[track] = labels.kind, labels.place
        site = _renumbered(kind * places.shape[0] + place)[0]
        doubled = np.bincount(kind, np.bincount(site)[site] > 1) > 0
        field = (~doubled & (np.bincount(kind) >= _FIELD * places.shape[0]))[kind]
        tracks = _row_products(indicator(kind), places[place])
        if not field.all():
            tracks = sp.hstack([sp.diags_array(1.0 * field) @ tracks, sp.diags_array(1.0 - field)], format="csr")
            tracks.eliminate_zeros()
    return _row_products(stages[labels.stage], tracks[track])


def _row_products(left: Sparse, right: Sparse) -> Sparse:
    """The Kronecker product of each pair of rows, without the columns that stay empty."""
    left, right = sp.csr_array(left), sp.csr_array(right)
    row = entry_rows(left)
    product = right[row]
    lengths = np.diff(product.indptr)
    column, count = _renumbered(np.repeat(left.indices.astype(np.int64) * right.shape[1], lengths) + product.indices)
    values = np.repeat(left.data, lengths) * product.data
    return sp.csr_array((values, column, product.indptr[left.indptr]), shape=(left.shape[0], count))


def _hats(points: Floats | Ints, nodes: Floats | Ints) -> Sparse:
    """Linear interpolation from `nodes`, continued in a straight line beyond the outer ones."""
    if len(nodes) == 1:
        return sp.csr_array(np.ones((len(points), 1)))
    left = np.clip(np.searchsorted(nodes, points, side="right") - 1, 0, len(nodes) - 2)
    share = (points - nodes[left]) / (nodes[left + 1] - nodes[left])
    where = np.tile(np.arange(len(points)), 2), np.r_[left, left + 1]
    weights = sp.csr_array((np.r_[1 - share, share], where), shape=(len(points), len(nodes)))
    weights.eliminate_zeros()
    return weights
