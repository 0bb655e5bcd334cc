"""What agents that plan 24 hours keep, under a daily supervisor, of the gain of a long horizon, and in what time.

The gain is what hourly centralized MPC saves with that horizon over one of 24 hours, allowing for the energy left in
store. Beside ours stand the supervisor alone, and the zonal one. Run it on an idle machine.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

from grids import parser, scenario

from sim._files.tally import Tally, gap_percent
from sim._loop import Loop
from sim._run import centralized, supervisor_alone
from sim._scenario import Scenario

KEPT, TIME = 0.9, 0.25
SLOW = {"control.agent_horizon": 24, "control.supervisor_every": 24}
ONE_BUS = """mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 1000 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 2000 0];
mpc.branch = [];
mpc.gencost = [2 0 0 3 0.05 0 0];
"""


def cases(load: Path, folder: Path) -> dict[str, tuple[Scenario, dict[str, dict[str, Any]]]]:
    """Each with the other settings to show."""
    (file := folder / "one_bus.m").write_text(ONE_BUS)
    store = {"bus": 1, "power": 150, "energy": 30_000, "efficiency": 0.95}
    bus = {
        "plant.case": str(file),
        "plant.fleet": None,
        "plant.storage": [store],
        "run.steps": 672,
        "load.fill": "linear",
    }
    stores = [{"bus": bus, "power": 100, "energy": 10_000, "efficiency": 0.95} for bus in (3, 10, 18)]
    grid = {"plant.fleet": None, "plant.storage": stores, "run.start": "2020-02-10 00:00", "run.steps": 168}
    grid["load.fill"] = "linear"
    zones = {"control.zones": 3, "control.budget": 3}
    others = {"3 zones, budget 3": zones, "the same, zonal": zones | {"control.supervisor": "zonal"}}
    return {
        "one bus": (scenario(load, "case24_ieee_rts", 1.0, horizon=8 * 168).changed(bus), {}),
        "case24": (scenario(load, "case24_ieee_rts", 1.15, horizon=2 * 168).changed(grid), others),
    }


def timed(own: Scenario) -> tuple[dict[str, Any], float]:
    """The summary, and the whole time in the controller."""
    loop, tally = Loop(own), Tally()
    for step in loop.run():
        tally.add(loop, step)
    return tally.summary(loop), loop.setup_seconds + sum(tally.seconds)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="")
    options, missed = arguments.parse_args(), False
    with tempfile.TemporaryDirectory() as folder:
        for name, (base, others) in cases(options.load, Path(folder)).items():
            if not name.startswith(options.only):
                continue
            central, seconds = timed(centralized(base))
            gain = gap_percent(timed(centralized(base).changed({"control.horizon": 24}))[0], central) or 0.0
            print(f"{name}: the long horizon gains {gain:.3f}%, and takes {seconds:.1f} s", flush=True)
            slow = base.changed(SLOW)
            runs = {"one agent": slow, **{key: slow.changed(changes) for key, changes in others.items()}}
            for label, own in (runs | {"the supervisor alone, every hour": supervisor_alone(base)}).items():
                summary, taken = timed(own)
                kept = 1 - (gap_percent(summary, central) or 0.0) / gain
                print(f"  {label}: keeps {kept:.1%}, in {taken / seconds:.3f} of the time", flush=True)
                missed |= own is slow and (kept < KEPT or taken > TIME * seconds)
    sys.exit(missed)


if __name__ == "__main__":
    main()
