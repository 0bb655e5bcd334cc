"""Networks as their users have them: PyPSA's examples, a reservoir, unit commitment, and SimBench's feeders."""

import argparse
import logging
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sim

QUIET = {"log_to_console": False, "include_objective_constant": False}


def timed(function, *arguments, **keywords):
    began = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - began


def above(cost, best):
    return f"{100 * (cost / best - 1):.2f}%"


def examples(files):
    """Each of PyPSA's files, optimized first, against its cost of operation."""
    import pypsa

    print("| Network | PyPSA's cost of operation | hmpc's closed loop, above that |")
    for file in files:
        network = pypsa.Network(file)
        network.optimize(**QUIET)
        best, steps = network.statistics.opex().sum(), len(network.snapshots)
        tables = {"plant": {"kind": "grid", "case": network}, "control": {"horizon": steps}, "run": {"steps": steps}}
        print(
            f"| {Path(file).stem} | {best:,.2f} | {100 * (sim.run(tables).summary['cost'] / best - 1):.5f}% |",
            flush=True,
        )


def valley(seed, days=365):
    """Three buses with wind, thermal units, a battery, and a reservoir that snow fills in early summer."""
    import pypsa

    random, network = np.random.default_rng(seed), pypsa.Network()
    network.set_snapshots(pd.date_range("2031-01-01", periods=24 * days, freq="h"))
    hour = np.arange(24 * days)
    year = 2 * np.pi * hour / len(hour)

    def weather(hours):
        noise = pd.Series(random.normal(size=len(hour))).ewm(halflife=hours).mean().to_numpy()
        return noise / noise[200:].std()

    network.add("Bus", ["dam", "city", "coast"])
    network.add("Line", ["a", "b", "c"], bus0=["dam", "city", "coast"], bus1=["city", "coast", "dam"], x=0.1, s_nom=330)
    load = 600 + 130 * np.cos(year) - 140 * np.cos(2 * np.pi * (hour - 2) / 24) + 25 * weather(12)
    network.add("Load", "city", bus="city", p_set=load)
    units = {"p_nom": [260, 160, 140, 150, 500], "marginal_cost": [22, 41, 63, 95, 190]}
    network.add("Generator", ["lignite", "coal", "gas", "turbine", "oil"], bus="city", **units)
    network.add("Generator", "wind", bus="coast", p_nom=380, p_max_pu=np.clip(0.33 + 0.3 * weather(20), 0, 1))
    inflow = np.maximum(45 + 420 * np.exp(6 * (np.cos(year - random.uniform(2.3, 3)) - 1)) + 20 * weather(60), 0)
    dam = {"p_nom": 350, "max_hours": random.uniform(900, 1600), "p_min_pu": 0, "efficiency_dispatch": 0.92}
    network.add("StorageUnit", "reservoir", bus="dam", inflow=inflow, cyclic_state_of_charge=True, **dam)
    network.add("StorageUnit", "battery", bus="coast", p_nom=60, max_hours=4, efficiency_store=0.9, marginal_cost=0.5)
    return network


def reservoir(seeds):
    print("| Seed | Controller | Cost above full foresight | Last level, of the first | Seconds |")
    for seed in map(int, seeds):
        network = valley(seed)
        _, seconds = timed(network.optimize, **QUIET)
        best, first = network.objective, network.storage_units_t.state_of_charge["reservoir"].iloc[-1]
        print(f"| {seed} | PyPSA with full foresight | 0 | 1 | {seconds:.0f} |")
        tables = {"plant": {"kind": "grid", "case": network}, "run": {"steps": len(network.snapshots)}}
        for name, changes in {"hmpc": {}, "hmpc without the long-term plan": {"plant.long_term": False}}.items():
            result, seconds = timed(sim.run, tables, changes)
            last = result.devices.query("id == 'reservoir'").level_mwh.iloc[-1]
            print(
                f"| {seed} | {name} | {above(result.summary['cost'], best)} | {last / first:.4f} | {seconds:.0f} |",
                flush=True,
            )


def rolling(seeds):
    """PyPSA's own rolling horizon, a day at a time. It cannot keep a store cyclic."""
    for seed in map(int, seeds):
        network = valley(seed)
        network.optimize(**QUIET)
        best, first = network.objective, network.storage_units_t.state_of_charge["reservoir"].iloc[-1]
        network = valley(seed)
        network.storage_units.loc["reservoir", ["cyclic_state_of_charge", "state_of_charge_initial"]] = False, first
        _, seconds = timed(network.optimize.optimize_with_rolling_horizon, horizon=24, **QUIET)
        cost, last = network.statistics.opex().sum(), network.storage_units_t.state_of_charge["reservoir"].iloc[-1]
        print(f"| {seed} | PyPSA's rolling horizon | {above(cost, best)} | {last / first:.4f} | {seconds:.0f} |")


def commitment(arguments):
    """RTS-GMLC, from its case, its regional load and its wind, then the first day and optionally the steps."""
    case, load, wind, start, *steps = arguments
    plant = {"kind": "grid", "case": case, "fleet": 6, "cap": [{"file": wind}], "commitment": True}
    tables = {
        "plant": plant,
        "load": {"file": load, "per": "area"},
        "run": {"start": start, "steps": int(*steps or [168])},
    }
    variants = {
        "Commitment in the supervisor": {},
        "All units on": {"plant.commitment": None},
        "The full mixed-integer controller": {"control.scheme": "central"},
    }
    print("| Controller | Cost | Stored at the end (MWh) | Spilled | Shed | Seconds |")
    for name, changes in variants.items():
        result, seconds = timed(sim.run, tables, changes)
        summary, load = result.summary, result.steps.load_mw.sum()
        shares = " | ".join(f"{100 * summary[key] / load:.4f}%" for key in ("spill_mwh", "shed_mwh"))
        print(
            f"| {name} | {summary['cost']:,.0f} | {summary['stored_mwh']:.0f} | {shares} | {seconds:.0f} |", flush=True
        )


def replayed(net, result, first, every):
    """The largest excess of a voltage, and the highest loading, by `runpp` with the devices' powers."""
    import pandapower
    import simbench

    excess, loading = 0.0, 0.0
    loads = [simbench.get_absolute_profiles_from_relative_profiles(net, "load", key) for key in ("p_mw", "q_mvar")]
    devices = result.devices.reindex(columns=["step", "id", "power_mw", "power_mvar"]).astype({"id": str})
    for step, rows in devices[devices.step % every == 0].groupby("step"):
        net.load["p_mw"], net.load["q_mvar"] = (own.iloc[first + step] for own in loads)
        for table, sign in (("sgen", 1), ("storage", -1)):
            powers = rows[rows.id.str.startswith(table)][["power_mw", "power_mvar"]].astype(float).fillna(0)
            net[table][["p_mw", "q_mvar"]] = sign * powers.to_numpy()
        pandapower.runpp(net, numba=False)
        excess = max(
            excess, (net.res_bus.vm_pu - net.bus.max_vm_pu).max(), (net.bus.min_vm_pu - net.res_bus.vm_pu).max()
        )
        loading = max(loading, net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    return excess, loading


def feeders(codes, horizon=4, steps=672):
    """The week around each feeder's greatest surplus. Under DC, only every fourth step is checked."""
    import simbench

    print(
        "| Feeder | Flow | Voltage beyond its limit (pu) | Highest loading | Curtailed | Shed (MWh) | Seconds a step |"
    )
    for code in codes:
        net = simbench.get_simbench_net(code)
        made, used = (
            simbench.get_absolute_profiles_from_relative_profiles(net, key, "p_mw").sum(axis=1)
            for key in ("sgen", "load")
        )
        first = int(np.clip((made - used).argmax() - steps // 2, 0, len(made) - steps - horizon))
        tables = {
            "plant": {"kind": "grid", "case": net},
            "control": {"horizon": horizon},
            "run": {"start": first, "steps": steps},
        }
        runs = {flow: timed(sim.run, tables, {"plant.flow": flow}) for flow in ("ac", "dc")}
        for flow, (result, seconds) in runs.items():
            excess, loading = replayed(net, result, first, 1 if flow == "ac" else 4)
            curtailed = 400 * result.summary["curtailed_mwh"] / made[first : first + steps].sum()
            shed = result.summary["shed_mwh"]
            figures = f"{excess:.4f} | {loading:.1f}% | {curtailed:.1f}% | {shed:.3f} | {seconds / steps:.2f}"
            print(f"| {code} | {flow} | {figures} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (examples, reservoir, rolling, commitment, feeders)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("arguments", nargs="+", help="Files, seeds, or SimBench's codes.")
    given = parser.parse_args()
    parts[given.part](given.arguments)
