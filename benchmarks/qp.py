"""Solves Maros-Meszaros problems with `hmpc.solve_qp`, and has qpsolvers check each answer.

    python benchmarks/qp.py FOLDER [NAME ...] [--partitions 4] [--budget 500]

FOLDER holds the problems as MAT files, and `expected.csv` with the columns `problem` and `objective`.
"""

import argparse
import csv
import sys
import time
from pathlib import Path

import numpy as np
import qpsolvers
import scipy.io
import scipy.sparse as sp

import hmpc

ACCURACY = 1e-4


def load(file: Path) -> tuple[qpsolvers.Problem, float]:
    """The problem and its constant cost. A file has `l <= Ax <= u`, with the bounds as the last rows."""
    content = scipy.io.loadmat(file)
    P, rows = (sp.csr_matrix(content[key], dtype=float) for key in "PA")
    q, lower, upper = (content[key].ravel().astype(float) for key in "qlu")
    lower[lower <= -1e20], upper[upper >= 1e20] = -np.inf, np.inf
    (lower, lb), (upper, ub), rows = np.split(lower, [-len(q)]), np.split(upper, [-len(q)]), rows[: -len(q)]
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    G, h = sp.vstack([rows[above], -rows[below]], format="csc"), np.r_[upper[above], -lower[below]]
    inequalities = (G, h) if len(h) else (None, None)
    equalities = (rows[equal].tocsc(), lower[equal]) if equal.any() else (None, None)
    return qpsolvers.Problem(P.tocsc(), q, *inequalities, *equalities, lb, ub), float(content["r"].item())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--partitions", type=int, default=4)
    parser.add_argument("--budget", type=int, default=500)
    options, missed = parser.parse_args(), 0
    print("| Problem | Variables | Status | Sweeps | Objective error | Primal residual | Dual residual | CPU seconds |")
    print("| --- " * 8 + "|")
    for row in csv.DictReader((options.folder / "expected.csv").read_text().splitlines()):
        file = options.folder / row["problem"]
        if options.names and file.stem not in options.names:
            continue
        (problem, constant), began = load(file), time.process_time()
        found = hmpc.solve_qp(*problem.unpack(), partitions=options.partitions, budget=options.budget)
        seconds = time.process_time() - began
        check = qpsolvers.Solution(problem, found=True, x=found.x, y=found.y, z=found.z, z_box=found.z_box)
        error = abs((found.objective + constant) / float(row["objective"]) - 1)
        errors = error, check.primal_residual(), check.dual_residual()
        missed += not (found.converged and all(value <= ACCURACY for value in errors))
        cells = file.stem, len(problem.q), found.status, found.sweeps, *(f"{value:.0e}" for value in errors)
        print("|", " | ".join(map(str, cells)), f"| {seconds:.1f} |", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
