"""Block-diagonal matrices on a link's coupling variables: a stack with a dense block per stage or run of them."""

from collections.abc import Callable

import numpy as np

from hmpc._base.arrays import Floats
from hmpc._decomposition.share import Share

_SOFTEST, _STIFFEST = 1e-7, 1e4  # of an impedance, in the units of the rows that it acts on
_FAINTEST = 1e-50  # weight of a coupling variable; products of fainter ones would round to 0


class LinkBlocks:
    """The blocks of the link that `span` picks from an agent's coupling variables, padded to one width."""

    def __init__(self, span: slice, share: Share) -> None:
        self.stages, counts = np.unique(share.panel[span], return_counts=True)
        spanning = (share.panel[span] != share.problem.variables.stage[share.ends[span]]).any()
        self._stiffest = _STIFFEST**2 if spanning else _STIFFEST  # slow changes add up over the stages
        self.filled = np.arange(counts.max()) < counts[:, None]
        self.ends = np.full(self.filled.shape, span.start)
        self.ends[self.filled] = np.arange(span.start, span.stop)
        self.pairs = self.filled[:, :, None] & self.filled[:, None, :]
        self.rows = np.broadcast_to(self.ends[:, :, None], self.pairs.shape)[self.pairs]
        self.columns = np.broadcast_to(self.ends[:, None, :], self.pairs.shape)[self.pairs]
        padded = np.where(self.filled, np.maximum(share.weight[self.ends], _FAINTEST), 1.0)
        self._weights = padded[:, :, None] * padded[:, None, :]
        self.unit = self._weights * np.eye(counts.max())
        alike = np.append((np.diff(self.stages) == 1) & (np.diff(counts) == 0), False)
        self.successor = np.arange(len(counts)) + alike

    def gather(self, values: Floats) -> Floats:
        """Values for an agent's coupling variables, as one column per block."""
        return (values[self.ends] * self.filled)[..., None]

    def impedance(self, first: Floats, second: Floats) -> Floats:
        """The geometric mean of two curvatures. Both neighbours must give them in the same order."""
        root = np.linalg.cholesky(first)
        inverse = np.linalg.inv(root)
        return root @ spectral(inverse @ second @ inverse.mT, lambda w: np.sqrt(np.maximum(w, 1e-12))) @ root.mT

    def curvature(self, compliance: Floats, impedance: Floats, reach: float) -> Floats:
        """An agent's curvature, within a factor `reach` of the impedance with which `compliance` was measured."""
        root = np.linalg.cholesky(impedance)
        portion = root.mT @ np.where(self.pairs, compliance, self.unit / 2) @ root
        ratio = spectral(portion, lambda w: np.clip(1 / np.maximum(w, 1e-12) - 1, 1 / reach, reach))
        unweighted = root @ ratio @ root.mT / self._weights
        return spectral(unweighted, lambda w: np.clip(w, _SOFTEST, self._stiffest)) * self._weights


def spectral(matrices: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """Apply a function to the eigenvalues of each symmetric matrix."""
    values, vectors = np.linalg.eigh((matrices + matrices.mT) / 2)
    return (vectors * function(values)[:, None, :]) @ vectors.mT
