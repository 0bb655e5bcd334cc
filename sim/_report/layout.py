"""Positions for the buses of a network, of which a case file has none."""

import numpy as np
from scipy.sparse import coo_matrix, csgraph, csr_matrix
from scipy.spatial.distance import cdist

from hmpc._base.arrays import Floats, Ints

_PIVOTS = 40
_REFINED = 600  # buses up to which all distances are fitted
_ASPECT = 1.6


def positions(buses: int, lines: Ints) -> Floats:
    """A row of x and y for each bus, such that a line is about 1 long. Islands stand in rows, the largest first."""
    graph = coo_matrix((np.ones(len(lines)), tuple(lines.T)), (buses, buses)).tocsr()
    island = csgraph.connected_components(graph, directed=False)[1]
    members = np.split(np.argsort(island, kind="stable"), np.cumsum(np.bincount(island))[:-1])
    shapes = [(indices, _island(graph[indices][:, indices])) for indices in sorted(members, key=len, reverse=True)]
    sizes = np.array([shape.max(axis=0) + 1.5 for _, shape in shapes])
    width = max(sizes[:, 0].max(), np.sqrt(_ASPECT * sizes.prod(axis=1).sum()))
    points, x, y, top = np.zeros((buses, 2)), 0.0, 0.0, 0.0
    for (indices, shape), size in zip(shapes, sizes, strict=True):
        if x + size[0] > 1.2 * width:
            x, y = 0.0, top
        points[indices], x, top = shape + np.array([x, y]), x + size[0], max(top, y + size[1])
    return points


def _island(graph: csr_matrix) -> Floats:
    """Classical scaling of the hops to a few far-apart buses, then stress majorization where it is affordable."""
    buses = graph.shape[0]
    if buses < 3:
        return np.c_[np.arange(buses), np.zeros(buses)]
    hops = [csgraph.dijkstra(graph, directed=False, unweighted=True, indices=0)]
    while len(hops) < min(buses, _PIVOTS):
        hops.append(csgraph.dijkstra(graph, directed=False, unweighted=True, indices=np.min(hops, axis=0).argmax()))
    squares = np.square(hops).T
    vectors, values, _ = np.linalg.svd(squares - squares.mean(0) - squares.mean(1)[:, None] + squares.mean(), False)
    points = vectors[:, :2] * np.sqrt(values[:2])
    points *= np.max(hops) / np.ptp(points[:, 0])
    points += np.random.default_rng(0).normal(0, 0.15, points.shape)  # parts the buses that have equal distances
    if buses <= _REFINED:
        wanted = csgraph.dijkstra(graph, directed=False, unweighted=True)
        inverse = np.divide(1, wanted, out=np.zeros_like(wanted), where=wanted > 0)
        solve = np.linalg.inv(csgraph.laplacian(inverse**2) + 1 / buses)
        for _ in range(60):
            pull = inverse / np.maximum(cdist(points, points), 1e-9)
            points = solve @ (pull.sum(axis=1)[:, None] * points - pull @ points)
        points = points @ np.linalg.svd(points, full_matrices=False)[2].T  # the long side lies across
    return np.asarray(points - points.min(axis=0))
