"""Delay compensation: each zone's prediction of its state for the moment at which a late action takes effect."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.checks import dense
from hmpc._base.state_space import sampled
from hmpc._problem.sparsity import nonzeros


class Lead(NamedTuple):
    """How far ahead of its measurement each zone plans."""

    held: Floats  # the input that is in force until then
    zone: Ints  # of each place
    share: Floats  # of a step, for each zone


def advance(A: Floats | Sparse, rate: Floats | Sparse | None, change: Floats, zone: Ints, share: Floats) -> Floats:
    """How far the state moves in each zone's `share` of a step, if a whole step would move it by `change`.

    `rate` is the logarithm of `A`, if the model was sampled from a continuous one. Otherwise the plant is taken to get
    the mean of its inputs, and the result is the state from which the model is exact for that.
    """
    moved = np.zeros(len(change))
    for number in np.flatnonzero(share):
        states, part = np.flatnonzero(zone == number), share[number]
        if not len(states):
            continue
        if rate is not None:
            block, identity = dense(rate[states][:, states]), np.eye(len(states))
            partly, wholly = (sampled(block, identity, time)[1] for time in (part, 1.0))
            moved[states] = partly @ np.linalg.lstsq(wholly, change[states])[0]
            continue
        blend = (1 - part) * sp.csc_array(A[states][:, states]) + part * sp.eye_array(len(states), format="csc")
        try:
            moved[states] = part * splu(blend).solve(change[states])
        except RuntimeError:  # the late input cannot reach some mode at all
            moved[states] = part * change[states]
    return moved


def within_zones(matrix: Floats | Sparse, row_zone: Ints, column_zone: Ints) -> Sparse:
    """The entries that one zone has to itself."""
    rows, columns, values = nonzeros(matrix)
    inside = row_zone[rows] == column_zone[columns]
    return sp.csr_array((values[inside], (rows[inside], columns[inside])), shape=matrix.shape)
