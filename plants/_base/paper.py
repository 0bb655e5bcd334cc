"""The disturbances of the paper's two case studies."""

import numpy as np

from hmpc._base.arrays import Floats

_BUMPS = ((60, 60, 25, 10), (-50, 25, 50, 5), (40, 70, 70, 10), (-40, 20, 10, 3))  # height, centre in %, spread


def paper_signal(index: Floats, period: int) -> Floats:
    """The paper's disturbance at the points `index`, which count from 1."""
    return np.asarray(4 * np.sin(4 * np.pi * index / period) + np.sin(24 * np.pi * index / period))


def load_parts(size: int, moved: float = 0.0) -> Floats:
    """Two matrices that sum to the load: two waves, and four bumps.

    `moved` shifts them along the first axis, by that share of the side.
    """
    j = np.arange(1.0, size + 1)
    i = j[:, None] - moved * size
    parts = np.zeros((2, size, size))
    for height, waves in ((8, 4), (1, 32)):
        parts[0] -= height * np.sin(waves * np.pi * i / (size + 1)) * np.sin(waves * np.pi * j / (size + 1))
    for height, row, column, spread in _BUMPS:
        along = (100 * i / size - row + 50) % 100 - 50  # a bump that leaves at one edge comes back at the other
        parts[1] += height * np.exp(-(along**2 + (100 * j / size - column) ** 2) / spread)
    return parts
