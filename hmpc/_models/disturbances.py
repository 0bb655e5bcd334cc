"""The constant disturbances that a filter estimates: where they enter, and how fast they may change.

All matrices here are scaled.
"""

import numpy as np
import scipy.linalg

from hmpc._base.arrays import Floats
from hmpc._base.errors import InputError
from hmpc._models.steady import inverse_and_null

_PACE = 0.2  # about the share of a new disturbance that the filter learns in one step
_DISTINCT = 1e-6


def directions(A: Floats, B: Floats, C: Floats) -> Floats:
    """As many disturbances as the measurements can tell apart: at the inputs first, and then at the states."""
    explained = inverse_and_null(np.vstack([np.eye(len(A)) - A, C]).T)[1][: len(A)].T
    chosen = [np.zeros((len(A), 0))]
    for candidates in (B, np.eye(len(A))):
        lengths = np.linalg.norm(candidates, axis=0)
        seen = explained @ (candidates / np.where(lengths > 0, lengths, 1))
        basis, triangle, order = scipy.linalg.qr(seen, pivoting=True)
        count = int((np.abs(triangle.diagonal()) > _DISTINCT).sum())
        chosen.append(candidates[:, np.sort(order[:count])])
        explained = basis[:, count:].T @ explained
        if not len(explained):
            break
    return np.hstack(chosen)


def biased(A: Floats, Bd: Floats, C: Floats, tracked: list[int]) -> list[int]:
    """The untracked sensors that need a bias, as no steady state could explain that they disagree with the others."""
    at_rest = np.block([[np.eye(len(A)) - A, -Bd], [C, np.zeros((len(C), Bd.shape[1]))]])
    lengths, others = np.linalg.norm(at_rest, axis=0), np.setdiff1d(np.arange(len(C)), tracked)
    unexplained = inverse_and_null((at_rest / np.where(lengths > 0, lengths, 1)).T)[1][len(A) + others].T
    if not unexplained.size:
        return []
    _, triangle, order = scipy.linalg.qr(unexplained, pivoting=True)
    return sorted(others[order[: int((np.abs(triangle.diagonal()) > _DISTINCT).sum())]].tolist())


def drift(A: Floats, C: Floats, Bd: Floats, Cd: Floats, V: Floats, P: Floats) -> Floats:
    """A covariance for the disturbances' steps, given the covariance `P` of the filter without them."""
    innovation = C @ P @ C.T + V
    gain = A @ np.linalg.solve(innovation, C @ P).T
    lasting = C @ np.linalg.solve(np.eye(len(A)) - A + gain @ C, Bd - gain @ Cd) + Cd
    return np.asarray(_PACE**2 * np.linalg.inv(lasting.T @ np.linalg.solve(innovation, lasting)))


def require_distinct(A: Floats, C: Floats, Bd: Floats, Cd: Floats) -> None:
    """Refuse disturbances that are not observable."""
    at_rest = np.block([[np.eye(len(A)) - A, -Bd], [C, Cd]])
    lengths = np.linalg.norm(at_rest, axis=0)
    if inverse_and_null(at_rest / np.where(lengths > 0, lengths, 1))[1].size:
        raise InputError(
            "The measurements cannot tell the disturbances in Bd and Cd from each other or from the state. "
            "Give fewer, or leave both out."
        )
