"""The data that a run's report is drawn from. However long the run is, only its first steps are read in detail."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hmpc._base.arrays import Floats
from sim._files.names import DETAILS, DEVICES
from sim._files.reader import RunFiles
from sim._market import user_buses
from sim._report import style
from sim._words import label, time_unit

_CHUNK = 20_000  # rows of devices.csv
FIELDS = ("load", "potential")


@dataclass(frozen=True)
class Run:
    """A finished run as its report sees it: its files, the header of details.jsonl, and the first steps' details."""

    files: RunFiles
    header: dict[str, Any]
    details: list[dict[str, Any]]  # one for each of the first steps

    @staticmethod
    def read(files: RunFiles) -> "Run":
        lines = files._objects(DETAILS)
        header = next(lines)
        details: list[dict[str, Any]] = []
        for step in lines:
            if _is_grid(header):
                step |= {key: np.array(step[key], dtype=np.float32) for key in ("prices", "flows")}
            if len(details) > 1:  # only the first and the last step's fields are shown
                details[-1] = {key: value for key, value in details[-1].items() if key not in FIELDS}
            details.append(step)
        return Run(files, header, details)

    @property
    def summary(self) -> dict[str, Any]:
        return self.files.summary

    @property
    def is_grid(self) -> bool:
        return _is_grid(self.header)

    @property
    def steps(self) -> pd.DataFrame:
        return self.files.steps

    @property
    def window(self) -> pd.DataFrame:
        """The steps that have details."""
        return self.steps[: len(self.details)]

    @property
    def scope(self) -> str:
        """A sentence for the caption of what shows only the window."""
        shown, steps = len(self.details), len(self.steps)
        return f" The first {shown:,} of {steps:,} steps." if shown < steps else ""

    def stacked(self, key: str) -> Floats:
        return np.array([details[key] for details in self.details])

    def devices(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """In the window, by step: the power of each kind of device in each zone, and the level of each store."""
        zone = {str(bus): self.header["zone"][position] for bus, _, position in user_buses(self.header["plant"])}
        powers, levels = [], []
        for chunk in self.files._chunks(DEVICES, _CHUNK):
            rows = chunk[chunk["step"] < len(self.details)]
            powers.append(rows.groupby(["step", "kind", rows["bus"].astype(str).map(zone)])["power_mw"].sum())
            levels.append(rows.loc[rows["kind"] == "storage", ["step", "level_mwh"]])
            if len(rows) < len(chunk):
                break
        if not powers:
            return pd.DataFrame(), pd.DataFrame()
        power = pd.concat(powers).groupby(level=[0, 1, 2]).sum().unstack([1, 2]).sort_index(axis=1)
        stores = pd.concat(levels)
        by_store = stores.set_index(["step", stores.groupby("step").cumcount() + 1])["level_mwh"].unstack()
        return power.reindex(self.window.index).fillna(0), by_store

    def time_axis(self, axes: list[Axes], steps: int | None = None) -> Floats:
        """Puts time on panels that stand above each other, marks the events, and gives the edges of the steps."""
        steps, seconds = steps or len(self.details), self.header["step_hours"] * 3600
        unit, size = time_unit(steps * seconds)
        edges, start = np.arange(steps + 1) * seconds / size, str(self.steps["time"].iloc[0])
        axes[-1].set_xlabel(f"Time ({unit})" if start in ("0", "0s") else f"Time since {label(start)} ({unit})")
        hours = unit == "h" and edges[-1] >= 12
        events = [(k, at, until) for k, (_, at, until) in enumerate(self.header["events"], 1) if at < steps]
        for panel in axes:
            panel.set_xlim(0, edges[-1])
            panel.xaxis.set_major_locator(MaxNLocator(9, steps=[1, 2, 3, 6, 10] if hours else [1, 2, 5, 10]))
            for k, at, until in events:
                look: style.Look = {"fc": "#f6f3ea", "ec": "#cfc7aa", "lw": 0.5, "zorder": -1}
                name = "Event" if k == events[0][0] and panel is axes[0] else None
                if until is None:  # shading all that follows would hide the later ones
                    panel.axvline(at * edges[1], label=name, color=look["ec"], lw=1, zorder=-0.5)
                else:
                    panel.axvspan(at * edges[1], until * edges[1], label=name, **look)
        free = 0.0  # each event's number stands above its beginning, or as near as there is room
        for k, at, _ in sorted(events, key=lambda event: event[1]) if len(events) < 10 else ():
            free = max(free, at / steps) + 0.02
            axes[0].text(free - 0.02, 1.01, str(k), transform=axes[0].transAxes, va="bottom", size=6.5)
        return edges


def _is_grid(header: dict[str, Any]) -> bool:
    """A user's own plant may take any name for its kind, so the facts have to be there too."""
    return header["kind"] == "grid" and {"buses", "lines", "line_rows", "store_energy"} <= set(header["plant"])


def bus_names(plant: dict[str, Any]) -> list[str]:
    """By position: the user's name, or else the number. Buses that a switch joins share a position."""
    names: list[list[str]] = [[] for _ in plant["buses"]]
    for bus, name, position in user_buses(plant):
        names[position].append(str(name or bus))
    return ["+".join(joined) for joined in names]


def zone_name(run: Run, number: int) -> str:
    """The network's own name, if the zone is just one of its areas."""
    buses = np.flatnonzero(np.array(run.header["zone"]) == number).tolist()
    names = (name for name, members in run.header["plant"].get("areas", {}).items() if members == buses)
    return label(next(names, f"zone {number}"), 16).lstrip("_")
