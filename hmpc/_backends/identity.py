"""Tests of whether what was set up for one problem serves another. Their matrices must be in canonical form."""

import hashlib

import numpy as np

from hmpc._decomposition.partition import Partition
from hmpc._problem.problem import Problem
from hmpc._problem.sparsity import same_pattern


def same_structure(first: Problem, second: Problem) -> bool:
    """Whether they differ in nothing but their vectors, their units and the values in their matrices."""
    labels = zip(_labels(first), _labels(second), strict=True)
    return (
        same_pattern(first.P, second.P)
        and same_pattern(first.A, second.A)
        and first.limited == second.limited
        and all(old is new or np.array_equal(old, new) for old, new in labels)
    )


def same_values(first: Problem, second: Problem) -> bool:
    """Whether two problems of the same structure have the same matrices."""
    return all(
        old is new or np.array_equal(old.data, new.data) for old, new in ((first.P, second.P), (first.A, second.A))
    )


def digest(problem: Problem) -> str:
    """A digest of the structure and the matrices, so that a file can say which problem it was saved with."""
    result = hashlib.sha256(str(problem.limited).encode())
    for matrix in (problem.P, problem.A):
        for array, kind in ((matrix.indptr, "<i8"), (matrix.indices, "<i8"), (matrix.data, "<f8")):
            result.update(array.astype(kind).tobytes())
    for labels in _labels(problem):
        result.update(str(labels.tolist()).encode() if labels.dtype == object else labels.tobytes())
    return result.hexdigest()


def signature(problem: Problem, scheme: str, partition: Partition) -> str:
    """A digest that is equal for nodes which can share their memories. Files hold it, so it must not change."""
    P, A = problem.P.tocoo(), problem.A.tocoo()
    result = hashlib.sha256(f"{scheme} {problem.limited} {problem.cost_unit:.9g}".encode())
    for index in (P.row, P.col, A.row, A.col, partition.zone, partition.block):
        result.update(index.astype("<i8").tobytes())
    return result.hexdigest()


def _labels(problem: Problem) -> list[np.ndarray]:
    areas = np.asarray(() if problem.areas is None else problem.areas)
    return [problem.variables.place, problem.variables.stage, problem.rows.place, areas]
