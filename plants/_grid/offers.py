"""Generators as offers: ranges of output that each have one smooth cost, so that the QP needs no cost rows."""

from dataclasses import dataclass

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints
from plants._readers.case import Generators


@dataclass(frozen=True)
class Offers:
    """The segments of all generators' cost curves, with one entry for each.

    A generator's output is the sum of its offers. Its first offer includes its minimum output.
    """

    generator: Ints
    start: Floats  # the output at which the offer begins; 0 for a first offer
    end: Floats  # inf for a last offer
    first: Bools
    quadratic: Floats
    linear: Floats
    standing: Floats  # by generator: what it costs per hour beyond its offers, while it is on

    def limits(self, minimum: Floats, maximum: Floats) -> tuple[Floats, Floats]:
        """The bounds of the offers, given those of the generators."""
        lb = np.where(self.first, minimum[..., self.generator], 0.0)
        return lb, np.maximum(np.minimum(maximum[..., self.generator], self.end) - self.start, lb)

    def price(self, generators: Generators, load: float) -> float:
        """The marginal cost of serving `load` without a network, or a typical one where that is near zero."""
        lb, ub = np.clip(self.limits(generators.minimum, generators.maximum), -abs(load), abs(load))
        marginal = self.linear + self.quadratic * (lb + ub)
        if not np.any(marginal):
            return 1.0
        order = np.argsort(marginal)
        last = min(int(np.searchsorted(lb.sum() + np.cumsum((ub - lb)[order]), load)), len(order) - 1)
        return float(max(abs(marginal[order[last]]), 0.1 * np.median(np.abs(marginal[marginal != 0]))))


def make_offers(generators: Generators) -> Offers:
    """Generators that can only ever give 0 MW, such as synchronous condensers, make none."""
    rows, constant = [], generators.constant.copy()
    for k in range(len(generators.bus)):
        ends, slopes = [np.inf], np.zeros(1)
        if (curve := generators.curves.get(k)) is not None:
            if len(curve) > 1:
                ends, slopes = [*curve[1:-1, 0], np.inf], np.diff(curve[:, 1]) / np.diff(curve[:, 0])
            constant[k] += curve[0, 1] - slopes[0] * curve[0, 0]
        if generators.minimum[k] or generators.maximum[k]:
            for n, (start, end, slope) in enumerate(zip([0.0, *ends], ends, slopes, strict=False)):
                rows.append((k, start, end, n == 0, generators.quadratic[k], generators.linear[k] + slope))
    generator, start, end, first, quadratic, linear = np.array(rows, dtype=float).reshape(-1, 6).T
    return Offers(generator.astype(np.int64), start, end, first.astype(bool), quadratic, linear, constant)
