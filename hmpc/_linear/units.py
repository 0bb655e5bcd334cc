"""Typical sizes of states and inputs. They follow any change of units, so the scaled problem stays the same."""

import numpy as np
import scipy.sparse as sp

from hmpc._base.arrays import Floats, Sparse
from hmpc._base.errors import InputError

_MOST = 1e100
_LEAST = 1e-6  # of the tightest limit; smaller units would put the limits out of a solver's range


def proportions(dynamics: Sparse, weights: Floats, widths: Floats) -> Floats:
    """Sizes of the states and then the inputs that cost about the same, directly or through what they drive.

    `dynamics` is `[A B]`, `weights` the diagonal of the cost, and `widths` the size of the limits or else inf.
    """
    entries = sp.coo_array(dynamics)
    apart = entries.row != entries.col
    driven, driver, gain = entries.row[apart], entries.col[apart], np.abs(entries.data[apart])
    with np.errstate(divide="ignore"):
        size = 1 / np.sqrt(weights)

    def backward() -> Floats:
        result = np.full(len(size), np.inf)
        np.minimum.at(result, driver, size[driven] / gain)
        return result

    def forward() -> Floats:
        result = np.zeros(len(size))
        np.maximum.at(result, driven, np.where(np.isfinite(size[driver]), size[driver] * gain, 0))
        return np.where(result > 0, result, np.inf)

    size = np.minimum(size, backward())
    for seeds in (size, widths, np.ones(len(size))):
        size = np.where(np.isfinite(size), size, seeds)
        while (unknown := np.isinf(size)).any():
            found = backward()
            if np.isinf(found[unknown]).all():
                found = forward()
            if np.isinf(found[unknown]).all():
                break
            size = np.where(unknown, found, size)
    return np.asarray(size)


def widths(lower: Floats, upper: Floats) -> Floats:
    """How large each item can get within its limits, which have a row per stage. One that is held at 0 has inf."""
    largest = np.maximum(np.abs(lower), np.abs(upper)).max(axis=0)
    return np.where(largest > 0, largest, np.inf)


def tightest(proportion: Floats, lower: Floats, upper: Floats) -> float:
    """The least multiple of the proportions at which an item fills its limits, or 0 if there are none."""
    limits = np.abs(np.concatenate([lower, upper]))
    largest = np.where(np.isfinite(limits), limits, 0).max(axis=0) / proportion
    return float(largest[largest > 0].min()) if largest.any() else 0.0


def usable(level: float, tightest: float) -> float:
    """The multiple of the proportions to take as units, when this step's numbers reach `level` times them."""
    if level > _MOST:
        raise InputError("x, forecast or a reference is too large to square. Look for a loop that has run away.")
    return max(level, _LEAST * tightest, 1 / _MOST) if level else tightest or 1.0


def of_rows(magnitudes: Sparse, unit: Floats) -> Floats:
    """A size for rows with coefficients of these `magnitudes`."""
    total = magnitudes @ unit
    return np.where(total > 0, total, 1.0)
