"""The conversion of MATPOWER's tables to a checked `Case` of what is in service."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from hmpc import InputError
from hmpc._base.arrays import Bools, Floats, Ints
from plants._readers.case import Buses, Case, DcLines, Generators, Lines, Store
from plants._readers.extras import Extras, Switching
from plants._readers.matpower._columns import TABLES
from plants._readers.matpower._costs import read_costs
from plants._readers.matpower._ignored import note_ignored, refuse_unsupported
from plants._readers.matpower._storage import read_stores
from plants._readers.matpower._table import CaseFile, Matrix, Table

_REFERENCE, _ISOLATED = 3, 4
# A closed switch is this many times stiffer than the median branch. More would be more exact, and harder to solve.
_SWITCH_STIFFNESS = 1e4


def build_case(file: CaseFile, switched_on: Sequence[int] = ()) -> Case:
    """`switched_on` are rows of mpc.gen, from 1, that count as in service whatever their status."""
    refuse_unsupported(file)
    with np.errstate(all="ignore"):  # results are checked instead
        network = _Network(file)
        generators, lines = network.generators(switched_on), network.with_switches(network.lines())
        dc_lines, (stores, standing) = network.dc_lines(), network.stores()
        buses = replace(network.buses, shunt=network.buses.shunt + standing)
    notes = network.notes + note_ignored(file, network.read)
    name, rows = file.path.stem.removeprefix("pglib_opf_"), generators.row - 1
    count, changes = len(file.table("gen")), np.nan_to_num(file.table("gencost").matrix.values[rows, 1:3], posinf=0).T
    names, fuels = ([own[row] for row in rows] if len(own) == count else [] for own in (file.gen_name, file.fuels))
    extras = Extras(names, fuels, Switching.free(*np.maximum(changes, 0)))
    return Case(name, buses, generators, lines, dc_lines, tuple(notes), stores, extras=extras)


class _Network:
    """The buses of a case file, against which its other tables are read and checked."""

    def __init__(self, file: CaseFile) -> None:
        self.file = file
        self.notes, self.read = list(file.notes), set(TABLES)
        table = file.table("bus")
        number, kind = table.integers("BUS_I"), table.integers("BUS_TYPE")
        repeated = np.ones(len(table), dtype=bool)
        repeated[np.unique(number, return_index=True)[1]] = False
        table.refuse(repeated, "bus {} is listed twice. Give each bus its own number.", number)
        # PowerModels writes type 0 for a bus whose type was never set. Types 1 and 2 are alike in a DC model anyway.
        table.refuse((kind < 0) | (kind > _ISOLATED), "BUS_TYPE is {}. Use 1, 2, 3, or 4 for out of service.", kind)
        on = kind != _ISOLATED
        if not on.any():
            raise InputError(f"{file.path}: mpc.bus has no bus in service. Add one whose type is not 4.")
        self.positions = dict(zip(number.tolist(), np.where(on, on.cumsum() - 1, -1).tolist(), strict=True))
        table = table.where(on)
        self.note_count("Buses of type 4, dropped with everything on them", ~on)
        load, shunt, area = table.floats("PD"), table.floats("GS"), table.integers("BUS_AREA")
        self.buses = Buses(number[on], load, shunt, area, kind[on] == _REFERENCE)

    def note_count(self, what: str, which: Bools) -> None:
        if which.any():
            self.notes.append(f"{what}: {which.sum()} of {len(which)}.")

    def locate(self, table: Table, column: str) -> Ints:
        """The position of each row's bus, or -1 where that bus is out of service."""
        number = table.integers(column)
        position = np.array([self.positions.get(bus, -2) for bus in number.tolist()], dtype=np.int64)
        table.refuse(position == -2, f"{column} is {{}}, which is not in mpc.bus. Correct it, or add the bus.", number)
        return position

    def in_service(self, table: Table, what: str, status: str, *ends: str, also: Sequence[int] = ()) -> Table:
        on = (table.floats(status) > 0) | np.isin(table.rows + 1, also)
        switched_on = table.where(on)
        on[on] = np.all([self.locate(switched_on, end) >= 0 for end in ends], axis=0)
        self.note_count(f"{what} dropped as out of service", ~on)
        return table.where(on)

    def generators(self, switched_on: Sequence[int]) -> Generators:
        table = self.in_service(self.file.table("gen"), "Generators", "GEN_STATUS", "GEN_BUS", also=switched_on)
        if not len(table):
            raise InputError(f"{self.file.path}: mpc.gen has no generator in service. Add one with GEN_STATUS 1.")
        minimum, maximum = _limits(table)
        if (load := self.buses.load.sum()) > 2 * maximum.sum():
            self.notes.append(
                f"The load, {load:g} MW, far exceeds the capacity, {maximum.sum():g} MW. Check the units."
            )
        costs = read_costs(self.file, table, minimum, maximum, self.notes)
        return Generators(table.rows + 1, self.locate(table, "GEN_BUS"), minimum, maximum, self.ramp(table), *costs)

    def ramp(self, table: Table) -> Floats:
        """MW per hour, from the longest period that has a rate."""
        ramp, rates = np.full(len(table), np.inf), []
        for column, per_hour in (("RAMP_AGC", 60), ("RAMP_10", 6), ("RAMP_30", 2)):
            rate = table.floats(column, infinite=True) if table.has(column) else np.zeros(len(table))
            table.refuse(rate < 0, f"{column} is {{}}. Give a positive rate, or 0 for no limit.", rate)
            ramp = np.where(rate > 0, rate * per_hour, ramp)
            rates.append(rate)
        # One figure cannot hold for 1, 10 and 30 minutes: RTS-GMLC, for one, copies its MW per minute to all three.
        if np.isfinite(ramp).any() and all(np.array_equal(rate, rates[0]) for rate in rates):
            self.notes.append("RAMP_AGC, RAMP_10 and RAMP_30 are identical, so they were read as MW per minute.")
            return 30 * ramp
        return ramp

    def lines(self) -> Lines:
        table = self.in_service(self.file.table("branch"), "Branches", "BR_STATUS", "F_BUS", "T_BUS")
        status = table.floats("BR_STATUS")
        table.refuse(status != 1, "BR_STATUS is {}. Use 1 or 0.", status)
        loops = table.floats("F_BUS") == table.floats("T_BUS")
        self.note_count("Branches dropped as they join a bus to itself", loops)
        table = table.where(~loops)
        reactance, tap = table.floats("BR_X"), table.floats("TAP")
        susceptance = self.base_power() / (reactance * np.where(tap == 0, 1, tap))
        if (short := reactance == 0).any() and not short.all():
            self.note_count("Branches without reactance, read as closed switches", short)
            susceptance[short] = _SWITCH_STIFFNESS * np.median(abs(susceptance[~short]))
        message = "the reactance BR_X is {}, so the DC flow is undefined. Give one such as 1e-4, or merge the buses."
        table.refuse(~np.isfinite(susceptance) | (susceptance == 0), message, reactance)
        rating = table.floats("RATE_A", infinite=True)
        table.refuse(rating < 0, "RATE_A is {}. Give a positive limit, or 0 for none.", rating)
        limit = np.where(rating == 0, np.inf, rating)
        if table.has("ANGMAX"):
            angles = abs(table.matrix.values[table.rows, 11:13])
            tighter = (angles > 0) & (angles < 360) & (np.radians(angles) < (limit / abs(susceptance))[:, None])
            if count := np.count_nonzero(tighter.sum(axis=1)):
                self.notes.append(
                    f"Angle limits are ignored. {count} of the {len(table)} branches could exceed theirs."
                )
        source, target = self.locate(table, "F_BUS"), self.locate(table, "T_BUS")
        return Lines(table.rows + 1, source, target, susceptance, np.radians(table.floats("SHIFT")), limit)

    def extension(self, name: str, *widths: int) -> Table | None:
        """A table of PowerModels, unless the file uses that name for something else."""
        value = self.file.fields.get(name)
        if not isinstance(value, Matrix) or not self.file.holds(name) or value.values.shape[1] not in widths:
            return None
        self.read.add(name)
        return self.file.table(name)

    def with_switches(self, lines: Lines) -> Lines:
        if (table := self.extension("switch", 7)) is None:
            return lines
        table = self.in_service(table, "Switches", "STATUS", "F_BUS", "T_BUS")
        state, rating = table.floats("STATE"), table.floats("THERMAL_RATING", infinite=True)
        table.refuse(~np.isin(state, (0, 1)), "STATE is {}. Use 1 for closed, or 0 for open.", state)
        table.refuse(rating < 0, "THERMAL_RATING is {}. Give a positive limit, or 0 for none.", rating)
        closed = (state == 1) & (table.floats("F_BUS") != table.floats("T_BUS"))
        table, rating, branches = table.where(closed), rating[closed], len(self.file.table("branch"))
        if len(table):
            self.notes.append(
                f"Read {len(table)} closed switch(es) as lines of almost no reactance. "
                f"Row 1 of mpc.switch is line {branches + 1}."
            )
        usual = _SWITCH_STIFFNESS * np.median(abs(lines.susceptance)) if len(lines.row) else self.base_power()
        ends, limit = (self.locate(table, end) for end in ("F_BUS", "T_BUS")), np.where(rating == 0, np.inf, rating)
        switches = (branches + table.rows + 1, *ends, np.full(len(table), usual), np.zeros(len(table)), limit)
        return Lines(*map(np.concatenate, zip(astuple(lines), switches, strict=True)))

    def stores(self) -> tuple[tuple[Store, ...], Floats]:
        """With their standing loss at each bus."""
        buses = len(self.buses.number)
        if (table := self.extension("storage", 16, 17)) is None:
            return (), np.zeros(buses)
        table = self.in_service(table, "Stores", "STATUS" if table.has("STATUS") else "Q_LOSS", "STORAGE_BUS")
        bus, loss = self.locate(table, "STORAGE_BUS"), table.floats("P_LOSS")
        table.refuse(loss < 0, "P_LOSS is {}. Give the standing loss in MW, without a sign.", loss)
        return read_stores(table, bus, self.notes), np.bincount(bus, loss, buses).astype(float)

    def base_power(self) -> float:
        table = self.file.table("baseMVA")
        base = table.cells(0, table.width)
        if base.size != 1 or not 0 < base.item() < np.inf:
            line = f", line {table.matrix.lines[0]}" if table.matrix.lines else ""
            raise InputError(f"{self.file.path}{line}: mpc.baseMVA must be one positive number, such as 100.")
        return base.item()

    def dc_lines(self) -> DcLines:
        table = self.in_service(self.file.table("dcline", optional=True), "DC lines", "BR_STATUS", "F_BUS", "T_BUS")
        source, target = self.locate(table, "F_BUS"), self.locate(table, "T_BUS")
        loss, loss_rate = table.floats("LOSS0"), table.floats("LOSS1")
        table.refuse(abs(loss_rate) >= 1, "LOSS1 is {}. Give it as a fraction of the flow, such as 0.02.", loss_rate)
        minimum, maximum = _limits(table)
        # MATPOWER takes the loss from the signed flow at the source, so files give a backward line a negative rate.
        backward = (loss_rate < 0) & (maximum <= 0)
        rate = np.where(backward, -loss_rate / (1 - loss_rate), abs(loss_rate))
        standing = np.maximum(loss, -rate * abs(np.clip(0, minimum, maximum)))
        gaining = ((loss_rate < 0) & ~backward) | (standing > loss)
        self.note_count("DC lines whose negative loss would make energy, and was raised", gaining)
        return DcLines(table.rows + 1, source, target, minimum, maximum, standing, rate, np.zeros(len(table)))


def _limits(table: Table) -> tuple[Floats, Floats]:
    minimum, maximum = table.floats("PMIN", infinite=True), table.floats("PMAX", infinite=True)
    empty = (minimum > maximum) | (minimum == np.inf) | (maximum == -np.inf)
    table.refuse(empty, "no power lies between PMIN = {} and PMAX = {}. Correct them.", minimum, maximum)
    return minimum, maximum
