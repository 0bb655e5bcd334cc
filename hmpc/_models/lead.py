"""Predicts the state for the moment at which a late action takes effect. Each zone does so for itself."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Ints, Sparse
from hmpc._base.checks import dense
from hmpc._base.state_space import sampled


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
        own, part = np.flatnonzero(zone == number), share[number]
        if not len(own):
            continue
        if rate is not None:
            block, identity = dense(rate[own][:, own]), np.eye(len(own))
            partly, wholly = (sampled(block, identity, time)[1] for time in (part, 1.0))
            moved[own] = partly @ np.linalg.lstsq(wholly, change[own])[0]
            continue
        blend = (1 - part) * sp.csc_array(A[own][:, own]) + part * sp.eye_array(len(own), format="csc")
        try:
            moved[own] = part * splu(blend).solve(change[own])
        except RuntimeError:  # the late input cannot reach some mode at all
            moved[own] = part * change[own]
    return moved


def within_zones(matrix: Floats | Sparse, row_zone: Ints, column_zone: Ints) -> Sparse:
    """The entries that one zone has to itself."""
    entries = sp.coo_array(matrix)
    own = row_zone[entries.row] == column_zone[entries.col]
    return sp.csr_array((entries.data[own], (entries.row[own], entries.col[own])), shape=entries.shape)
