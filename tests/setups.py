"""One small scenario for each way to set the nodes up: every scheme, supervisor, tier and cycle."""

from grids import random_grid
from own_scheme import Springs

ROUGH = {"delay": "200ms", "jitter": "150ms", "loss": 0.2, "duplicates": 0.1, "supervisor": "same"}
SLUGGISH = {"delay": "50min", "jitter": "40min", "solve_time": "80min"}  # on steps of an hour
_TIERS = {"zones": 4, "supervisor": "zonal", "groups": [[0, 0, 1, 1]]}
SETUPS = {
    "time": ("grid", {"zones": 3}),
    "time, ordered": ("grid", {"zones": 3, "order": "red_black"}),
    "time, by disturbance": ("grid", {"zones": 3, "order": "by_disturbance"}),
    "time, fallback": ("grid", {"zones": 3, "fallback": "supervisor"}),
    "time, three levels, blocks": ("grid", {"zones": 2, "blocks": 2, "levels": 3}),
    "none": ("grid", {"zones": 3, "supervisor": "none"}),
    "none, blocks": ("grid", {"zones": 2, "blocks": 2, "supervisor": "none"}),
    "zonal": ("grid", {"zones": 3, "supervisor": "zonal"}),
    "zonal, blocks": ("grid", {"zones": 2, "blocks": 2, "supervisor": "zonal"}),
    "zonal, tiers": ("grid", _TIERS),
    "own scheme": ("grid", {"zones": 3, "scheme": Springs}),
    "admm": ("grid", {"zones": 3, "scheme": "admm"}),
    "admm, free": ("grid", {"zones": 3, "scheme": "admm", "order": "async", "supervisor": "none"}),
    "decentralized": ("grid", {"zones": 3, "scheme": "decentralized"}),
    "slow, time": ("grid", {"zones": 2, "blocks": 2, "agent_horizon": 4, "supervisor_every": 2}),
    "slow, zonal": ("grid", {"zones": 3, "supervisor": "zonal", "agent_horizon": 3, "supervisor_every": 2}),
    "forward": ("grid", {"scheme": "forward", "blocks": 3, "budget": 12}),
    "paper, cycles": ("mesh", {"zones": 4, "scheme": "paper", "cycle": "v", "order": "red_black"}),
    "paper, zonal cycles": ("mesh", {"zones": 4, "scheme": "paper", "cycle": "v", "supervisor": "zonal"}),
    "impedance, sequential": ("mesh", {"zones": 4, "cycle": "sequential", "levels": 3}),
}


def setup_scenario(name, folder, seed=0, steps=3, **network):
    kind, control = SETUPS[name]
    tables = random_grid(seed, folder, buses=12).tables if kind == "grid" else {"plant": {"kind": "mesh", "size": 8}}
    control = {"horizon": 6 if kind == "grid" else 1, "budget": 4} | control
    return tables | {"run": {"steps": steps, "seed": seed}, "control": control, "network": ROUGH | network}
