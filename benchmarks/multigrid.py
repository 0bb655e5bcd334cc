"""Cycles on the paper's problems: sweeps to 1e-6, the gap in closed loop, and time beside scipy's sparse LU.

Run it with: OMP_NUM_THREADS=1 python benchmarks/multigrid.py [sweeps] [loop] [speed] [--partitions P] [--points M]
"""

import argparse
import time
from dataclasses import replace
from importlib.resources import files

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sim
from sim._paper.cases import ACCURACY, BEST_IN_TIME, CYCLES, spatial, temporal


def sweeps() -> None:
    print(f"Sweeps to a relative error of {ACCURACY:g}")
    for name, case, changes in (
        ("spatial, D = 100, 10 x 10 partitions, cycles", spatial(10, 10, 100), CYCLES | {"budget": 15}),
        ("spatial, D = 100, 20 x 20 partitions, cycles", spatial(20, 10, 100), CYCLES | {"budget": 15}),
        ("temporal, impedance interfaces", temporal(), BEST_IN_TIME),
        ("temporal, the paper's scheme", temporal(), {"budget": 200}),
    ):
        print(f"  {name:<48}{case.sweeps_needed(case.errors(case.run(**changes))) or 'not reached'}")


def loop() -> None:
    print("Cost above centralized MPC on `hmpc new mesh`: D = 100, budget 3")
    scenario = str(files("sim") / "_templates" / "mesh.toml")
    for scheme in ("paper", "impedance"):
        gaps = [
            sim.run(scenario, {"control.scheme": scheme, **changes}, compare=True).summary["gap_percent"]
            for changes in ({"control.supervisor": "none", "control.cycle": "start"}, {"control.cycle": "v"})
        ]
        print(f"  scheme {scheme:<10} no supervisor {gaps[0]:.3g}%, cycles {gaps[1]:.3g}%")


def speed(partitions: int, points: int, varied: bool) -> None:
    case = spatial(partitions, points, 100)
    problem = case.problem
    if varied:
        weights = np.random.default_rng(0).uniform(0.9, 1.1, len(problem.q))
        problem = replace(problem, P=sp.csr_array(sp.diags_array(weights) @ problem.P))
        case = replace(case, problem=problem)
    kkt = sp.block_array([[problem.P, problem.A.T], [problem.A, None]], format="csc")
    began = time.perf_counter()
    optimum = splu(kkt).solve(np.r_[-problem.q, problem.lower])[: len(problem.q)]
    direct = time.perf_counter() - began

    errors = [np.linalg.norm(x - optimum) / np.linalg.norm(optimum) for x in case.run(**CYCLES, budget=10)]
    needed = next((number for number, error in enumerate(errors, 1) if error <= ACCURACY), None)
    if needed is None:
        raise SystemExit(f"The cycles did not reach {ACCURACY:g}: the error is {errors[-1]:.1e}.")
    began = time.perf_counter()
    x = case.run(**CYCLES, budget=needed)[-1]
    cycles = time.perf_counter() - began
    size, error = partitions * points, np.linalg.norm(x - optimum) / np.linalg.norm(optimum)
    print(f"{size} x {size} mesh, D = 100, {partitions**2} agents, set-up included")
    print(f"  {needed} sweeps reach an error of {error:.1e}")
    print(f"  splu {direct:.2f} s, cycles {cycles:.2f} s: {direct / cycles:.1f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="any of sweeps, loop and speed; all three by default")
    parser.add_argument("--partitions", type=int, default=10, help="per side, for speed")
    parser.add_argument("--points", type=int, default=50, help="per side of a partition, for speed")
    parser.add_argument("--varied", action="store_true", help="vary the costs, so that no agents share a factorization")
    options = parser.parse_args()
    parts = {"sweeps": sweeps, "loop": loop, "speed": lambda: speed(options.partitions, options.points, options.varied)}
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for part in options.parts or parts:
        parts[part]()
