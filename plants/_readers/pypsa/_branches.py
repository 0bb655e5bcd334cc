"""Lines and transformers. PyPSA itself works out their reactances."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from hmpc._base.arrays import Bools, Floats, Ints
from plants._readers.case import Label
from plants._readers.case_builder import CaseBuilder
from plants._readers.pypsa._components import Component


def add_branches(network: Any, builder: CaseBuilder, refusals: list[str]) -> Floats:
    """The result is their limits, by snapshot."""
    network.calculate_dependent_values()
    kinds = [Component(network, kind, refusals) for kind in ("Line", "Transformer")]
    source, target, x, r = (
        np.concatenate([branches.static[key] for branches in kinds]) for key in ("bus0", "bus1", "x_pu_eff", "r_pu_eff")
    )
    ends = np.array([network.buses.index.get_indexer(buses) for buses in (source, target)]).T
    # The first bus of a sub-network gives it its carrier. In any but AC, flows divide by resistance.
    island = connected_components(sp.coo_array((np.ones(len(ends)), ends.T), (len(network.buses),) * 2), False)[1]
    carrier = network.buses["carrier"].to_numpy()[np.unique(island, return_index=True)[1]][island]
    reactance = np.where(carrier[ends[:, 0]] == "AC", x, r).astype(float)
    lines, missing = len(kinds[0].static), reactance == 0

    # Where no loop runs through a branch, neither its reactance nor its shift has any effect.
    def refuse(which: Bools, what: str, remedy: str) -> None:
        for branches, part in zip(kinds, np.split(which, [lines]), strict=True):
            branches.refuse(part, what, remedy)

    probe = missing * np.random.default_rng(0).uniform(1, 2, len(missing))
    refuse(
        missing & _in_conflict(ends, probe),
        "a loop without reactance",
        "Give it an x, or an r if its buses' carrier is not AC",
    )
    shift = np.r_[np.zeros(lines), kinds[1].static["phase_shift"]]
    refuse((shift != 0) & _in_conflict(ends, shift), "a phase_shift in a loop", "Set it to 0")
    reactance[missing] = np.median(np.abs(reactance[~missing])) if not missing.all() else 1.0

    limits = np.hstack([branches.size("s_nom") * branches.series("s_max_pu") for branches in kinds])
    names = [str(name) for branches in kinds for name in branches.static.index]
    taken = set(names[:lines])
    for k, name in enumerate(names):
        if ends[k, 0] != ends[k, 1]:
            label = Label(f"Transformer {name}" if k >= lines and name in taken else name, "")
            builder.line(label, ends[k], 1 / reactance[k], 0.0, limits[:, k].max())
    builder.note("Branches from a bus to itself, which carry nothing", np.array(names)[ends[:, 0] == ends[:, 1]])
    return limits[:, ends[:, 0] != ends[:, 1]]


def _in_conflict(ends: Ints, shifts: Floats) -> Bools:
    """The branches of the loops round which these shifts do not add up to 0."""
    if not shifts.any():
        return np.zeros(len(shifts), dtype=bool)
    count = len(shifts)
    incidence = sp.csr_array((np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), ends.ravel())))
    angles = lsqr(incidence, shifts, atol=1e-13, btol=1e-13, iter_lim=20 * count + 100)[0]
    return np.asarray(np.abs(incidence @ angles - shifts) > 1e-6)
