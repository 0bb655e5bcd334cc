"""Tells when two problems are alike enough for what was made for one to serve the other."""

import hashlib

import numpy as np

from hmpc._base.arrays import Sparse
from hmpc._decomposition.partition import Partition
from hmpc._problem.problem import Problem


def same_model(first: Problem, second: Problem) -> bool:
    """Whether they differ in nothing but their vectors and their units."""
    labels = zip(_labels(first), _labels(second), strict=True)
    return (
        _same(first.P, second.P)
        and _same(first.A, second.A)
        and first.limited == second.limited
        and all(old is new or np.array_equal(old, new) for old, new in labels)
    )


def same_units(first: Problem, second: Problem) -> bool:
    pairs = (
        (first.variables.unit, second.variables.unit),
        (first.rows.unit, second.rows.unit),
        (first.origin, second.origin),
    )
    same = (old is new or (old is not None and new is not None and np.array_equal(old, new)) for old, new in pairs)
    return first.cost_unit == second.cost_unit and all(same)


def model_digest(problem: Problem) -> str:
    """Equal for problems of the `same_model`, so that a file can say which it was saved with."""
    digest = hashlib.sha256(str(problem.limited).encode())
    for matrix in (problem.P, problem.A):
        entries = matrix.tocsr() if matrix.format == "csr" and matrix.has_canonical_format else _canonical(matrix)
        for array, kind in ((entries.indptr, "<i8"), (entries.indices, "<i8"), (entries.data, "<f8")):
            digest.update(array.astype(kind).tobytes())
    for labels in _labels(problem):
        digest.update(str(labels.tolist()).encode() if labels.dtype == object else labels.tobytes())
    return digest.hexdigest()


def signature(problem: Problem, scheme: str, partition: Partition) -> str:
    """Equal for teams that can take over each other's memories. Saved controllers hold it, so it must not change."""
    P, A = problem.P.tocoo(), problem.A.tocoo()
    digest = hashlib.sha256(f"{scheme} {problem.limited} {problem.cost_unit:.9g}".encode())
    for index in (P.row, P.col, A.row, A.col, partition.zone, partition.block):
        digest.update(index.astype("<i8").tobytes())
    return digest.hexdigest()


def _labels(problem: Problem) -> list[np.ndarray]:
    return [
        problem.variables.place,
        problem.variables.stage,
        problem.rows.place,
        np.asarray(() if problem.areas is None else problem.areas),
    ]


def _canonical(matrix: Sparse) -> Sparse:
    copy = matrix.tocsr(copy=True)
    copy.sum_duplicates()
    return copy


def _same(first: Sparse, second: Sparse) -> bool:
    return first is second or (first.shape == second.shape and (first != second).nnz == 0)
