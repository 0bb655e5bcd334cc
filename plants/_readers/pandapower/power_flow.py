"""The AC power flow of a case, by pandapower's `runpp`."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandapower
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hmpc._base.arrays import Floats, Sparse
from plants._readers.case import Case

_ITERATIONS = 30


class Solution(NamedTuple):
    """A solved power flow. Currents are in MVA at nominal voltage."""

    voltages: Any  # complex, in pu, by bus
    outputs: Floats  # of each regulator, in MW
    reactive: Floats
    flows: Floats  # MW into each line at its source
    currents: Floats  # at each line's source and at its target, in two rows


class PowerFlow:
    """A pandapower network in which each bus has one load, which stands for all but the generators that hold voltages.

    It lacks the `lines` and the `generators` at these positions. `solve` gives None if there is no solution.
    """

    def __init__(self, case: Case, lines: Collection[int], generators: Collection[int]) -> None:
        assert case.extras.ac
        assert case.labels
        self._data, self._numbers = case.extras.ac, case.buses.number
        self._net = net = pandapower.create_empty_network()
        net.update(
            {name: table.copy() if hasattr(table, "copy") else table for name, table in self._data.tables.items()}
        )
        self._real = self._numbers >= 0  # the others are the stars of transformers
        pandapower.create_loads(net, self._numbers[self._real], 0.0)
        net.gen["scaling"] = 1.0
        for line in lines:
            table, index, *_ = str(case.labels.lines[line].id).split()
            net[table].loc[int(index), "closed" if table == "switch" else "in_service"] = False
        for regulator in self._data.regulators:
            net[regulator.table].loc[regulator.number, "in_service"] = regulator.generator not in generators
        self._branches = np.delete(self._data.branches, list(lines))

    def solve(self, drawn: Any, outputs: Floats, voltages: Mapping[int, float]) -> Solution | None:
        """`drawn` is the complex power of each bus. `outputs` go by generator, and so do the `voltages` that change."""
        net, regulators = self._net, self._data.regulators
        net.load["p_mw"], net.load["q_mvar"] = drawn.real[self._real], drawn.imag[self._real]
        for own in (own for own in regulators if own.table == "gen"):
            net.gen.loc[own.number, ["p_mw", "vm_pu"]] = (
                outputs[own.generator],
                voltages.get(own.generator, own.voltage),
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                pandapower.runpp(net, numba=False, max_iteration=_ITERATIONS, calculate_voltage_angles=True)
        except (pandapower.LoadflowNotConverged, UserWarning, np.linalg.LinAlgError):  # the second, without a slack
            return None
        inner, (buses, branches) = net._ppc["internal"], self._positions()
        if "V" not in inner or buses.max() >= len(inner["V"]) or not inner["branch_is"][self._branches].all():
            return None
        at_source, at_target = (inner["baseMVA"] * (inner[key] @ inner["V"])[branches] for key in ("Yf", "Yt"))
        flows = (inner["V"][inner["branch"][branches, 0].real.astype(int)] * at_source.conj()).real
        results = [[net[f"res_{own.table}"].at[own.number, key] for key in ("p_mw", "q_mvar")] for own in regulators]
        active, reactive = np.nan_to_num(results).T
        return Solution(inner["V"][buses], active, reactive, flows, np.abs([at_source, at_target]))

    def admittances(self) -> tuple[Sparse, Sparse]:
        """After a solve, in MVA: from the voltages to the currents of the buses, and to those at the lines' sources."""
        inner, (buses, branches) = self._net._ppc["internal"], self._positions()
        whole = sp.csr_array(inner["baseMVA"] * inner["Ybus"])
        nodal, others = whole[buses][:, buses], np.setdiff1d(np.arange(whole.shape[0]), buses)
        if len(others):  # the open ends of lines
            inward = splu(sp.csc_array(whole[others][:, others])).solve(whole[others][:, buses].toarray())
            nodal = nodal - whole[buses][:, others] @ sp.csr_array(inward)
        return sp.csr_array(nodal), sp.csr_array(inner["baseMVA"] * inner["Yf"])[branches][:, buses]

    def _positions(self) -> tuple[Any, Any]:
        """Of the buses and the lines, in pandapower's own matrices."""
        lookups, numbers = self._net._pd2ppc_lookups, self._numbers.copy()
        for k in np.flatnonzero(~self._real):
            numbers[k] = lookups["aux"]["trafo3w"][self._net.trafo3w.index.get_loc(-1 - numbers[k])]
        return lookups["bus"][numbers], np.cumsum(self._net._ppc["internal"]["branch_is"])[self._branches] - 1
