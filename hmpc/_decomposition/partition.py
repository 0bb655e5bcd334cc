"""Partitions of the places into zones and of the stages into time blocks. There is one agent per zone and block."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymetis
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.errors import InputError
from hmpc._base.records import record
from hmpc._base.settings import MAX_AGENTS
from hmpc._problem.problem import Labels, Problem

_METIS_TRIALS = 8
_STIFF = 5.0


@record("Partition")
@dataclass(frozen=True, eq=False)
class Partition:
    """The zone of each place and the block of each stage. Agents are numbered from 0, zone by zone in each block."""

    zone: Ints
    block: Ints

    @property
    def zones(self) -> int:
        return int(self.zone.max()) + 1

    @property
    def blocks(self) -> int:
        return int(self.block.max()) + 1

    @property
    def agents(self) -> int:
        return self.zones * self.blocks

    def owners(self, labels: Labels) -> Ints:
        return self.block[labels.stage] * self.zones + self.zone[labels.place]


def partition(problem: Problem, zones: int | str | Sequence[int], blocks: int) -> Partition:
    """Cut the horizon into equal blocks, and the places into a number of zones, into their areas, or as listed."""
    stage = np.cumsum(np.bincount(problem.variables.stage) > 0).clip(1) - 1  # of each step; a long one has several
    if blocks > (stages := int(stage[-1]) + 1):
        raise InputError(f"blocks = {blocks} is more than the horizon's {stages} stages. Use fewer blocks.")
    if isinstance(zones, int):
        if zones > problem.places:
            raise InputError(f"zones = {zones} is more than the plant's {problem.places} place(s). Use fewer zones.")
        zone = _cut(problem, zones)
    elif isinstance(zones, str):
        if problem.areas is None:
            raise InputError('zones = "area" needs a plant that has areas. Give a number of zones instead.')
        zone = problem.areas
    else:
        zone = np.asarray(zones)
        if len(zone) != problem.places:
            raise InputError(f"zones lists {len(zone)} places, but the plant has {problem.places}. List one zone each.")
    names, zone = np.unique(zone, return_inverse=True)
    if len(names) * blocks > MAX_AGENTS:
        raise InputError(
            f"{len(names):,} zone(s) times {blocks:,} block(s) is more than {MAX_AGENTS:,} agents. Use fewer."
        )
    return Partition(zone, stage * blocks // stages)


def place_graph(problem: Problem) -> Sparse:
    """The symmetric adjacency of places that share a row or a term of the cost.

    An edge weighs 1, or more if its coefficient is far above 1: a link through a near short circuit converges badly.
    """
    A, P = problem.A.tocoo(), problem.P.tocoo()
    place, places = problem.variables.place, problem.places
    source, target = np.r_[problem.rows.place[A.row], place[P.row]], place[np.r_[A.col, P.col]]
    apart = source != target
    edges, edge = np.unique(source[apart] * places + target[apart], return_inverse=True)
    weight = np.ones(len(edges), dtype=np.int64)
    np.maximum.at(
        weight, edge, np.minimum(np.abs(np.r_[A.data, np.zeros(P.nnz)][apart]) / _STIFF, 100).astype(np.int64)
    )
    graph = sp.csr_array((weight, np.divmod(edges, places)), shape=(places, places))
    return sp.csr_array(graph.maximum(graph.T))


def _cut(problem: Problem, zones: int) -> Ints:
    if problem.positions is not None and (tiles := _tiles(problem.positions, zones)) is not None:
        return tiles
    return cut_graph(place_graph(problem), zones) if zones > 1 else np.zeros(problem.places, dtype=np.int64)


def _tiles(positions: Floats, zones: int) -> Ints | None:
    """Equal rectangles on a mesh, if `zones` has two factors that make them near square."""
    rows = max(count for count in range(1, math.isqrt(zones) + 1) if zones % count == 0)
    if positions.shape[1] != 2 or zones > 4 * rows**2:
        return None
    tile = np.zeros(len(positions), dtype=np.int64)
    for coordinate, count in zip(positions.T, (rows, zones // rows), strict=True):
        distinct, rank = np.unique(coordinate, return_inverse=True)
        tile = tile * count + rank * count // len(distinct)
    return tile if len(np.unique(tile)) == zones else None


def cut_graph(graph: Sparse, zones: int) -> Ints:
    """Parts of similar size with few edges between them, by METIS."""
    if zones == 1:
        return np.zeros(graph.shape[0], dtype=np.int64)
    connected = connected_components(graph, directed=False)[0] == 1
    options = pymetis.Options(seed=0, ncuts=_METIS_TRIALS, ufactor=200, contig=int(connected))
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    zone = np.array(
        pymetis.part_graph(zones, adjacency, eweights=graph.data, recursive=False, options=options).vertex_part,
        dtype=np.int64,
    )
    return fill_empty(zone, zones)


def fill_empty(zone: Ints, zones: int) -> Ints:
    """On a small graph METIS leaves parts empty. Each takes half of the largest, in place."""
    for empty in np.setdiff1d(np.arange(zones), zone):
        largest = np.flatnonzero(zone == np.bincount(zone).argmax())
        zone[largest[len(largest) // 2 :]] = empty
    return zone
