"""A network's problem as devices that inject power, and lines whose flows follow from the injections."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hmpc._base.arrays import Bools, Floats, Ints, Sparse
from hmpc._base.errors import UnsuitableError
from hmpc._problem.indexing import entry_rows
from hmpc._problem.problem import Problem
from hmpc._solvers.elimination import Elimination
from hmpc._solvers.repeated import repeats

_WIDEST = 3  # of the band in which a device's own rows meet
_PADDING = 4  # the devices' table may have this many times the entries that they fill


class Network:
    """A grid's buses, lines and devices, as read from a problem's `A`. They must be the same in every stage.

    `variables` are those that the elimination leaves, and are numbered by their position there. Each acts on at most
    one `port` in its `stage`, with some `gain`. A port is a bus, or the set of buses that a DC line joins. `lines` has
    the network's other rows by line and stage, and among them the balance of each reference bus.
    """

    def __init__(self, problem: Problem, elimination: Elimination) -> None:
        stage = problem.rows.stage
        present = np.bincount(stage[elimination.pivots], minlength=problem.stages) > 0
        if not (elimination.factors and present[problem.variables.stage].all()):
            raise UnsuitableError
        self.stages, number = int(present.sum()), np.cumsum(present) - 1
        is_line = elimination.touched.copy()
        is_line[elimination.pivots] = False
        lines = np.flatnonzero(is_line)[np.argsort(stage[is_line], kind="stable")]
        self.buses, self.lines = (self._by_stage(rows, number[stage[rows]]) for rows in (elimination.pivots, lines))
        self.angles = elimination.eliminated.reshape(self.stages, -1).T
        flows = elimination.on_eliminated[self.lines.T.ravel()]
        if not (elimination.factors.copies == self.stages and repeats(flows, self.stages)):
            raise UnsuitableError
        self.factors, self.flows = elimination.factors.block, flows[: len(self.lines), : len(self.buses)]
        self.variables = np.flatnonzero(elimination.kept)
        self.stage, A = number[problem.variables.stage[self.variables]], problem.A[:, self.variables]
        self._find_ports(sp.csc_array(A[np.r_[self.buses, self.lines].T.ravel()]))
        self.devices = Devices(A, np.flatnonzero(~elimination.touched), stage, self.port, self.gain, self.stage)
        self._known: dict[int, Floats] = {}

    def _by_stage(self, rows: Ints, stage: Ints) -> Ints:
        if not (len(rows) and np.array_equal(stage, np.arange(self.stages).repeat(len(rows) // self.stages))):
            raise UnsuitableError
        return rows.reshape(self.stages, -1).T

    def _find_ports(self, injections: Sparse) -> None:
        size, counts = len(self.buses) + len(self.lines), np.diff(injections.indptr)
        stage, row = np.divmod(injections.indices, size)
        if (stage != self.stage.repeat(counts)).any():
            raise UnsuitableError
        acting, first = counts > 0, injections.indptr[:-1][counts > 0]
        self.gain, self.port = np.zeros(len(counts)), np.full(len(counts), -1)
        self.gain[acting], self.port[acting] = injections.data[first], row[first]
        # Variables that act on several rows share a port if they do so in the same proportions.
        spread: dict[tuple[bytes, bytes], int] = {}
        for variable in np.flatnonzero(counts > 1).tolist():
            entries = slice(*injections.indptr[variable : variable + 2])
            key = row[entries].astype(np.int64).tobytes(), (injections.data[entries] / self.gain[variable]).tobytes()
            self.port[variable] = size + spread.setdefault(key, len(spread))
        rows = np.concatenate([np.arange(size), *(np.frombuffer(key[0], np.int64) for key in spread)])
        weights = np.concatenate([np.ones(size), *(np.frombuffer(key[1]) for key in spread)])
        starts = np.cumsum([0, *[1] * size, *(len(key[1]) // 8 for key in spread)])
        used = np.bincount(self.port[acting], minlength=1) > 0
        self.port[acting] = (np.cumsum(used) - 1)[self.port[acting]]
        self._ports = sp.csr_array((weights, rows, starts), shape=(len(starts) - 1, size))[np.flatnonzero(used)]
        self.ports = int(used.sum())
        self._slot = np.maximum(self.port, 0) * self.stages + self.stage

    def levels(self, x: Floats, loads: Floats) -> tuple[Floats, Floats]:
        """The eliminated variables and the level of each line, by stage. `loads` are the limits of the buses' rows."""
        injected = np.bincount(self._slot, self.gain * x, self.ports * self.stages).reshape(-1, self.stages)
        direct = self._ports.T @ injected
        angles = self.factors.solve(loads - direct[: len(loads)])
        return angles, self.flows @ angles + direct[len(loads) :]

    def prices(self, duals: Floats) -> tuple[Floats, Floats]:
        """What the lines' duals imply: the duals of the buses, and what each variable pays the network."""
        buses = -self.factors.solve(self.flows.T @ duals, "T")
        return buses, self.gain * (self._ports @ np.r_[buses, duals]).ravel()[self._slot]

    def sensitivities(self, lines: Ints, ports: Ints) -> Floats:
        """How much each line's level rises with each port's injection. For a grid, these are distribution factors."""
        flows, size = self.flows, len(self.buses)
        for line in set(lines.tolist()) - self._known.keys():  # one by one, so that no digit depends on the others
            entries, shares = slice(*flows.indptr[line : line + 2]), np.zeros(self._ports.shape[1])
            shares[flows.indices[entries]], shares[size + line] = -flows.data[entries], 1.0
            shares[:size] = self.factors.solve(shares[:size], "T")
            self._known[line] = self._ports @ shares
        return np.array([self._known[line][ports] for line in lines.tolist()]).reshape(len(lines), len(ports))


class Devices:
    """The rows that lie outside the network. A device is a set of them that share variables, such as a store's.

    `rows` is a table of them by device and then in the order of time, padded with -1, and `matrix` has a row for each
    entry. In that order they meet in a band of some `width`. Each device must act on one `port`.
    """

    def __init__(self, A: Sparse, rows: Ints, row_stage: Ints, port: Ints, gain: Floats, stage: Ints) -> None:
        own = A[rows]
        pattern = abs(own)
        count, device = connected_components(meeting := (pattern @ pattern.T).tocoo(), directed=False)
        order, sizes = np.lexsort((row_stage[rows], device)), np.bincount(device)
        self.length = length = int(sizes.max(initial=1))
        position = np.empty(len(rows), dtype=np.int64)
        position[order] = device[order] * length + np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        self.width = int((position[meeting.row] - position[meeting.col]).max(initial=0))
        row, variable = position[entry_rows(own)], own.indices
        acting = port[variable] >= 0
        self.port = np.zeros(count, dtype=np.int64)
        self.port[row[acting] // length] = port[variable[acting]]
        if self.width > _WIDEST or count * length > _PADDING * len(rows):
            raise UnsuitableError
        if (self.port[row // length] != port[variable])[acting].any():
            raise UnsuitableError
        self.rows = np.full(count * length, -1)
        self.rows[position] = rows
        self.matrix = matrix = sp.csr_array((own.data, (row, variable)), shape=(len(self.rows), A.shape[1]))
        self.holds: Bools = np.bincount(variable, minlength=A.shape[1]) > 0
        # Each diagonal of the band, as a matrix on the variables' weights.
        self.band = [matrix[k:].multiply(matrix[: len(self.rows) - k]) for k in range(max(self.width, 1) + 1)]
        # Each row and stage at which a device acts, and what the variables' weights add to that coupling.
        stages, row, variable = stage.max() + 1, row[acting], variable[acting]
        pairs, pair = np.unique(row * stages + stage[variable], return_inverse=True)
        self.actions: tuple[Ints, Ints] = np.divmod(pairs, stages)
        self.coupling = sp.csr_array((own.data[acting] * gain[variable], (pair, variable)), (len(pairs), A.shape[1]))
        self.lags = np.unique(self.actions[0] % length - self.actions[1]).tolist()
        self.are_chains = self.width <= 1 and self.lags == [0]
