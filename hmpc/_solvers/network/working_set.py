"""The constraint matrix of a network's problem, for the lines that are watched and the variables that are free."""

import numpy as np

from hmpc._base.arrays import Bools, Floats, Ints
from hmpc._solvers.network.structure import Network


class WorkingSet:
    """The constraint matrix `A` for the `free` variables, and the lines that are `watched`, by stage and line.

    Its rows are the devices' table, and then each watched `line` at its `stage`.
    """

    def __init__(self, network: Network, free: Bools, watched: Bools) -> None:
        self.network, self.variables, devices = network, np.flatnonzero(free), network.devices
        self.stage, line = np.divmod(np.flatnonzero(watched), watched.shape[1])
        self.starts = np.searchsorted(self.stage, np.arange(network.stages + 1)).tolist()
        port, self._gain = network.port[self.variables], network.gain[self.variables]
        lines, ports = watched.any(axis=0), np.bincount(np.r_[0, port[port > 0], devices.port]) > 0
        self.sensitivities = network.sensitivities(np.flatnonzero(lines), np.flatnonzero(ports))
        self.line, number = (np.cumsum(lines) - 1)[line], np.cumsum(ports) - 1
        self.device_port = number[devices.port]
        self._slot = number[np.maximum(port, 0)] * network.stages + network.stage[self.variables]
        self._entry = self.line * network.stages + self.stage
        self._whole = np.zeros(len(free))
        self.actions = row, stage = devices.actions
        self.action_slot = self.device_port[row // devices.length] * network.stages + stage
        self._transposed = devices.matrix.T

    def times(self, x: Floats) -> Floats:
        """`A x`."""
        self._whole[self.variables] = x
        return np.concatenate([self.network.devices.matrix @ self._whole, self.flows(self._gain * x, self._slot)])

    def flows(self, injections: Floats, slots: Ints) -> Floats:
        """The levels of the lines. A slot is a position in the table of ports and stages."""
        return np.asarray((self.sensitivities @ self._by_port(injections, slots)).ravel()[self._entry])

    def transposed_times(self, y: Floats) -> Floats:
        """`A' y`."""
        own = self._transposed @ y[: len(y) - len(self.line)]
        return np.asarray(own[self.variables] + self._gain * self.port_prices(y[-len(self.line) :])[self._slot])

    def port_prices(self, duals: Floats) -> Floats:
        """What the lines' duals make an injection cost, by port and stage."""
        table = np.zeros((len(self.sensitivities), self.network.stages))
        table.ravel()[self._entry] = duals
        return np.asarray(self.sensitivities.T @ table).ravel()

    def products(self, weights: Floats, added: Floats) -> tuple[Floats, Floats, Floats]:
        """The parts of `A W A' + S`: the devices' band, the roots of the ports' weights, and each of the `actions`."""
        devices, self._whole[self.variables] = self.network.devices, weights
        band = np.zeros((len(devices.band), len(devices.rows)), order="F")
        for below, products in enumerate(devices.band):
            band[below, : products.shape[0]] = products @ self._whole
        band[0] += added[: len(devices.rows)]
        at_ports = np.sqrt(self._by_port(self._gain**2 * weights, self._slot).T, order="C")
        return band, at_ports, devices.coupling @ self._whole

    def among_lines(self, stage: int, at_ports: Floats) -> Floats:
        """The block of `A W A'` for the lines of one stage."""
        rows = self.sensitivities[self.line[self.starts[stage] : self.starts[stage + 1]]]
        rows *= at_ports[stage]
        return np.asarray(rows @ rows.T)

    def _by_port(self, values: Floats, slots: Ints) -> Floats:
        shape = self.sensitivities.shape[1], self.network.stages
        return np.asarray(np.bincount(slots, values, shape[0] * shape[1]), dtype=float).reshape(shape)
