"""A year of a home battery: how much of the saving with full hindsight does a horizon of a week reach?

    python benchmarks/home_battery.py citylearn_2022_building_1.csv

The file is Building_1.csv of the data set citylearn_challenge_2022_phase_1 in intelligent-environments-lab/CityLearn.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import linprog

import sim

POWER, ENERGY, EFFICIENCY = 5.0, 6.4, 0.95  # kW, kWh, one way
PANELS = 4.0  # kW; the file gives W per kW installed
DAY_PRICE, NIGHT_PRICE, EXPORT_PRICE = 0.30, 0.12, 0.05  # per kWh; the day runs from 07:00 to 23:00


def scenario(path, steps, horizon, blocks, forecast="perfect"):
    file = {"file": str(path.absolute()), "forecast": forecast}
    return {
        "plant": {
            "kind": "site",
            "battery": {"power": POWER, "energy": ENERGY, "efficiency": EFFICIENCY},
            "solar": file | {"actual": "solar_generation", "scale": PANELS / 1000},
            "import_price": [{"from": "07:00", "price": DAY_PRICE}, {"from": "23:00", "price": NIGHT_PRICE}],
            "export_price": EXPORT_PRICE,
        },
        "load": file | {"actual": "non_shiftable_load"},
        "run": {"steps": steps},
        "control": {"horizon": horizon, "blocks": blocks},
    }


def hindsight(rows):
    """The bills without a battery and with the best use of one, from a linear program that shares no code with hmpc."""
    net = (rows["non_shiftable_load"] - rows["solar_generation"] * PANELS / 1000).to_numpy()
    price = np.where(rows["hour"].between(8, 23), DAY_PRICE, NIGHT_PRICE)  # the file names an hour by its end
    n, one = len(net), sp.eye_array(len(net))
    # Charge, discharge, import, export, level.
    balance = [-one, one, one, -one, None]
    storing = [-EFFICIENCY * one, one / EFFICIENCY, None, None, one - sp.eye_array(n, k=-1)]
    best = linprog(
        np.r_[np.zeros(2 * n), price, np.full(n, -EXPORT_PRICE), np.zeros(n)],
        A_eq=sp.block_array([balance, storing]),
        b_eq=np.r_[net, ENERGY / 2, np.zeros(n - 1)],
        bounds=[(0, POWER)] * 2 * n + [(0, None)] * 2 * n + [(0, ENERGY)] * (n - 1) + [(ENERGY / 2, ENERGY)],
    )
    assert best.success, best.message
    return float(net @ np.where(net > 0, price, EXPORT_PRICE)), best.fun


def measure(path, horizon=168, blocks=1, forecast="perfect"):
    rows, began = pd.read_csv(path), time.perf_counter()
    summary = sim.run(scenario(path, len(rows), horizon, blocks, forecast)).summary
    seconds = time.perf_counter() - began
    without, best = hindsight(rows)
    return {
        "steps": summary["steps"],
        "bill without a battery": without,
        "the same, by hmpc": summary["bill_without_battery"],
        "bill with hindsight": best,
        "bill with MPC": summary["bill"],
        "percent of the saving": 100 * (without - summary["bill"]) / (without - best),
        "kWh left in store": 1000 * summary["stored_mwh"],
        "unconverged steps": summary["unconverged_steps"],
        "seconds": seconds,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path)
    parser.add_argument("--horizon", type=int, default=168)
    parser.add_argument("--blocks", type=int, default=1)
    parser.add_argument("--forecast", choices=["perfect", "persistence"], default="perfect", help="of load and sun")
    for name, value in measure(**vars(parser.parse_args())).items():
        print(f"{name:24}{value:12.8g}")
