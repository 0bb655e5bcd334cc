"""hmpc beside other solvers, on the same problems in the same run. Use an idle machine.

small    a step on small plants, beside DAQP, PIQP and OSQP
blocks   the same in four time blocks
zones    closed loops with zones, beside centralized MPC
plan     a plan of 24 stages on large grids, beside PIQP, Clarabel, HiGHS and OSQP
loop     control steps on the first two of those grids, and on the second with 8 zones
study    the shipped delay study
scale    ten times the horizon, and ten times the zones
workers  two workers against one, and the critical path
mesh     cycles beside a sparse LU, on a mesh of 500 by 500
linear   a small linear plant beside do-mpc
"""

import subprocess
import sys
from pathlib import Path

from grids import LARGE, parser
from speed_parts import large, scale, small, study, workers, zones

PARTS = ["small", "blocks", "zones", "plan", "loop", "study", "scale", "workers", "mesh", "linear"]
UNTUNED = ["case1951_rte", "case2848_rte", "case2868_rte", "case3012wp_k", "case3120sp_k"]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=PARTS)
    arguments.add_argument("--steps", type=int, default=6, help="of the loops on large grids")
    arguments.add_argument("--cases", nargs="+", default=[*LARGE, *UNTUNED], help="the large grids")
    options = arguments.parse_args()
    load, parts = options.load.absolute(), set(options.parts)
    if unknown := parts - set(PARTS):
        arguments.error(f"{min(unknown)} is no part. Choose from: {', '.join(PARTS)}.")
    if "small" in parts:
        small.small()
    if "blocks" in parts:
        small.blocks()
    if "zones" in parts:
        zones.zones(load)
    for case in options.cases if parts & {"plan", "loop"} else ():
        finished = large.plan(load, case)
        if "loop" in parts and case in LARGE:
            large.loop(load, case, options.steps, finished, zoned=case == LARGE[1])
    if "study" in parts:
        study.study()
    if "scale" in parts:
        scale.scale(load)
    if "workers" in parts:
        workers.workers(load)
    for part, script in (("mesh", ["multigrid.py", "speed"]), ("linear", ["do_mpc_peer.py"])):
        if part in parts:
            sys.stdout.flush()
            subprocess.run([sys.executable, Path(__file__).with_name(script[0]), *script[1:]], check=True)


if __name__ == "__main__":
    main()
