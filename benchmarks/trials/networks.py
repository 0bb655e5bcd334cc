"""Random grids and sites, against mixed-integer programs for HiGHS that are written in flows and levels alone."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from sim._loop import Loop
from sim._scenario import Scenario

GRIDS = ["plain", "congested", "ramped", "degenerate", "negative", "shifted"]
SITES = ["plain", "limited", "large", "negative", "inverted"]
SHED, OVERLOAD = 10_000, 1000


class Program:
    """Variables come in blocks with one for each stage."""

    def __init__(self, stages: int) -> None:
        self.stages, self._columns, self._rows = stages, [], []

    def block(self, low: Any, high: Any, cost: Any = 0.0, integer: bool = False) -> int:
        self._columns.append([np.broadcast_to(own, self.stages) for own in (low, high, cost, integer)])
        return len(self._columns) - 1

    def require(self, terms: list[tuple[int, Any]], low: Any, high: Any) -> None:
        self._rows.append((terms, np.broadcast_to(low, self.stages), np.broadcast_to(high, self.stages)))

    def either(self, first: int, second: int, most: float) -> None:
        choice = self.block(0, 1, integer=True)
        self.require([(first, 1), (choice, -most)], -np.inf, 0)
        self.require([(second, 1), (choice, most)], -np.inf, most)

    def store(self, store: dict[str, float], hours: float, penalty: float) -> tuple[int, int]:
        charge, discharge = (self.block(0, store["power"], hours * store["wear"]) for _ in range(2))
        sums, last = hours * np.tri(self.stages), np.arange(self.stages) == self.stages - 1
        gain = [(charge, sums * store["efficiency"]), (discharge, -sums / store["efficiency"])]
        self.require(gain, -store["initial"], store["energy"] - store["initial"])
        wanted = np.where(last, store["final"] - store["initial"], -np.inf)
        self.require([*gain, (self.block(0, np.inf, penalty), 1)], wanted, np.inf)
        self.either(charge, discharge, store["power"])
        return charge, discharge

    def optimum(self, integers: bool) -> float:
        n, (low, high, cost, integer) = self.stages, map(np.concatenate, zip(*self._columns, strict=True))
        A = np.zeros((n * len(self._rows), len(cost)))
        for row, (terms, _, _) in enumerate(self._rows):
            for column, weight in terms:
                A[row * n : row * n + n, column * n : column * n + n] += (
                    weight if np.ndim(weight) else weight * np.eye(n)
                )
        rows = LinearConstraint(A, *(np.concatenate([own[k] for own in self._rows]) for k in (1, 2)))
        options = {"mip_rel_gap": 1e-7, "time_limit": 20}
        result = milp(cost, constraints=rows, bounds=Bounds(low, high), integrality=integer & integers, options=options)
        return result.fun if result.success else np.nan


def _store(random: np.random.Generator, power: float, hours: float) -> dict[str, float]:
    energy, (initial, final) = power * hours, random.choice([0, 0.3, 0.5, 1], 2)
    store = {
        "efficiency": random.choice([1, 0.95, 0.8]),
        "wear": 0.0,
        "initial": initial * energy,
        "final": final * energy,
    }
    return {key: float(value) for key, value in (store | {"power": power, "energy": energy}).items()}


def _series(folder: Path, name: str, values: np.ndarray, minutes: int) -> dict[str, Any]:
    np.savetxt(folder / f"{name}.csv", values, header=name, comments="")
    return {"file": str(folder / f"{name}.csv"), "interval": f"{minutes}min", "scale": 1}


def grid(random: np.random.Generator, family: str, folder: Path) -> SimpleNamespace:
    buses, stages, size = int(random.integers(3, 9)), int(random.choice([2, 6, 12])), 10.0 ** random.integers(-2, 4)
    loads, factors = random.uniform(5, 50, buses).round(1), random.uniform(0.4, 1.1, stages).round(3)
    prices = {"degenerate": np.full(4, 20.0), "negative": random.uniform(-40, 40, 4)}.get(
        family, random.uniform(5, 80, 4)
    )
    at, most = random.integers(buses, size=4), loads.sum() * random.uniform(0.2, 0.7, 4)
    ends = [(k, (k + 1) % buses) for k in range(buses)] + [tuple(random.choice(buses, 2, replace=False))]
    reactance, shift = random.uniform(0.05, 0.3, len(ends)), np.zeros(len(ends))
    limit = random.uniform(*((5, 40) if family in ("congested", "shifted") else (40, 150)), len(ends))
    shift[0] = random.uniform(-30, 30) * (family == "shifted")
    ramp = float(random.choice([0.2, 0.4])) if family == "ramped" else None
    stores = [
        _store(random, 15, random.uniform(1, 5)) | {"bus": int(bus) + 1} for bus in random.integers(buses, size=2)
    ]

    incidence = np.array([np.eye(buses)[a] - np.eye(buses)[b] for a, b in ends])
    by_angle, shifted = 100 * incidence / reactance[:, None], -100 * np.radians(shift) / reactance
    factor = by_angle @ np.linalg.pinv(incidence.T @ by_angle)
    loop, demand, program = shifted - factor @ incidence.T @ shifted, np.outer(loads, factors), Program(stages)
    injections = [(bus, program.block(0, demand[bus], SHED), 1) for bus in range(buses)]
    for bus, high, price in zip(at, most, prices, strict=True):
        injections.append((bus, output := program.block(0, high, price), 1))
        if ramp:
            step = np.r_[np.inf, np.full(stages - 1, ramp * high)]
            program.require([(output, np.eye(stages) - np.eye(stages, k=-1))], -step, step)
            injections.append((bus, program.block(0, np.r_[0, np.full(stages - 1, (1 - ramp) * high)], SHED), -1))
    for store in stores:
        charge, discharge = program.store(store, 1, SHED / 2)
        injections += [(store["bus"] - 1, charge, -1), (store["bus"] - 1, discharge, 1)]
    program.require([(own, sign) for _, own, sign in injections], demand.sum(axis=0), demand.sum(axis=0))
    for line, base in enumerate(loop[:, None] - factor @ demand):
        terms = [(own, sign * factor[line, bus]) for bus, own, sign in injections]
        terms += [(program.block(0, np.inf, OVERLOAD), sign) for sign in (1, -1) if abs(loop[line]) > limit[line]]
        program.require(terms, -limit[line] - base, limit[line] - base)

    tables = {
        "bus": [
            (k + 1, 3 if k == 0 else 1, size * mw, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9) for k, mw in enumerate(loads)
        ],
        "gen": [(bus + 1, 0, 0, 0, 0, 1, 100, 1, size * high, 0) for bus, high in zip(at, most, strict=True)],
        "branch": [
            (a + 1, b + 1, 0, x, 0, size * rate, 0, 0, 0, angle, 1)
            for (a, b), x, rate, angle in zip(ends, reactance, limit, shift, strict=True)
        ],
        "gencost": [(2, 0, 0, 2, price, 0) for price in prices],
    }
    rows = {name: ";\n".join(" ".join(map(str, row)) for row in own) for name, own in tables.items()}
    text = "".join(f"mpc.{name} = [\n{own}\n];\n" for name, own in rows.items())
    (folder / "case.m").write_text(f"mpc.version = '2';\nmpc.baseMVA = {100 * size};\n{text}")
    sized = [own | {key: size * own[key] for key in ("power", "energy", "initial", "final")} for own in stores]
    plant = {"kind": "grid", "case": str(folder / "case.m"), "storage": sized} | ({"ramp": ramp} if ramp else {})
    scenario = {"plant": plant, "load": _series(folder, "load", factors, 60), "control": {"horizon": stages}}
    typical = float(demand.sum() * abs(prices).mean())
    return SimpleNamespace(tables=scenario, program=program, money=size, power=size, typical=typical)


def site(random: np.random.Generator, family: str, folder: Path) -> SimpleNamespace:
    stages, minutes, size = (
        int(random.choice([4, 12, 24])),
        int(random.choice([5, 15, 60])),
        10.0 ** random.integers(-3, 5),
    )
    load, solar = random.uniform(0, 4, stages), np.maximum(random.normal(1, 2, stages), 0)
    buy = random.uniform(-0.2 if family == "negative" else 0.1, 0.4, stages)
    sell = random.uniform(0, 0.5, stages) if family == "inverted" else buy - random.uniform(0, 0.1, stages)
    most_in, most_out = random.uniform(1, 4, 2) if family == "limited" else (50.0, 50.0)
    battery, hours = (
        _store(random, 3, random.uniform(20, 100) if family == "large" else random.uniform(0.5, 4)),
        minutes / 60,
    )

    program, net = Program(stages), load - solar
    charge, discharge = program.store(battery, hours, 20)
    bought, sold = program.block(0, most_in, hours * buy), program.block(0, most_out, -hours * sell)
    curtailed, shed = program.block(0, solar), program.block(0, np.maximum(net - most_in, 0), hours * 40)
    program.require([(bought, 1), (sold, -1), (discharge, 1), (charge, -1), (curtailed, -1), (shed, 1)], net, net)
    program.require([(charge, 1)], 0, np.maximum(most_in - net, 0))  # it sheds nothing in order to charge
    program.either(bought, sold, 50)

    plant = {"kind": "site", "import_limit": size * most_in, "export_limit": size * most_out, "shed_cost": 40}
    plant["battery"] = battery | {key: size * battery[key] for key in ("power", "energy", "initial", "final")}
    for name, values in (("solar", size * solar), ("import_price", buy), ("export_price", sell)):
        plant[name] = _series(folder, name, values, minutes)
    control = {"horizon": stages, "step": f"{minutes}min"}
    scenario = {"plant": plant, "load": _series(folder, "load", size * load, minutes), "control": control}
    return SimpleNamespace(tables=scenario, program=program, money=size, power=size, typical=hours * stages * 3 * 0.25)


def solve(own: SimpleNamespace, settings: dict[str, Any]) -> SimpleNamespace:
    changes = {f"control.{key}": value for key, value in settings.items()}
    decision = next(Loop(Scenario.load(own.tables, changes | {"run.steps": 1})).run()).decision
    plan = decision.plan
    breach = max(plan.violation, np.minimum(plan["charge"], plan["discharge"]).max()) / own.power
    return SimpleNamespace(converged=decision.converged, cost=plan.problem.objective(plan.x) / own.money, breach=breach)
