"""Random linear, site and grid problems against independent formulations and solvers. Nothing here is timed.

Each is solved whole, and every fourth also split. Where charging and discharging at once would pay, or importing and
exporting, a problem is not convex. Those are counted apart, with their distance from the mixed-integer optimum.
"""

import argparse
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from trials import linear, networks

import hmpc

KINDS = ["linear", "grid", "linear", "site", "linear"]
FAMILIES = {"linear": linear.FAMILIES, "grid": networks.GRIDS, "site": networks.SITES}
SPLITS = {"linear": [{"blocks": 3}, {"blocks": 2}], "site": [{"blocks": 2}, {"scheme": "forward", "budget": 30}]}
SPLITS["grid"] = [{"zones": 2}, {"scheme": "forward", "budget": 30}]
# The error allowed in the cost, as a share of it, and in a limit or an action, where values are about 1 to 10.
ALLOWED = {"whole": (1e-5, 1e-4, 1e-3), "split": (2e-3, 2e-2, 1e-2)}


def trial(seed: int) -> list[tuple[str, str, str, float]]:
    """For each way to solve it: that way, the family, the verdict, and for a problem that is not convex its gap."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    family = str(random.choice(FAMILIES[kind]))
    ways: dict[str, dict[str, Any]] = {"whole": {}} | ({"split": SPLITS[kind][seed % 8 // 4]} if seed % 4 == 0 else {})
    with tempfile.TemporaryDirectory() as folder:
        action, convex, typical = None, True, 1.0
        if kind == "linear":
            own = linear.make(random, family)
            right = linear.reference(own)
            if not isinstance(right, str):
                right, action = right[0], right[1] if own.R.min() > 5e-3 else None
        else:
            own = getattr(networks, kind)(random, family, Path(folder))
            right, typical = own.program.optimum(True), own.typical
            convex = right - own.program.optimum(False) <= 1e-7 * typical
            right = "unclear" if np.isnan(right) else right
        results = []
        for way, settings in ways.items():
            try:
                found = linear.solve(own, random, settings) if kind == "linear" else networks.solve(own, settings)
            except hmpc.SolveError as error:
                found = error.status
            results.append((way, f"{kind} {family}", *judge(found, right, action, convex, typical, ALLOWED[way])))
        return results


def judge(found: Any, right: Any, action: Any, convex: bool, typical: float, allowed: Any) -> tuple[str, float]:
    if right == "unclear":
        return "no reference", 0.0
    if isinstance(found, str) and found != "failed":
        return (f"rightly {found}" if found == right else f"FALSELY {found}"), 0.0
    if isinstance(found, str) or not found.converged:
        return ("infeasible, and not converged" if right == "infeasible" else "feasible, and not solved"), 0.0
    if right == "infeasible":
        return "FALSELY converged", 0.0
    gap = (found.cost - right) / max(abs(right), typical)
    wrong = found.breach > allowed[1] or gap < -allowed[0] or (convex and gap > allowed[0])
    if wrong or (action is not None and abs(found.action - action).max() > allowed[2]):
        return "FALSELY converged", gap
    return ("solved" if convex else "solved, not convex"), gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    options, counts, gaps = parser.parse_args(), Counter(), {}
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs) as pool:
        for seed, results in zip(seeds, pool.map(trial, seeds, chunksize=10), strict=True):
            for way, family, verdict, gap in results:
                counts[way, verdict] += 1
                if verdict == "solved, not convex":
                    gaps.setdefault((way, family.split()[0]), []).append(100 * gap)
                elif "FALSELY" in verdict or (way == "whole" and "not" in verdict):
                    print(f"seed {seed}, {family}, {way}: {verdict} {gap or ''}", flush=True)
    for (way, verdict), count in sorted(counts.items(), reverse=True):
        print(f"{way}: {count:5} {verdict}")
    for (way, kind), own in sorted(gaps.items(), reverse=True):
        print(f"{way}, {kind}, {len(own)} not convex: {np.mean(own):.3f}% above on average, at most {max(own):.3f}%")
    sys.exit(any("FALSELY" in verdict for _, verdict in counts))


if __name__ == "__main__":
    main()
