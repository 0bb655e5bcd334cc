"""The equations of the areas, and the controller's model of them."""

import numpy as np
import scipy.sparse as sp

from hmpc import LinearModel
from hmpc._base.arrays import Floats
from hmpc._base.schema import SECOND
from hmpc._base.state_space import sampled
from plants._frequency.settings import Area, FrequencySettings

STATES = ("angle", "speed", "power", "valve")  # of each area in turn
_AT_REST = np.array([0.0, 0, 1, 1])  # the states that carry a load of 1


class System:
    """The continuous-time dynamics of all areas: `dx/dt = A x + B u + E d`, per second."""

    def __init__(self, settings: FrequencySettings) -> None:
        self.areas, ties, weights = len(settings.area), settings.tie, settings.weights
        self.limit = np.array([area.limit for area in settings.area])
        self.ends = np.array([tie.between for tie in ties], dtype=np.int64).reshape(-1, 2) - 1
        self.stiffness = np.array([tie.stiffness for tie in ties])
        shape = self.areas, self.areas
        pulls = sp.coo_array((np.tile(self.stiffness, 2), (self.ends.T.ravel(), self.ends.T[::-1].ravel())), shape)
        self._blocks = [_equations(*pair) for pair in zip(settings.area, pulls.sum(axis=1), strict=True)]
        self._local, self.B, self.E = (_diagonal(list(matrices)) for matrices in zip(*self._blocks, strict=True))
        # A neighbour's angle acts like a negative load.
        self._ties = sp.csr_array(-self.E @ pulls @ sp.kron(sp.eye_array(self.areas), [[1, 0, 0, 0]]))
        self._ties.eliminate_zeros()
        self.A = self._local + self._ties
        self.Q, self.R = np.tile([getattr(weights, name) for name in STATES], self.areas), weights.input

    def rest(self, loads: Floats) -> Floats:
        """The state in which each area carries its own load. Loads may have a row per stage."""
        return np.asarray(np.kron(loads, _AT_REST))

    def flows(self, angles: Floats) -> Floats:
        """On each tie, from its first area to its second."""
        return np.asarray(self.stiffness * (angles[..., self.ends[:, 0]] - angles[..., self.ends[:, 1]]))

    def model(self, seconds: float) -> LinearModel:
        """Each area is sampled with its neighbours' angles held. Sampling all at once would link every pair."""
        parts = [sampled(A, np.eye(len(STATES)), seconds) for A, _, _ in self._blocks]
        free, forced = (_diagonal(list(matrices)) for matrices in zip(*parts, strict=True))
        labels = np.arange(self.areas)
        model = LinearModel(
            free + forced @ self._ties,
            forced @ self.B,
            forced @ self.E,
            Q=sp.diags_array(self.Q),
            R=self.R * sp.eye_array(self.areas),
            u_min=-self.limit,
            u_max=self.limit,
            x_subsystems=labels.repeat(len(STATES)),
            u_subsystems=labels,
        )
        model._sampled_from(seconds * self._local)
        return model


def _equations(area: Area, stiffness: float) -> tuple[Floats, Floats, Floats]:
    """Of one area whose neighbours' angles are 0. `stiffness` is that of all its ties."""
    mass, turbine, governor = 2 * area.inertia, area.turbine / SECOND, area.governor / SECOND
    A = [
        [0, 1, 0, 0],
        [-stiffness / mass, -area.damping / mass, 1 / mass, 0],
        [0, 0, -1 / turbine, 1 / turbine],
        [0, -1 / (area.droop * governor), 0, -1 / governor],
    ]
    return np.array(A), np.array([[0], [0], [0], [1 / governor]]), np.array([[0], [-1 / mass], [0], [0]])


def _diagonal(blocks: list[Floats]) -> sp.csr_array:
    matrix = sp.csr_array(sp.block_diag(blocks))
    matrix.eliminate_zeros()
    return matrix
