"""An ablation: each heuristic of `hmpc` is switched off in turn, on short runs where it could matter.

Each measure is printed as `with -> without`, and with several seeds once for each. Their spread is the noise.
Gaps are in percent of centralized MPC's cost, violations in MW, and `decision` and `cpu` in seconds.
"""

import json
from pathlib import Path

from grids import parser
from heuristics_parts.table import HEURISTICS
from heuristics_parts.workloads import WORKLOADS, Measures, Trial

import hmpc


class Results:
    """The measures of each run. They are added to a file as they come, and runs that it has are not repeated."""

    def __init__(self, load: Path, file: Path | None) -> None:
        self._load, self._file = load, file
        self._known = dict(map(json.loads, file.read_text().splitlines())) if file and file.exists() else {}

    def get(self, workload: str, seed: int, without: list[str]) -> Measures:
        key = f"{workload}/{seed}/{'+'.join(without)}"
        if key not in self._known:
            self._known[key] = self._run(workload, seed, without)
            if self._file:
                with self._file.open("a") as stream:
                    print(json.dumps([key, self._known[key]]), file=stream)
        return self._known[key]

    def _run(self, workload: str, seed: int, without: list[str]) -> Measures:
        switches = [switch for name in without for switch in HEURISTICS[name].switches]
        try:
            return WORKLOADS[workload](Trial(self._load, seed, switches))
        except hmpc.SolveError:
            return {}


def compare(results: Results, workload: str, seeds: int, without: list[str]) -> str:
    on, off = ([results.get(workload, seed, names) for seed in range(seeds)] for names in ([], without))

    def shown(runs: list[Measures], measure: str) -> str:
        digits = 7 if measure == "cost" else 3
        return " ".join(f"{run[measure]:.{digits}g}" if run else "failed" for run in runs)

    return ", ".join(f"{measure} {shown(on, measure)} -> {shown(off, measure)}" for measure in on[0])


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=HEURISTICS, default=list(HEURISTICS), metavar="HEURISTIC")
    arguments.add_argument("--on", nargs="+", choices=WORKLOADS, metavar="WORKLOAD", help="instead of the table's")
    arguments.add_argument("--together", action="store_true", help="switch them all off at once")
    arguments.add_argument("--seeds", type=int, default=1)
    arguments.add_argument("--keep", type=Path, help="a file for the results, from which a later call goes on")
    options = arguments.parse_args()
    results = Results(options.load, options.keep)
    for without in [options.only] if options.together else [[name] for name in options.only]:
        print(", ".join(without), flush=True)
        usual = dict.fromkeys(workload for name in without for workload in HEURISTICS[name].workloads)
        for workload in options.on or usual:
            print(f"  {workload:<14}{compare(results, workload, options.seeds, without)}", flush=True)


if __name__ == "__main__":
    main()
