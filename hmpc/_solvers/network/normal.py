"""The normal equations `A W A' + S` of a network's working set, for diagonal `W` and `S`, by dense algebra.

The devices' rows tie the stages together, and the lines tie the devices together. Whichever is eliminated first
leaves the other dense, so there are two methods, and the one with less work is taken.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from hmpc._base.arrays import Floats
from hmpc._base.errors import UnsuitableError
from hmpc._solvers.network.working_set import WorkingSet

_MOST_WORK = 3e5  # multiplications for each entry of the whole problem's `A`; with more, a sparse method is quicker
_LEAF = 64  # rows of a triangle that LAPACK inverts by itself
_cholesky = partial(lapack.dpotrf, lower=1, overwrite_a=1, clean=0)


class DevicesFirst:
    """Each device is eliminated by itself, which leaves one matrix for all watched lines at all stages."""

    def __init__(self, part: WorkingSet) -> None:
        self._part, self._devices = part, part.network.devices
        self._at_devices = part.sensitivities[:, part.device_port][part.line]

    @staticmethod
    def work(part: WorkingSet) -> float:
        lines, devices, stages = len(part.line), len(part.device_port), part.network.stages
        return lines**3 / 3 + devices * (lines**2 + 25 * lines * stages + 250 * stages**2)

    def factor(self, weights: Floats, added: Floats) -> bool:
        """Whether the matrix with these diagonals of `W` and `S` could be factored."""
        part, count, effects = self._part, len(self._devices.rows), self._at_devices
        (band, at_ports, self._coupling), lines = part.products(weights, added), len(part.line)
        matrix = np.zeros((lines, lines))  # its upper half, which LAPACK reads as the lower one
        if count:
            self._root, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if failed:
                return False
            response = self._response()
        for stage, (start, stop) in enumerate(pairwise(part.starts)):
            if count:
                later = response[stage].take(part.stage[start:], axis=0)
                later *= effects[start:]
                np.matmul(effects[start:stop], later.T, out=matrix[start:stop, start:])
            matrix[start:stop, start:stop] += part.among_lines(stage, at_ports)
        matrix.flat[:: lines + 1] += added[count:]
        self._factor, failed = _cholesky(matrix.T)
        return not failed

    def _response(self) -> Floats:
        """How much of its injection at one stage each device's own rows take back, for a price at another."""
        devices, stages, count = self._devices, self._part.network.stages, len(self._devices.port)
        root = self._root.reshape(-1, count, devices.length).transpose(0, 2, 1)
        below, pivots = np.ascontiguousarray(root[1:] / root[0]), root[0] ** -2
        row, stage = self._part.actions
        device, rank = np.divmod(row, devices.length)
        solved = np.zeros((devices.length, stages, count))
        solved[rank, stage, device] = self._coupling
        for k in range(devices.length):  # all devices and stages at once; LAPACK would go column by column
            for gap in range(1, min(len(below), k) + 1):
                solved[k] -= below[gap - 1, k - gap] * solved[k - gap]
        solved *= pivots[:, None]
        for k in reversed(range(devices.length)):
            for gap in range(1, min(len(below), devices.length - 1 - k) + 1):
                solved[k] -= below[gap - 1, k] * solved[k + gap]
        response = np.zeros((stages, stages, count))
        for lag in devices.lags:
            weight, chosen = np.zeros((stages, 1, count)), rank - stage == lag
            weight[stage[chosen], 0, device[chosen]] = self._coupling[chosen]
            first, last = max(-lag, 0), min(stages, devices.length - lag)
            response[first:last] -= weight[first:last] * solved[first + lag : last + lag]
        return response

    def solve(self, wanted: Floats) -> Floats:
        part, count = self._part, len(self._devices.rows)
        own, lines = wanted[:count], wanted[count:]
        if count:
            alone = lapack.dpbtrs(self._root, own, lower=1)[0]
            lines = lines - part.flows(self._coupling * alone[part.actions[0]], part.action_slot)
        lines = _cholesky_solve(self._factor, lines)
        if count:
            paid = self._coupling * part.port_prices(lines)[part.action_slot]
            own = lapack.dpbtrs(self._root, own - np.bincount(part.actions[0], paid, count), lower=1)[0]
        return np.concatenate([own, lines])


class LinesFirst:
    """The lines are eliminated stage by stage, which leaves a Riccati recursion over all devices together."""

    def __init__(self, part: WorkingSet) -> None:
        self._part, self._length = part, part.network.devices.length
        self._at_devices = np.ascontiguousarray(part.sensitivities[:, part.device_port][part.line])
        self._spans = [slice(*ends) for ends in pairwise(part.starts)]

    @staticmethod
    def work(part: WorkingSet) -> float:
        devices, count = part.network.devices, len(part.device_port)
        if not (count and devices.are_chains and devices.length >= part.network.stages):
            return np.inf
        return devices.length * (2.5 * count**3 + 150 * count**2 + 3e6) + len(part.line) * count**2

    def factor(self, weights: Floats, added: Floats) -> bool:
        """Whether the matrix with these diagonals of `W` and `S` could be factored."""
        part, length = self._part, self._length
        band, at_ports, actions = part.products(weights, added)
        diagonal, self._links = band.reshape(2, -1, length).transpose(0, 2, 1).copy()
        coupling = np.bincount(part.actions[0], actions, band.shape[1]).reshape(-1, length).T
        added, self._lines, self._roots = added[band.shape[1] :], [], []
        block = np.zeros((len(diagonal[0]),) * 2, order="F")
        for stage in range(length):
            if stage < len(self._spans):
                span, among = self._spans[stage], part.among_lines(stage, at_ports)
                among.flat[:: len(among) + 1] += added[span]
                root, failed = _cholesky(among.T)
                if failed:
                    return False
                border = (self._at_devices[span] * coupling[stage]).T
                border = blas.dtrsm(1.0, root, border, side=1, lower=1, trans_a=1, overwrite_b=1)
                block = blas.dsyrk(-1.0, border, 1.0, block, lower=1, overwrite_c=1)
                self._lines.append((root, border))
            block.T.flat[:: len(block) + 1] += diagonal[stage]
            root, failed = _cholesky(block)
            if failed:
                return False
            self._roots.append(root)
            if stage + 1 < length:
                block = lapack.dlauum(_inverted(root), lower=1, overwrite_c=1)[0]
                block *= self._links[stage]
                block *= -self._links[stage][:, None]
        return True

    def solve(self, wanted: Floats) -> Floats:
        count = self._links.size
        own, lines = wanted[:count].reshape(-1, self._length).T.copy(), wanted[count:].copy()
        for stage, (span, (root, border)) in enumerate(zip(self._spans, self._lines, strict=True)):
            lines[span] = blas.dtrsv(root, lines[span], lower=1)
            own[stage] -= border @ lines[span]
        for stage in range(1, self._length):
            own[stage] -= self._links[stage - 1] * _cholesky_solve(self._roots[stage - 1], own[stage - 1])
        later = np.zeros(own.shape[1])
        for stage in reversed(range(self._length)):
            own[stage] = later = _cholesky_solve(self._roots[stage], own[stage] - self._links[stage] * later)
        for stage, (span, (root, border)) in enumerate(zip(self._spans, self._lines, strict=True)):
            lines[span] = blas.dtrsv(root, lines[span] - own[stage] @ border, lower=1, trans=1)
        return np.concatenate([own.T.ravel(), lines])


def normal_equations(part: WorkingSet, entries: int) -> DevicesFirst | LinesFirst:
    """The method with less work. `entries` is the number of nonzeros in the whole problem's `A`."""
    method = DevicesFirst if DevicesFirst.work(part) <= LinesFirst.work(part) else LinesFirst
    shared = (np.diff(part.starts) ** 2.0).sum() * part.sensitivities.shape[1]
    if method.work(part) + shared > _MOST_WORK * entries:
        raise UnsuitableError
    return method(part)


def _cholesky_solve(root: Floats, vector: Floats) -> Floats:
    return np.asarray(blas.dtrsv(root, blas.dtrsv(root, vector, lower=1), lower=1, trans=1))


def _inverted(root: Floats) -> Floats:
    """The inverse of a lower triangle, by halves. At these sizes, that is quicker than LAPACK alone."""
    if len(root) <= _LEAF:
        return np.asarray(lapack.dtrtri(root, lower=1)[0])
    first, second, inverse = slice(len(root) // 2), slice(len(root) // 2, None), np.zeros(root.shape, order="F")
    inverse[first, first], inverse[second, second] = above, below = [_inverted(root[k, k]) for k in (first, second)]
    corner = blas.dtrmm(-1.0, above, root[second, first], side=1, lower=1)
    inverse[second, first] = blas.dtrmm(1.0, below, corner, lower=1, overwrite_b=1)
    return inverse
