"""Networks of PyPSA, for the tests and the benchmarks."""

import numpy as np
import pandas as pd
import pypsa

QUIET = {"log_to_console": False, "include_objective_constant": False}


def _ring(seed, snapshots, buses, hours=1):
    """With chords, tight lines, a transformer, wind and sun. No two costs are equal."""
    random, network = np.random.default_rng(seed), pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-07", periods=snapshots, freq=f"{hours}h"))
    network.snapshot_weightings.loc[:, :] = hours
    time, names = hours * np.arange(snapshots), [f"bus {k}" for k in range(buses)]
    network.add("Bus", names, v_nom=380)
    for k, name in enumerate(names):
        for other in [(k + 1) % buses, *[(k + buses // 2) % buses] * (k % 4 == 1)]:
            x, limit = random.uniform(10, 40), random.uniform(70, 160)
            network.add("Line", f"{k}-{other}", bus0=name, bus1=names[other], x=x, r=1, s_nom=limit)
        shape = 1 + 0.35 * np.sin(2 * np.pi * (time - random.uniform(8, 12)) / 24) + random.normal(0, 0.03, snapshots)
        network.add("Load", f"town {k}", bus=name, p_set=random.uniform(40, 90) * shape)
        network.add("Generator", f"gas {k}", bus=name, p_nom=150, marginal_cost=random.uniform(40, 120))
    network.add("Bus", "coast", v_nom=220)
    network.add("Transformer", "coast a", bus0="bus 0", bus1="coast", x=0.12, s_nom=150, tap_ratio=1.05)
    network.add("Transformer", "coast b", bus0="bus 2", bus1="coast", x=0.1, s_nom=120, s_max_pu=0.8)
    wind = np.clip(0.5 + np.cumsum(random.normal(0, 0.12, snapshots)) % 1.2 - 0.6, 0.05, 1)
    network.add("Generator", "wind", bus="coast", p_nom=50 * buses, p_max_pu=wind, marginal_cost=1.3)
    sun = np.maximum(-np.cos(2 * np.pi * time / 24), 0)
    network.add("Generator", "sun", bus="bus 3", p_nom=30 * buses, p_max_pu=sun, marginal_cost=0.7)
    network.add("Generator", "coal", bus="bus 1", p_nom=30 * buses, p_min_pu=0.1, marginal_cost=24)
    return network, random, time


def batteries(seed=0, snapshots=24, buses=6, loss=0.01):
    """Storage units with two ratings, two efficiencies and standing losses, and a reservoir with inflow."""
    network, random, time = _ring(seed, snapshots, buses)
    common = {"standing_loss": loss, "max_hours": 4, "state_of_charge_initial": 60}
    network.add("StorageUnit", "battery", bus="bus 3", p_nom=50, efficiency_store=0.9, marginal_cost=0.9, **common)
    network.add("StorageUnit", "pump", bus="coast", p_nom=80, p_min_pu=-0.6, efficiency_dispatch=0.8, **common)
    inflow = random.uniform(5, 40, len(time))
    network.add("StorageUnit", "lake", bus="bus 4", p_nom=25, p_min_pu=0, inflow=inflow, marginal_cost=2, **common)
    return network


def sectors(seed=1, snapshots=24, buses=6, loss=0.02):
    """Stores behind links, a heat pump, a DC link, and a price that changes."""
    network, random, time = _ring(seed, snapshots, buses)
    network.add("Bus", ["hydrogen", "heat"], carrier=["H2", "heat"])
    network.add("Link", "electrolysis", bus0="coast", bus1="hydrogen", p_nom=90, efficiency=0.7, marginal_cost=0.5)
    network.add("Link", "fuel cell", bus0="hydrogen", bus1="bus 4", p_nom=60, efficiency=0.55)
    network.add("Store", "cavern", bus="hydrogen", e_nom=900, e_initial=200, e_min_pu=0.1, standing_loss=loss / 10)
    network.add("Link", "heat pump", bus0="bus 5", bus1="heat", p_nom=30, efficiency=3)
    network.add("Load", "homes", bus="heat", p_set=50 + 25 * np.cos(2 * np.pi * time / 24))
    network.add(
        "Store", "tank", bus="heat", e_nom=150, e_initial=50, e_min_pu=0.2, standing_loss=loss, marginal_cost=0.1
    )
    network.add("Link", "cable", bus0="bus 1", bus1="bus 4", p_nom=40, p_min_pu=-1)
    network.add(
        "Generator", "market", bus="bus 2", p_nom=60, p_min_pu=-1, marginal_cost=random.uniform(20, 90, len(time))
    )
    return network


def coarse(seed=2, snapshots=16, buses=8, loss=0.005):
    """Snapshots of three hours whose costs count double, with ramps, a must-run series and quadratic costs."""
    network, random, time = _ring(seed, snapshots, buses, hours=3)
    network.snapshot_weightings["objective"] = 6.0
    network.generators.loc["coal", ["ramp_limit_up", "ramp_limit_down"]] = 0.15
    network.generators["marginal_cost_quadratic"] = random.uniform(0.01, 0.05, len(network.generators))
    network.add(
        "Generator", "chp", bus="bus 6", p_nom=40, p_min_pu=random.uniform(0.2, 0.8, len(time)), marginal_cost=95
    )
    network.add("Store", "flywheel", bus="bus 5", e_nom=120, e_initial=120, standing_loss=loss)
    network.add("StorageUnit", "battery", bus="bus 7", p_nom=30, max_hours=6, efficiency_store=0.92, standing_loss=loss)
    return network


def smooth(seed=0, snapshots=48, buses=6):
    """Its optimum is unique, as every output has a curved cost. PyPSA's rolling horizon skips standing losses."""
    network, random, _ = _ring(seed, snapshots, buses)
    network.generators["marginal_cost_quadratic"] = random.uniform(0.02, 0.1, len(network.generators))
    efficiencies = {"efficiency_store": 0.95, "efficiency_dispatch": 0.9}
    network.add(
        "StorageUnit", "battery", bus="bus 3", p_nom=50, max_hours=4, state_of_charge_initial=60, **efficiencies
    )
    return network
