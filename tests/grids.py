"""Small grids for the tests, and an independent statement of the grid model."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import linprog


def write_case(path, loads, generators, lines, areas=None):
    """Buses count from 1, and lines are (from, to, reactance, limit).

    Generators are (bus, min, max, price), or (bus, min, max, quadratic cost, price).
    """
    areas = areas or [1] * len(loads)
    tables = {
        "bus": [(k + 1, 1 + 2 * (k == 0), mw, 0, 0, 0, areas[k], 1, 0, 230, 1, 1.1, 0.9) for k, mw in enumerate(loads)],
        "gen": [(bus, 0, 0, 0, 0, 1, 100, 1, most, least) for bus, least, most, *_ in generators],
        "branch": [(a, b, 0, x, 0, limit, 0, 0, 0, 0, 1, -360, 360) for a, b, x, limit in lines],
        "gencost": [(2, 0, 0, len(costs) + 1, *costs, 0) for _, _, _, *costs in generators],
    }
    text = "function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in tables.items():
        text += f"mpc.{name} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in rows) + "];\n"
    path.write_text(text)
    return str(path)


def random_grid(seed, folder, buses=9, size=1.0):
    """A ring with chords, linear costs, some tight lines and two stores, under a load that varies."""
    random = np.random.default_rng(seed)
    loads = size * random.uniform(10, 60, buses).round(1)
    generators = [
        (int(bus) + 1, size * random.integers(0, 8), loads.sum() * random.uniform(0.3, 0.5), random.uniform(10, 60))
        for bus in random.choice(buses, 5, replace=False)
    ]
    pairs = [(k, (k + 1) % buses) for k in range(buses)] + [random.choice(buses, 2, replace=False) for _ in range(3)]
    lines = [(a + 1, b + 1, random.uniform(0.05, 0.3), size * random.choice([0, 55, 90])) for a, b in pairs]
    stores = [
        {"bus": int(bus) + 1, "power": 20 * size, "energy": 50 * size, "efficiency": 0.9, "wear": 0.3}
        for bus in random.choice(buses, 2, replace=False)
    ]
    factors = random.uniform(0.5, 1.0, 24).round(3)
    factors[-1] = 1.0
    rows = "".join(f"2030-01-15 {hour:02}:00,{100 * factor:.1f}\n" for hour, factor in enumerate(factors))
    (folder / "load.csv").write_text(f"time,load\n{rows}")
    case = write_case(folder / "grid.m", loads, generators, lines)
    tables = {
        "plant": {"kind": "grid", "case": case, "storage": stores},
        "load": {"file": str(folder / "load.csv")},
        "run": {"steps": 4},
        "control": {"horizon": 6},
    }
    return SimpleNamespace(
        tables=tables, loads=loads, generators=generators, lines=lines, stores=stores, factors=factors
    )


def distribution_factors(grid):
    incidence = np.zeros((len(grid.lines), len(grid.loads)))
    for row, (a, b, *_) in zip(incidence, grid.lines, strict=True):
        row[[a - 1, b - 1]] = 1, -1
    flows = incidence / np.array([x for _, _, x, _ in grid.lines])[:, None]
    return flows @ np.linalg.pinv(incidence.T @ flows)


def optimum(grid, stages, ramp=None):
    """The least cost of the first horizon, from a dense linear program in injections alone."""
    buses, stores, count = np.eye(len(grid.loads)), grid.stores, len(grid.generators)
    at_generators, at_stores = buses[:, [g[0] - 1 for g in grid.generators]], buses[:, [s["bus"] - 1 for s in stores]]
    injection = np.hstack([at_generators, -at_stores, at_stores, buses])  # outputs, charge, discharge, shed
    cost = [g[3] for g in grid.generators] + [s["wear"] for s in stores] * 2 + [10_000] * len(buses)
    loads, each = np.outer(grid.factors[:stages], grid.loads), np.eye(stages)
    bounds = [
        bound
        for load in loads
        for bound in [g[1:3] for g in grid.generators]
        + [(0, s["power"]) for s in stores] * 2
        + [(0, mw) for mw in load]
    ]
    limits = np.array([line[3] for line in grid.lines])
    factors, limits = distribution_factors(grid)[limits > 0], np.tile(limits[limits > 0], stages)
    flows, drawn = np.kron(each, factors @ injection), (loads @ factors.T).ravel()
    efficiency, half = np.array([s["efficiency"] for s in stores]), np.array([s["energy"] / 2 for s in stores])
    gain = np.hstack([np.zeros((2, count)), np.diag(efficiency), -np.diag(1 / efficiency), np.zeros((2, len(buses)))])
    levels = np.kron(np.tri(stages), gain)
    rows = [flows, -flows, levels, -levels, -levels[-2:]]
    sides = [limits + drawn, limits - drawn, np.tile(half, stages), np.tile(half, stages), np.zeros(2)]
    if ramp:
        change = np.kron(np.diff(each, axis=0), np.eye(len(cost))[:count])
        rows += [change, -change]
        sides += [np.tile([ramp * g[2] for g in grid.generators], stages - 1)] * 2
    balance = np.kron(each, injection.sum(axis=0))
    return linprog(
        np.tile(cost, stages), np.vstack(rows), np.concatenate(sides), balance, loads.sum(axis=1), bounds
    ).fun
